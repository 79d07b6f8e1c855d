"""Between the flat program's point and the user's states, costates and multipliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .program import Point, Program, is_equality
from .solution import Multipliers
from .tracing.layout import Layout

PyTree = Any


class Plan(NamedTuple):
    """The parts of a `Solution` that can start another solve."""

    states: PyTree
    controls: PyTree
    costates: PyTree
    multipliers: Multipliers


def unpack(program: Program, point: Point) -> Plan:
    n, m, blueprint = program.n, program.m, program.blueprint
    w, y, z = point
    net, on_slacks = z[0] - z[1], z[1, :, n + m :]
    named = Multipliers()
    if "control_bounds" in program.stated:
        named["control_bounds"] = tuple(
            blueprint.control.unflatten(
                on_slacks[:-1, program.rows[name]]
                if name in program.rows
                else z[side, :-1, n : n + m]
            )
            for side, name in enumerate(("control_low", "control_high"))
        )
    on_states = z[:, 1:, :n]
    if "terminal_state" in program.stated:
        named["terminal_state"] = blueprint.state.unflatten(-net[-1, :n])
        on_states = on_states.at[:, -1].set(0)
    if "state_bounds" in program.stated:
        named["state_bounds"] = tuple(blueprint.state.unflatten(side) for side in on_states)
    for name, rows in program.rows.items():
        if name in blueprint.outputs:
            values = y[:, n:][:, rows] if is_equality(name) else on_slacks[:, rows]
            values = values[-1] if name.startswith("terminal") else values[:-1]
            named[name] = blueprint.outputs[name].unflatten(values)
    return Plan(
        blueprint.state.unflatten(w[:, :n]),
        blueprint.control.unflatten(w[:-1, n : n + m]),
        blueprint.state.unflatten(jnp.concatenate([net[:1, :n], y[:-1, :n]])),
        named,
    )


def pack(program: Program, plan: Plan) -> Point:
    """The point of an earlier plan. Constraints that it did not have get zero multipliers."""
    horizon, blueprint, dtype = program.horizon, program.blueprint, program.dtype
    if Layout.of(plan.states, skip=1) != blueprint.state:
        raise ValueError(
            f"The guess is a solution with states of shape {Layout.of(plan.states, skip=1)}, but "
            f"initial_state has shape {blueprint.state}. Pass its controls alone."
        )

    def flat(layout: Layout, values: PyTree, terminal: bool = False) -> Array:
        """On rows 0 .. N−1, or on row N alone."""
        leading = () if terminal else (horizon,)
        if values is None or Layout.of(values, skip=len(leading)) != layout:
            return jnp.zeros((horizon + 1, layout.size), dtype)
        rows = jnp.atleast_2d(layout.flatten(values, dtype, leading))
        return jnp.pad(rows, ((horizon, 0) if terminal else (0, 1), (0, 0)))

    known = plan.multipliers
    on_states = [flat(blueprint.state, side) for side in known.get("state_bounds", (None, None))]
    on_controls = [
        flat(blueprint.control, side) for side in known.get("control_bounds", (None, None))
    ]
    on_rows = [jnp.zeros((horizon + 1, 0), dtype)]
    for name in program.rows:
        if name in blueprint.outputs:
            on_rows.append(
                flat(blueprint.outputs[name], known.get(name), name.startswith("terminal"))
            )
        else:
            on_rows.append(on_controls[name == "control_high"])
    rows = jnp.concatenate(on_rows, 1)
    states, costates = (
        blueprint.state.flatten(v, dtype, (horizon + 1,)) for v in (plan.states, plan.costates)
    )
    w = jnp.concatenate([states, flat(blueprint.control, plan.controls), jnp.zeros_like(rows)], 1)
    y = jnp.concatenate([jnp.pad(costates[1:], ((0, 1), (0, 0))), rows], 1)
    z = [
        jnp.concatenate([jnp.roll(on_states[side], 1, 0), on_controls[side], side * rows], 1)
        for side in (0, 1)
    ]
    return Point(w, y, jnp.stack(z))
