"""Build a `Program` from a traced problem: every limit becomes a bound on w."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.topology import Branches, Topology
from ..tracing.blueprint import Blueprint, Data, Nodes, Shapes
from ..tracing.layout import Layout
from ..tracing.params import entry
from .program import (
    TERMINAL_ROWS,
    Program,
    Traits,
    is_equality,
    row_slices,
    source_of,
    stack_sides,
)

# Limits this close are one value: wider than a long sum's rounding, and well inside `tol`.
_ROUNDING = {"float64": 1e-10, "float32": 2e-6}
_ULPS_NEAR_ZERO = 16
SCALE_OF_INFINITY = 1e10  # a limit beyond it says nothing of its variable's size
_SIDES = (("low", -np.inf), ("high", np.inf))


class Stated(NamedTuple):
    """Bounds as the user gave them, flattened."""

    initial_state: Array  # (n,), with the guess of the free parameters
    terminal_state: Array | None  # (ends, n)
    states: Array  # (2, N, n)
    controls: Array  # (2, N, m)
    free: Array  # (2, free parameters)
    leaves: Array  # the steps that end the horizon


def assemble(blueprint: Blueprint, data: Data) -> tuple[Program, Stated]:
    shapes, rows = blueprint.shapes, row_slices(blueprint)
    horizon, dtype, free = shapes.horizon, shapes.dtype, shapes.free.size
    given = [name for name, value in data._asdict().items() if value is not None]
    fields = tuple(sorted([*given, *data.consts]))
    affine = {name: function.is_affine for name, function in blueprint.functions.items()}
    traits = Traits(
        any(name.endswith(("bounds", "inequality", "free_params")) for name in fields),
        all(affine.values()),
        affine["transition"],
        all(affine[source_of(name)] for name in rows),
        any(name in rows for name in TERMINAL_ROWS),
    )
    has_terminal = any(name.startswith("terminal") for name in blueprint.functions)
    topology = _build_topology(data.nodes, has_terminal, free, dtype)
    program = Program(
        shapes, traits, topology, jnp.zeros(0), blueprint, fields, data.consts, data.inputs.arrays
    )
    stated = _flatten_bounds(program, data)

    on_states = stated.states
    if stated.terminal_state is not None:
        on_states = on_states.at[:, stated.leaves].set(stated.terminal_state[None])
    unbounded = jnp.broadcast_to(
        jnp.array([-np.inf, np.inf], dtype)[:, None, None], (2, horizon, free)
    )
    x0 = jnp.broadcast_to(stated.initial_state[: shapes.state.size], (2, shapes.state.size))
    on_states = jnp.concatenate(
        [
            jnp.concatenate([x0, stated.free], 1)[:, None],
            jnp.concatenate([on_states, unbounded], 2),
        ],
        1,
    )
    on_slacks = np.zeros((2, 2, sum(part.stop - part.start for part in rows.values())), dtype)
    for name, part in rows.items():  # Its axes are the side, and then stage or terminal.
        if not is_equality(name):
            on_slacks[0, int(name in TERMINAL_ROWS), part] = -np.inf
    is_end = (jnp.arange(horizon + topology.ends) >= horizon)[None, :, None]
    columns = [
        jnp.pad(on_states, ((0, 0), (0, topology.ends - 1), (0, 0))),
        jnp.pad(stated.controls, ((0, 0), (0, topology.ends), (0, 0))),
        jnp.where(is_end, on_slacks[:, 1:], on_slacks[:, :1]),
    ]
    return dataclasses.replace(program, bounds=jnp.concatenate(columns, 2)), stated


def _build_topology(
    nodes: Nodes | None, has_terminal: bool, free: int, dtype: np.dtype
) -> Topology:
    """With no terminal function, one end stage serves: it only gives the last state a row."""
    if nodes is None:
        return Topology(free=free)
    parent, probability, leaves = (jnp.asarray(part) for part in nodes)
    leaves = leaves if has_terminal else leaves[-1:]
    probability, ends = probability.astype(dtype), len(leaves)
    source = jnp.concatenate([parent, leaves]) + 1
    of_stage = jnp.concatenate([probability, probability[leaves]])
    of_state = jnp.pad(probability, (1, ends - 1), constant_values=1)
    return Topology(Branches(source, of_stage / of_state[source], of_stage, of_state), ends, free)


def _flatten_bounds(program: Program, data: Data) -> Stated:
    shapes, horizon, dtype = program.shapes, program.horizon, program.dtype
    guessed = [entry(data.params, path) for path in shapes.free_paths]
    x0 = jnp.concatenate(
        [shapes.state.flatten(data.initial_state, dtype), shapes.free.flatten(guessed, dtype)]
    )
    states = _broadcast_pair("state_bounds", shapes.state, data.state_bounds, shapes, (horizon,))
    controls = _broadcast_pair(
        "control_bounds", shapes.control, data.control_bounds, shapes, (horizon,)
    )
    if "control_bounds" in data.consts:
        for side, name in enumerate(("control_low", "control_high")):
            if name not in program.rows:
                at = functools.partial(
                    program.call, "control_bounds", x0, jnp.zeros(program.m, dtype), output=side
                )
                controls[side] = jax.vmap(at)(program.steps)
    free = [
        jnp.stack(
            _broadcast_pair(f"free_params[{path[-1]!r}]", Layout.of(value), bounds, shapes, ())
        )
        for path, value, bounds in zip(
            shapes.free_paths, guessed, data.free_params or (), strict=True
        )
    ]
    leaves = np.array([horizon - 1]) if data.nodes is None else data.nodes.leaves
    end = data.terminal_state
    if end is not None:
        end = shapes.state.broadcast("terminal_state", end, dtype, (len(leaves),), np.nan)
    return Stated(
        x0,
        end,
        _join_close_bounds(*states),
        _join_close_bounds(*controls),
        _join_close_bounds(*jnp.concatenate([jnp.zeros((2, 0), dtype), *free], 1)[:, None])[:, 0],
        leaves,  # type: ignore[arg-type]
    )


def _broadcast_pair(
    name: str, layout: Layout, given: tuple | None, shapes: Shapes, leading: tuple[int, ...]
) -> list[Array]:
    return [
        layout.broadcast(f"The {side} side of {name}", bound, shapes.dtype, leading, absent)
        for (side, absent), bound in zip(_SIDES, given or (None, None), strict=True)
    ]


def rounding_of(bounds: Array, crossed: Array | bool = True) -> Array:
    """How far apart the two sides of `bounds` (2, steps, columns) may lie, and be one value.

    A limit near zero is often a difference of larger ones, so the least real limit of its column
    counts too. The largest would not do, as it may stand for infinity.
    """
    sizes = jnp.where(jnp.isfinite(bounds), jnp.abs(bounds), 0)
    share = _ROUNDING[bounds.dtype.name]
    real = jnp.where(sizes > share * sizes.max((0, 1), keepdims=True), sizes, jnp.inf)
    least = real.min((0, 1), initial=jnp.inf)[None]
    least = jnp.where(jnp.isfinite(least), least, 1)
    # Limits in the right order are valid as they are, so only the plainest cases are joined.
    least = jnp.where(crossed, jnp.clip(least, 1, SCALE_OF_INFINITY), jnp.minimum(least, 1))
    return jnp.maximum(share * sizes.max(0), _ULPS_NEAR_ZERO * jnp.finfo(bounds.dtype).eps * least)


def _join_close_bounds(low: Array, high: Array) -> Array:
    """Both sides, made equal where they differ by rounding alone. They keep their derivatives."""
    bounds = stack_sides(low, high)
    frozen = lax.stop_gradient(bounds)
    gap = frozen[1] - frozen[0]
    meet = jnp.abs(gap) <= rounding_of(frozen, gap < 0)
    return jnp.stack([jnp.where(meet, frozen[1] + (bounds[0] - frozen[0]), bounds[0]), bounds[1]])
