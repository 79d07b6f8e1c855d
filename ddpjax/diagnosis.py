"""Find the constraint behind an infeasible solve, or the function behind a non-finite one."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .program import Point, Program, Stated, source_of
from .status import SOURCES, Fault


def _locate(scores: dict[str, Array], horizon: int) -> tuple[Array, Array]:
    """The highest score, and its (code, step, entry). Scores are (steps, entries), by source."""
    best, place = jnp.float32(0), jnp.zeros(3, jnp.int32)
    for name, score in scores.items():
        if not score.size:
            continue
        score = score.astype(jnp.float32)
        step, entry = jnp.divmod(score.argmax().astype(jnp.int32), score.shape[1])
        step = jnp.int32(horizon) if name.startswith("terminal") else step
        here = jnp.stack([jnp.int32(SOURCES.index(source_of(name))), step, entry])
        place = jnp.where(score.max() > best, here, place)
        best = jnp.maximum(best, score.max())
    return best, place


def bad_data(stated: Stated, controls: Array) -> tuple[Array, Array]:
    """Whether a bound, x₀ or the guess is not a number, and whether any bounds exclude all."""
    undefined, empty = _flaws(stated, controls)
    return tuple(  # type: ignore[return-value]
        functools.reduce(jnp.logical_or, (flags.any() for flags in group.values()))
        for group in (undefined, empty)
    )


def _flaws(stated: Stated, controls: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    pairs = {"control_bounds": stated.controls, "state_bounds": stated.states}
    undefined = {
        "initial_state": ~jnp.isfinite(stated.initial_state)[None],
        "guess": ~jnp.isfinite(controls),
        **{name: jnp.isnan(pair).any(0) for name, pair in pairs.items()},
    }
    empty = {
        name: (low > high) | (low == jnp.inf) | (high == -jnp.inf)
        for name, (low, high) in pairs.items()
    }
    if (end := stated.terminal_state) is not None:
        undefined["terminal_state"] = ~jnp.isfinite(end)[None]
        empty["terminal_state"] = ((end < stated.states[0, -1]) | (end > stated.states[1, -1]))[
            None
        ]
    return undefined, empty


def _undefined_functions(program: Program, w: Array) -> dict[str, Array]:
    """Score each function's steps where it or a derivative is not finite; the earliest wins."""
    n, m, horizon = program.n, program.m, program.horizon
    scores = {}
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

        terminal = name.startswith("terminal")
        steps = jnp.full(1, horizon, jnp.int32) if terminal else program.steps
        scores[name] = jax.vmap(score)(w[-1:, : n + m] if terminal else w[:-1, : n + m], steps)
    return scores


def _conflicts(program: Program, stated: Stated, point: Point, scale: Array) -> dict[str, Array]:
    """The multipliers of an infeasible solve grow along a proof of it; score them by weight."""
    n, m = program.n, program.m
    pressure = jnp.abs(program.jacobian(point.w).transposed_times(point.y)) * scale[None]
    pressure = jnp.nan_to_num(pressure / pressure.max())
    states = pressure[1:, :n]
    # Control bounds take part in most conflicts, but users look first for the limit that is missed.
    scores = {"control_bounds": 1e-3 * pressure[:-1, n : n + m]}
    if stated.terminal_state is not None:
        scores["terminal_state"], states = states[-1:], states[:-1]
    scores["state_bounds"] = states
    for name, rows in program.rows.items():
        weight = pressure[:, n + m :][:, rows]
        scores[name] = weight[-1:] if name.startswith("terminal") else weight[:-1]
    return scores


def fault(
    program: Program, stated: Stated, controls: Array, point: Point, scale: Array, infeasible: Array
) -> Fault:
    """For a solve that is either infeasible or non-finite."""
    horizon = program.horizon
    undefined, empty = _flaws(stated, controls)
    # Flaws in the data come first, since the solve never began.
    scores = {name: 4.0 * flags for name, flags in undefined.items()}
    flawed, place = _locate(scores, horizon)
    crossed, crossing = _locate(empty, horizon)
    found = jnp.where(
        infeasible,
        _locate(_conflicts(program, stated, point, scale), horizon)[1],
        _locate(_undefined_functions(program, point.w), horizon)[1],
    )
    code, step, entry = jnp.where(flawed > 0, place, jnp.where(crossed > 0, crossing, found))
    is_pair = code != SOURCES.index("terminal_state")
    return Fault(jnp.stack([code, step, entry, (flawed == 0) & (crossed > 0) & is_pair]))
