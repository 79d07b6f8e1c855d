"""The barrier parameter of a nonlinear program, after Nocedal, Wächter and Waltz (2009).

In the free mode it follows Mehrotra's rule, for as long as full steps succeed on a convex model.
In the monotone mode of Fiacco and McCormick it is held until its own problem is roughly solved.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ....numerics.reductions import largest
from ....numerics.shapes import Scalar, Sides
from ..direction import Direction, Linearisation, mehrotra_barrier, second_order_term


class BarrierSettings(NamedTuple):
    """Wächter and Biegler (2006), section 2.1, in units of one step's loss.

    Those with no symbol are empirical: they take the fewest iterations on `benchmarks.speed`.
    """

    tolerance: float = 10.0  # κ_ε
    decrease: float = 0.2  # κ_μ
    exponent: float = 1.5  # θ_μ
    least_fraction: float = 0.99  # τ_min
    most_fraction: float = 0.9999
    multiplier_spread: float = 1e10  # κ_Σ
    # In the free mode μ must not run ahead of the other errors, or the iterates stick to bounds.
    least_of_error: float = 1e-3
    least_of_squared_error: float = 1e-2  # where that is less, so that the end is superlinear
    least_decrease: float = 0.5  # where that floor applies
    full_step: float = 0.2  # the shortest that keeps the free mode
    of_reached: float = 0.8  # as IPOPT sets μ on leaving the free mode
    of_solved: float = 0.5
    # For `corrector`: 8 leaves 1/64 of a degenerate product, and 12 would leave none.
    degenerate_weight: float = 8.0
    end_game: float = 1e-2  # the duality measure below which that applies
    least_reach: float = 0.5  # and the least α_p · α_d of the predictor


BARRIER = BarrierSettings()


def choose_freely(local: Linearisation, affine: Direction) -> Scalar:
    error = _infeasibility(local)
    share = jnp.minimum(BARRIER.least_of_error, BARRIER.least_of_squared_error * error / local.loss)
    floor = jnp.minimum(share * error, BARRIER.least_decrease * local.duality_measure)
    return jnp.maximum(mehrotra_barrier(local, affine), floor)


def corrector(local: Linearisation, affine: Direction) -> Sides:
    """Mehrotra's term, raised at the end for bounds that are active with no multiplier.

    There a distance and its multiplier both vanish, and the predictor only halves each. The usual
    term leaves 9/64 of their product, iteration after iteration. At other bounds, one of the two
    hardly moves, and the term stays as it is.
    """
    fall = -local.box.both_sides(affine.step.w) * local.inverse_distances
    lesser_fall = jnp.maximum(jnp.minimum(fall, 1 - fall), 0)
    near = (local.duality_measure < BARRIER.end_game * local.loss) & (
        affine.reach >= BARRIER.least_reach
    )
    weight = jnp.where(near, BARRIER.degenerate_weight, 0).astype(fall.dtype)
    return second_order_term(local, affine) * (1 + weight * lesser_fall**2)


def decrease_monotonically(local: Linearisation, barrier: Scalar) -> Scalar:
    off_centre = jnp.where(local.box.present, jnp.abs(local.distances * local.point.z - barrier), 0)
    error = jnp.maximum(_infeasibility(local), largest(off_centre))
    factor = jnp.minimum(BARRIER.decrease, (barrier / local.loss) ** (BARRIER.exponent - 1))
    return jnp.where(error <= BARRIER.tolerance * barrier, factor * barrier, barrier)


def resume_monotonically(barrier: Scalar, reached: Scalar, solved: Scalar) -> Scalar:
    """μ after a free step to the duality measure `reached`.

    It stays below the last that was `solved`, or the two modes could take turns for ever.
    """
    return jnp.minimum(
        jnp.maximum(barrier, BARRIER.of_reached * reached), BARRIER.of_solved * solved
    )


def _infeasibility(local: Linearisation) -> Scalar:
    """Primal or dual, in units of loss."""
    primal, dual, _ = local.optimality.residuals
    return jnp.maximum(primal, dual) * local.loss


def fraction(local: Linearisation, barrier: Scalar) -> Scalar:
    """τ."""
    return jnp.clip(1 - barrier / local.loss, BARRIER.least_fraction, BARRIER.most_fraction)
