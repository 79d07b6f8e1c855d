"""Score a given schedule, by each part's own rule."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..errors import ModelError, suggestion
from ..parts.base import Operation, Simulated
from ..parts.draft import Label
from ..river import River
from .limits import broken_limits
from .optimum import quietly_in_float64
from .outcome import Results, evaluate

_SPIN_UPS = 3  # runs that look for the start to which a cyclic reservoir returns


class Schedule(NamedTuple):
    """Arrays have a row for each step."""

    outflow: Any  # of each node
    planned: Any  # each control; NaN leaves it to its part's rule


def column_of(label: Label) -> str:
    """A control's name in a schedule. A node's own name stands for its whole outflow."""
    if label.key in ("release", "transfer"):
        return label.owner
    return (
        f"{label.owner}.{label.name}.shortage"
        if label.key == "demand"
        else f"{label.owner}.{label.key}"
    )


def columns(river: River) -> dict[str, int]:
    """The controls that a schedule can set: those that move water. The rest follow from them."""
    found: dict[str, int] = {}
    for j, control in enumerate(river.network.controls):
        if control.moves:
            found.setdefault(column_of(control.label), j)
    return found


def schedule_of(results: Results) -> dict[str, np.ndarray]:
    network = results.river.network
    outflow = results.controls @ network.summed("release", "spill").T
    return {
        name: (outflow if j < network.size else results.controls)[:, j]
        for name, j in columns(results.river).items()
    }


def stated(river: River, given: Mapping[str, ArrayLike]) -> tuple[Schedule, set[int]]:
    """The schedule, and the junctions that it leaves to pass on what arrives."""
    network, known = river.network, columns(river)
    outflow = river.guess @ network.summed("release", "spill").T
    planned, passing = (
        np.full_like(river.guess, np.nan),
        set(range(network.reservoirs, network.size)),
    )
    for name, series in given.items():
        if name not in known:
            raise ModelError(f'there is no reservoir "{name}". {suggestion(name, known)}')
        values = np.asarray(series, float)
        if values.shape != (river.steps,):
            raise ModelError(
                f'"{name}" has shape {values.shape}, but the model has {river.steps} steps.'
            )
        if not np.isfinite(values).all():
            step = river.calendar.label(int(np.isfinite(values).argmin()))
            raise ModelError(f'the schedule of "{name}" has no value at {step}.')
        (outflow if known[name] < network.size else planned)[:, known[name]] = values
        passing.discard(known[name])
    outflow[:, list(passing)] = 0
    return Schedule(outflow, planned), passing


def operate(
    river: River,
    passing: set[int],
    protective: bool,
    params: Any,
    x: Array,
    t: Array,
    now: Schedule,
) -> tuple[Array, Array]:
    """One step: the next state and the controls."""
    network, size = river.network, river.network.size
    bounds = jnp.asarray(river.control_bounds)[:, t]
    given = now._asdict() | {
        "storage_bounds": jnp.asarray(river.state_bounds)[:, t],
        "control_bounds": bounds,
    }
    idle = jnp.clip(0, *bounds).at[:size].set(0)
    is_spill = network.summed("spill").any(0)
    first = jnp.where(jnp.isnan(now.planned) | is_spill, idle, now.planned).at[:size].set(0)
    run = Operation(river.at(x, first, t, params), given, passing, protective)
    for node in network.order:
        for part in sorted(river.parts, key=lambda part: part.turn):
            part.operate(run, node)
    for row, label in enumerate(network.linear_limits):
        if run.has(label):  # A soft limit is missed by just as much as it must be.
            run[label] = jnp.maximum(run.now.linear_limits()[row], 0)
    return run.now.next_state, run.now.p


def score(river: River, given: Mapping[str, ArrayLike], initial: Mapping[str, float]) -> Results:
    schedule, passing = stated(river, given)
    size, start = river.network.size, river.initial_state.copy()
    for name, value in initial.items():
        start[river.node(name)] = value
    unknown = [i for i in river.cyclic if river.network.names[i] not in initial]

    @jax.jit
    def run(params: Any, start: Array, schedule: Schedule) -> tuple[Array, Array]:
        def step(x: Array, inputs: Any) -> tuple[Array, Any]:
            reached, p = operate(river, passing, False, params, x, *inputs)
            return reached, (reached, p)

        return lax.scan(step, start, (jnp.arange(river.steps), schedule))[1]

    with quietly_in_float64():
        for _ in range(_SPIN_UPS if unknown else 0):
            storage = np.asarray(run(river.params, start, schedule)[0])[:, :size]
            low, high = river.state_bounds[..., :size]
            shift = np.maximum((low - storage).max(0), 0) - np.maximum((storage - high).max(0), 0)
            start[unknown] = (storage[-1] + shift)[unknown]
        reached, controls = jax.device_get(run(river.params, start, schedule))
    return scored(river, np.vstack([start, reached]), controls, schedule.planned)


def scored(river: River, states: np.ndarray, controls: np.ndarray, planned: np.ndarray) -> Results:
    """Of a simulation's water, once the parts have settled what follows from it."""
    with quietly_in_float64():
        if river.balances:
            open_ = evaluate(river, river.params["inflow"], states[:-1], controls, None).equality
            for part, rows in river.by_balancing_part(open_):
                known = planned, river.params["cost"], river.control_bounds, rows
                controls = part.settle(Simulated(river.network, controls, *known))
        results = Results(
            river, "feasible", "The schedule keeps every limit.", 0.0, states, controls
        )
        end = sum(map(float, river.end_costs(states[-1], river.params).values()))
        changes: dict[str, Any] = {
            "benefit": 0.0 - float(sum(map(np.sum, results.steps.costs.values())) + end)
        }
    if broken := broken_limits(results):
        changes |= {
            "status": "violates_limits",
            "message": "The schedule breaks limits:\n  " + "\n  ".join(broken),
        }
    final = dataclasses.replace(results, **changes)
    vars(final)["steps"] = results.steps  # They are the same, and take a compilation.
    return final
