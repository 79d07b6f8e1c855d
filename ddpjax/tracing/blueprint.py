"""The static half of a problem: its traced functions, shapes and dtype."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem import FUNCTIONS, Problem, as_arrays
from .closures import surroundings
from .function import TracedFunction, trace
from .indices import IndexCheck
from .layout import Layout

PyTree = Any

_ARRAYS = (jax.Array, np.ndarray, np.generic, float, int, jax.core.Tracer)


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """Problems with equal blueprints share one compiled solver."""

    horizon: int
    dtype: np.dtype
    state: Layout
    control: Layout
    traced: tuple[tuple[str, TracedFunction, Layout], ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.horizon, self.dtype, self.state, self.control, self.traced))

    @functools.cached_property
    def functions(self) -> dict[str, TracedFunction]:
        return {name: function for name, function, _ in self.traced}

    @functools.cached_property
    def outputs(self) -> dict[str, Layout]:
        return {name: layout for name, _, layout in self.traced}


class Data(NamedTuple):
    """The other half: every array, whether stated or closed over."""

    consts: dict[str, list[Array]]
    params: list[Array]
    initial_state: PyTree
    terminal_state: PyTree
    state_bounds: PyTree
    control_bounds: PyTree


class _Entry(NamedTuple):
    blueprint: Blueprint
    consts: dict[str, list[Any]]
    surroundings: list[Any]
    check_indices: IndexCheck


_CACHE_SIZE = 64
_cache: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()


def split(problem: Problem, controls: PyTree) -> tuple[Blueprint, Data]:
    """Trace and check `problem`, unless one of the same functions and shapes came before."""
    leaves, structure = jax.tree.flatten((problem, controls))
    context = jax.enable_x64.value, jax.sharding.get_abstract_mesh()
    key = structure, tuple(map(_signature, leaves)), context
    functions = {
        name: function
        for name in (*FUNCTIONS, "control_bounds")
        if callable(function := getattr(problem, name))
    }
    # The arrays of a Partial are inputs, like params, so new values need no new trace.
    partials = {name: f for name, f in functions.items() if type(f) is jax.tree_util.Partial}
    watched = [f.func if name in partials else f for name, f in functions.items()]
    inputs = problem.params, partials
    params = [leaf for leaf in jax.tree.leaves(inputs) if _is_data(leaf)]

    entry = _cache.pop(key, None)
    if entry is None or not _identical(entry.surroundings, surroundings(watched)):
        blueprint, consts = _trace_all(problem, controls, functions, inputs, params)
        check = _index_check(blueprint) if _has_tracer(consts) else None
        check = check or IndexCheck(blueprint.functions, blueprint.horizon)
        entry = _Entry(blueprint, consts, surroundings(watched), check)
    if not _has_tracer((entry.consts, entry.surroundings)):
        _cache[key] = entry
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    entry.check_indices(entry.consts, params)
    fixed_bounds = None if "control_bounds" in functions else problem.control_bounds
    return entry.blueprint, Data(
        entry.consts,
        params,
        problem.initial_state,
        problem.terminal_state,
        problem.state_bounds,
        fixed_bounds,
    )


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _index_check(blueprint: Blueprint) -> IndexCheck:
    """Under `grad` every call traces anew; sharing the check spares a compilation each time."""
    return IndexCheck(blueprint.functions, blueprint.horizon)


def _has_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _identical(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(map(operator.is_, old, new))


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS) and not isinstance(leaf, np.str_)


def _signature(leaf: Any) -> Any:
    if isinstance(leaf, float | int):
        return type(leaf)
    if _is_data(leaf):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    try:
        hash(leaf)
    except TypeError:
        raise TypeError(
            f"The problem or guess holds a {type(leaf).__name__}, which JAX cannot take. "
            "Convert it with jnp.asarray, or to a dict of arrays."
        ) from None
    return leaf


def _working_dtype(problem: Problem, controls: PyTree) -> np.dtype:
    """That of the initial state and the guess; JAX's default where neither has one."""
    leaves = jax.tree.leaves((problem.initial_state, controls))
    for leaf in leaves:
        if not _is_data(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"initial_state and the guess must hold real numbers, not {leaf!r}.")
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    return np.dtype(jnp.promote_types(jnp.result_type(float, *floats), jnp.float32))


def _control_layout(controls: PyTree, horizon: int) -> Layout:
    if any(np.shape(leaf)[:1] != (horizon,) for leaf in jax.tree.leaves(controls)):
        raise ValueError(
            f"The guess has shape {Layout.of(controls)}, but needs one row for each of the "
            f"{horizon} steps of the horizon, as in jnp.zeros(({horizon}, m))."
        )
    return Layout.of(controls, skip=1)


def _trace_all(
    problem: Problem,
    controls: PyTree,
    functions: dict[str, Callable[..., Any]],
    inputs: PyTree,
    params: list[Any],
) -> tuple[Blueprint, dict[str, list[Any]]]:
    dtype = _working_dtype(problem, controls)
    state, control = Layout.of(problem.initial_state), _control_layout(controls, problem.horizon)
    if not state.size or not control.size:
        raise ValueError(
            "A problem needs at least one state and one control, but initial_state has shape "
            f"{state} and the guess {Layout.of(controls)}."
        )
    traced, consts, outputs = [], {}, {}

    def flat(name: str, values: list[Array], x: Array, u: Array, t: Array) -> list[Array]:
        remaining = iter(values)
        theta, partials = jax.tree.map(lambda v: next(remaining) if _is_data(v) else v, inputs)
        arguments = [state.unflatten(x)]
        if name == "control_bounds":
            arguments += [t]
        elif not name.startswith("terminal"):
            arguments += [control.unflatten(u), t]
        if problem.params is not None:
            arguments += [theta]
        result = partials.get(name, functions[name])(*arguments)
        outputs[name], arrays = _checked(name, result, state, control, dtype)
        return arrays

    for name in functions:
        function, consts[name] = trace(
            name, functools.partial(flat, name), params, state.size, control.size, dtype
        )
        traced.append((name, function, outputs[name]))
    return Blueprint(problem.horizon, dtype, state, control, tuple(traced)), consts


def _checked(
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
