"""Evidence that a problem has no optimum."""

import jax.numpy as jnp
from jax import Array

from ...numerics.box import both_sides
from .direction import Local
from .start import Start


def proves_infeasible(local: Local, y: Array, reach: float, tol: Array) -> Array:
    """Farkas: y·c stays positive to first order, within the bounds and `reach` sizes of w."""
    stick, w = local.measure.yardstick, local.point.w
    slope = local.expansion.jacobian.transposed_times(y)
    room = jnp.where(slope > 0, w - local.box.bounds[0], local.box.bounds[1] - w)
    fall = (jnp.abs(slope) * jnp.minimum(room, reach * stick.size)).sum()
    violation = (y * local.expansion.residuals).sum()
    noise = tol * (jnp.abs(y) * stick.constraint_size).max()
    return violation - fall > jnp.maximum(0.1 * violation, noise)


def runs_away(local: Local, first: Start, fall: Array) -> Array:
    """Whether the objective's `fall` comes from controls that flee where no bound awaits them.

    States alone prove nothing: unstable dynamics make them huge under bounded controls.
    """
    n, m = local.expansion.jacobian.sizes
    far = float(jnp.finfo(fall.dtype).eps) ** -0.7
    travelled = (local.point.w - first.point.w) / first.scale[None]
    approach = jnp.where(local.box.present, -both_sides(travelled), 0)
    fled = (jnp.abs(travelled[:, n : n + m]).max() > far) & (approach.max() < 1e-3 * far)
    return fled & (fall > first.loss_unit)
