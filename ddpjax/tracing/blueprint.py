"""A problem as a static `Blueprint` and its `Data`.

The functions are traced on every call, since nothing else shows all that they read. Equal traces
give equal blueprints, and so share compiled code.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution import caches
from ..problem import FUNCTIONS, Problem, as_arrays
from ..tree import Tree
from .function import TracedFunction, trace
from .indices import IndexCheck
from .layout import Layout
from .params import Partition, Path, entry, free_entries, is_data, with_entries
from .restatement import Remembered, evaluate, restate, with_limits_as_arrays

PyTree = Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shapes:
    """All that is static in a problem but its functions.

    The flat state is the user's, any previous control, and then the free parameters, which each
    step hands on. `state` has the first two.
    """

    horizon: int
    dtype: np.dtype
    state: Layout
    control: Layout
    free: Layout  # of a list, in the order of `free_paths`
    free_paths: tuple[Path, ...]
    user_state: Layout

    def unflatten_states(self, flat: Array) -> PyTree:
        """The user's part of flat states."""
        return self.user_state.unflatten(flat[..., : self.user_state.size])

    def flatten_states(self, states: PyTree, start: Array, controls: Array) -> Array:
        """The user's x₀ .. x_N, with any previous controls. The last two arguments are flat."""
        own = self.user_state.flatten(states, self.dtype, (self.horizon + 1,))
        if not (count := self.state.size - self.user_state.size):
            return own
        first = start[None, self.user_state.size : self.state.size]
        return jnp.concatenate([own, jnp.concatenate([first, controls[:, :count]])], 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Blueprint:
    """Problems with equal blueprints share one compiled solver."""

    shapes: Shapes
    traced: tuple[tuple[str, TracedFunction, Layout], ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.shapes, self.traced))

    @functools.cached_property
    def digest(self) -> str:
        """For `execution.trace_cache`: the same for an equal blueprint in another process."""
        traced = [(name, function.fingerprint, layout) for name, function, layout in self.traced]
        return hashlib.sha256(repr((self.shapes, traced)).encode()).hexdigest()

    @functools.cached_property
    def functions(self) -> dict[str, TracedFunction]:
        return {name: function for name, function, _ in self.traced}

    @functools.cached_property
    def outputs(self) -> dict[str, Layout]:
        return {name: layout for name, _, layout in self.traced}


class Nodes(NamedTuple):
    """A `Tree` as arrays alone."""

    parent: Array
    probability: Array
    leaves: Array


class Data(NamedTuple):
    """The other half: every array, whether stated or closed over."""

    consts: dict[str, list[Array]]
    inputs: Partition  # of params, the functions that are `Partial`s, and the guess of x₀
    initial_state: PyTree
    terminal_state: PyTree
    state_bounds: PyTree
    control_bounds: PyTree
    free_params: list[tuple[PyTree, PyTree]] | None  # their bounds
    nodes: Nodes | None

    @property
    def params(self) -> PyTree:
        return self.inputs.joined()[0]


_traces = contextvars.ContextVar[dict[Any, Any] | None]("traces", default=None)


@contextlib.contextmanager
def reusing_traces(kept: dict[Any, Any] | None) -> Iterator[None]:
    """Within, problems whose arrays have the same shapes must have the same functions."""
    token = _traces.set(kept)
    try:
        yield
    finally:
        _traces.reset(token)


def split(problem: Problem, controls: PyTree) -> tuple[Blueprint, Data]:
    """Trace and check `problem`."""
    problem = with_limits_as_arrays(restate(problem))
    functions = {
        name: function
        for name in (*FUNCTIONS, "control_bounds")
        if callable(function := getattr(problem, name))
    }
    start = initial_state_of(problem)
    shapes = _shapes(problem, start, controls)
    # The arrays of a Partial are inputs, like params, so they can be batched.
    partials = {name: f for name, f in functions.items() if type(f) is jax.tree_util.Partial}
    moves = _start_is_free(problem, shapes)
    inputs = Partition.of((problem.params, partials, start if moves else None))
    outputs = {}

    def flat(name: str, arrays: list[Array], x: Array, u: Array, t: Array) -> list[Array]:
        given, partials, assumed = inputs.joined(arrays)
        x, chosen = (x[: shapes.state.size], x[shapes.state.size :]) if shapes.free.size else (x, x)
        params = _with_free(given, chosen, shapes)
        if moves and not name.startswith("terminal"):
            x = x + _move_of_start(problem, params, assumed, t, shapes)
        if name == "initial_state":
            outputs[name] = shapes.state
            return [shapes.state.flatten(initial_state_of(problem, params), shapes.dtype)]
        arguments = [shapes.state.unflatten(x)]
        if name == "control_bounds":
            arguments += [t]
        elif not name.startswith("terminal"):
            arguments += [shapes.control.unflatten(u), t]
        if problem.params is not None:
            arguments += [params]
        result = partials.get(name, functions[name])(*arguments)
        outputs[name], found = _check_result(
            name, result, shapes.state, shapes.control, shapes.dtype
        )
        if name == "transition" and shapes.free.size:
            return [jnp.concatenate([found[0], chosen])]
        return found

    kept = {} if (kept := _traces.get()) is None else kept
    key = shapes, *functions, *map(np.shape, inputs.arrays)
    if key not in kept:
        traced, consts = [], {}
        for name in (*functions, *["initial_state"] * moves):
            function, consts[name] = _trace(name, functools.partial(flat, name), inputs, shapes)
            traced.append((name, function, outputs[name]))
        kept[key] = *_intern(Blueprint(shapes, tuple(traced))), consts
    blueprint, check_indices, consts = kept[key]
    check_indices(consts, inputs.arrays)
    tree = problem.horizon
    return blueprint, Data(
        consts,
        inputs,
        start,
        problem.terminal_state,
        problem.state_bounds,
        None if "control_bounds" in functions else problem.control_bounds,
        [bounds for _, bounds in free_entries(problem.free_params)] or None,
        Nodes(tree.parent, tree.probability, tree.leaves) if isinstance(tree, Tree) else None,  # type: ignore[arg-type]
    )


@caches.lru_cache(256)
def _intern(blueprint: Blueprint) -> tuple[Blueprint, IndexCheck]:
    """One object for equal blueprints, which then compare at once and compile one check."""
    return blueprint, IndexCheck(blueprint.functions, blueprint.shapes.horizon)


def initial_state_of(problem: Problem, params: PyTree = None) -> PyTree:
    """x₀, under these `params` or the problem's own."""
    return evaluate(problem, "initial_state", *([] if params is None else [params]))


def _trace(
    name: str, flat: Callable[..., Any], inputs: Partition, shapes: Shapes
) -> tuple[TracedFunction, list[Any]]:
    size = shapes.state.size + shapes.free.size
    return trace(name, flat, inputs.arrays, size, shapes.control.size, shapes.dtype)


def _with_free(params: PyTree, chosen: Array, shapes: Shapes) -> PyTree:
    if not shapes.free.size:
        return params
    return with_entries(params, shapes.free_paths, shapes.free.unflatten(chosen))


def _start_is_free(problem: Problem, shapes: Shapes) -> bool:
    if not callable(problem.initial_state) or not shapes.free.size:
        return False
    inputs = Partition.of(problem.params)

    def start(arrays: list[Array], x: Array, u: Array, t: Array) -> Any:
        params = _with_free(inputs.joined(arrays), x[shapes.state.size :], shapes)
        return jax.tree.leaves(initial_state_of(problem, params))

    return any(_trace("initial_state", start, inputs, shapes)[0].reads)


def _move_of_start(
    problem: Problem, params: PyTree, assumed: PyTree, t: Array, shapes: Shapes
) -> Array:
    """The flat x₀ stays fixed at its guess, and the first steps add how far the true one moved."""
    tree = problem.horizon
    is_first = jnp.asarray(tree.parent < 0)[t] if isinstance(tree, Tree) else t == 0
    true, fixed = (
        shapes.state.flatten(start, shapes.dtype)
        for start in (initial_state_of(problem, params), assumed)
    )
    return jnp.where(is_first, true - fixed, 0)


def _shapes(problem: Problem, start: PyTree, controls: PyTree) -> Shapes:
    paths = tuple(path for path, _ in free_entries(problem.free_params))
    free = [entry(problem.params, path) for path in paths]
    dtype = _working_dtype(start, controls)
    if not all(map(is_data, jax.tree.leaves(free))):
        raise TypeError(f"The entries that free_params names must hold numbers, but are {free!r}.")
    state, control = Layout.of(start), _control_layout(controls, problem)
    if not state.size or not control.size:
        raise ValueError(
            "A problem needs at least one state and one control, but initial_state has shape "
            f"{state} and the guess {Layout.of(controls)}."
        )
    own = Layout.of(start.state) if isinstance(start, Remembered) else state
    return Shapes(problem.steps, dtype, state, control, Layout.of(free), paths, own)


def _working_dtype(start: PyTree, controls: PyTree) -> np.dtype:
    """That of the initial state and the guess; JAX's default where neither has one."""
    leaves = Partition.of((start, controls))
    for leaf in (*leaves.others, *filter(jnp.iscomplexobj, leaves.arrays)):
        if leaf is not None:
            raise TypeError(f"initial_state and the guess must hold real numbers, not {leaf!r}.")
    floats = [leaf for leaf in leaves.arrays if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    return np.dtype(jnp.promote_types(jnp.result_type(float, *floats), jnp.float32))


def _control_layout(controls: PyTree, problem: Problem) -> Layout:
    steps = problem.steps
    if any(np.shape(leaf)[:1] != (steps,) for leaf in jax.tree.leaves(controls)):
        rows = "nodes of the tree" if isinstance(problem.horizon, Tree) else "steps of the horizon"
        raise ValueError(
            f"The guess has shape {Layout.of(controls)}, but needs one row for each of the "
            f"{steps} {rows}, as in jnp.zeros(({steps}, m))."
        )
    return Layout.of(controls, skip=1)


def _check_result(
    name: str, result: PyTree, state: Layout, control: Layout, dtype: np.dtype
) -> tuple[Layout, list[Array]]:
    """A function's result as flat arrays, if it has the shape that its role asks for."""
    if result is None:
        raise TypeError(f"{name} returned None. Is a `return` missing?")
    if name == "control_bounds":
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError(
                f"control_bounds must return a pair (low, high), but gave {Layout.of(result)}."
            )
        return control, [
            control.broadcast(f"The {side} side of control_bounds", bound, dtype, (), absent)
            for side, bound, absent in zip(("low", "high"), result, (-np.inf, np.inf), strict=True)
        ]
    if name == "transition" and state.is_array and isinstance(result, tuple | list):
        result = jnp.asarray(result)
    result = as_arrays(result)
    layout = Layout.of(result)
    if name.endswith("equality") and np.dtype(bool) in map(
        jnp.result_type, jax.tree.leaves(result)
    ):
        sign = "≤" if name.endswith("inequality") else "="
        raise TypeError(
            f"{name} returned booleans, which count as 0 and 1 and have no slope. Return the "
            f"quantity that must be {sign} 0: for x {sign} 2, write x - 2."
        )
    if name == "transition" and layout != state:
        raise ValueError(
            f"transition returned shape {layout}, but initial_state has shape {state}. "
            "It must return the next state, in the same shape."
        )
    if name.endswith("loss"):
        if not layout.is_array or layout.shapes != ((),):
            raise ValueError(
                f"{name} must return a scalar, but returned shape {layout}. "
                "Add up its terms with jnp.sum(...)."
            )
        return layout, [jnp.asarray(result).astype(dtype)]
    return layout, [layout.flatten(result, dtype)]
