"""Using solutions: feedback policies, simulation, and receding-horizon operation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .flat.assembly import assemble
from .flat.program import Program
from .numerics.small import matvec
from .numerics.staging import select
from .problem import Problem, as_arrays, positive_count
from .solution import Multipliers, Solution
from .solve import solve
from .status import is_solved
from .tracing.blueprint import split

PyTree = Any


def runge_kutta(dynamics: Callable[..., Any], dt: float, substeps: int = 1) -> Callable[..., Any]:
    """The transition over `dt` of dx/dτ = dynamics(x, p, τ), by the classical Runge-Kutta 4.

    The control is held over the step. τ is time, t · dt at the start of step t. `params`, if the
    problem has any, is passed on.

    >>> import ddpjax, jax.numpy as jnp
    >>> transition = ddpjax.runge_kutta(lambda x, p, time: -x + p, dt=0.1)
    >>> round(float(transition(jnp.ones(()), 0.0, 0)), 5)  # exp(-0.1)
    0.90484
    """
    h = dt / positive_count("substeps", substeps)

    def transition(x: PyTree, p: PyTree, t: Array, *params: PyTree) -> PyTree:
        def substep(i: Array | int, x: PyTree) -> PyTree:
            def slope(direction: PyTree, part: float) -> PyTree:
                moved = jax.tree.map(lambda x, k: x + part * h * k, x, direction)
                return dynamics(moved, p, t * dt + (i + part) * h, *params)

            k1 = dynamics(x, p, t * dt + i * h, *params)
            k2 = slope(k1, 0.5)
            k3 = slope(k2, 0.5)
            k4 = slope(k3, 1.0)
            return jax.tree.map(
                lambda x, a, b, c, d: (x + h / 6 * (a + 2 * b + 2 * c + d)).astype(
                    jnp.result_type(float, x)
                ),
                x,
                k1,
                k2,
                k3,
                k4,
            )

        return substep(0, x) if substeps == 1 else lax.fori_loop(0, substeps, substep, x)

    return transition


def _program(problem: Problem, controls: PyTree) -> Program:
    return assemble(*split(problem, controls))[0]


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

    def __call__(self, x: PyTree, t: Array | int) -> PyTree:
        program, t = _program(self.problem, self.controls), jnp.asarray(t, jnp.int32)
        state, control, dtype = program.shapes.state, program.shapes.control, program.dtype
        states, controls, gain = jax.tree.map(
            lambda rows: jnp.asarray(rows)[t], (self.states, self.controls, self.gains)
        )
        x = state.flatten(as_arrays(x), dtype)
        p = control.flatten(controls, dtype) + matvec(gain, x - state.flatten(states, dtype))
        return control.unflatten(jnp.clip(p, *program.control_bounds(x, t)))


def feedback_policy(problem: Problem, solution: Solution) -> Policy:
    """The local feedback law around `solution`, within the control bounds of `problem`."""
    return Policy(problem, solution.states, solution.controls, solution.gains)


class Trajectory(NamedTuple):
    """What `simulate` returns.

    Attributes:
        states: x₀ .. x_N.
        controls: p₀ .. p_N−1.
        objective: the total loss.
        violation: the most by which any bound or constraint is missed, in its own units.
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
    replace those of `problem`.
    """
    changes = {"params": params, "initial_state": initial_state}
    problem = problem.replace(
        **{name: value for name, value in changes.items() if value is not None}
    )
    if callable(controls):
        policy, first = controls, jax.tree.map(jnp.asarray, problem.initial_state)
        like = jax.eval_shape(lambda x, t: policy(x, t), first, jnp.int32(0))
        planned = jax.tree.map(lambda p: jnp.zeros((problem.horizon, *p.shape), p.dtype), like)
    else:
        policy = None
        planned = controls.controls if isinstance(controls, Solution) else as_arrays(controls)
    program, stated = assemble(*split(problem, planned))
    state, control, dtype = program.shapes.state, program.shapes.control, program.dtype

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        t, p = inputs
        if policy is not None:
            p = control.flatten(policy(state.unflatten(x), t), dtype)
        v = jnp.concatenate([x, p])
        return program.transition(v, t), v

    inputs = program.steps, control.flatten(planned, dtype, (problem.horizon,))
    last, steps = lax.scan(step, stated.initial_state, inputs)
    v = jnp.concatenate([steps, jnp.pad(last, (0, program.m))[None]])
    w = jnp.concatenate([v, program.row_values(v)], 1)
    missed = jnp.abs(w - jnp.clip(w, *program.bounds))
    return Trajectory(
        state.unflatten(v[:, : program.n]),
        control.unflatten(steps[:, program.n :]),
        program.losses(v).sum(),
        jnp.where(jnp.isfinite(missed.sum()), missed.max(), jnp.nan),
    )


class ClosedLoop(NamedTuple):
    """What `receding_horizon` returns.

    Attributes:
        states: the steps + 1 states that were reached.
        controls: the control applied at each step.
        objective: the sum of the losses that were incurred, with no terminal loss.
        status: of each step's solve.
        iterations: of each step's solve.
    """

    states: PyTree
    controls: PyTree
    objective: Array
    status: Array
    iterations: Array


def receding_horizon(
    problem: Problem,
    guess: PyTree,
    steps: int,
    *,
    forecast: Callable[[Array], PyTree] | None = None,
    actual: Callable[[Array], PyTree] | None = None,
    warm_start: bool = True,
    **options: Any,
) -> ClosedLoop:
    """At each step solve `problem` from the state reached, and apply its first control.

    The whole loop is one `lax.scan`. Within each solve t counts from 0, and bounds stay as they
    are, so whatever moves with time belongs in `params`. After a failed solve the step follows
    the last good plan; `status` shows where.

    Args:
        problem: one window, from the first state.
        guess: controls for the first window.
        steps: how many controls to apply.
        forecast: `k -> params` for the window that starts at step k. Default: `problem.params`.
        actual: `k -> params` under which step k really happens, as t = 0. Default: the forecast.
        warm_start: whether to start each solve from the last, shifted, multipliers included.
        options: passed to `solve`.
    """
    guess = as_arrays(guess)
    predicted = forecast or (lambda k: problem.params)
    real = actual or predicted
    # With no multipliers yet, a solve starts from this as it would from the controls alone.
    like = jax.eval_shape(
        lambda: solve(problem.replace(params=predicted(jnp.int32(0))), guess, **options)
    )
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    cold = dataclasses.replace(
        blank,
        states=jax.tree.map(lambda rows: rows + jnp.nan, blank.states),
        controls=jax.tree.map(lambda rows, given: rows + given, blank.controls, guess),
    )

    def step(
        carry: tuple[PyTree, Solution], k: Array
    ) -> tuple[tuple[PyTree, Solution], ClosedLoop]:
        x, previous = carry
        window = problem.replace(initial_state=x, params=predicted(k))
        solution = solve(window, previous if warm_start else guess, **options)
        plan = select(is_solved(solution.status), solution, previous)
        world = _program(window.replace(params=real(k)), plan.controls)
        state, control, t = world.shapes.state, world.shapes.control, jnp.int32(0)
        here = state.flatten(x, world.dtype)
        p = control.flatten(plan.controls, world.dtype, (problem.horizon,))[0]
        low, high = world.control_bounds(here, t)
        p = jnp.where(p < low, low, jnp.where(p > high, high, p))
        v = jnp.concatenate([here, p])
        reached = state.unflatten(world.transition(v, t))
        record = ClosedLoop(
            reached, control.unflatten(p), world.loss(v, t), solution.status, solution.iterations
        )
        return (reached, _shifted(plan)), record

    first = jax.tree.map(lambda rows, x: rows[0] + x, blank.states, problem.initial_state)
    run = lax.scan(
        step, (first, cold), jnp.arange(positive_count("steps", steps), dtype=jnp.int32)
    )[1]
    states = jax.tree.map(lambda x, rows: jnp.concatenate([x[None], rows]), first, run.states)
    return run._replace(states=states, objective=run.objective.sum())


def _shifted(solution: Solution) -> Solution:
    """One step later, with the last step repeated."""

    def later(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), tree)

    multipliers = Multipliers(
        (name, values if name.startswith("terminal") else later(values))
        for name, values in solution.multipliers.items()
    )
    moved = {name: later(getattr(solution, name)) for name in ("states", "controls", "costates")}
    return dataclasses.replace(solution, multipliers=multipliers, **moved)
