"""The user's problem at one step, on flat states and controls."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem import Problem
from ..tracing.layout import Layout
from ..tracing.restatement import Remembered
from .risk import Risk

_STATIC = {"static": True}


class Decision(NamedTuple):
    """One step's solve. States and controls are flat."""

    controls: Any  # (outcomes, m); only recourse differs between the outcomes
    next_states: Any  # (outcomes, n)
    value: Any  # the expected loss of this step and all later ones
    slope: Any  # its gradient in the state
    success: Any
    violation: Any  # the most by which it breaks this step's limits, added up; 0 if it keeps them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoisyProblem:
    """All that `train_policy` is told of what to minimise. Its functions take (x, p, t, noise)."""

    problem: Problem
    guess: Any
    outcomes: Any  # (steps, outcomes, ...)
    chances: Any  # (steps, outcomes)
    discount: Any
    # For each flat control, whether it is chosen after the noise. None if the policy sees that.
    recourse: tuple[bool, ...] | None = dataclasses.field(default=None, metadata=_STATIC)
    periodic: bool = dataclasses.field(default=False, metadata=_STATIC)
    priorities: Callable[..., Any] | None = dataclasses.field(default=None, metadata=_STATIC)
    risk: Risk = dataclasses.field(default=Risk(), metadata=_STATIC)

    @property
    def steps(self) -> int:
        return self.problem.steps

    @property
    def state(self) -> Layout:
        return Layout.of(self.problem.initial_state)

    @property
    def control(self) -> Layout:
        return Layout.of(self.guess, skip=1)

    @property
    def start(self) -> Array:
        return self.state.flatten(self.problem.initial_state, float)

    @property
    def is_early(self) -> np.ndarray:
        """By control: whether it is chosen before the noise."""
        return ~np.array(self.recourse or [True] * self.control.size)

    def flatten_state(self, x: Any) -> Array:
        is_pair = isinstance(self.problem.initial_state, Remembered)
        return self.state.flatten(Remembered(*x) if is_pair else x, float)

    def is_last(self, t: Any) -> Any:
        return (t == self.steps - 1) & (not self.periodic)

    def guess_control(self, t: Any) -> Array:
        return self.control.flatten(self.guess, float, (self.steps,))[t]

    def stack_state_bounds(self) -> Array:
        """(2, steps, n), for the state after each step."""
        return self._stack("state_bounds", self.state, self.problem.state_bounds, (self.steps,))

    def find_control_bounds(self, t: Any, x: Array | None = None) -> Array:
        """(2, m). With no `x`, those that depend on it are left out."""
        sides = self.problem.control_bounds
        if not callable(sides):
            return self._stack("control_bounds", self.control, sides, (self.steps,))[:, t]
        own = None if x is None else sides(self.state.unflatten(x), t, self._params)
        return self._stack("control_bounds", self.control, own, np.shape(t))

    def transition(self, *at: Any) -> Array:
        return self._call(self.problem.transition, *at)

    def loss(self, *at: Any) -> Array:
        return self._call(self.problem.loss, *at)

    def shortfalls(self, *at: Any) -> Array:
        """One for each priority."""
        return self._call(self.priorities, *at)

    def equality(self, *at: Any) -> Array:
        return self._call(self.problem.equality, *at)

    def inequality(self, x: Array, p: Array, t: Any, noise: Any) -> Array:
        """With the terminal constraints, which are −inf before the last step."""
        problem, end = self.problem, self.state.unflatten(self.transition(x, p, t, noise))
        rows, equal = [x[:0]], []
        if problem.terminal_inequality is not None:
            rows.append(_flatten(problem.terminal_inequality(end, self._params), x))
        if problem.terminal_equality is not None:
            equal.append(_flatten(problem.terminal_equality(end, self._params), x))
        if problem.terminal_state is not None:
            wanted = self.state.broadcast("terminal_state", problem.terminal_state, float, (), 0)
            equal.append(_flatten(end, x) - wanted)
        terminal = jnp.concatenate([*rows, *equal, *(-one for one in equal)])
        own = self._call(problem.inequality, x, p, t, noise)
        return jnp.append(own, jnp.where(self.is_last(t), terminal, -jnp.inf))

    def terminal_loss(self, x: Array) -> Array:
        if self.problem.terminal_loss is None or self.periodic:
            return jnp.zeros((), x.dtype)
        return _flatten(self.problem.terminal_loss(self.state.unflatten(x), self._params), x)[0]

    def list_limits(self, x: Array, p: Array, t: Any, noise: Any) -> Array:
        """Every limit but the fixed bounds of the controls, as a row that must be at most 0."""
        reached, (low, high) = self.transition(x, p, t, noise), self.stack_state_bounds()[:, t]
        equal = self.equality(x, p, t, noise)
        rows = [low - reached, reached - high, self.inequality(x, p, t, noise), equal, -equal]
        if callable(self.problem.control_bounds):
            low, high = self.find_control_bounds(t, x)
            rows += [low - p, p - high]
        return jnp.concatenate(rows)

    @property
    def _params(self) -> dict[str, Any]:
        return {**(self.problem.params or {})}

    def _call(self, function: Any, x: Array, p: Array, t: Any, noise: Any) -> Array:
        if function is None:
            return x[:0]
        given = self._params | {"noise": noise}
        return _flatten(function(self.state.unflatten(x), self.control.unflatten(p), t, given), x)

    @staticmethod
    def _stack(name: str, layout: Layout, sides: Any, leading: tuple[int, ...]) -> Array:
        pairs = zip(sides or (None, None), (-np.inf, np.inf), strict=True)
        return jnp.stack([layout.broadcast(name, side, float, leading, far) for side, far in pairs])


def _flatten(tree: Any, like: Array) -> Array:
    return Layout.of(tree).flatten(tree, like.dtype)
