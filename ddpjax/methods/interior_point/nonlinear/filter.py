"""The filter of Wächter and Biegler (2006), section 2.3, and its test of a trial point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ....execution.control_flow import select
from ....numerics.shapes import Flag, Scalar


class FilterSettings(NamedTuple):
    """The paper's values, with the objective in units of one step's loss."""

    violation_margin: float = 1e-5  # γ_θ
    objective_margin: float = 1e-8  # γ_φ, as in IPOPT
    armijo_factor: float = 1e-4  # η_φ
    small_violation: float = 1e-4  # θ_min
    large_violation: float = 1e4  # θ_max, of the first violation
    violation_exponent: float = 1.1  # s_θ. Their s_φ is 2.3; ours is 1, which needs no unit
    size: int = 32  # arrays cannot grow, so a full filter lowers its ceiling instead
    # The paper empties the filter at every change of μ. In the free mode that is every step, so
    # here μ must change by this factor.
    stale_barrier: float = 4.0


FILTER = FilterSettings()


class Merit(NamedTuple):
    """The barrier objective φ is objective + μ · log_barrier, for whichever μ is current."""

    violation: Scalar  # θ
    objective: Scalar
    log_barrier: Scalar


class Filter(NamedTuple):
    """Earlier iterates; a new one must beat each in violation or in barrier objective."""

    entries: Float[Array, "size 3"]  # in the order of `Merit`
    ceiling: Scalar  # θ_max
    barrier: Scalar  # when it was last empty

    @classmethod
    def empty(cls, barrier: Scalar) -> "Filter":
        entries = jnp.full((FILTER.size, len(Merit._fields)), jnp.inf, barrier.dtype)
        return cls(entries, entries[0, 0], barrier)

    def add(self, merit: Merit, condition: Flag) -> "Filter":
        """The entry that is worst in violation makes way, and becomes the ceiling."""
        violations = self.entries[:, 0]
        slot = (jnp.arange(FILTER.size) == violations.argmax()) & condition
        return Filter(
            jnp.where(slot[:, None], jnp.stack(merit)[None], self.entries),
            jnp.where(condition, jnp.minimum(self.ceiling, violations.max()), self.ceiling),
            self.barrier,
        )

    def renew(self, barrier: Scalar, blocked: Flag) -> "Filter":
        """Iterates of a very different barrier problem would only wall this one in."""
        moved = jnp.maximum(barrier / self.barrier, self.barrier / barrier)
        return select((moved > FILTER.stale_barrier) | blocked, Filter.empty(barrier), self)

    def admits(self, merit: Merit, barrier: Scalar) -> Flag:
        violation, objective, log_barrier = self.entries.T
        lower = merit.objective + barrier * merit.log_barrier < objective + barrier * log_barrier
        closer = merit.violation < (1 - FILTER.violation_margin) * violation
        return (closer | lower).all() & (merit.violation <= self.ceiling)


def sufficient_decrease(
    here: Merit, there: Merit, barrier: Scalar, predicted: Scalar, loss: Scalar
) -> tuple[Flag, Flag]:
    """Whether `there` improves on `here`; and whether the switching condition holds."""
    change = there.objective - here.objective + barrier * (there.log_barrier - here.log_barrier)
    switching = (here.violation <= FILTER.small_violation) & (
        -predicted > loss * here.violation**FILTER.violation_exponent
    )
    closer = there.violation <= (1 - FILTER.violation_margin) * here.violation
    lower = change <= -FILTER.objective_margin * loss * here.violation
    improved = jnp.where(
        switching, change <= FILTER.armijo_factor * predicted, closer & (here.violation > 0) | lower
    )
    return jnp.isfinite(change + there.violation) & improved, switching
