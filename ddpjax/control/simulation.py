"""Using solutions: feedback policies, and simulation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..flat.assembly import assemble
from ..flat.program import Program
from ..numerics.shapes import Controls, Sides, State, Variables
from ..numerics.small import matvec
from ..postsolve.diagnosis import has_bad_index
from ..problem import Problem, as_arrays
from ..solution import Solution
from ..tracing.blueprint import initial_state_of, split
from ..tracing.params import entry, free_entries, with_entries
from ..tracing.restatement import flatten
from ..tree import Tree

PyTree = Any


def with_fixed_params(problem: Problem, solution: Solution | None = None) -> Problem:
    """With its free parameters as they are in `solution`, or else at their guess."""
    params, paths = problem.params, [path for path, _ in free_entries(problem.free_params)]
    if paths and solution is not None:
        params = with_entries(params, paths, [entry(solution.params, path) for path in paths])
    return problem.replace(
        params=params, free_params=None, initial_state=initial_state_of(problem, params)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """`policy(x, t)` is p̄ₜ + βₜ (x − x̄ₜ), clipped to the control bounds. A pytree.

    Made by `feedback_policy`. It does not enforce state bounds or general constraints.
    """

    problem: Problem
    states: PyTree
    controls: PyTree
    gains: Array

    def __call__(self, x: PyTree, t: Array | int, previous: PyTree = None) -> PyTree:
        """`previous` is pₜ₋₁, where the change from it counts; by default the planned one."""
        program, stated = assemble(*split(self.problem, self.controls))
        shapes, dtype, tree, t = program.shapes, program.dtype, self.problem.horizon, jnp.int32(t)
        source = jnp.asarray(tree.parent)[t] + 1 if isinstance(tree, Tree) else t
        controls = shapes.control.flatten(self.controls, dtype, (program.horizon,))
        planned = shapes.flatten_states(self.states, stated.initial_state, controls)[source]
        own = shapes.user_state.flatten(as_arrays(x), dtype)
        x = jnp.append(own, planned[len(own) :] if previous is None else flatten(previous))
        p = controls[t] + matvec(jnp.asarray(self.gains)[t], x - planned)
        return shapes.control.unflatten(jnp.clip(p, *program.control_bounds(x, t)))


def feedback_policy(problem: Problem, solution: Solution) -> Policy:
    """The local feedback law around `solution`, within the control bounds of `problem`."""
    return Policy(
        with_fixed_params(problem, solution), solution.states, solution.controls, solution.gains
    )


class Trajectory(NamedTuple):
    """What `simulate` returns.

    Attributes:
        states: x₀ .. x_N.
        controls: p₀ .. p_N−1.
        objective: the total loss.
        violation: the most by which any bound or constraint is missed, in its own units. It is
            NaN, as the objective is, if a function used an index that is out of range.
    """

    states: PyTree
    controls: PyTree
    objective: Array
    violation: Array


def simulate(
    problem: Problem,
    controls: PyTree | Solution | Callable[..., Any],
    *,
    params: PyTree = None,
    initial_state: PyTree = None,
) -> Trajectory:
    """Run the transition under `controls`: one row a step, a `Solution`, or a policy `(x, t) -> p`.

    Controls are applied as given; see `Trajectory.violation`. `params` and `initial_state`
    replace those of `problem`. Free parameters are those of the `Solution`, if one is given.
    """
    changes = {"params": params, "initial_state": initial_state}
    problem = problem.replace(
        **{name: value for name, value in changes.items() if value is not None}
    )
    problem = with_fixed_params(problem, controls if isinstance(controls, Solution) else None)
    if callable(controls):
        policy, first = controls, jax.tree.map(jnp.asarray, problem.initial_state)
        like = jax.eval_shape(lambda x, t: policy(x, t), first, jnp.int32(0))
        planned = jax.tree.map(lambda p: jnp.zeros((problem.steps, *p.shape), p.dtype), like)
    else:
        policy = None
        planned = controls.controls if isinstance(controls, Solution) else as_arrays(controls)
    program, stated = assemble(*split(problem, planned))
    shapes, control, dtype = program.shapes, program.shapes.control, program.dtype

    def decide(x: Array, t: Array) -> Array:
        assert policy is not None
        previous = [x[shapes.user_state.size :]] if isinstance(policy, Policy) else []
        return control.flatten(policy(shapes.unflatten_states(x), t, *previous), dtype)

    flat = control.flatten(planned, dtype, (problem.steps,))
    w = roll_out(program, stated.initial_state, flat, None if policy is None else decide)
    is_misread = has_bad_index(program, w)
    return Trajectory(
        shapes.unflatten_states(w[: problem.steps + 1]),
        control.unflatten(w[: problem.steps, program.n : program.n + program.m]),
        jnp.where(is_misread, jnp.nan, program.objective(w)),
        jnp.where(jnp.isfinite(w).all() & ~is_misread, find_excess(program, w).max(), jnp.nan),
    )


def roll_out(
    program: Program,
    start: State,
    controls: Controls,
    decide: Callable[[State, Array], Array] | None = None,
) -> Variables:
    """The plan that follows from `controls`, or else from what a policy decides."""

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        t, p = inputs
        p = p if decide is None else decide(x, t)
        reached = program.transition(jnp.concatenate([x, p]), t)
        return reached, (reached, p)

    topology = program.topology
    reached, applied = topology.forward(step, start, (program.steps, controls))
    states = topology.onto_reached(reached).at[0].set(start)
    return with_rows(program, jnp.concatenate([states, topology.padded(applied)], 1))


def with_rows(program: Program, v: Array) -> Variables:
    """States and controls, with the values of the general constraints beside them."""
    return jnp.concatenate([v, program.row_values(v)], 1)


def find_excess(program: Program, w: Variables) -> Sides:
    """How far each variable lies below its low bound, and above its high one."""
    return jnp.maximum(jnp.stack([program.bounds[0] - w, w - program.bounds[1]]), 0)
