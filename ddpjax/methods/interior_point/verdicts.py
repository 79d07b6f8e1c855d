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


def is_ray(local: Local, first: Start, reached: Array, jammed: Array) -> Array:
    """Whether a linear program's loss falls along the step to `reached`, and nothing stops it.

    Iterates that are `jammed` against other bounds take no clean step, so their whole way counts.
    """
    step = reached - jnp.where(jammed, first.point.w, local.point.w)
    n, m = local.expansion.jacobian.sizes
    slight = float(jnp.finfo(step.dtype).eps) ** 0.5
    scaled = step / first.scale[None]
    length = jnp.abs(scaled[:, n : n + m]).max()
    approach = jnp.where(local.box.present, -both_sides(scaled), 0).max()
    of_constraints = jnp.concatenate([first.scale[:n], first.scale[n + m :]])
    drift = jnp.abs(local.expansion.jacobian.times(step) / of_constraints[None]).max()
    fall = -(local.expansion.gradient * step).sum() / first.loss_unit
    unstopped = jnp.maximum(approach, drift) < jnp.where(jammed, 1e-2, slight) * length
    return (length > 1) & unstopped & (fall > 30 * slight * length)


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
