"""Build a `Program` from a traced problem: every limit becomes a bound on w."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .program import TERMINAL_ROWS, Program, is_equality, stack_sides
from .tracing.blueprint import Blueprint, Data


class Stated(NamedTuple):
    """Bounds as the user gave them, flattened."""

    initial_state: Array  # (n,)
    terminal_state: Array | None  # (n,)
    states: Array  # (2, N, n)
    controls: Array  # (2, N, m)


def assemble(blueprint: Blueprint, data: Data) -> tuple[Program, Stated]:
    horizon, dtype = blueprint.horizon, blueprint.dtype
    given = [name for name, value in data._asdict().items() if value is not None]
    program = Program(
        blueprint, frozenset([*given, *data.consts]), data.consts, data.params, jnp.zeros(0, dtype)
    )
    x0 = blueprint.state.flatten(data.initial_state, dtype)

    def pair(name: str, layout_name: str, given: tuple | None) -> list[Array]:
        layout = getattr(blueprint, layout_name)
        return [
            layout.broadcast(f"The {side} side of {name}", bound, dtype, (horizon,), absent)
            for side, bound, absent in zip(
                ("low", "high"), given or (None, None), (-np.inf, np.inf), strict=True
            )
        ]

    states = pair("state_bounds", "state", data.state_bounds)
    controls = pair("control_bounds", "control", data.control_bounds)
    if "control_bounds" in data.consts:
        for side, name in enumerate(("control_low", "control_high")):
            if name not in program.rows:
                at = functools.partial(
                    program.call, "control_bounds", x0, jnp.zeros(program.m, dtype), output=side
                )
                controls[side] = jax.vmap(at)(program.steps)
    end = data.terminal_state
    if end is not None:
        end = blueprint.state.broadcast("terminal_state", end, dtype, (), np.nan)
    stated = Stated(x0, end, stack_sides(*states), stack_sides(*controls))

    on_states = stated.states if end is None else stated.states.at[:, -1].set(end)
    on_slacks = np.zeros((2, 2, program.k), dtype)  # side, then stage or terminal
    for name, rows in program.rows.items():
        if not is_equality(name):
            on_slacks[0, int(name in TERMINAL_ROWS), rows] = -np.inf
    is_last = (jnp.arange(horizon + 1) == horizon)[None, :, None]
    columns = [
        jnp.concatenate([jnp.broadcast_to(x0, (2, 1, program.n)), on_states], 1),
        jnp.pad(stated.controls, ((0, 0), (0, 1), (0, 0))),
        jnp.where(is_last, on_slacks[:, 1:], on_slacks[:, :1]),
    ]
    return dataclasses.replace(program, bounds=jnp.concatenate(columns, 2)), stated
