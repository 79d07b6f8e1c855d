"""Find the constraint behind an infeasible solve, or the function behind a non-finite one."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..flat.assembly import Stated, rounding_of
from ..flat.program import Point, Program, source_of
from ..methods.base import Guess, Result
from ..status import SOURCES, Fault

# Control bounds take part in most conflicts, but users look first for the limit that is missed.
_CONTROL_WEIGHT = 1e-3


def _locate(groups: list[dict[str, Array]], horizon: int) -> Array:
    """The (code, step, entry, group) of the highest score; all 0 if none is positive.

    Scores are (steps, entries), by source. They are searched together, since that compiles fastest.
    """
    parts = [
        (index, name, score)
        for index, group in enumerate(groups)
        for name, score in group.items()
        if score.size
    ]
    scores = jnp.concatenate(
        [jnp.zeros(1, jnp.float32)] + [score.astype(jnp.float32).ravel() for _, _, score in parts]
    )
    best = scores.argmax().astype(jnp.int32)
    table, start = [(0, 1, 0, 0, 0)], 1
    for index, name, score in parts:
        first_step = horizon if name.startswith("terminal") else 0
        table.append((start, score.shape[1], first_step, SOURCES.index(source_of(name)), index))
        start += score.size
    rows = jnp.array(table, jnp.int32)
    start, width, first_step, code, index = rows[(rows[:, 0] <= best).sum() - 1]
    step, entry = jnp.divmod(best - start, width)
    return jnp.stack([code, first_step + step, entry, index])


def check_data(stated: Stated, guess: Guess) -> tuple[Array, Array]:
    """Whether a bound, x₀ or the guess is not a number, and whether any bounds exclude all."""
    undefined, empty = _flaws(stated, guess)
    return tuple(  # type: ignore[return-value]
        functools.reduce(jnp.logical_or, (flags.any() for flags in group.values()))
        for group in (undefined, empty)
    )


def _flaws(stated: Stated, guess: Guess) -> tuple[dict[str, Array], dict[str, Array]]:
    pairs = {
        "control_bounds": stated.controls,
        "state_bounds": stated.states,
        "free_params": stated.free[:, None],
    }
    own = stated.states.shape[2]
    undefined = {
        "initial_state": ~jnp.isfinite(stated.initial_state)[None, :own],
        "guess": ~jnp.isfinite(guess.controls),
        **{name: jnp.isnan(pair).any(0) for name, pair in pairs.items()},
    }
    undefined["free_params"] |= ~jnp.isfinite(stated.initial_state)[None, own:]
    if guess.states is not None:
        undefined["states"] = ~jnp.isfinite(guess.states[:, :own])
    empty = {
        name: (low > high) | (low == jnp.inf) | (high == -jnp.inf)
        for name, (low, high) in pairs.items()
    }
    if (end := stated.terminal_state) is not None:
        undefined["terminal_state"] = ~jnp.isfinite(end).all(0, keepdims=True)
        low, high = stated.states[:, stated.leaves]
        slack = rounding_of(stated.states)[stated.leaves]
        outside = (end < low - slack) | (end > high + slack)
        empty["terminal_state"] = outside.any(0, keepdims=True)
    return undefined, empty


def _undefined_functions(program: Program, w: Array) -> dict[str, Array]:
    """Score each function's steps where it or a derivative is not finite; the earliest wins."""
    n, m, horizon = program.n, program.m, program.horizon
    scores, v = {}, program.topology.by_stage(w, n, m)
    for name in ("transition", "loss", "terminal_loss", *program.rows):
        if source_of(name) not in program.consts:
            continue

        def value(v: Array, t: Array, name: str = name) -> Array:
            if name in program.rows:
                return program.row(name, v, t)
            return jnp.atleast_1d(program.call(name, v[:n], v[n:], t))

        def score(v: Array, t: Array, value=value) -> Array:  # type: ignore[no-untyped-def]
            def with_slope(v: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda v: value(v, t), (v,), (jnp.ones_like(v),))

            (level, slope), (_, bend) = jax.jvp(with_slope, (v,), (jnp.ones_like(v),))
            rank = jnp.where(jnp.isfinite(level), ~jnp.isfinite(slope + bend), 2)
            return jnp.where(rank > 0, rank * (horizon + 1) - t, 0)

        if name.startswith("terminal"):
            ends = jax.vmap(score, (0, None))(v[horizon:], jnp.int32(horizon))
            scores[name] = ends.max(0, keepdims=True)
        else:
            scores[name] = jax.vmap(score)(v[:horizon], program.steps)
    return scores


def _conflicts(program: Program, stated: Stated, point: Point, scale: Array) -> dict[str, Array]:
    """The multipliers of an infeasible solve grow along a proof of it; score them by weight."""
    n, m, horizon = program.n, program.m, program.horizon
    pressure = jnp.abs(program.jacobian(point.w).transposed_times(point.y)) * scale[None]
    pressure = jnp.nan_to_num(pressure / pressure.max())
    states = pressure[1 : horizon + 1, : program.shapes.state.size]
    scores = {"control_bounds": _CONTROL_WEIGHT * pressure[:horizon, n : n + m]}
    if stated.terminal_state is not None:
        scores["terminal_state"] = states[stated.leaves].max(0, keepdims=True)
        states = states.at[stated.leaves].set(0)
    scores["state_bounds"] = states
    for name, rows in program.rows.items():
        weight = pressure[:, n + m :][:, rows]
        terminal = name.startswith("terminal")
        scores[name] = weight[horizon:].max(0, keepdims=True) if terminal else weight[:horizon]
    return scores


def fault(
    program: Program, stated: Stated, guess: Guess, result: Result, infeasible: Array
) -> Fault:
    """For a solve that is either infeasible or non-finite."""
    undefined, empty = _flaws(stated, guess)
    conflicts = _conflicts(program, stated, result.point, result.scale)
    functions = _undefined_functions(program, result.point.w)
    # Flaws in the data come first, since the solve never began.
    groups = [
        {name: jnp.where(flags, 2e30, 0) for name, flags in undefined.items()},
        {name: jnp.where(flags, 1e30, 0) for name, flags in empty.items()},
        {name: jnp.where(infeasible, score, 0) for name, score in conflicts.items()},
        {name: jnp.where(infeasible, 0, score) for name, score in functions.items()},
    ]
    code, step, entry, group = _locate(groups, program.horizon)
    crossed = (group == 1) & (code != SOURCES.index("terminal_state"))
    return Fault(jnp.stack([code, step, entry, crossed]))
