"""The iteration for a nonlinear program: a safeguarded step, or restoration where those fail."""

import jax.numpy as jnp
from jax import Array, lax

from ...program import Point
from ...status import RUNNING, Status
from ..base import select, when
from . import restoration, safeguarded
from .direction import Local, factorise
from .inertia import convexified
from .iteration import Iteration, State
from .safeguarded import Safeguards
from .verdicts import runs_away

_MOST_FAILURES = 8


class NonlinearIteration(Iteration):
    def move(self, state: State, local: Local, least_barrier: Array) -> State:
        guards, rescue, violation = state.guards, state.restoration, local.measure.residuals.primal
        assert guards is not None and rescue is not None
        fleeing = runs_away(local, self.first, state.history[0, 0] - local.measure.objective)
        status = self.status(
            state,
            local,
            diverted=rescue.active,
            infeasible=rescue.infeasible,
            unbounded=fleeing & (violation < jnp.finfo(violation.dtype).eps ** 0.25),
            stuck=rescue.stuck | (guards.failures > _MOST_FAILURES),
        )
        state = state._replace(status=status)
        violated = violation > jnp.maximum(self.stopping.tol, 1e-5)
        rescuing = rescue.active | ((status == RUNNING) & guards.blocked & violated)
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

    def _optimise(self, state: State, local: Local, least_barrier: Array) -> State:
        guards, loss = state.guards, local.measure.yardstick.loss
        assert guards is not None
        # Where the search is blocked, more curvature turns the step towards steepest descent.
        first = jnp.where(guards.blocked, jnp.maximum(30 * state.shift, 1e-4 * loss), 0)
        give = local.measure.residuals.primal * jnp.where(state.restarted, 3e-2, 1e-3).astype(
            loss.dtype
        )
        system, shift = convexified(
            lambda shift: factorise(local, shift, give=give), first, state.shift, loss
        )
        point, guards = lax.cond(
            state.status == RUNNING,
            lambda: safeguarded.step(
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

    def _restore(self, state: State, local: Local) -> State:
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
