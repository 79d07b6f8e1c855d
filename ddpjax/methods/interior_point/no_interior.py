"""Keep the multipliers bounded where the constraints leave no interior.

A closed gate or a dry reservoir forces variables onto their bounds. If the residuals c then close
faster than the barrier μ falls, the distances d collapse, and z = μ / d grows without limit.
They stay bounded if c falls no faster than μ (Haeser, Hinder and Ye 2021). The first iterate lies
inside the bounds with residuals c₀, so c = ν c₀ has an interior for any ν in (0, 1]. Once the
multipliers diverge, steps aim there.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...execution.control_flow import lazy_and
from ...numerics.reductions import largest, total
from ...numerics.shapes import Constraints, Flag, Scalar
from .direction import Linearisation
from .iteration import Setup


class NoInteriorSettings(NamedTuple):
    """Empirical: they keep the multipliers of `benchmarks.generator`'s closed networks bounded."""

    large_multiplier: float = 1e2  # in units of the steepest loss
    ahead: float = 0.1  # c / c₀, as a share of μ / μ₀
    pressing: float = 0.1  # y·c in μ; each collapsed distance adds about 1
    exponent: float = 0.7  # ν = (μ / μ₀)^exponent, so that needless multipliers fade
    most_lag: float = 1e3  # ν / (μ / μ₀)
    # Under a line search, c must stay below what would hold μ back, or call for restoration.
    searched_lag: float = 1e-2
    most_searched: float = 1e-4  # of ν
    most_nonlinear: float = 1e-6  # of ν, where c₀ says little about the present iterate
    closing: float = 3e2  # within this factor of the last barrier, c is closed


NO_INTERIOR = NoInteriorSettings()


def multipliers_diverge(setup: Setup, local: Linearisation) -> Flag:
    """Large multipliers that press on open residuals, which are far ahead of the barrier."""
    scales, c = local.optimality.scales, local.expansion.residuals
    near = local.optimality.residuals.primal < NO_INTERIOR.most_nonlinear

    def is_large(steepest: Scalar | float) -> Flag:
        return scales.largest_multiplier > NO_INTERIOR.large_multiplier * (steepest + scales.loss)

    def presses() -> Flag:
        steepest = largest(jnp.abs(local.box.free(local.expansion.gradient)) * scales.size)
        ahead = total(jnp.abs(c)) * setup.first.barrier < NO_INTERIOR.ahead * (
            total(jnp.abs(setup.first.residuals)) * local.duality_measure
        )
        pressing = total(local.point.y * c) > NO_INTERIOR.pressing * local.duality_measure
        return is_large(steepest) & ahead & pressing

    return lazy_and(is_large(0.0) & (setup.traits.linear_constraints | near), presses)


def residual_target(
    setup: Setup, local: Linearisation, no_interior: Flag, barrier: Scalar
) -> Constraints:
    """The residuals ν c₀ for a step towards this barrier."""
    ratio = jnp.minimum(barrier / setup.first.barrier, 1)
    if setup.traits.linear:
        share = jnp.minimum(ratio**NO_INTERIOR.exponent, NO_INTERIOR.most_lag * ratio)
    else:
        most = (
            NO_INTERIOR.most_searched
            if setup.traits.linear_constraints
            else NO_INTERIOR.most_nonlinear
        )
        share = jnp.minimum(NO_INTERIOR.searched_lag * ratio, most)
    # Multipliers grow only in the step after the collapse, so the last may close c.
    closing = barrier <= NO_INTERIOR.closing * setup.least_barrier(local)
    return jnp.where(no_interior & ~closing, share, 0) * setup.first.residuals
