"""The barrier parameter of a nonlinear program, after Nocedal, Wächter and Waltz (2009).

In the free mode it follows Mehrotra's rule, for as long as full steps succeed on a convex model.
In the monotone mode of Fiacco and McCormick it is held until its own problem is roughly solved.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ....numerics.reductions import largest
from ....numerics.shapes import Flag, Scalar, Sides
from ..direction import Direction, Local, mehrotra


class BarrierSettings(NamedTuple):
    """Wächter and Biegler (2006), section 2.1, in units of one step's loss; then ours."""

    tolerance: float = 10.0  # κ_ε
    decrease: float = 0.2  # κ_μ
    exponent: float = 1.5  # θ_μ
    least_fraction: float = 0.99  # τ_min
    most_fraction: float = 0.9999
    multiplier_spread: float = 1e10  # κ_Σ
    # In the free mode μ must not run ahead of the other errors, or the iterates stick to bounds.
    least_of_error: float = 1e-3
    least_decrease: float = 0.5  # where that floor applies
    full_step: float = 0.2  # the shortest that keeps the free mode
    of_reached: float = 0.8  # as IPOPT sets μ on leaving the free mode
    blocked_step: float = 0.1  # a step cut to this by the bounds raises μ
    blocked_increase: float = 2.0
    most_raised: float = 1.0


BARRIER = BarrierSettings()


def free(local: Local, affine: Direction) -> tuple[Scalar, Sides]:
    """μ, and the corrector's term."""
    proposed, corrector = mehrotra(local, affine)
    floor = BARRIER.least_of_error * _infeasibility(local)
    floor = jnp.minimum(floor, BARRIER.least_decrease * local.duality_measure)
    return jnp.maximum(proposed, floor), corrector


def monotone(local: Local, barrier: Scalar) -> Scalar:
    off_centre = jnp.where(local.box.present, jnp.abs(local.distances * local.point.z - barrier), 0)
    error = jnp.maximum(_infeasibility(local), largest(off_centre))
    factor = jnp.minimum(BARRIER.decrease, (barrier / local.loss) ** (BARRIER.exponent - 1))
    return jnp.where(error <= BARRIER.tolerance * barrier, factor * barrier, barrier)


def _infeasibility(local: Local) -> Scalar:
    """Primal or dual, in units of loss."""
    primal, dual, _ = local.optimality.residuals
    return jnp.maximum(primal, dual) * local.loss


def fraction(local: Local, barrier: Scalar) -> Scalar:
    """τ."""
    return jnp.clip(1 - barrier / local.loss, BARRIER.least_fraction, BARRIER.most_fraction)


def after_step(
    local: Local,
    barrier: Scalar,
    was_free: Flag,
    reached: Scalar,
    length: Scalar,
    unshortened: Flag,
) -> Scalar:
    """μ for the monotone mode, after a step to the duality measure `reached`."""
    barrier = jnp.where(was_free, jnp.maximum(barrier, BARRIER.of_reached * reached), barrier)
    # Iterates that creep along the bounds need more room.
    blocked = (
        unshortened & (length < BARRIER.blocked_step) & (local.optimality.residuals.primal < 1)
    )
    raised = jnp.minimum(BARRIER.blocked_increase * barrier, BARRIER.most_raised * local.loss)
    return jnp.where(blocked, jnp.maximum(barrier, raised), barrier)
