"""The iteration: judge the iterate, factorise there, and take the step that suits the program."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...affine import AffineProgram
from ...numerics.box import Box
from ...numerics.one_kernel import fused
from ...numerics.reductions import all_finite, largest
from ...numerics.riccati import Factor
from ...program import Point, Program
from ...solution import Residuals
from ...status import RUNNING, Status
from .. import optimality
from ..base import Guess, Result, Stopping, empty_history, first_true, record, select, when
from . import leap, linear, nonlinear, restoration
from .direction import Local, factorise
from .inertia import convexified
from .nonlinear import Safeguards
from .restoration import Restoration
from .start import Start, start
from .verdicts import is_ray, proves_infeasible, runs_away

# Iterations with no progress, near the limit of precision, after which to give up.
_PATIENCE = 15
_MOST_SHORT_STEPS = 5
_MOST_FAILURES = 8


def run(
    program: Program,
    guess: Guess,
    stopping: Stopping,
    smoothing: float = 0.0,
    until_feasible: Array | bool = False,
) -> Result:
    box = Box.of(program.bounds, program.bounded)
    # Only an `AffineProgram` keeps the user's code out of the loop, as a kernel requires.
    compact = fused if isinstance(program, AffineProgram) else lambda function: function()
    first = compact(lambda: start(program, guess, box, stopping.tol))
    loop = _Loop(program, box, first, stopping, smoothing, until_feasible)
    state = loop.init()
    if not smoothing and first.leap is not None and first.leaps is not None:
        leaps = leap.Leaps(first.leaps, jnp.int32(first.point.z.size))
        state = state._replace(point=select(first.leaps > 0, first.leap, first.point), leaps=leaps)
    last = compact(lambda: lax.while_loop(lambda state: state.status == RUNNING, loop.step, state))
    return loop.finish(last)


class _State(NamedTuple):
    point: Point
    status: Array
    iteration: Array
    history: Array
    factor: tuple[Array, Array]  # its root and coupling, for the gains
    shift: Array  # the last one that was needed
    best_error: Array
    idle: Array  # iterations since the best error
    fled: Array  # whether the loss was seen to fall without limit
    restarted: Array
    leaps: leap.Leaps | None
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
            fled=jnp.bool_(False),
            restarted=jnp.bool_(False),
            leaps=None,
            guards=None if program.is_linear else Safeguards.first(self.first.barrier),
            restoration=None if program.is_linear else Restoration.idle(zero),
        )

    def step(self, state: _State) -> _State:
        """Judge the iterate, factorise there, and move on unless it is the last."""
        local = self._examine(state)
        now = local.measure
        improved = now.error < 0.9 * state.best_error
        state = state._replace(
            history=record(state.history, state.iteration, now.objective, now.residuals),
            best_error=jnp.where(improved, now.error, state.best_error),
            idle=jnp.where(improved, 0, state.idle + 1),
        )
        bounds_a_step = jnp.maximum(self.box.total / len(local.point.w), 1)
        least = self.smoothing or 0.03 * self.stopping.tol * now.yardstick.loss / bounds_a_step
        move = self._linear_move if self.program.is_linear else self._nonlinear_move
        move = functools.partial(move, state, local, jnp.asarray(least, self.program.dtype))
        if state.leaps is None:
            state = move()
        else:
            leaping = (state.leaps.left > 0) & ~(now.error <= self.stopping.tol)
            leaping &= state.iteration < self.stopping.max_iterations
            state = lax.cond(leaping, lambda: self._leap(state, local), move)
        return state._replace(iteration=state.iteration + (state.status == RUNNING))

    def finish(self, state: _State) -> Result:
        objective, *residuals = state.history[state.iteration]
        w, y, z = state.point
        return Result(
            Point(w, y, z if len(z) else jnp.zeros_like(self.box.bounds)),
            objective,
            state.status,
            state.iteration,
            state.history,
            Residuals(*residuals),
            Factor(state.factor[0], *state.factor).gains(),
            self.first.scale,
            self.first.loss_unit,
        )

    def _examine(self, state: _State) -> Local:
        point = state.point
        if state.restoration is None:
            expansion = self.program.expand(point.w, point.y)
            expansion = expansion._replace(gradient=jnp.where(state.fled, 0, expansion.gradient))
        else:
            weight = jnp.where(state.restoration.active, state.restoration.loss_weight, 1)
            expansion = self.program.expand(point.w, point.y, weight)
        now = optimality.measure(expansion, point, self.box, self.first.scale, self.first.loss_unit)
        distances = self.box.distances(point.w)
        if self.smoothing:
            off_centre = jnp.where(self.box.present, distances * point.z - self.smoothing, 0)
            error = largest(jnp.abs(off_centre)) / jnp.maximum(self.smoothing, now.yardstick.loss)
            now = now._replace(residuals=now.residuals._replace(complementarity=error))
        return Local(self.box, point, distances, self.box.central(1.0, distances), expansion, now)

    def _status(
        self,
        state: _State,
        local: Local,
        *,
        diverted: Array,
        infeasible: Array,
        unbounded: Array,
        stuck: Array | bool,
    ) -> Array:
        """While `diverted`, the multipliers are those of a search for feasibility."""
        now, tol, eps = local.measure, self.stopping.tol, float(jnp.finfo(self.program.dtype).eps)
        stuck |= (state.idle > _PATIENCE) & (state.best_error < 1e3 * eps)
        stuck |= (state.idle > 4 * _PATIENCE) & (now.error < eps**0.4)
        solved = (now.error <= tol) & ~diverted
        return first_true(
            (~optimality.is_finite(local.expansion), Status.NON_FINITE),
            (solved, Status.SMOOTHED if self.smoothing else Status.CONVERGED),
            (self.until_feasible & (now.residuals.primal <= tol), Status.CONVERGED),
            (infeasible & (now.residuals.primal > tol), Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (jnp.asarray(stuck), Status.STALLED),
            (state.iteration >= self.stopping.max_iterations, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )

    def _leap(self, state: _State, local: Local) -> _State:
        assert state.leaps is not None
        point, leaps = leap.step(local, state.leaps, self.first.point, self.stopping.tol)
        return state._replace(point=point, leaps=leaps, best_error=state.best_error + jnp.inf)

    def _linear_move(self, state: _State, local: Local, least_barrier: Array) -> _State:
        loss, tol = local.measure.yardstick.loss, self.stopping.tol
        eps = float(jnp.finfo(loss.dtype).eps)
        status = self._status(
            state,
            local,
            diverted=state.fled,
            infeasible=proves_infeasible(local, local.point.y, 1e-2 / eps**0.5, tol),
            unbounded=state.fled & (local.measure.residuals.primal <= tol),
            stuck=False,
        )
        system = factorise(local, state.shift)

        def move() -> tuple[Point, Array, Array]:
            moved = linear.step(local, system, least_barrier)
            # Rounding alone can break the factorisation; a trace of curvature mends it.
            fine = all_finite(moved.w, moved.y)
            raised = jnp.maximum(100 * state.shift, 1e3 * eps * loss)
            # A ray proves nothing without a feasible point: start again, and seek one alone.
            jammed = (state.idle > 2 * _PATIENCE) & (local.measure.residuals.dual > 1e-3)
            ray = fine & is_ray(local, self.first, moved.w, jammed)
            point = select(ray, self.first.point, select(fine, moved, state.point))
            return point, jnp.where(fine, ~ray * state.shift / 3, raised), state.fled | ray

        stay = state.point, state.shift, state.fled
        point, shift, fled = lax.cond(status == RUNNING, move, lambda: stay)
        factor = system.factor.root, system.factor.coupling
        state = state._replace(idle=jnp.where(fled == state.fled, state.idle, 0))
        return state._replace(point=point, status=status, factor=factor, shift=shift, fled=fled)

    def _nonlinear_move(self, state: _State, local: Local, least_barrier: Array) -> _State:
        guards, rescue, violation = state.guards, state.restoration, local.measure.residuals.primal
        assert guards is not None and rescue is not None
        fleeing = runs_away(local, self.first, state.history[0, 0] - local.measure.objective)
        status = self._status(
            state,
            local,
            diverted=rescue.active,
            infeasible=rescue.infeasible,
            unbounded=fleeing & (violation < jnp.finfo(violation.dtype).eps ** 0.25),
            stuck=rescue.stuck | (guards.failures > _MOST_FAILURES),
        )
        state = state._replace(status=status)
        lost = (guards.failures > 0) | (guards.short_steps >= _MOST_SHORT_STEPS)
        violated = violation > jnp.maximum(self.stopping.tol, 1e-5)
        rescuing = rescue.active | ((status == RUNNING) & lost & violated)
        state = when(
            rescuing & (status == RUNNING), lambda state: self._restore(state, local), state
        )
        state = lax.cond(
            rescuing | (status == Status.NON_FINITE),
            lambda: state,
            lambda: self._optimise(state, local, least_barrier),
        )
        if self.program.has_linear_constraints:
            return state
        # Here infeasibility may be only local, so try once more, along another path.
        in_time = 3 * state.iteration < self.stopping.max_iterations
        kept = {
            "iteration": state.iteration,
            "history": state.history,
            "restarted": jnp.bool_(True),
            "leaps": state.leaps,
        }
        again = (status == Status.INFEASIBLE) & ~state.restarted & in_time
        return when(again, lambda _: self.init()._replace(**kept), state)

    @property
    def _weights(self) -> Array:
        """They turn c into a violation."""
        n, m = self.program.n, self.program.m
        return 1 / jnp.concatenate([self.first.scale[:n], self.first.scale[n + m :]])[None]

    def _optimise(self, state: _State, local: Local, least_barrier: Array) -> _State:
        guards, loss = state.guards, local.measure.yardstick.loss
        assert guards is not None
        # After a failed search, more curvature turns the step towards steepest descent.
        first = jnp.where(guards.failures > 0, jnp.maximum(30 * state.shift, 1e-4 * loss), 0)
        give = local.measure.residuals.primal * jnp.where(state.restarted, 3e-2, 1e-3).astype(
            loss.dtype
        )
        system, shift = convexified(
            lambda shift: factorise(local, shift, give=give), first, state.shift, loss
        )
        point, guards = lax.cond(
            state.status == RUNNING,
            lambda: nonlinear.step(
                self.program, local, system, guards, shift, least_barrier, self._weights
            ),
            lambda: (state.point, guards),
        )
        factor = system.factor.root, system.factor.coupling
        return state._replace(
            point=point,
            guards=guards,
            factor=factor,
            shift=jnp.where(shift > 0, shift, state.shift),
        )

    def _restore(self, state: _State, local: Local) -> _State:
        guards, rescue, loss = state.guards, state.restoration, local.measure.yardstick.loss
        assert guards is not None and rescue is not None and local.expansion.hessian is not None
        point, before = select(
            rescue.active, (local.point, rescue), restoration.enter(local, self._weights)
        )
        # On entry the Hessian at hand is the loss's, so the first step is Gauss-Newton's.
        expansion = local.expansion._replace(
            hessian=jnp.where(rescue.active, local.expansion.hessian, 0)
        )
        local = local._replace(point=point, expansion=expansion)
        point, after = restoration.step(
            self.program, local, before, self._weights, self.stopping.tol
        )
        barrier = jnp.minimum(jnp.maximum(guards.barrier, 1e-3 * loss), self.first.barrier + loss)
        resumed = Point(
            point.w, jnp.zeros_like(point.y), self.box.central(barrier, self.box.distances(point.w))
        )
        guards = Safeguards.first(barrier)._replace(bold=jnp.bool_(False), filter=guards.filter)
        return state._replace(
            point=select(after.active, point, resumed),
            guards=guards,
            restoration=after,
            shift=0 * loss,
        )
