"""Each primitive that a kernel can take, rewritten for arrays in any stored order.

`coverage` says when a rule applies.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..numerics.small import LARGEST_SMALL
from . import logarithm, short_reductions, sums
from .layout import LaidOut, Layout

Rule = Callable[..., LaidOut | list[LaidOut]]

ELEMENTWISE = (
    "abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp "
    "convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le "
    "log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh "
    "sqrt square sub tan tanh xor"
).split()
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _order(layout: Layout, equation: JaxprEqn) -> tuple[int, ...]:
    return layout.order(_shape(equation.outvars[0]))


def _bind(equation: JaxprEqn, *operands: Array, **changed: Any) -> Any:
    return equation.primitive.bind(*operands, **equation.params | changed)


def _elementwise(layout: Layout, equation: JaxprEqn, *operands: LaidOut) -> LaidOut:
    shape = _shape(equation.outvars[0])
    orders = {operand.order for operand in operands if operand.shape == shape}
    order = orders.pop() if len(orders) == 1 else layout.order(shape)
    return LaidOut(_bind(equation, *(operand.to(order) for operand in operands)), order)


def _log(layout: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    if operand.data.dtype == np.float64 and operand.data.size > LARGEST_SMALL:
        return operand.with_data(logarithm.log(operand.data))
    return _elementwise(layout, equation, operand)


def _as_written(_: Layout, equation: JaxprEqn, *operands: LaidOut) -> LaidOut:
    return LaidOut.plain(_bind(equation, *(operand.as_written for operand in operands)))


def _iota(layout: Layout, equation: JaxprEqn) -> LaidOut:
    order, params = _order(layout, equation), equation.params
    shape = [params["shape"][axis] for axis in order]
    return LaidOut(
        lax.broadcasted_iota(params["dtype"], shape, order.index(params["dimension"])), order
    )


def _broadcast(layout: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    params = equation.params
    return operand.broadcast(
        params["shape"], params["broadcast_dimensions"], _order(layout, equation)
    )


def _transpose(_: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    return LaidOut(operand.data, tuple(map(equation.params["permutation"].index, operand.order)))


def _reshape(layout: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    old, new = operand.shape, _shape(equation.outvars[0])
    before, after = layout.time_axis(old), layout.time_axis(new)
    if before is None or after is None or equation.params["dimensions"] is not None:
        return _as_written(layout, equation, operand)
    if old[before] != new[after] or math.prod(old[:before]) != math.prod(new[:after]):
        return _as_written(layout, equation, operand)
    order = layout.order(new)
    return LaidOut(lax.reshape(operand.to(layout.order(old)), [new[axis] for axis in order]), order)


def _squeeze(_: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    return squeeze(operand, equation.params["dimensions"])


def squeeze(operand: LaidOut, axes: tuple[int, ...]) -> LaidOut:
    return operand.without(axes, lax.squeeze(operand.data, operand.places(axes)))


def _reverse(_: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    return operand.with_data(lax.rev(operand.data, operand.places(equation.params["dimensions"])))


def _slice(_: Layout, equation: JaxprEqn, operand: LaidOut) -> LaidOut:
    limits = {name: given and operand.arrange(given) for name, given in equation.params.items()}
    return operand.with_data(_bind(equation, operand.data, **limits))


def _between(operand: LaidOut, axis: int, start: int, stop: int) -> LaidOut:
    return operand.with_data(
        lax.slice_in_dim(operand.data, start, stop, 1, *operand.places([axis]))
    )


def _split(_: Layout, equation: JaxprEqn, operand: LaidOut) -> list[LaidOut]:
    edges = itertools.pairwise(itertools.accumulate(map(int, equation.params["sizes"]), initial=0))
    return [_between(operand, equation.params["axis"], *edge) for edge in edges]


def _unstack(_: Layout, equation: JaxprEqn, operand: LaidOut) -> list[LaidOut]:
    axis = equation.params["axis"]
    parts = (_between(operand, axis, at, at + 1) for at in range(operand.shape[axis]))
    return [squeeze(part, (axis,)) for part in parts]


def _concatenate(layout: Layout, equation: JaxprEqn, *operands: LaidOut) -> LaidOut:
    order = _order(layout, equation)
    parts = [operand.to(order) for operand in operands]
    return LaidOut(lax.concatenate(parts, order.index(equation.params["dimension"])), order)


def _stack(layout: Layout, equation: JaxprEqn, *operands: LaidOut) -> LaidOut:
    order, axis, shape = _order(layout, equation), equation.params["axis"], operands[0].shape
    others = [other for other in range(len(order)) if other != axis]
    parts = [part.broadcast((*shape[:axis], 1, *shape[axis:]), others, order) for part in operands]
    return LaidOut(lax.concatenate([part.data for part in parts], order.index(axis)), order)


def _pad(layout: Layout, equation: JaxprEqn, operand: LaidOut, filling: LaidOut) -> LaidOut:
    order = _order(layout, equation)
    widths = [equation.params["padding_config"][axis] for axis in order]
    return LaidOut(lax.pad(operand.to(order), filling.data, widths), order)


def window(operand: LaidOut, starts: list[Any], sizes: tuple[int, ...]) -> LaidOut:
    starts_and_sizes = operand.arrange(starts), operand.arrange(sizes)
    return operand.with_data(
        lax.dynamic_slice(operand.data, *starts_and_sizes, allow_negative_indices=False)
    )


def with_window(operand: LaidOut, update: LaidOut, starts: list[Any]) -> LaidOut:
    update_and_starts = update.to(operand.order), operand.arrange(starts)
    return operand.with_data(
        lax.dynamic_update_slice(operand.data, *update_and_starts, allow_negative_indices=False)
    )


def _dynamic_slice(_: Layout, equation: JaxprEqn, operand: LaidOut, *starts: LaidOut) -> LaidOut:
    return window(operand, [start.data for start in starts], equation.params["slice_sizes"])


def _dynamic_update(
    _: Layout, __: JaxprEqn, operand: LaidOut, update: LaidOut, *starts: LaidOut
) -> LaidOut:
    return with_window(operand, update, [start.data for start in starts])


def _scatter(
    _: Layout, equation: JaxprEqn, operand: LaidOut, indices: LaidOut, updates: LaidOut
) -> LaidOut:
    """One window after another."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    counted = [axis for axis in range(len(updates.order)) if axis not in numbers.update_window_dims]
    spanned = [
        axis for axis in range(len(operand.order)) if axis not in numbers.inserted_window_dims
    ]
    lengths = dict(zip(spanned, numbers.update_window_dims, strict=True))
    sizes = tuple(
        updates.shape[lengths[axis]] if axis in lengths else 1 for axis in range(len(operand.order))
    )
    corners = indices.as_written
    for position in np.ndindex(corners.shape[:-1]):
        update = updates
        for axis, at in zip(counted, position, strict=True):
            update = _between(update, axis, at, at + 1)
        new = squeeze(update, tuple(counted)).broadcast(sizes, spanned, operand.order).data
        starts, inside = [np.zeros((), corners.dtype)] * len(sizes), np.True_
        for entry, axis in enumerate(numbers.scatter_dims_to_operand_dims):
            starts[axis] = start = corners[(*position, entry)]
            inside &= (start >= 0) & (start <= operand.shape[axis] - sizes[axis])
        old = window(operand, starts, sizes).data
        new = lax.add(old, new) if equation.primitive.name == "scatter-add" else new
        if mode != lax.GatherScatterMode.CLIP:
            new = lax.select(inside, new, old)
        operand = with_window(operand, operand.with_data(new), starts)
    return operand


def _reduction(
    combine: short_reductions.Combine, layout: Layout, equation: JaxprEqn, operand: LaidOut
) -> LaidOut:
    return sums.reduce(layout, combine, operand, equation.params["axes"])


def _reduce(layout: Layout, equation: JaxprEqn, *operands: LaidOut) -> list[LaidOut]:
    first, axes = operands[0], equation.params["dimensions"]
    arrays, starts = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    distinct = {id(array): array for array in arrays}  # a twin is reduce once
    apart = len(distinct) == 1 or short_reductions.is_short(layout, first.data)
    if apart and (combine := _one_by_one(equation.params["jaxpr"])):
        found = {key: sums.reduce(layout, combine, one, axes) for key, one in distinct.items()}
        return [
            found[id(array)].with_data(combine(found[id(array)].data, start.data))
            for array, start in zip(arrays, starts, strict=True)
        ]
    data = (operand.to(first.order) for operand in operands)
    results = _bind(equation, *data, dimensions=tuple(sorted(first.places(axes))))
    return [first.without(axes, result) for result in results]


def _one_by_one(reducer: Any) -> short_reductions.Combine | None:
    """The sum or maximum that a reducer takes of each array on its own, if that is all it does."""
    count = len(reducer.outvars)
    pairs = zip(reducer.invars[:count], reducer.invars[count:], reducer.outvars, strict=True)
    if [(*step.invars, *step.outvars) for step in reducer.eqns] != list(pairs):
        return None
    names = tuple({step.primitive.name for step in reducer.eqns})
    return {("add",): lax.add, ("max",): lax.max}.get(names)


def _dot(layout: Layout, equation: JaxprEqn, left: LaidOut, right: LaidOut) -> LaidOut:
    result: Any = equation.outvars[0].aval
    return sums.product(layout, left, right, equation.params["dimension_numbers"], result.dtype)


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(("argmax", "argmin", "gather"), _as_written),
    **{name: functools.partial(_reduction, combine) for name, combine in REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "iota": _iota,
    "log": _log,
    "pad": _pad,
    "reduce": _reduce,
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "transpose": _transpose,
    "unstack": _unstack,
}
