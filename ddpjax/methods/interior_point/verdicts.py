"""Evidence that a problem has no optimum."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.reductions import largest, total
from .direction import Local
from .start import Start


def proves_infeasible(local: Local, y: Array, reach: float, tol: Array) -> Array:
    """Farkas: y·c stays positive to first order, within the bounds and `reach` sizes of w."""
    stick, w = local.measure.yardstick, local.point.w
    violation = total(y * local.expansion.residuals)
    noise = tol * largest(jnp.abs(y) * stick.constraint_size)

    def holds() -> Array:
        slope = local.expansion.jacobian.transposed_times(y)
        room = jnp.where(slope > 0, w - local.box.bounds[0], local.box.bounds[1] - w)
        fall = total(jnp.abs(slope) * jnp.minimum(room, reach * stick.size))
        return violation - fall > jnp.maximum(0.1 * violation, noise)

    return lax.cond(violation > noise, holds, lambda: jnp.bool_(False))


def is_ray(local: Local, first: Start, reached: Array, jammed: Array) -> Array:
    """Whether a linear program's loss falls along the step to `reached`, and nothing stops it.

    Iterates that are `jammed` against other bounds take no clean step, so their whole way counts.
    """
    step = reached - jnp.where(jammed, first.point.w, local.point.w)
    n, m = local.expansion.jacobian.sizes
    slight = float(jnp.finfo(step.dtype).eps) ** 0.5
    scaled = step * (1 / first.scale)[None]
    length = largest(jnp.abs(scaled[:, n : n + m]))
    allowed = jnp.where(jammed, 1e-2, slight) * length

    def holds() -> Array:
        of_constraints = jnp.concatenate([first.scale[:n], first.scale[n + m :]])
        drift = largest(jnp.abs(local.expansion.jacobian.times(step) / of_constraints[None]))
        fall = -total(local.expansion.gradient * step) / first.loss_unit
        return (jnp.maximum(_approach(local, scaled), drift) < allowed) & (
            fall > 30 * slight * length
        )

    return lax.cond(length > 1, holds, lambda: jnp.bool_(False))


def runs_away(local: Local, first: Start, fall: Array) -> Array:
    """Whether the objective's `fall` comes from controls that flee where no bound awaits them.

    States alone prove nothing: unstable dynamics make them huge under bounded controls.
    """
    n, m = local.expansion.jacobian.sizes
    far = float(jnp.finfo(fall.dtype).eps) ** -0.7
    travelled = (local.point.w - first.point.w) / first.scale[None]
    fled = largest(jnp.abs(travelled[:, n : n + m])) > far
    return fled & (_approach(local, travelled) < 1e-3 * far) & (fall > first.loss_unit)


def _approach(local: Local, step: Array) -> Array:
    """The longest move towards any bound."""
    return largest(jnp.where(local.box.present, -local.box.both_sides(step), 0))
