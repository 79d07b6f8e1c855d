"""What the user states."""

import dataclasses
import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .tree import Tree

PyTree = Any

FUNCTIONS = (
    "loss",
    "transition",
    "terminal_loss",
    "inequality",
    "equality",
    "terminal_inequality",
    "terminal_equality",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A discrete-time optimal control problem; an immutable pytree.

        minimise   Σₜ loss(xₜ, pₜ, t) + terminal_loss(x_N),   t = 0 .. N−1
        such that  xₜ₊₁ = transition(xₜ, pₜ, t),  x₀ = initial_state,  and the constraints.

    States x and controls p are arrays or pytrees of arrays. Functions must be twice
    differentiable and written in `jax.numpy`; t is a traced integer.

    Attributes:
        loss: `(x, p, t) -> scalar`.
        transition: `(x, p, t) -> next state`.
        initial_state: x₀, or a function `params -> x₀`.
        horizon: N, the number of steps; or a `Tree` of N nodes.
        terminal_loss: `x -> scalar`.
        control_bounds: `(low, high)`, each broadcasting to (N, m), or `(x, t) -> (low, high)`.
            Any entry may be infinite, and low may equal high.
        state_bounds: `(low, high)`, each broadcasting to (N, n), for x₁ .. x_N; or a function
            `params -> (low, high)`.
        terminal_state: the required x_N, or a function `params -> x_N`.
        inequality: `(x, p, t) -> g`, with g ≤ 0.
        equality: `(x, p, t) -> h`, with h = 0.
        terminal_inequality: `x -> g`, with g ≤ 0.
        terminal_equality: `x -> h`, with h = 0.
        params: any pytree. Where given, every function gets it as a last argument.
        free_params: `{name: (low, high)}`, for the entries of `params` that the solver chooses
            too. Their values in `params` are the guess. Names may nest, as `params` does.
        previous_control: with `change_loss` and `change_bounds`, what `with_control_change` sets.
    """

    loss: Callable[..., Any]
    transition: Callable[..., Any]
    initial_state: PyTree
    horizon: int | Tree
    _: dataclasses.KW_ONLY
    terminal_loss: Callable[..., Any] | None = None
    control_bounds: tuple[PyTree, PyTree] | Callable[..., Any] | None = None
    state_bounds: tuple[PyTree, PyTree] | Callable[..., Any] | None = None
    terminal_state: PyTree = None
    inequality: Callable[..., Any] | None = None
    equality: Callable[..., Any] | None = None
    terminal_inequality: Callable[..., Any] | None = None
    terminal_equality: Callable[..., Any] | None = None
    params: PyTree = None
    free_params: dict[str, Any] | None = None
    previous_control: PyTree = None
    change_loss: Callable[..., Any] | None = None
    change_bounds: tuple[PyTree, PyTree] | Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in FUNCTIONS:
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in FUNCTIONS[:2]):
                raise TypeError(f"{name} must be a function, but got {function!r}.")
        tidy = {
            "initial_state": as_arrays(self.initial_state),
            "terminal_state": as_arrays(self.terminal_state),
            "previous_control": as_arrays(self.previous_control),
            "params": as_arrays(self.params, sequences=(list,)),
            "free_params": _as_pairs("free_params", self.free_params) if self.free_params else None,
        }
        if not isinstance(self.horizon, Tree):
            tidy["horizon"] = positive_count("horizon", self.horizon)
        for name in ("control_bounds", "state_bounds", "change_bounds"):
            if not callable(bounds := getattr(self, name)) and bounds is not None:
                tidy[name] = as_pair(name, bounds)
        if self.previous_control is None and (self.change_loss or self.change_bounds):
            raise TypeError("change_loss and change_bounds need a previous_control.")
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @property
    def steps(self) -> int:
        """N: the number of steps, or of a tree's nodes."""
        return len(self.horizon) if isinstance(self.horizon, Tree) else self.horizon

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed. New values of the same shapes do not recompile."""
        return dataclasses.replace(self, **changes)


def positive_count(name: str, value: Any, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer, since it sets array shapes, but got {value!r}."
        ) from None
    if count < least or isinstance(value, bool):
        raise ValueError(f"{name} must be at least {least}, but got {value!r}.")
    return count


def as_arrays(tree: PyTree, sequences: tuple[type, ...] = (list, tuple)) -> PyTree:
    """Turn sequences of numbers into arrays. JAX would take them for pytrees of scalars."""

    def is_table(node: Any) -> bool:
        if type(node) not in sequences or not node:
            return False
        if all(is_table(row) for row in node):
            return len({len(row) for row in node}) == 1
        if all(isinstance(item, numbers.Number) for item in node):
            return True
        return type(node) is list and all(getattr(item, "shape", None) == () for item in node)

    def convert(node: Any) -> Any:
        if not is_table(node):
            return node
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(node))
        return jax.numpy.asarray(node) if traced else np.asarray(node)

    return jax.tree.map(convert, tree, is_leaf=is_table)


def as_pair(name: str, bounds: Any) -> tuple[PyTree, PyTree]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"{name} must be a pair (low, high), but got {bounds!r}. "
            "Use -jnp.inf or jnp.inf for a side with no bound."
        )
    return as_arrays(bounds[0]), as_arrays(bounds[1])


def _as_pairs(name: str, named: Any) -> dict[str, Any]:
    if not isinstance(named, dict):
        raise TypeError(f'{name} must be a dict like {{"duration": (0.1, 10)}}, but got {named!r}.')
    return {
        key: (_as_pairs if isinstance(value, dict) else as_pair)(
            f"{name}[{key!r}]", (None, None) if value is None else value
        )
        for key, value in named.items()
    }


class _ByIdentity:
    """Holds a function in a pytree's static part, whether or not it can be hashed."""

    def __init__(self, function: Callable[..., Any]):
        self.function = function
        # Each access to a bound method makes a new object.
        self.key = (
            id(getattr(function, "__self__", None)),
            id(getattr(function, "__func__", function)),
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.key == other.key


_FIELDS = tuple(field.name for field in dataclasses.fields(Problem) if field.name != "horizon")


def _flatten(problem: Problem) -> tuple[list[Any], Any]:
    children, functions = [], []
    for name in _FIELDS:
        value = getattr(problem, name)
        # A Partial is data: its arrays can be batched and differentiated.
        static = callable(value) and name != "params" and type(value) is not jax.tree_util.Partial
        children.append(None if static else value)
        functions.append(_ByIdentity(value) if static else None)
    if isinstance(problem.horizon, Tree):
        return [*children, problem.horizon], (None, tuple(functions))
    return children, (problem.horizon, tuple(functions))


def _unflatten(static: Any, children: Any) -> Problem:
    # JAX passes placeholders for leaves here, so the constructor's checks must not run.
    problem = object.__new__(Problem)
    horizon, functions = static
    if horizon is None:
        *children, horizon = children
    vars(problem)["horizon"] = horizon
    for name, child, held in zip(_FIELDS, children, functions, strict=True):
        vars(problem)[name] = child if held is None else held.function
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)
