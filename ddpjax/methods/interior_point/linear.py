"""The step for a linear program: Mehrotra's predictor and corrector, with no line search."""

import jax.numpy as jnp
from jax import Array

from ...numerics.box import longest_step
from ...numerics.newton import System
from ...program import Point
from .direction import Local, advance, beyond, direction, predict, tolerated


def step(local: Local, system: System, least_barrier: Array) -> Point:
    barrier, second_order = predict(local, system)
    # At the last barrier value the predictor aims past the goal, and its correction misleads.
    second_order = jnp.where(local.barrier > 3 * least_barrier, second_order, 0)
    barrier = jnp.maximum(barrier, least_barrier)
    residuals = beyond(local.expansion.residuals, tolerated(local, barrier))
    found = direction(local, system, barrier - second_order, residuals)
    fraction = jnp.clip(1 - barrier / local.barrier, 0.99, 0.9999)
    fraction = jnp.where(local.barrier > 0, fraction, 1)
    primal, dual = (longest_step(rate, fraction) for rate in found[1:])
    return advance(local, found.step, primal, dual, dual)
