"""The iteration: from one feasible plan to a better one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box
from ...program import Point
from ...status import RUNNING, Status
from .. import optimality
from ..base import Result, Stopping, blank, first_true, record, select
from .stage import Stages
from .sweeps import Backward, backward, forward

_PATIENCE = 4
_MOST_TRIES = 10
_LARGEST_SHIFT = 1e8


class _State(NamedTuple):
    plan: Array
    result: Result
    shift: Array  # added to Q_pp, in units of loss per scale squared
    last_shift: Array  # the last one that was needed
    best_error: Array
    idle: Array


@dataclasses.dataclass(frozen=True)
class Descent:
    stages: Stages
    stopping: Stopping
    second_order: bool
    gamma: float | None

    def run(self, plan: Array, result: Result) -> Result:
        zero = jnp.zeros((), plan.dtype)
        first = _State(plan, result, zero, zero, zero + jnp.inf, jnp.int32(0))
        return lax.while_loop(
            lambda state: state.result.status == RUNNING, self._step, first
        ).result

    def judged(self, result: Result, point: Point) -> tuple[Result, optimality.Measure, Array]:
        """`result` at `point`, its measure, and whether every function is finite there."""
        program = self.stages.program
        expansion = program.expand(point.w, point.y)
        now = optimality.measure(
            expansion, point, Box.of(program.bounds), result.scale, result.loss_unit
        )
        history = record(result.history, result.iterations, now.objective, now.residuals)
        result = result._replace(
            point=point, objective=now.objective, residuals=now.residuals, history=history
        )
        return result, now, optimality.is_finite(expansion)

    def _step(self, state: _State) -> _State:
        sweep, shift = self._convex_sweep(state)
        sound, tol = sweep.solved.all(), self.stopping.tol
        point = self.stages.point(
            state.plan, jnp.where(sound, sweep.costates, 0), jnp.where(sound, sweep.multipliers, 0)
        )
        gains = jnp.where(sound, sweep.gains, 0)
        result, now, finite = self.judged(state.result._replace(gains=gains), point)
        n, eps = self.stages.program.n, float(jnp.finfo(shift.dtype).eps)
        fled = (jnp.abs(state.plan[:, n:]) / self.stages.scale[None, n:]).max() > eps**-0.7
        status = first_true(
            (~finite, Status.NON_FINITE),
            (sound & (now.error <= tol), Status.CONVERGED),
            (fled, Status.UNBOUNDED),
            (~sound | (state.idle >= _PATIENCE), Status.STALLED),
            (result.iterations >= self.stopping.max_iterations, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )
        rounding = (
            10 * eps * (jnp.abs(self.stages.program.losses(state.plan)).sum() + now.yardstick.loss)
        )
        # Close to the optimum the fall is below rounding, and only the residuals can show it.
        improving = now.error < 0.99 * state.best_error
        closing = improving & (now.error < 1e3 * eps**0.5)
        ceiling = now.objective + jnp.where(closing, rounding, -rounding)
        plan, objective = self._search(state.plan, sweep, ceiling, status == RUNNING)
        moved = objective <= ceiling
        # Where state limits couple the steps, the end is a zigzag that gains next to nothing.
        slight = jnp.maximum(tol, 1e-5 * len(plan)) if self.stages.limits_state else tol
        idle = (now.objective - objective < slight * now.yardstick.loss) & ~improving
        return _State(
            select(moved, plan, state.plan),
            result._replace(status=status, iterations=result.iterations + moved),
            jnp.where(moved, 0, jnp.maximum(10 * shift, 1e-2)),
            jnp.where(shift > 0, shift, state.last_shift),
            jnp.minimum(now.error, state.best_error),
            jnp.where(moved, jnp.where(idle, state.idle + 1, 0), state.idle + (shift > 1e2)),
        )

    def _linear_curvature(self, plan: Array) -> Array:
        """The paper's |c| / (γ − p̄), which makes a linear loss c·p strictly convex."""
        program, n = self.stages.program, self.stages.program.n
        scale, controls = self.stages.scale[None, n:], plan[:-1, n:]
        if not program.is_linear and self.gamma is None:
            return jnp.zeros_like(controls)
        prices = jnp.abs(jax.vmap(jax.grad(program.loss))(plan[:-1], program.steps))
        # A control with no price of its own still needs some curvature.
        least = 1e-2 * (prices * self.stages.scale[None]).max() / scale
        gamma = 3 * scale.max() if self.gamma is None else self.gamma
        return jnp.maximum(prices[:, n:], least) / jnp.maximum(gamma - controls, 0.1 * gamma)

    def _convex_sweep(self, state: _State) -> tuple[Backward, Array]:
        """The backward pass, with the least shift found that makes every stage QP convex."""
        n = self.stages.program.n
        added = self._linear_curvature(state.plan)
        unit = state.result.loss_unit / self.stages.scale[None, n:] ** 2

        def sweep(shift: Array) -> Backward:
            return backward(self.stages, state.plan, added + shift * unit, self.second_order)

        def attempt(carry: tuple[Backward, Array, Array]) -> tuple[Backward, Array, Array]:
            shift = carry[2]
            resumed = jnp.where(
                state.last_shift > 0, jnp.maximum(state.last_shift / 8, 1e-12), 1e-4
            )
            return sweep(shift), shift, jnp.where(shift > 0, 4 * shift, resumed)

        found, shift, _ = lax.while_loop(
            lambda carry: ~carry[0].solved.all() & (carry[2] < _LARGEST_SHIFT),
            attempt,
            (blank(sweep, state.shift), state.shift, state.shift),
        )
        return found, shift

    def _search(
        self, plan: Array, sweep: Backward, ceiling: Array, wanted: Array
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
            lambda carry: wanted & ~(carry[1] <= ceiling) & (carry[2] < _MOST_TRIES),
            attempt,
            (plan, jnp.full((), jnp.inf, plan.dtype), jnp.int32(0)),
        )
        return found, objective
