"""The step for a linear program: Mehrotra's predictor and corrector, with no line search."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import longest_step
from ...numerics.newton import System
from ...program import Point
from .direction import Direction, Local, advance, beyond, direction, forecast, tolerated


def step(local: Local, system: System, least_barrier: Array) -> Point:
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
