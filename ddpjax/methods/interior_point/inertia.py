"""Add curvature until the Newton system is convex where the constraints leave freedom."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.newton import System
from ..base import blank

_MOST_TRIES = 40


def convexified(
    factorise: Callable[[Array], System], first: Array, last: Array, unit: Array
) -> tuple[System, Array]:
    """Try the shift `first`, then a fraction of the `last` one that worked, then ever more."""

    def attempt(carry: tuple[System, Array, Array]) -> tuple[System, Array, Array]:
        _, shift, tries = carry
        resumed = jnp.where(last > 0, last / 6, 1e-4 * unit)
        raised = jnp.where(shift > 0, shift * jnp.where(last > 0, 4, 30), resumed)
        shift = jnp.where(tries == 0, first, raised)
        return factorise(shift), shift, tries + 1

    system, shift, _ = lax.while_loop(
        lambda carry: ~carry[0].convex & (carry[2] < _MOST_TRIES),
        attempt,
        (blank(factorise, first), first, jnp.int32(0)),
    )
    return system, shift
