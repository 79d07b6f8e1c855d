"""Which entries of a jaxpr's input reach which entries of its output, read from its text alone.

Each entry carries a label, and an operation hands on the least label of what it reads. An
operation that is not known here is taken to read everything, which is always safe.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .jaxprs import inlined

Labels = np.ndarray
NO_LABEL = np.inf

_ELEMENTWISE = frozenset(
    "abs add add_any and atan atan2 clamp convert_element_type copy cos cosh div eq erf exp expm1 "
    "ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt "
    "select_n sign sin sinh sqrt square stop_gradient sub tan tanh".split()
)


def find_own_entries(jaxpr: Any, own: int, other: int) -> np.ndarray:
    """Where entry j of the output reads no entry of input `own` but j, and none of `other`."""
    index = np.arange(jaxpr.invars[own].aval.size)

    def reads_none_below(order: np.ndarray) -> np.ndarray:
        labels = [np.full(var.aval.shape, NO_LABEL) for var in jaxpr.invars]
        labels[own], labels[other] = order.astype(float), -labels[other]
        return _propagate(jaxpr, labels)[0] >= order

    return reads_none_below(index) & reads_none_below(-index)


def _propagate(jaxpr: Any, labels: Sequence[Labels]) -> list[Labels]:
    known = dict(zip(jaxpr.invars, labels, strict=True))

    def read(atom: Any) -> Labels:
        label = NO_LABEL if isinstance(atom, Literal) else known.get(atom, NO_LABEL)
        return np.broadcast_to(label, atom.aval.shape)

    for equation in jaxpr.eqns:
        inputs, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if (inner := inlined(equation)) is not None:
            outputs = _propagate(inner.jaxpr, inputs)
        elif name in _ELEMENTWISE:
            outputs = [functools.reduce(np.minimum, inputs)]
        elif (found := _apply_rule(name, inputs, equation.params)) is not None:
            outputs = found if isinstance(found, list) else [found]
        else:
            least = min((label.min(initial=NO_LABEL) for label in inputs), default=NO_LABEL)
            outputs = [np.asarray(least)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply_rule(name: str, inputs: list[Labels], params: dict[str, Any]) -> Any:
    return _RULES[name](*inputs, **params) if name in _RULES else None


def _broadcast(a: Labels, *_: Labels, shape: Any, broadcast_dimensions: Any, **__: Any) -> Labels:
    return np.expand_dims(a, tuple(i for i in range(len(shape)) if i not in broadcast_dimensions))


def _slice(a: Labels, *, start_indices: Any, limit_indices: Any, strides: Any) -> Labels:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(a: Labels, value: Labels, *, padding_config: Any) -> Labels | None:
    if any(low < 0 or high < 0 or between for low, high, between in padding_config):
        return None
    return np.pad(a, [sides[:2] for sides in padding_config], constant_values=value)


def _reshape(a: Labels, *_: Labels, new_sizes: Any, dimensions: Any, **__: Any) -> Labels:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _multiply(a: Labels, b: Labels, *, dimension_numbers: Any, **_: Any) -> Labels:
    def contract(labels: Labels, summed: Any, batch: Any) -> Labels:
        kept = [i for i in range(labels.ndim) if i not in (*summed, *batch)]
        ordered = labels.transpose([*batch, *kept, *summed])
        return ordered.min(tuple(range(len(batch) + len(kept), labels.ndim)), initial=NO_LABEL)

    summed, batch = dimension_numbers
    left, right = contract(a, summed[0], batch[0]), contract(b, summed[1], batch[1])
    shared = len(batch[0])
    right = np.expand_dims(right, tuple(range(shared, np.ndim(left))))
    return np.minimum(np.expand_dims(left, tuple(range(np.ndim(left), right.ndim))), right)


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dot_general": _multiply,
    "pad": _pad,
    "reduce_sum": lambda a, axes, **_: a.min(tuple(axes), initial=NO_LABEL),
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
