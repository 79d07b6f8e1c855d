"""The iteration for a linear program: Mehrotra's predictor and corrector, with no line search."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import longest_step
from ...numerics.newton import System
from ...numerics.reductions import all_finite
from ...program import Point
from ...status import RUNNING
from ..base import select
from .direction import Direction, Local, advance, beyond, direction, factorise, forecast, tolerated
from .iteration import PATIENCE, Iteration, State
from .verdicts import is_ray, proves_infeasible


class LinearIteration(Iteration):
    def move(self, state: State, local: Local, least_barrier: Array) -> State:
        loss, tol = local.measure.yardstick.loss, self.stopping.tol
        eps = float(jnp.finfo(loss.dtype).eps)
        status = self.status(
            state,
            local,
            diverted=state.fled,
            infeasible=proves_infeasible(local, local.point.y, 1e-2 / eps**0.5, tol),
            unbounded=state.fled & (local.measure.residuals.primal <= tol),
            stuck=False,
        )
        system = factorise(local, state.shift)

        def attempt() -> tuple[Point, Array, Array]:
            moved = _step(local, system, least_barrier)
            # Rounding alone can break the factorisation; a trace of curvature mends it.
            fine = system.convex & all_finite(moved.w, moved.y)
            raised = jnp.maximum(100 * state.shift, 1e3 * eps * loss)
            # A ray proves nothing without a feasible point: start again, and seek one alone.
            jammed = (state.idle > 2 * PATIENCE) & (local.measure.residuals.dual > 1e-3)
            ray = fine & is_ray(local, self.first, moved.w, jammed)
            point = select(ray, self.first.point, select(fine, moved, state.point))
            return point, jnp.where(fine, ~ray * state.shift / 3, raised), state.fled | ray

        stay = state.point, state.shift, state.fled
        point, shift, fled = lax.cond(status == RUNNING, attempt, lambda: stay)
        factor = system.factor.root, system.factor.coupling
        state = state._replace(idle=jnp.where(fled == state.fled, state.idle, 0))
        return state._replace(point=point, status=status, factor=factor, shift=shift, fled=fled)


def _step(local: Local, system: System, least_barrier: Array) -> Point:
    residuals = local.expansion.residuals

    def straight(_: Direction) -> tuple[Array, Array, Array]:
        return least_barrier, jnp.zeros_like(local.distances), residuals

    def corrected(affine: Direction) -> tuple[Array, Array, Array]:
        barrier, second_order = forecast(local, affine)
        # At the last barrier value the predictor aims past the goal, and its correction misleads.
        second_order = jnp.where(local.barrier > 3 * least_barrier, second_order, 0)
        barrier = jnp.maximum(barrier, least_barrier)
        return barrier, barrier - second_order, beyond(residuals, tolerated(local, barrier))

    def aim(number: Array, last: tuple[Direction, Array]) -> tuple[Direction, Array]:
        barrier, targets, to_close = lax.cond(number == 0, straight, corrected, last[0])
        return direction(local, system, targets, to_close), barrier

    # A loop, so that the sweeps are compiled once for both.
    found, barrier = lax.fori_loop(0, 2, aim, (Direction.nowhere(local.point), least_barrier))
    fraction = jnp.clip(1 - barrier / local.barrier, 0.99, 0.9999)
    fraction = jnp.where(local.barrier > 0, fraction, 1)
    primal, dual = (longest_step(rate, fraction) for rate in found[1:])
    return advance(local, found.step, primal, dual, dual)
