"""One user function, as traced, with the arrays that it closes over lifted out as data."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution import caches, mode
from .forward_only import add_reverse_mode
from .jaxprs import (
    CUSTOM_RULES,
    closed_fingerprint,
    dependence,
    fingerprint,
    has_primitive,
    primitives_after,
)
from .sparsity import find_own_entries

ARITHMETIC = frozenset(
    "add add_any sub neg mul div dot_general reduce_sum cumsum select_n convert_element_type copy "
    "broadcast_in_dim reshape squeeze transpose rev concatenate stack split unstack pad slice "
    "dynamic_slice dynamic_update_slice gather scatter scatter-add".split()
)
_PIECEWISE = frozenset(
    "abs max min clamp sign reduce_max reduce_min cummax cummin sort discrete cond "
    "custom_jvp_call".split()
)


class TracedFunction:
    """`(consts, params, x, u, t) -> flat arrays`. Equal to any trace of the same computation."""

    def __init__(self, jaxpr: Any):
        self.jaxpr = jaxpr
        # A trace made under one device mesh cannot be evaluated under another.
        mesh = jax.sharding.get_abstract_mesh()
        self._rules = self._derivatives() if has_primitive(jaxpr, CUSTOM_RULES) else None
        self.fingerprint = fingerprint(jaxpr), mesh, self._rules and closed_fingerprint(self._rules)
        self._hash = hash(self.fingerprint)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, TracedFunction) and self.fingerprint == other.fingerprint
        )

    def __call__(
        self, consts: Sequence[Array], params: Sequence[Array], x: Array, u: Array, t: Array
    ) -> list[Array]:
        evaluate = add_reverse_mode(self._evaluate) if self._is_forward_only else self._evaluate
        return evaluate([*consts, *params, x, u, t])

    def _evaluate(self, inputs: list[Array]) -> list[Array]:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])

    @functools.cached_property
    def _is_forward_only(self) -> bool:
        if not has_primitive(self.jaxpr, ("while",)):
            return False
        try:
            jax.eval_shape(lambda inputs: _pull_back(self._evaluate, inputs), self._inputs)
        except (TypeError, ValueError, NotImplementedError):
            return True
        return False

    @property
    def _inputs(self) -> list[jax.ShapeDtypeStruct]:
        return [_like(var.aval) for var in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The shapes of what it is called with."""
        *params, x, u, t = (_like(var.aval) for var in self.jaxpr.invars)
        return [_like(var.aval) for var in self.jaxpr.constvars], params, x, u, t

    @functools.cached_property
    def reads(self) -> list[frozenset[str]]:
        """For each output, which of "x", "u" and "t" it depends on."""
        params = len(self.jaxpr.invars) - 3
        return dependence(self.jaxpr, [frozenset()] * params + [frozenset(c) for c in "xut"])

    @functools.cached_property
    def slope_reads(self) -> frozenset[str]:
        """Which of "x", "u" and "t" the Jacobian in (x, u) depends on."""
        return self._reads_of_slope((0, 1))

    @functools.cached_property
    def is_affine_in_control(self) -> bool:
        return "u" not in self._reads_of_slope((1,))

    @property
    def is_affine(self) -> bool:
        return self.slope_reads <= {"t"}

    @functools.cached_property
    def separable_controls(self) -> np.ndarray:
        """For each control, whether it has no mixed second derivative, by construction."""
        consts, params, x, u, t = self.arguments
        if self.is_affine:
            return np.ones(u.shape, bool)

        def slope(x: Array, u: Array, consts: Any, params: Any, t: Array, weights: Any) -> Array:
            return jax.vjp(lambda u: self(consts, params, x, u, t), u)[1](weights)[0]

        weights = [_like(var.aval) for var in self.jaxpr.outvars]
        return find_own_entries(jax.make_jaxpr(slope)(x, u, consts, params, t, weights).jaxpr, 1, 0)

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether x or u meets anything but arithmetic and indexing, such as `floor` or `>`."""
        return not self._operations <= ARITHMETIC

    @property
    def may_kink(self) -> bool:
        """Whether x or u meets an operation whose slope can jump, such as `abs` or `maximum`."""
        return self.is_piecewise or not self._operations.isdisjoint(("sqrt", "pow"))

    @property
    def is_piecewise(self) -> bool:
        """Whether it may have a kink at which JAX gives a finite slope all the same."""
        return not self._operations.isdisjoint(_PIECEWISE)

    @functools.cached_property
    def _operations(self) -> set[str]:
        count = len(self.jaxpr.invars)
        return primitives_after(self.jaxpr, (count - 3, count - 2))

    @functools.cached_property
    def keeps_state(self) -> bool:
        """Whether the Jacobian in x is the identity by construction, as in x + inflow − u."""
        jaxpr = self._slope((0,))
        return jaxpr.outvars[0] is jaxpr.invars[-1]

    def _derivatives(self) -> Any:
        """A trace of the first two derivatives in every input, which takes in any custom rule."""

        def differentiated(function: Callable[[list[Array]], Any], inputs: list[Array]) -> Any:
            tangents = [
                value
                if jnp.issubdtype(value.dtype, jnp.inexact)
                else np.zeros(value.shape, jax.float0)
                for value in inputs
            ]
            return jax.jvp(function, (inputs,), (tangents,))

        first = functools.partial(differentiated, self._evaluate)
        try:
            return jax.make_jaxpr(functools.partial(differentiated, first))(self._inputs)
        except (TypeError, ValueError, NotImplementedError):
            # Some input has no such derivative; x and u are checked when theirs is needed.
            return None

    def _reads_of_slope(self, moved: tuple[int, ...]) -> frozenset[str]:
        jaxpr = self._slope(moved)
        labels = [frozenset(c) for c in "xut"] + [frozenset()] * len(moved)
        labels = [frozenset()] * (len(jaxpr.invars) - len(labels)) + labels
        return frozenset().union(*dependence(jaxpr, labels))

    def _slope(self, moved: tuple[int, ...]) -> Any:
        """The jaxpr of the directional derivative along x (0), u (1) or both."""

        def slope(consts: Any, params: Any, point: Any, t: Array, directions: Any) -> Any:
            def along(*values: Array) -> list[Array]:
                x, u = (
                    {**dict(enumerate(point)), **dict(zip(moved, values, strict=True))}
                ).values()
                return self(consts, params, x, u, t)

            return jax.jvp(along, [point[i] for i in moved], directions)[1]

        consts, params, x, u, t = self.arguments
        return jax.make_jaxpr(slope)(consts, params, (x, u), t, [(x, u)[i] for i in moved]).jaxpr


def _pull_back(function: Callable[[list[Array]], Any], inputs: list[Array]) -> None:
    outputs, pull = jax.vjp(function, inputs)
    pull(outputs)


def _like(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def trace(
    name: str, flat: Callable[..., Any], params: Sequence[Any], n: int, m: int, dtype: Any
) -> tuple[TracedFunction, list[Any]]:
    """Trace `flat(params, x, u, t)`; returns the function and the values that it closed over."""
    x, u = (jax.ShapeDtypeStruct((size,), dtype) for size in (n, m))
    shapes = [_like(jax.typeof(leaf)) for leaf in params]
    try:
        with mode.full_precision():
            closed = jax.make_jaxpr(flat)(shapes, x, u, jax.ShapeDtypeStruct((), jnp.int32))
    except Exception as error:
        advice = next((text for kind, text in _ADVICE if isinstance(error, kind)), None)
        if advice is None:
            error.add_note(f"ddpjax was tracing {name}.")
        else:
            # The type and traceback stay the user's; the fix goes where they will read it first.
            error.args = (f"{name} {advice}\n\n{error}",)
        raise
    return _intern(TracedFunction(closed.jaxpr)), list(closed.consts)


@caches.lru_cache(256)
def _intern(function: TracedFunction) -> TracedFunction:
    """One object for equal traces, so that its analyses are made once."""
    return function


_ADVICE = (
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `min` or `max` on x, p or t, which are traced. "
        "Write jnp.where(condition, a, b) instead.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "indexes a NumPy array by t, or passes a traced value to NumPy. "
        "Convert the series first, price = jnp.asarray(price), and call jnp in place of np.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "indexes a Python list by t, which is traced. "
        "Convert the series first: price = jnp.asarray(price).",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "needs the value of x, p or t in Python, but they are traced. "
        "Use jnp functions in place of float(), int() and math, and jnp.where in place of `if`.",
    ),
)
