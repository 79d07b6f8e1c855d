"""Between the flat program's point and the user's states, costates and multipliers."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..solution import Multipliers
from ..tracing.layout import Layout
from ..tracing.restatement import Rows, as_rows
from .assembly import Stated
from .program import Point, Program, is_equality

PyTree = Any


class Plan(NamedTuple):
    """The parts of a `Solution` that can start another solve."""

    states: PyTree
    controls: PyTree
    costates: PyTree
    multipliers: Multipliers
    free: Array | None  # the free parameters, flat
    free_costates: Array | None


def unpack(program: Program, stated: Stated, point: Point) -> Plan:
    n, m, horizon, shapes = program.n, program.m, program.horizon, program.shapes
    w, y, z = point
    own, outputs = shapes.state.size, program.blueprint.outputs
    net, on_slacks = z[0] - z[1], z[1, :, n + m :]

    def at_ends(rows: Array) -> Array:
        return rows[0] if program.topology.branches is None else rows

    named = Multipliers()
    if "control_bounds" in program.stated:
        named["control_bounds"] = tuple(
            shapes.control.unflatten(
                on_slacks[:horizon, program.rows[name]]
                if name in program.rows
                else z[side, :horizon, n : n + m]
            )
            for side, name in enumerate(("control_low", "control_high"))
        )
    on_states = z[:, 1 : horizon + 1, :own]
    if "terminal_state" in program.stated:
        named["terminal_state"] = shapes.state.unflatten(at_ends(-net[stated.leaves + 1, :own]))
        on_states = on_states.at[:, stated.leaves].set(0)
    if "state_bounds" in program.stated:
        named["state_bounds"] = tuple(map(shapes.unflatten_states, on_states))
    for name, rows in program.rows.items():
        if name in outputs:
            values = y[:, n:][:, rows] if is_equality(name) else on_slacks[:, rows]
            values = at_ends(values[horizon:]) if name.startswith("terminal") else values[:horizon]
            stated_rows, added = as_rows(outputs[name].unflatten(values))
            named.update(added if stated_rows is None else {name: stated_rows} | added)
    if n > own:
        named["free_params"] = tuple(_by_name(program, side) for side in z[:, 0, own:n])
    costates = jnp.concatenate([net[:1, :n], y[:horizon, :n]])
    return Plan(
        shapes.unflatten_states(w[: horizon + 1]),
        shapes.control.unflatten(w[:horizon, n : n + m]),
        shapes.unflatten_states(costates),
        named,
        *((w[0, own:n], costates[:, own:]) if n > own else (None, None)),
    )


def _by_name(program: Program, flat: Array) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for path, value in zip(
        program.shapes.free_paths, program.shapes.free.unflatten(flat), strict=True
    ):
        functools.reduce(lambda level, name: level.setdefault(name, {}), path[:-1], named)[
            path[-1]
        ] = value
    return named


def pack(program: Program, stated: Stated, plan: Plan) -> Point:
    """The point of an earlier plan. Constraints that it did not have get zero multipliers."""
    horizon, shapes, dtype = program.horizon, program.shapes, program.dtype
    ends, own, outputs = program.topology.ends, shapes.state.size, program.blueprint.outputs
    if Layout.of(plan.states, skip=1) != shapes.user_state:
        raise ValueError(
            f"The guess is a solution with states of shape {Layout.of(plan.states, skip=1)}, but "
            f"initial_state has shape {shapes.user_state}. Pass its controls alone."
        )

    def flat(layout: Layout, values: PyTree, leading: tuple[int, ...], first: int = 0) -> Array:
        """With a row for each stage, of which `values` fill those from `first`."""
        rows = jnp.zeros((horizon + ends, layout.size), dtype)
        wanted = [leading + shape for shape in layout.shapes]
        if [jnp.shape(leaf) for leaf in jax.tree.leaves(values)] != wanted:
            return rows
        found = Layout(jax.tree.structure(values), layout.shapes).flatten(values, dtype, leading)
        return rows.at[first : first + math.prod(leading)].set(jnp.atleast_2d(found))

    def flat_by_state(values: PyTree, first: int = 0) -> Array:
        """With zeros for any previous control."""
        rows = flat(shapes.user_state, values, (horizon,), first)
        return jnp.pad(rows, ((0, 0), (0, own - shapes.user_state.size)))

    def gather(name: str) -> PyTree:
        """The multipliers of one function, in its own structure."""
        like = outputs[name].structure.unflatten(range(len(outputs[name].shapes)))
        if not isinstance(like, Rows):
            return known.get(name)
        return Rows(known.get(name), {one: known.get(one) for one in like.added})

    known, neither, by_step = plan.multipliers, (None, None), (horizon,)
    on_states = known.get("state_bounds", neither) if "state_bounds" in program.stated else neither
    by_end = () if program.topology.branches is None else (ends,)
    on_controls = [flat(shapes.control, z, by_step) for z in known.get("control_bounds", neither)]
    on_rows = [jnp.zeros((horizon + ends, 0), dtype)]
    for name in program.rows:
        if name not in outputs:
            on_rows.append(on_controls[name == "control_high"])
        elif name.startswith("terminal"):
            on_rows.append(flat(outputs[name], gather(name), by_end, horizon))
        else:
            on_rows.append(flat(outputs[name], gather(name), by_step))
    rows, free = jnp.concatenate(on_rows, 1), Layout.of(stated.initial_state[own:])
    chosen = stated.initial_state[own:]
    if plan.free is not None and plan.free.shape == chosen.shape:
        chosen = plan.free
    controls = flat(shapes.control, plan.controls, by_step)
    states = shapes.flatten_states(plan.states, stated.initial_state, controls[:horizon])
    w = [
        jnp.pad(states, ((0, ends - 1), (0, 0))),
        flat(free, jnp.broadcast_to(chosen, (horizon + 1, free.size)), (horizon + 1,)),
        controls,
        jnp.zeros_like(rows),
    ]
    later = jax.tree.map(lambda rows: rows[1:], (plan.costates, plan.free_costates))
    costates = [flat_by_state(later[0]), flat(free, later[1], by_step)]
    z = [
        [
            flat_by_state(on_states[side], 1),
            flat(shapes.free, known.get("free_params", neither)[side], ()),
            on_controls[side],
            side * rows,
        ]
        for side in (0, 1)
    ]
    return Point(
        jnp.concatenate(w, 1),
        jnp.concatenate([*costates, rows], 1),
        jnp.stack([jnp.concatenate(side, 1) for side in z]),
    )
