"""The plan that breaks the limits least, where none can keep them.

Each limit gets an elastic variable, which takes up its violation. The limits along the way come
first, so that no wall is broken for the sake of a goal: their largest violation is minimised, and
then the sum of all. The terminal limits follow in the same way. Control bounds always hold,
and so do limits on a control's change.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..execution.control_flow import select
from ..flat.assembly import Stated
from ..flat.program import Program
from ..methods.optimality import default_tolerance, is_near_optimum
from ..numerics.shapes import Columns, Count, Flag, Sides, Variables
from ..problem import Problem
from ..solve import solve
from ..tracing.restatement import CONTROL_CHANGE, Rows, as_rows, flatten
from .simulation import find_excess, with_rows

_ON_THE_WAY = ("state_bounds", "inequality", "equality")
_AT_THE_END = ("terminal_state", "terminal_inequality", "terminal_equality")
# What is minimised next may add this share to a violation, which leaves it an interior.
_LEAST_MARGIN, _MARGIN_TOLERANCES = 1e-4, 30
# Under curved constraints, this pull towards the first plan keeps the others from wandering.
_PROXIMAL_WEIGHT = 1e-6


class Relaxation(NamedTuple):
    found: Flag
    w: Variables  # the plan
    widening: Sides  # of the bounds, which admits it
    iterations: Count


class _Progress(NamedTuple):
    found: Flag
    w: Variables
    most: dict[str, Array]  # that each elastic variable may take up
    iterations: Count


def has_limits(program: Program) -> bool:
    """Whether there is any that could give way."""
    return any(name in program.stated for name in (*_ON_THE_WAY, *_AT_THE_END))


def find_least_violation(
    program: Program, stated: Stated, w: Variables, scale: Columns, **options: Any
) -> Relaxation:
    """From the plan `w`. The options are those of `solve`."""
    limits = _Limits(program, stated)
    groups = [
        [name for name in names if name in program.stated] for names in (_ON_THE_WAY, _AT_THE_END)
    ]
    groups = [names for names in groups if names]
    margin = 1 + max(_LEAST_MARGIN, _MARGIN_TOLERANCES * default_tolerance(w.dtype))
    rank = {name: number for number, names in enumerate(groups) for name in names}

    def minimise(number: Count, last: _Progress) -> _Progress:
        ranks_behind = {name: rank[name] - number // 2 for name in rank}
        of_peak = number % 2 == 0
        problem, guess = _build_elastic_problem(limits, last, ranks_behind, of_peak, scale)
        found = solve(problem, guess, states=last.w[:, : limits.own], **options)
        w = limits.join(found.states, found.params["chosen"], found.controls["own"])
        missed = limits.find_missed(w)
        now = [jnp.where(ranks_behind[name] == 0, missed[name].max(), 0) for name in rank]
        peak = jnp.stack(now).max()
        most = {
            name: jnp.where(
                ranks_behind[name] == 0,
                margin * jnp.where(of_peak, peak, missed[name]),
                last.most[name],
            )
            for name in rank
        }
        serves = is_near_optimum(found.residuals)
        kept = select(serves, (serves, w, most), last[:3])
        return _Progress(*kept, last.iterations + found.iterations)

    endless = {name: jnp.full_like(one, jnp.inf) for name, one in limits.find_missed(w).items()}
    first = _Progress(jnp.bool_(False), w, endless, jnp.int32(0))
    last = lax.fori_loop(0, 2 * len(groups), minimise, first)
    outward = np.array([-1, 1], w.dtype)[:, None, None]
    widening = margin * outward * find_excess(program, last.w)
    return Relaxation(last.found, last.w, widening, last.iterations)


class _Limits(NamedTuple):
    """A program's functions, of the user's state and of the free parameters apart."""

    program: Program
    stated: Stated

    @property
    def own(self) -> int:
        return self.program.shapes.state.size

    def call(self, name: str, x: Array, chosen: Array, u: Array, t: Array, side: int = 0) -> Array:
        return self.program.call(name, jnp.concatenate([x, chosen]), u, t, side)

    def join(self, states: Array, chosen: Array, controls: Array) -> Variables:
        free = jnp.broadcast_to(chosen, (len(states), len(chosen)))
        v = jnp.concatenate([states, free, self.program.topology.padded(controls)], 1)
        return with_rows(self.program, v)

    def measure(
        self, name: str, x: Array, chosen: Array, u: Array, t: Array
    ) -> Float[Array, "_ _"]:
        """(sides, entries): what is positive where this limit is broken."""
        if name == "state_bounds":
            reached = self.call("transition", x, chosen, u, t)[: self.own]
            low, high = self.stated.states[:, t]
            return jnp.stack([low - reached, reached - high])
        if name == "terminal_state":
            values = x - jnp.asarray(self.stated.terminal_state)[0]
        else:
            values = self.call(name, x, chosen, u, t)
        return values[None] if name.endswith("inequality") else jnp.stack([values, -values])

    def find_yielding(self, name: str) -> Any:
        """By entry: 0 for a limit on the change of a control, which holds as its bounds do."""
        if name != "inequality":
            return 1
        layout = self.program.blueprint.outputs[name]
        own, added = as_rows(layout.unflatten(jnp.ones(layout.size, self.program.dtype)))
        return flatten(
            Rows(own, {key: (key != CONTROL_CHANGE) * 1 * flatten(added[key]) for key in added})
        )

    def measure_end(self, name: str, x: Array, chosen: Array) -> Array:
        unused = jnp.zeros(self.program.m, x.dtype)
        return self.measure(name, x, chosen, unused, jnp.int32(self.program.horizon))

    def find_missed(self, w: Variables) -> dict[str, Array]:
        """By how much each entry of each limit is broken; along the way, at each step."""
        program, missed = self.program, {}
        x, chosen, u = w[:, : self.own], w[0, self.own : program.n], w[:-1, program.n :]
        for name in program.stated:
            if name in _AT_THE_END:
                missed[name] = self.measure_end(name, x[-1], chosen).max(0, initial=0)
            elif name in _ON_THE_WAY:
                measure = jax.vmap(functools.partial(self.measure, name), (0, None, 0, 0))
                by_step = measure(x[:-1], chosen, u[:, : program.m], program.steps)
                missed[name] = by_step.max(1, initial=0)
        return missed


def _build_elastic_problem(
    limits: _Limits, last: _Progress, ranks_behind: dict[str, Array], of_peak: Flag, scale: Columns
) -> tuple[Problem, Any]:
    """It minimises the peak or the sum of the violations of the limits that are 0 ranks behind.

    The elastic variables are controls along the way, and free parameters at the end.
    """
    program, own, dtype = limits.program, limits.own, last.w.dtype
    n, m, missed = program.n, program.m, limits.find_missed(last.w)
    on_the_way = [name for name in missed if name in _ON_THE_WAY]
    at_the_end = [name for name in missed if name in _AT_THE_END]
    is_now = {name: (behind == 0).astype(dtype) for name, behind in ranks_behind.items()}
    most = {
        name: jnp.where(
            (ranks_behind[name] > 0) | (of_peak & (is_now[name] > 0)), 0, last.most[name]
        )
        for name in missed
    }
    peak = jnp.stack([is_now[name] * one.max(initial=0) for name, one in missed.items()]).max()
    first = last.w[:-1, n : n + m]

    def stretch(name: str, values: Array, elastic: Array, params: Any) -> Array:
        ignored = jnp.where(ranks_behind[name] > 0, jnp.inf, 0).astype(dtype)
        may_give = limits.find_yielding(name)
        return values - (may_give * (elastic + is_now[name] * params["peak"]))[None] - ignored

    def loss(x: Array, p: Any, t: Array, params: Any) -> Array:
        total = params["peak"] + sum(is_now[name] * p[name].sum() for name in on_the_way)
        if program.traits.linear_constraints:
            return total
        return total + _PROXIMAL_WEIGHT * peak * jnp.sum(
            ((p["own"] - first[t]) / scale[n : n + m]) ** 2
        )

    def terminal_loss(x: Array, params: Any) -> Array:
        return sum((is_now[name] * params[name].sum() for name in at_the_end), jnp.zeros((), dtype))

    def inequality(x: Array, p: Any, t: Array, params: Any) -> dict[str, Array]:
        point = x, params["chosen"], p["own"], t
        rows = {
            name: stretch(name, limits.measure(name, *point), p[name], params)
            for name in on_the_way
        }
        for side, (name, sign) in enumerate((("control_low", 1), ("control_high", -1))):
            if name in program.rows:
                rows[name] = sign * (limits.call("control_bounds", *point, side) - p["own"])
        return rows

    def terminal_inequality(x: Array, params: Any) -> dict[str, Array]:
        return {
            name: stretch(name, limits.measure_end(name, x, params["chosen"]), params[name], params)
            for name in at_the_end
        }

    elastic = {name: jnp.minimum(one, most[name]) for name, one in missed.items()}
    low, high = limits.stated.controls
    problem = Problem(
        loss,
        lambda x, p, t, params: limits.call("transition", x, params["chosen"], p["own"], t)[:own],
        limits.stated.initial_state[:own],
        program.horizon,
        terminal_loss=terminal_loss,
        control_bounds=(
            {"own": low} | dict.fromkeys(on_the_way, 0.0),
            {"own": high} | {name: most[name] for name in on_the_way},
        ),
        inequality=inequality if on_the_way or "control_bounds" in program.consts else None,
        terminal_inequality=terminal_inequality if at_the_end else None,
        params={"chosen": last.w[0, own:n], "peak": of_peak * peak}
        | {name: elastic[name] for name in at_the_end},
        free_params={"peak": (0.0, jnp.where(of_peak, jnp.inf, 0))}
        | ({"chosen": tuple(limits.stated.free)} if n > own else {})
        | {name: (0.0, most[name]) for name in at_the_end},
    )
    return problem, {"own": first} | {name: elastic[name] for name in on_the_way}
