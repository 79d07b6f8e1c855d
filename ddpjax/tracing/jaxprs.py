"""What a jaxpr's text shows: whether two are the same, and what an output depends on."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def inlined(equation: Any) -> Any:
    """The closed jaxpr behind a nested `jit`, or None for any other equation."""
    return equation.params["jaxpr"] if equation.primitive.name in ("jit", "pjit") else None


def inner_call(equation: Any) -> Any:
    """As `inlined`, and also through a custom derivative rule, where only values matter."""
    if equation.primitive.name in CUSTOM_RULES:
        return equation.params["call_jaxpr"]
    return inlined(equation)


def fingerprint(jaxpr: Any) -> Hashable:
    """Equal for two jaxprs only if they compute the same function of their inputs and consts.

    It does not see custom derivative rules, which are Python functions until they are traced.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(name, (*equation.invars, *equation.outvars))),
            tuple(
                (key, _parameter(value))
                for key, value in equation.params.items()
                if key == "call_jaxpr" or equation.primitive.name not in CUSTOM_RULES
            ),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def closed_fingerprint(closed: Any) -> Hashable:
    return fingerprint(closed.jaxpr), tuple(map(_contents, closed.consts))


def _contents(array: Any) -> Hashable:
    try:
        values = np.asarray(array)
    except TypeError:  # A tracer or a random key. The caller keeps it alive, and its id unique.
        return id(array)
    return values.dtype, values.shape, values.tobytes()


def has_primitive(jaxpr: Any, names: Sequence[str]) -> bool:
    return any(
        equation.primitive.name in names
        or any(has_primitive(inner, names) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _parameter(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return closed_fingerprint(value)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, np.ndarray):
        return _contents(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def dependence(jaxpr: Any, labels: Sequence[frozenset[str]]) -> list[frozenset[str]]:
    """For each output, the labels of the inputs that may reach it."""
    reached = dict(zip(jaxpr.invars, labels, strict=True))

    def read(atom: Any) -> frozenset[str]:
        return frozenset() if isinstance(atom, Literal) else reached.get(atom, frozenset())

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        if (inner := inlined(equation)) is not None:
            outputs = dependence(inner.jaxpr, inputs)
        elif equation.primitive.name == "integer_pow" and equation.params["y"] == 0:
            outputs = [frozenset()]
        else:
            outputs = [frozenset().union(*inputs)] * len(equation.outvars)
        reached.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


def primitives_after(jaxpr: Any, inputs: Sequence[int]) -> set[str]:
    """The operations that these inputs reach. One that yields no float is named "discrete"."""
    reached, names = {jaxpr.invars[i] for i in inputs}, set()
    for equation in jaxpr.eqns:
        places = [
            i
            for i, atom in enumerate(equation.invars)
            if not isinstance(atom, Literal) and atom in reached
        ]
        if not places:
            continue
        reached.update(equation.outvars)
        if (inner := inlined(equation)) is not None:
            names |= primitives_after(inner.jaxpr, places)
        elif equation.primitive.name in ("scan", "while"):
            # A loop's carry may bring them to any of its inputs that are floats.
            names.add(equation.primitive.name)
            for body in jaxprs_in_params(equation.params):
                floats = [i for i, var in enumerate(body.invars) if _is_float(var)]
                names |= primitives_after(body, floats)
        elif all(map(_is_float, equation.outvars)):
            names.add(equation.primitive.name)
        else:
            names.add("discrete")
    return names
