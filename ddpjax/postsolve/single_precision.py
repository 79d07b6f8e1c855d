"""What derivatives need besides in float32, where limits hold the state.

A solve in float32 stops so early on the central path that the steps beside an active state bound
look active too. To hold those as well would give the derivative of another plan.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..flat.program import Point, Program
from ..methods import optimality
from ..methods.interior_point.direction import Linearisation, factorise, solve_direction
from ..methods.interior_point.inertia import correct_inertia
from ..numerics.box import Box
from ..numerics.newton import Expansion
from ..numerics.shapes import Sides
from ..status import FLOAT64_ADVICE

_DOUBT = 0.25  # an indicator this near to ½ decides nothing


def blurs_active_set(program: Program) -> bool:
    limits_state = "state_bounds" in program.stated or program.k > 0
    return program.dtype == np.float32 and limits_state and not program.traits.linear


def confirm_active(
    pressed: Array, expansion: Expansion, point: Point, box: Box, scales: optimality.Scales
) -> Array:
    """Those of the `pressed` bounds that are active indeed. Warns if that cannot be told."""
    share = _closing_share(expansion, point, box, scales)
    # A control at its bound with no multiplier is a true kink, which float64 would not mend.
    (n, m), column = expansion.jacobian.sizes, np.arange(point.w.shape[1])
    on_state = ((column < n) | (column >= n + m))[None, None]
    jax.debug.callback(_warn_if, (pressed & on_state & (jnp.abs(share - 0.5) < _DOUBT)).any())
    return pressed & (share > 0.5)


def _warn_if(doubtful: Array) -> None:
    if doubtful:
        warnings.warn(
            "It is not clear at which steps a limit on the state is active, so derivatives of "
            f"the plan may be wrong. That of the objective is not affected. {FLOAT64_ADVICE}",
            RuntimeWarning,
            stacklevel=1,
        )


def _closing_share(
    expansion: Expansion, point: Point, box: Box, scales: optimality.Scales
) -> Sides:
    """How much of each distance the rest of the central path would close: Tapia's indicator.

    It tends to 1 for an active bound and to 0 for any other, and needs no scale (El-Bakry, Tapia
    and Zhang 1994).
    """
    distances, no_residuals = box.distances(point.w), jnp.zeros_like(expansion.residuals)
    now = optimality.measure_against(scales, expansion, point, box)
    # As if exactly stationary, since the true residuals are mostly rounding.
    now = now._replace(slope=box.free(point.z[0] - point.z[1]))
    local = Linearisation(box, point, expansion, distances, box.central(1.0, distances), now)
    zero = jnp.zeros_like(scales.loss)
    system, _ = correct_inertia(lambda shift: factorise(local, shift), zero, zero, scales.loss)
    step = solve_direction(local, system, zero, no_residuals).step
    return -box.both_sides(step.w) / distances
