"""The iteration: from one feasible plan to a better one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...execution import control_flow, slots
from ...execution.compilation import compiled
from ...execution.control_flow import select, zeros_like_result
from ...flat.program import Point
from ...numerics.box import Box
from ...numerics.shapes import (
    Count,
    Flag,
    Scalar,
    Trajectory,
)
from ...status import RUNNING, Status
from .. import drift, kinks, optimality
from ..base import Result, Stopping, first_true, print_iteration, record
from ..interior_point.certificates import CERTIFICATES
from .stage import Stages
from .sweeps import Backward, backward, forward


class DescentSettings(NamedTuple):
    """Empirical, since the paper gives only γ = 20. Shifts are in loss per scale squared.

    They let the paper's problems reach its figures, and end a zigzag within a few iterations.
    """

    patience: int = 4  # iterations that gain next to nothing, before STALLED
    most_tries: int = 10  # of the forward pass
    improvement: float = 0.99  # the factor on the best error that counts as progress
    near_optimum: float = 1e3  # in √ε: below this error, the fall is lost in rounding
    rounding_ulps: float = 10.0
    least_zigzag_gain: float = 1e-5  # of the whole horizon's loss
    first_shift: float = 1e-4
    least_shift: float = 1e-12
    shift_decrease: float = 1 / 8
    shift_increase: float = 4.0
    failed_shift: float = 1e-2  # the least after a failed search
    failed_increase: float = 10.0
    hopeless_shift: float = 1e2  # beyond it, a failed search counts against the patience
    largest_shift: float = 1e8
    gamma: float = 3.0  # in largest control bounds
    least_of_gamma: float = 0.1  # for γ − p̄
    least_price: float = 1e-2  # of the largest, for a control with no price of its own


DESCENT = DescentSettings()


class _State(NamedTuple):
    plan: Trajectory
    result: Result
    shift: Scalar  # added to Q_pp, in units of loss per scale squared
    last_shift: Scalar  # the last one that was needed
    best_error: Scalar
    idle: Count
    running: Flag


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Descent:
    stages: Stages
    stopping: Stopping
    second_order: bool = dataclasses.field(metadata={"static": True})
    gamma: float | None = dataclasses.field(metadata={"static": True})

    def run(self, plan: Trajectory, result: Result, verbose: bool) -> Result:
        def body(descent: Descent, state: _State) -> _State:
            after = descent.take_step(state)
            if verbose:
                print_iteration(after.result.history, state.result.iterations)
            return after

        zero, running = jnp.zeros((), plan.dtype), result.status == RUNNING
        first = _State(plan, result, zero, zero, zero + jnp.inf, jnp.int32(0), running)
        return slots.iterate(lambda state: state.running, body, self, first, plan.shape[1]).result

    def measure(self, result: Result, point: Point) -> tuple[Result, optimality.Optimality, Array]:
        """`result` at `point`, its measure, and whether every function is finite there."""
        program = self.stages.program
        expansion = program.expand(point.w, point.y)
        now = optimality.measure(
            expansion, point, Box.of(program.bounds), result.scale, result.loss_unit
        )
        history = record(result.history, result.iterations, now.objective, now.residuals)
        result = result._replace(
            point=point,
            last_w=point.w,
            objective=now.objective,
            residuals=now.residuals,
            history=history,
            allowances=optimality.find_allowances(expansion, now.scales, self.stopping.tol),
        )
        return result, now, optimality.is_finite(expansion)

    def is_doubtful(self, result: Result) -> Flag:
        """Whether a stationary plan may be no optimum, because of rounding or of a kink."""
        program, point = self.stages.program, result.point
        expansion, box = program.expand(point.w, point.y), Box.of(program.bounds)
        scales = optimality.scales(expansion, point, box, result.scale, result.loss_unit)
        unresolved = drift.judge(expansion, point.w, box, scales, self.stopping.tol)[1]
        return unresolved | kinks.find_descent(program, expansion, point, box, scales).any()

    @compiled
    def take_step(self, state: _State) -> _State:
        sweep, shift = self._convex_sweep(state)
        sound, tol = sweep.solved.all(), self.stopping.tol
        point = self.stages.point(
            state.plan, jnp.where(sound, sweep.costates, 0), jnp.where(sound, sweep.multipliers, 0)
        )
        gains = jnp.where(sound, sweep.gains, 0)
        result, now, finite = self.measure(state.result._replace(gains=gains), point)
        n, eps = self.stages.program.n, float(jnp.finfo(shift.dtype).eps)
        longest = (jnp.abs(state.plan[:, n:]) / self.stages.scale[None, n:]).max()
        stationary, curves_down = sound & (now.error <= tol), shift > DESCENT.first_shift
        # A shift that was carried over may be more than is needed, so sweep again without it.
        again = stationary & curves_down & (state.shift + state.last_shift > 0)
        doubtful = control_flow.lazy_and(stationary, lambda: self.is_doubtful(result))
        status = first_true(
            (~finite, Status.NON_FINITE),
            (again, RUNNING),
            (stationary & curves_down | doubtful, Status.STALLED),
            (stationary, Status.CONVERGED),
            (longest > eps**-CERTIFICATES.divergence_exponent, Status.UNBOUNDED),
            (~sound | (state.idle >= DESCENT.patience), Status.STALLED),
            (result.iterations >= self.stopping.max_iterations, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )
        rounding = (
            DESCENT.rounding_ulps
            * eps
            * (jnp.abs(self.stages.program.losses(state.plan)).sum() + now.scales.loss)
        )
        # Close to the optimum the fall is below rounding, and only the residuals can show it.
        improving = now.error < DESCENT.improvement * state.best_error
        closing = improving & (now.error < DESCENT.near_optimum * eps**0.5)
        ceiling = now.objective + jnp.where(closing, rounding, -rounding)
        plan, objective = self._search(state.plan, sweep, ceiling, (status == RUNNING) & ~again)
        moved = objective <= ceiling
        # Where state limits couple the steps, the end is a zigzag that gains next to nothing.
        slight = (
            jnp.maximum(tol, DESCENT.least_zigzag_gain * len(plan))
            if self.stages.limits_state
            else tol
        )
        idle = (now.objective - objective < slight * now.scales.loss) & ~improving
        after = _State(
            select(moved, plan, state.plan),
            result._replace(status=status, iterations=result.iterations + moved),
            jnp.where(moved, 0, jnp.maximum(DESCENT.failed_increase * shift, DESCENT.failed_shift)),
            jnp.where(shift > 0, shift, state.last_shift),
            jnp.minimum(now.error, state.best_error),
            jnp.where(
                moved,
                jnp.where(idle, state.idle + 1, 0),
                state.idle + (shift > DESCENT.hopeless_shift),
            ),
            status == RUNNING,
        )
        return select(again, state._replace(shift=0 * shift, last_shift=0 * shift), after)

    def _linear_curvature(self, plan: Trajectory) -> Array:
        """The paper's |c| / (γ − p̄), which makes a linear loss c·p strictly convex."""
        program, n = self.stages.program, self.stages.program.n
        scale, controls = self.stages.scale[None, n:], plan[:-1, n:]
        if not program.traits.linear and self.gamma is None:
            return jnp.zeros_like(controls)
        prices = jnp.abs(jax.vmap(jax.grad(program.loss))(plan[:-1], program.steps))
        least = DESCENT.least_price * (prices * self.stages.scale[None]).max() / scale
        gamma = DESCENT.gamma * scale.max() if self.gamma is None else self.gamma
        return jnp.maximum(prices[:, n:], least) / jnp.maximum(
            gamma - controls, DESCENT.least_of_gamma * gamma
        )

    def _convex_sweep(self, state: _State) -> tuple[Backward, Array]:
        """The backward pass, with the least shift found that makes every stage QP convex."""
        n = self.stages.program.n
        added = self._linear_curvature(state.plan)
        unit = state.result.loss_unit / self.stages.scale[None, n:] ** 2

        def sweep(shift: Scalar) -> Backward:
            return backward(self.stages, state.plan, added + shift * unit, self.second_order)

        def attempt(carry: tuple[Backward, Array, Array]) -> tuple[Backward, Array, Array]:
            shift = carry[2]
            lowered = jnp.maximum(DESCENT.shift_decrease * state.last_shift, DESCENT.least_shift)
            resumed = jnp.where(state.last_shift > 0, lowered, DESCENT.first_shift)
            return (
                sweep(shift),
                shift,
                jnp.where(shift > 0, DESCENT.shift_increase * shift, resumed),
            )

        found, shift, _ = lax.while_loop(
            lambda carry: ~carry[0].solved.all() & (carry[2] < DESCENT.largest_shift),
            attempt,
            (zeros_like_result(sweep, state.shift), state.shift, state.shift),
        )
        return found, shift

    def _search(
        self, plan: Trajectory, sweep: Backward, ceiling: Scalar, wanted: Flag
    ) -> tuple[Array, Array]:
        """Forward passes, ever more cautious, until one is feasible and below the ceiling."""
        stages, model = self.stages, sweep.model

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, Array, Array]:
            caution = 2 ** carry[2].astype(plan.dtype)
            if stages.is_free:
                cautious = model._replace(slope=model.slope / caution)
            else:
                # The paper's Γ: a multiple of the diagonal of Q_pp.
                damping = (caution - 1) * jnp.eye(stages.program.m, dtype=plan.dtype)[None]
                cautious = model._replace(curvature=model.curvature * (1 + damping))
            trial, feasible = forward(stages, plan, cautious)
            objective = stages.program.losses(trial).sum()
            return (
                trial,
                jnp.where(feasible & jnp.isfinite(objective), objective, jnp.inf),
                carry[2] + 1,
            )

        found, objective, _ = lax.while_loop(
            lambda carry: wanted & ~(carry[1] <= ceiling) & (carry[2] < DESCENT.most_tries),
            attempt,
            (plan, jnp.full((), jnp.inf, plan.dtype), jnp.int32(0)),
        )
        return found, objective
