"""What a nonlinear solve remembers of its last steps, in order to notice when it gets nowhere."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ....numerics.shapes import Count, Flag, Scalar
from .filter import Filter


class SafeguardSettings(NamedTuple):
    """Empirical, chosen on `benchmarks.literature` and the swing-ups of `benchmarks.generator`."""

    short_step: float = 1e-2
    most_short_steps: int = 5  # in a row, after which the search counts as blocked
    # A violation that stays large, and does not fall by this factor, calls for restoration.
    large_violation: float = 1e-2
    violation_decrease: float = 0.8
    most_stagnant_steps: int = 10
    # Damping is the least shift, in losses, and moves as Levenberg and Marquardt's does.
    least_damping: float = 1e-4
    most_damping: float = 1e2
    damping_increase: float = 4.0  # after a step cut to less than `deep_cut` of its length
    deep_cut: float = 0.2
    damping_decrease: float = 0.1
    damping_of_long_step: float = 0.1
    enough_damping: float = 1.0  # beyond it, the constraints are what makes a step long


class Strategy(NamedTuple):
    """δ_c as a share of the violation (stabilised SQP: Wright 1998), and whether to roll out."""

    dual_regularisation: float
    rolls_out: bool


SAFEGUARDS = SafeguardSettings()
# A solve that ends at a local minimum of the violation starts again with the next: first with the
# pinned states far softer, so that the loss leads; then with them hard, and plain Newton steps.
STRATEGIES = (Strategy(1e-3, True), Strategy(1.0, True), Strategy(1e-5, False))


class Safeguards(NamedTuple):
    barrier: Scalar
    free: Flag  # whether the last step earned the free mode of μ
    filter: Filter
    short_steps: Count  # in a row
    failures: Count  # of the line search, in a row
    least_violation: Scalar
    stagnant_steps: Count
    damping: Scalar
    funnel: Scalar  # the most violation that a step may bring back (Gould and Toint 2010)
    strategy: Count
    log_barrier: Scalar  # at the iterate, where the last search found it; else NaN
    saddle: Scalar  # the objective at the last one that was left

    @classmethod
    def first(cls, barrier: Scalar) -> "Safeguards":
        none, zero, yes = jnp.int32(0), jnp.zeros_like(barrier), jnp.bool_(True)
        endless, unknown, empty = zero + jnp.inf, zero + jnp.nan, Filter.empty(barrier)
        return cls(
            barrier, yes, empty, none, none, endless, none, zero, endless, none, unknown, endless
        )

    @property
    def dual_regularisation(self) -> Scalar:
        shares = np.array([strategy.dual_regularisation for strategy in STRATEGIES])
        return jnp.asarray(shares, self.barrier.dtype)[self.strategy]

    @property
    def rolls_out(self) -> Flag:
        return jnp.array([strategy.rolls_out for strategy in STRATEGIES])[self.strategy]

    @property
    def creeping(self) -> Flag:
        return self.short_steps >= SAFEGUARDS.most_short_steps

    @property
    def blocked(self) -> Flag:
        return (self.failures > 0) | self.creeping

    @property
    def stagnant(self) -> Flag:
        return self.stagnant_steps >= SAFEGUARDS.most_stagnant_steps

    def count_failures(self, length: Scalar, sound: Flag) -> "Safeguards":
        return self._replace(
            short_steps=jnp.where(length < SAFEGUARDS.short_step, self.short_steps + 1, 0),
            failures=jnp.where(sound, 0, self.failures + 1),
        )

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
