"""What a nonlinear solve remembers of its last steps, in order to notice when it gets nowhere."""

from typing import NamedTuple

import jax.numpy as jnp

from ....numerics.shapes import Count, Flag, Scalar
from .filter import Filter


class SafeguardSettings(NamedTuple):
    """The numbers are empirical: `benchmarks.robustness` solves the most cases with them."""

    # Soft end conditions let the iterates settle where a penalty would, short of feasibility. So
    # a large violation that does not fall by this factor within so many steps starts restoration.
    large_violation: float = 1e-2
    violation_decrease: float = 0.8
    most_stagnant_steps: int = 10
    # Damping is the least shift, in losses. It moves as in Levenberg and Marquardt's method, and
    # as the regularisation of Tassa, Erez and Todorov (2012) does.
    least_damping: float = 1e-4
    most_damping: float = 1e2
    damping_increase: float = 4.0  # after a step cut to less than `deep_cut` of its length
    deep_cut: float = 0.2
    damping_decrease: float = 0.1
    damping_of_long_step: float = 0.1
    enough_damping: float = 1.0  # beyond it, the constraints are what makes a step long


SAFEGUARDS = SafeguardSettings()


class Safeguards(NamedTuple):
    barrier: Scalar
    solved_barrier: Scalar  # the last μ whose problem the monotone mode solved
    free: Flag  # whether the last step earned the free mode of μ
    filter: Filter
    failures: Count  # of the line search, in a row
    least_violation: Scalar
    stagnant_steps: Count
    damping: Scalar
    log_barrier: Scalar  # at the iterate, where the last search found it; else NaN
    funnel: Scalar  # θ_max, which each restoration lowers (Gould and Toint 2010)
    restarts: Count
    saddle: Scalar  # the objective at the last one that was left

    @classmethod
    def first(cls, barrier: Scalar, funnel: Scalar) -> "Safeguards":
        none, zero = jnp.int32(0), jnp.zeros_like(barrier)
        return cls(
            barrier=barrier,
            solved_barrier=zero + jnp.inf,
            free=jnp.bool_(True),
            filter=Filter.empty(barrier),
            failures=none,
            least_violation=zero + jnp.inf,
            stagnant_steps=none,
            damping=zero,
            log_barrier=zero + jnp.nan,
            funnel=funnel,
            restarts=none,
            saddle=zero + jnp.inf,
        )

    def resume(self, barrier: Scalar) -> "Safeguards":
        """After a move that was no Newton step."""
        fresh = Safeguards.first(barrier, self.funnel)
        return fresh._replace(free=jnp.bool_(False), restarts=self.restarts, saddle=self.saddle)

    @property
    def blocked(self) -> Flag:
        return self.failures > 0

    @property
    def stagnant(self) -> Flag:
        return self.stagnant_steps >= SAFEGUARDS.most_stagnant_steps

    def update_damping(self, shift: Scalar, share_taken: Scalar, too_long: Flag) -> "Safeguards":
        """After a step with this `shift`, in losses."""
        least, most = SAFEGUARDS.least_damping, SAFEGUARDS.most_damping
        raised = jnp.clip(SAFEGUARDS.damping_increase * shift, least, most)
        lowered = SAFEGUARDS.damping_decrease * self.damping
        usual = jnp.where(share_taken < SAFEGUARDS.deep_cut, raised, lowered * (lowered >= least))
        urgent = jnp.maximum(shift / SAFEGUARDS.damping_decrease, SAFEGUARDS.damping_of_long_step)
        return self._replace(damping=jnp.where(too_long, urgent, usual))

    def track_violation(self, violation: Scalar, largest: Scalar) -> "Safeguards":
        fell = violation < SAFEGUARDS.violation_decrease * self.least_violation
        return self._replace(
            least_violation=jnp.where(fell, violation, self.least_violation),
            stagnant_steps=jnp.where(
                fell | (largest < SAFEGUARDS.large_violation), 0, self.stagnant_steps + 1
            ),
        )
