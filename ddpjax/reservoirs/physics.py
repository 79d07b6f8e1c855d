"""Small pure functions of reservoir physics, for use in any loss or transition."""

import jax.numpy as jnp
from jax import Array

from ..numerics.curves import Curve, monotone_curve

__all__ = ["Curve", "energy", "evaporation", "monotone_curve", "shortage_cost"]

_MWH_PER_CUBIC_METRE_AND_METRE = 1000 * 9.80665 / 3.6e9


def energy(volume: Array, head: Array, efficiency: Array | float) -> Array:
    """ρ g η H V in MWh, from a volume in m³ and a head in m."""
    return _MWH_PER_CUBIC_METRE_AND_METRE * efficiency * head * volume


def evaporation(area: Array, depth: Array) -> Array:
    """The volume that a surface of this area loses."""
    return area * depth


def shortage_cost(shortage: Array, amount: Array, price: Array, escalation: Array) -> Array:
    """price · s · (1 + escalation · s / amount): with escalation, deep shortages cost more."""
    return price * shortage * (1 + escalation * shortage / jnp.where(amount > 0, amount, 1))
