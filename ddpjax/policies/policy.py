"""A policy that decides by a one-step solve, with a value function for all that follows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..execution.compilation import compiled
from ..numerics.small import vecmat
from ..problem import Problem
from .cuts import Cuts, Envelope, list_cuts_after
from .stage import decide_by_cuts
from .step import Decision, NoisyProblem
from .structure import Structure
from .tree_step import TreeStep
from .value import ValueFunction

PyTree = Any

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ValuePolicy:
    """Made by `train_policy`. It is a pytree, so it can be jitted, mapped and differentiated.

    `policy(x, t)` is the control for state x at step t. If it was trained with `sees_noise`, it is
    `policy(x, t, noise)`. Where the limits cannot be kept it breaks them least, and `decide` gives
    the `violation`. Where the step's solve fails, the control is NaN.

    Attributes:
        bound: no policy that keeps the limits has a lower expected loss from the initial state. It
            is None unless the problem is convex.
        keeps_limits: False if, from the initial state, some path of the noise breaks a limit
            whatever is done.
    """

    noisy: NoisyProblem
    structure: Structure | None = dataclasses.field(default=None, metadata=_STATIC)
    planned: Any = None  # the outcomes and chances of the tree of a fitted step that sees no noise
    fitted: ValueFunction | None = None  # the loss, where it is not known by cuts
    cuts: tuple[Cuts, ...] = ()  # before each step, and then after any early controls
    bound: Any = None
    keeps_limits: Any = True

    @property
    def problem(self) -> Problem:
        """What it was trained on."""
        return self.noisy.problem

    @property
    def values(self) -> ValueFunction | Envelope:
        """For steps 0 .. N, the expected loss from then on, before that step's noise."""
        if self.fitted is not None:
            return self.fitted
        assert self.structure is not None
        return self.cuts[0].of_goal(self.structure.loss_goal)

    def __call__(self, x: PyTree, t: Any, noise: Any = None) -> PyTree:
        found = self.decide(x, t, noise)
        chances = jnp.ones(1) if noise is not None else self.list_outcomes(self._wrap(t))[1]
        control = jnp.where(found.success, vecmat(chances, found.controls), jnp.nan)
        return self.noisy.control.unflatten(control)

    def value(self, x: PyTree, t: Any) -> Array:
        """The expected loss from state x at step t on, as far as training has found it."""
        at_step = jax.tree.map(jnp.asarray, self.values).at(self._wrap(t))
        return at_step(self.noisy.flatten_state(x))

    def decide(self, x: PyTree, t: Any, noise: Any = None) -> Decision:
        """All that the step's solve found."""
        if (noise is None) == (self.noisy.recourse is None):
            raise TypeError(
                "This policy sees each step's noise, so call it as policy(x, t, noise)."
                if noise is None
                else "This policy decides before the noise is known, so call it as policy(x, t)."
            )
        seen = None if noise is None else jnp.asarray(noise, float)
        return _decide(self, self.noisy.flatten_state(x), self._wrap(t), seen)

    def list_outcomes(self, t: Array) -> list[Array]:
        return [
            jnp.asarray(one)[t] for one in self.planned or (self.noisy.outcomes, self.noisy.chances)
        ]

    def _wrap(self, t: Any) -> Array:
        return jnp.asarray(t) % self.noisy.steps if self.noisy.periodic else jnp.asarray(t)


@compiled
def _decide(policy: ValuePolicy, x: Array, t: Array, seen: Array | None) -> Decision:
    outcomes, chances = policy.list_outcomes(t) if seen is None else (seen[None], None)
    noisy, known, cuts = policy.noisy, policy.structure, list_cuts_after(policy.cuts, t)
    if policy.fitted is not None:
        return TreeStep(noisy, known, t, outcomes, chances, policy.fitted.at(t + 1), cuts).decide(x)
    assert known is not None
    return decide_by_cuts(noisy, known, x, t, outcomes, chances, cuts)
