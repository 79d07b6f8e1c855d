"""What every method is given, and what it returns."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..program import Point, Program
from ..solution import History, Residuals

State = TypeVar("State")


class Guess(NamedTuple):
    controls: Array  # (N, m)
    warm: Point | None  # from an earlier solution, shaped for this program


class Stopping(NamedTuple):
    tol: Array
    max_iterations: Array
    capacity: int  # of the history; fixed, so that another limit needs no new compilation


class Result(NamedTuple):
    point: Point
    objective: Array
    status: Array
    iterations: Array
    history: Array  # (capacity + 1, 4), in the order of `History`
    residuals: Residuals
    gains: Array
    scale: Array  # the typical magnitude of each column of w
    loss_unit: Array  # the typical loss of one step


class Method(abc.ABC):
    """A way to solve. Instances are pytrees of settings."""

    @property
    def smoothing(self) -> float:
        """The barrier value at which the method stops; 0 for the true optimum."""
        return 0.0

    @abc.abstractmethod
    def run(self, program: Program, guess: Guess, stopping: Stopping) -> Result:
        """Solve one program."""

    def check(self, program: Program) -> None:  # noqa: B027
        """Raise if the method cannot treat this kind of program."""


def empty_history(capacity: int, dtype: Any) -> Array:
    return jnp.full((capacity + 1, len(History._fields)), jnp.nan, dtype)


def record(history: Array, iteration: Array, objective: Array, residuals: Residuals) -> Array:
    return lax.dynamic_update_index_in_dim(
        history, jnp.stack([objective, *residuals]), iteration, 0
    )


def first_true(*cases: tuple[Array, int], otherwise: int | Array) -> Array:
    """The value of the first case whose condition holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        result = jnp.where(condition, jnp.int32(value), result)
    return result


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition`. Unlike `lax.cond`, a batch skips it if no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), update(carry[1])),
        (condition, state),
    )[1]


def select(condition: Array, chosen: State, otherwise: State) -> State:
    """`jnp.where` over a pytree."""
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)


def blank(function: Callable[..., State], *arguments: Any) -> State:
    """Zeros in the shape of `function(*arguments)`, to start a loop that calls it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
