"""The optimum for each of several values of a model's numbers."""

import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from ...execution import mode, processes
from ...execution.compilation import compiled_lightly
from ...execution.cores import map_on_cores
from ...flat.assembly import assemble
from ...flat.packing import Plan, pack
from ...tables.errors import ModelError, suggestion
from ...tables.keys import as_series
from ...tracing.blueprint import Blueprint, Data, split
from ..engine.operating import Report
from ..engine.planning import Planner, plan
from ..engine.run import Run
from ..system.audit.power import find_generated
from ..system.changes import Changes
from ..system.river import River

MOST_RUNS = 10_000
_NUDGE = 1e-6  # of a value: rounding and curvature then both spoil about six digits
SIGNS = {"energy": -1.0, "shortage": 1.0, "spill": 1.0}  # of an outcome in a loss


class Sweep(NamedTuple):
    river: River
    keys: list[str]  # of what varies
    runs: list[dict[str, Any]]
    axes: tuple[str, str]  # of the plot
    in_model_units: bool = False  # whether the values were given in several units, and converted


def check_outcomes(river: River, names: Sequence[str], more: Sequence[str]) -> None:
    with jax.enable_x64(True):
        columns = jax.eval_shape(
            lambda x, p: river.at(x, p, jnp.int32(0), river.params).columns(),
            river.initial_state,
            river.guess[0],
        )
    known = [*(name for name in SIGNS if name in columns), *more]
    if len(set(names)) != 2 or len(names) != 2:
        raise ModelError(
            f"a trade-off needs two outcomes. This model has {', '.join(known) or 'none'}."
        )
    for name in names:
        if name not in known:
            raise ModelError(f'this model has no outcome "{name}". {suggestion(name, known)}')


def describe(run: Run) -> dict[str, Any]:
    """The status and the outcomes of a plan, with no call of JAX: that costs as much as a solve."""
    assert run.optimum is not None
    network, solution = run.river.network, run.optimum.solution
    if not solution.success:
        return {"status": run.status, "message": solution.message, "benefit": np.nan}
    totals = {
        name: float((run.controls @ own.T).sum())
        for name, own in (("shortage", network.shortages), ("spill", network.spills))
        if own.any()
    }
    if plants := [name for name, node in run.books.nodes.items() if node.hydropower]:
        totals["energy"] = float(sum(find_generated(run.books, name).sum() for name in plants))
    totals["end_storage"] = float(run.states[0, -1, : network.size].sum())
    return {"status": run.status, "message": run.message, "benefit": run.benefit} | totals


def sweep(
    river: River,
    read: Callable[[Changes], River],
    values: Mapping[str, Sequence[Any]],
    axes: Sequence[str] | None,
    report: Report,
    **options: Any,
) -> Sweep:
    """Every combination, the last key fastest. `read` gives the river with some changes."""
    count = int(np.prod([len(own) for own in values.values()]))
    if not values or not 0 < count <= MOST_RUNS:
        raise ModelError(
            f"a sweep needs 1 to {MOST_RUNS:,} runs, as in --set upper.storage.max=10,20,80."
        )
    if axes is not None:
        check_outcomes(river, axes, ["benefit", "end_storage"])
    key, lock, started = list(values)[-1], threading.Lock(), itertools.count(1)
    is_mixed = len({_split(value)[1] for value in values[key]}) > 1
    every = [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]
    own = [every[i] for i in processes.list_own(count)]

    def read_in_turn(changes: Changes) -> River:
        with lock:
            return read(changes)

    def run(changes: Changes) -> tuple[dict[str, Any], Sequence[str]]:
        report(f"run {next(started)} of {len(own)}")
        return _run(read_in_turn, changes, key, is_mixed, options)

    found = processes.collect_records(map_on_cores(run, own), count, every)
    runs = [{"set": changes} | run for changes, (run, _) in zip(every, found, strict=True)]
    said = [text for _, warned in found for text in warned]
    if all(run["status"] == "invalid" for run in runs):
        raise ModelError(runs[0]["message"])
    x, y = axes or ("value", "benefit")
    return Sweep(river.with_warnings(*said), list(values), runs, (x, y), is_mixed)


def _run(
    read: Callable[[Changes], River],
    changes: Changes,
    key: str,
    is_mixed: bool,
    options: dict[str, Any],
) -> tuple[dict[str, Any], Sequence[str]]:
    """Its row of the results, with the slope in `key`; and its warnings."""
    value = np.nan if is_mixed else _split(changes[key])[0]
    run: dict[str, Any] = {"value": value, "benefit": np.nan, "marginal_value": np.nan}
    try:
        changed = read(changes)
    except ModelError as error:
        return run | {"status": "invalid", "message": str(error)}, []
    optimum = plan(changed, Planner(options), break_ties=False)
    run |= describe(Run.of_plan(changed, optimum))
    other, nudge = _nudge(changed, read, changes, key)
    if other is not None and is_mixed:
        run["value"], nudge = _measure_in_model_units(changed, other)
    if other is not None and optimum.solution.success and not len(changed.network.ranks):
        # By the envelope theorem, the slope is the Lagrangian's at the same plan.
        run["marginal_value"] = -_change_of_lagrangian(changed, other, optimum.solution) / nudge
    return run, changed.warnings


def _split(value: Any) -> tuple[float, str | None]:
    """Into its number and its unit."""
    try:
        return float(as_series(value)["value"]), as_series(value).get("unit")
    except (ValueError, KeyError, TypeError):
        return np.nan, None


def _nudge(
    river: River, read: Callable[[Changes], River], changes: Changes, key: str
) -> tuple[River | None, float]:
    """A river of the same shape in which this value is slightly moved, and by how much."""
    value, unit = _split(changes[key])
    for nudge in _NUDGE * (abs(value) or 1) * np.array([1.0, -1.0] if np.isfinite(value) else []):
        moved = float(value + nudge)
        try:
            other = read({**changes, key: f"{moved!r} {unit}" if unit else moved})
        except ModelError:  # The value is at the edge of what is allowed, or must be whole.
            continue
        if other.network.moves.shape == river.network.moves.shape:
            return other, float(nudge)
    return None, np.nan


def _measure_in_model_units(river: River, other: River) -> tuple[float, float]:
    """The mean of the value in which two rivers differ, and of that difference."""
    for label, value in river.statement.values.items():
        if not np.array_equal(value, moved := other.statement.values[label]):
            return float(np.mean(value)), float(np.mean(moved - value))
    return np.nan, np.nan


def _change_of_lagrangian(river: River, other: River, found: ddpjax.Solution) -> float:
    moved = other.initial_state - river.initial_state
    moved[river.cyclic] = 0
    change = found.costates[0] @ moved
    for name in ("state_bounds", "control_bounds"):
        with np.errstate(invalid="ignore"):
            low, high = np.nan_to_num(
                getattr(other, name) - getattr(river, name), posinf=0, neginf=0
            )
        change += np.sum(found.multipliers[name][0] * low - found.multipliers[name][1] * high)
    # Two rivers that differ in their limits alone need no tracing.
    numbers = [
        jax.tree.leaves((one.params, one.network.moves, one.network.carry))
        for one in (river, other)
    ]
    if change and len(numbers[0]) == len(numbers[1]) and all(map(np.array_equal, *numbers)):
        return float(change)
    free = jnp.ravel(found.params["initial"]) if river.cyclic else None
    point = Plan(
        found.states, found.controls, found.costates, found.multipliers, free, found.free_costates
    )
    with mode.python_flow():
        before, after = (
            _evaluate_lagrangian(*split(one.problem, one.guess), point) for one in (river, other)
        )
    return float(change + (after - before))


@compiled_lightly
def _evaluate_lagrangian(blueprint: Blueprint, data: Data, point: Plan) -> Array:
    program, stated = assemble(blueprint, data)
    return program.lagrangian(*pack(program, stated, point)[:2])
