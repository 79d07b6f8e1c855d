"""The iteration: judge the iterate, factorise there, and take the step that suits the program."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box
from ...numerics.riccati import Factor
from ...program import Point, Program
from ...solution import Residuals
from ...status import RUNNING, Status
from .. import optimality
from ..base import Guess, Result, Stopping, empty_history, first_true, record, when
from . import linear, nonlinear, restoration
from .direction import Local, factorise
from .inertia import convexified
from .nonlinear import Safeguards
from .restoration import Restoration
from .start import K, Start, start
from .verdicts import proves_infeasible, runs_away

# Iterations with no progress, near the limit of precision, after which to give up.
_PATIENCE = 15


def run(
    program: Program,
    guess: Guess,
    stopping: Stopping,
    smoothing: float = 0.0,
    until_feasible: Array | bool = False,
) -> Result:
    box = Box.of(program.bounds)
    first = start(program, guess, box, stopping.tol)
    loop = _Loop(program, box, first, stopping, smoothing, until_feasible)
    return loop.finish(lax.while_loop(lambda state: state.status == RUNNING, loop.step, loop.init()))


class _State(NamedTuple):
    point: Point
    status: Array
    iteration: Array
    history: Array
    factor: tuple[Array, Array]  # its root and coupling, for the gains
    shift: Array  # the last one that was needed
    best_error: Array
    idle: Array  # iterations since the best error
    restarts: Array
    fled: Array  # whether the loss was seen to fall without limit
    guards: Safeguards | None
    restoration: Restoration | None


@dataclasses.dataclass(frozen=True)
class _Loop:
    program: Program
    box: Box
    first: Start
    stopping: Stopping
    smoothing: float
    until_feasible: Array | bool

    @property
    def tol(self) -> Array:
        return self.stopping.tol

    def init(self) -> _State:
        program, zero = self.program, jnp.zeros((), self.program.dtype)
        stages, n, m = program.horizon + 1, program.n, program.m
        return _State(
            point=self.first.point,
            status=jnp.int32(RUNNING),
            iteration=jnp.int32(0),
            history=empty_history(self.stopping.capacity, program.dtype),
            factor=(jnp.zeros((stages, m, m), zero.dtype), jnp.zeros((stages, m, n), zero.dtype)),
            shift=zero,
            best_error=zero + jnp.inf,
            idle=jnp.int32(0),
            restarts=jnp.int32(0),
            fled=jnp.bool_(False),
            guards=None if program.is_linear else Safeguards.first(self.first.barrier),
            restoration=None if program.is_linear else Restoration.idle(zero),
        )

    def step(self, state: _State) -> _State:
        """Judge the iterate, factorise there, and move on unless it is the last."""
        restoring = state.fled if state.restoration is None else state.restoration.active
        local = self._examine(state.point, restoring, 1.0 if state.restoration is None else jnp.where(restoring, state.restoration.loss_weight, 1))
        now = local.measure
        improved = now.error < 0.9 * state.best_error
        state = state._replace(
            history=record(state.history, state.iteration, now.objective, now.residuals),
            best_error=jnp.where(improved, now.error, state.best_error),
            idle=jnp.where(improved, 0, state.idle + 1),
        )
        fleeing = runs_away(local, self.first, state.history[0, 0] - now.objective)
        if not self.program.is_linear:
            state = state._replace(fled=fleeing)
        state = state._replace(status=self._status(state, local, restoring))
        least_barrier = self.smoothing or (
            K.get("lb", 0.03)
            * self.tol
            * now.yardstick.loss
            / jnp.maximum(self.box.count / len(local.point.w), 1)
        )
        move = self._linear_move if self.program.is_linear else self._nonlinear_move
        state = move(state, local, jnp.asarray(least_barrier, self.program.dtype))
        if not self.program.has_linear_constraints:
            state = when(self._may_restart(state), self._restarted, state)
        running = state.status == RUNNING
        if self.program.is_linear:
            # A ray proves nothing without a feasible point: start again, and seek one alone.
            state = when(
                fleeing & running & ~state.fled,
                lambda state: state._replace(point=self.first.point, fled=jnp.bool_(True)),
                state,
            )
        return state._replace(iteration=state.iteration + running)

    def _may_restart(self, state: _State) -> Array:
        """Under nonlinear constraints, infeasibility may be only local."""
        in_time = 3 * state.iteration < self.stopping.max_iterations
        return (state.status == Status.INFEASIBLE) & (state.restarts < 1) & in_time

    def _restarted(self, state: _State) -> _State:
        """Once more from the start. Softer equalities will lead along another path."""
        return self.init()._replace(iteration=state.iteration, history=state.history, restarts=state.restarts + 1)

    def finish(self, state: _State) -> Result:
        objective, *residuals = state.history[state.iteration]
        gains = Factor(state.factor[0], *state.factor).gains()
        return Result(
            state.point,
            objective,
            state.status,
            state.iteration,
            state.history,
            Residuals(*residuals),
            gains,
            self.first.scale,
            self.first.loss_unit,
        )

    def _examine(self, point: Point, restoring: Array, weight) -> Local:
        expansion = self.program.expand(point.w, point.y, weight)
        if self.program.is_linear:
            expansion = expansion._replace(gradient=jnp.where(restoring, 0, expansion.gradient))
        now = optimality.measure(expansion, point, self.box, self.first.scale, self.first.loss_unit)
        distances = self.box.distances(point.w)
        if self.smoothing:
            off_centre = jnp.where(self.box.present, distances * point.z - self.smoothing, 0)
            error = jnp.abs(off_centre).max() / jnp.maximum(self.smoothing, now.yardstick.loss)
            now = now._replace(residuals=now.residuals._replace(complementarity=error))
        return Local(self.box, point, distances, expansion, now)

    def _status(self, state: _State, local: Local, restoring: Array) -> Array:
        now, dtype = local.measure, self.program.dtype
        eps = float(jnp.finfo(dtype).eps)
        unbounded = state.fled & (now.residuals.primal <= (self.tol if self.program.is_linear else eps**0.25))
        if state.restoration is None:
            infeasible = proves_infeasible(local, local.point.y, 1e-2 / eps**0.5, self.tol)
            stuck = jnp.bool_(False)
        else:
            assert state.guards is not None
            infeasible = state.restoration.infeasible
            stuck = state.restoration.stuck | (state.guards.failures > 8)
        stuck |= (state.idle > _PATIENCE) & (state.best_error < 1e3 * eps)
        stuck |= (state.idle > 4 * _PATIENCE) & (now.error < eps**0.4)
        solved = (
            (now.error <= self.tol)
            & ~restoring
            & jnp.isfinite(now.slope.sum() + local.point.z.sum())
        )
        return first_true(
            (~optimality.is_finite(local.expansion), Status.NON_FINITE),
            (solved, Status.SMOOTHED if self.smoothing else Status.CONVERGED),
            (self.until_feasible & (now.residuals.primal <= self.tol), Status.CONVERGED),
            (infeasible & (now.residuals.primal > self.tol), Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (stuck, Status.STALLED),
            (state.iteration >= self.stopping.max_iterations, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )

    def _linear_move(self, state: _State, local: Local, least_barrier: Array) -> _State:
        loss = local.measure.yardstick.loss
        system = factorise(local, state.shift)
        if K.get("v"):
            jax.debug.print("{} f={:.8g} p={:.1e} d={:.1e} c={:.1e} mu={:.1e} L={:.1e} Y={:.1e} sh={:.1e} w={:.1e}", state.iteration, local.measure.objective, *local.measure.residuals, local.barrier, loss, local.measure.yardstick.largest_multiplier, state.shift, jnp.abs(local.point.w).max(), ordered=True)
        state = state._replace(factor=(system.factor.root, system.factor.coupling))

        def move(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            moved = linear.step(local, system, least_barrier)
            # Rounding alone can break the factorisation; a trace of curvature mends it.
            fine = jnp.isfinite(moved.w.sum() + moved.y.sum())
            raised = jnp.maximum(100 * state.shift, 1e3 * jnp.finfo(loss.dtype).eps * loss)
            point = jax.tree.map(lambda new, old: jnp.where(fine, new, old), moved, carry[0])
            return point, jnp.where(fine, state.shift / 3, raised)

        point, shift = lax.cond(
            state.status == RUNNING, move, lambda same: same, (state.point, state.shift)
        )
        return state._replace(point=point, shift=shift)

    def _nonlinear_move(self, state: _State, local: Local, least_barrier: Array) -> _State:
        program, guards, rescue = self.program, state.guards, state.restoration
        assert guards is not None and rescue is not None
        n, m, scale = program.n, program.m, self.first.scale
        weights = 1 / jnp.concatenate([scale[:n], scale[n + m :]])
        loss, running = local.measure.yardstick.loss, state.status == RUNNING
        violated = local.measure.residuals.primal > self.tol
        lost = (guards.failures > 0) | (guards.short_steps >= K.get("ss", 5))
        entering = (
            running
            & ~rescue.active
            & lost
            & violated
            & (local.measure.residuals.primal > K.get("rp", 1e-5))
        )

        def optimise(state: _State) -> _State:
            # After a failed search, more curvature turns the step towards steepest descent.
            first = jnp.where(guards.failures > 0, jnp.maximum(30 * state.shift, 1e-4 * loss), 0)
            system, shift = convexified(
                lambda shift: factorise(local, shift, give=K.get("hk", 1e-3) * K.get("hr", 30.0) ** state.restarts * local.measure.residuals.primal), first, state.shift, loss
            )
            fresh = guards._replace(filter=guards.filter.cleared(guards.failures > 0))
            point, after = lax.cond(
                running,
                lambda: nonlinear.step(
                    program, local, system, fresh, shift, least_barrier, weights, program.bounded
                ),
                lambda: (state.point, guards),
            )
            if K.get("v"):
                jax.debug.print(
                    "{} f={:.8g} p={:.1e} d={:.1e} c={:.1e} mu={:.1e} L={:.1e} Y={:.1e} sh={:.1e} a={:.1e} bold={}",
                    state.iteration,
                    local.measure.objective,
                    *local.measure.residuals,
                    after.barrier,
                    loss,
                    local.measure.yardstick.largest_multiplier,
                    shift,
                    after.length,
                    after.bold,
                    ordered=True,
                )
            return state._replace(
                point=point,
                guards=after,
                factor=(system.factor.root, system.factor.coupling),
                shift=jnp.where(shift > 0, shift, state.shift),
            )

        def restore(state: _State) -> _State:
            pinned = jnp.pad(self.box.fixed[1:, :n], ((0, 1), (0, 0)))
            rweights = weights[None] * jnp.pad(jnp.where(pinned, K.get("rw", 1.0), 1), ((0, 0), (0, program.k)), constant_values=1)
            entry = restoration.enter(local, rweights)
            point, before = jax.tree.map(
                lambda new, old: jnp.where(entering, new, old), entry, (local.point, rescue)
            )
            hessian = local.expansion.hessian
            # On entry the Hessian at hand is the loss's, so the first step is Gauss-Newton's.
            expansion = local.expansion._replace(hessian=jnp.where(entering, 0, hessian))
            point, after = restoration.step(
                program, local._replace(point=point, expansion=expansion), before, rweights, self.tol
            )
            if K.get("v"):
                jax.debug.print(
                    "{} R f={:.8g} p={:.1e} mu={:.1e} damp={:.1e} sh={:.1e} goal={:.1e}",
                    state.iteration,
                    local.measure.objective,
                    local.measure.residuals.primal,
                    after.barrier,
                    after.damping,
                    after.shift,
                    after.goal,
                    ordered=True,
                )
            barrier = jnp.minimum(
                jnp.maximum(guards.barrier, K.get("rm", 1e-3) * loss), self.first.barrier + loss
            )
            central = self.box.central(barrier, self.box.distances(point.w))
            point = Point(
                point.w,
                jnp.where(after.active, point.y, 0),
                jnp.where(after.active, point.z, central),
            )
            zero = jnp.int32(0)
            resumed = guards._replace(
                barrier=barrier, bold=jnp.bool_(False), short_steps=zero, failures=zero
            )
            return state._replace(point=point, guards=resumed, restoration=after, shift=0 * loss)

        rescuing = entering | rescue.active
        state = when(rescuing & running, restore, state)
        return lax.cond(
            rescuing | (state.status == Status.NON_FINITE), lambda same: same, optimise, state
        )
