"""Each primitive that a kernel can take, restated for arrays in any stored order."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..small import LARGEST_SMALL, LONG, STORED
from . import folding, logarithm, sums
from .annotation import in_memory
from .layout import Laid, Layout

Rule = Callable[..., Laid | list[Laid]]

_ELEMENTWISE = (
    "abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp "
    "convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le "
    "log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh "
    "sqrt square sub tan tanh xor"
).split()
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Restoration's products, in a state and a control together, are the largest of a small problem.
_LARGEST_PRODUCT = 4 * LARGEST_SMALL**3
_MOST_WINDOWS = 2 * LARGEST_SMALL
_LEAST_GATHERED = 7  # ours: fewer entries are faster read where they lie
# Restoration may need these. No kernel can hold them, so they are called between two.
LIBRARY_CALLS = ("cholesky", "triangular_solve")


def covers(layout: Layout, equation: JaxprEqn) -> bool:
    name, shapes = equation.primitive.name, [_shape(atom) for atom in equation.invars]
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        result = _shape(equation.outvars[0])
        work = math.prod(result) * math.prod(shapes[0][axis] for axis in summed)
        over_time = any(layout.time_axis(shape) is not None for shape in shapes)
        return work <= _LARGEST_PRODUCT * (layout.horizon + 1 if over_time else 1)
    if name in ("scatter", "scatter-add"):
        batched = equation.params["dimension_numbers"].operand_batching_dims
        return not batched and math.prod(shapes[1][:-1]) <= _MOST_WINDOWS
    if name == "reduce":  # XLA would hand a long reduction of one array to a library
        return len(equation.outvars) > 1 or math.prod(shapes[0]) < LONG
    if name == "bitcast_convert_type":
        return shapes[0] == _shape(equation.outvars[0])
    return name in RULES


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _order(layout: Layout, equation: JaxprEqn) -> tuple[int, ...]:
    return layout.order(_shape(equation.outvars[0]))


def _bound(equation: JaxprEqn, *operands: Array, **changed: Any) -> Any:
    return equation.primitive.bind(*operands, **equation.params | changed)


def _elementwise(layout: Layout, equation: JaxprEqn, *operands: Laid) -> Laid:
    shape = _shape(equation.outvars[0])
    orders = {operand.order for operand in operands if operand.shape == shape}
    order = orders.pop() if len(orders) == 1 else layout.order(shape)
    return Laid(_bound(equation, *(operand.to(order) for operand in operands)), order)


def _log(layout: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    if operand.stored.dtype == np.float64 and operand.stored.size > LARGEST_SMALL:
        return operand.holding(logarithm.log(operand.stored))
    return _elementwise(layout, equation, operand)


def _as_written(_: Layout, equation: JaxprEqn, *operands: Laid) -> Laid:
    return Laid.plain(_bound(equation, *(operand.as_written for operand in operands)))


def _named(_: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    is_stored = equation.params["name"] == STORED
    return operand.holding(in_memory(operand.stored)) if is_stored else operand


def _iota(layout: Layout, equation: JaxprEqn) -> Laid:
    order, params = _order(layout, equation), equation.params
    shape = [params["shape"][axis] for axis in order]
    return Laid(
        lax.broadcasted_iota(params["dtype"], shape, order.index(params["dimension"])), order
    )


def _broadcast(layout: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    params = equation.params
    return operand.spread(params["shape"], params["broadcast_dimensions"], _order(layout, equation))


def _transpose(_: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    return Laid(operand.stored, tuple(map(equation.params["permutation"].index, operand.order)))


def _reshape(layout: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    old, new = operand.shape, _shape(equation.outvars[0])
    before, after = layout.time_axis(old), layout.time_axis(new)
    if before is None or after is None or equation.params["dimensions"] is not None:
        return _as_written(layout, equation, operand)
    if old[before] != new[after] or math.prod(old[:before]) != math.prod(new[:after]):
        return _as_written(layout, equation, operand)
    order = layout.order(new)
    return Laid(lax.reshape(operand.to(layout.order(old)), [new[axis] for axis in order]), order)


def _squeeze(_: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    return squeezed(operand, equation.params["dimensions"])


def squeezed(operand: Laid, axes: tuple[int, ...]) -> Laid:
    return operand.without(axes, lax.squeeze(operand.stored, operand.places(axes)))


def _reverse(_: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    return operand.holding(lax.rev(operand.stored, operand.places(equation.params["dimensions"])))


def _slice(_: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    limits = {name: given and operand.arranged(given) for name, given in equation.params.items()}
    return operand.holding(_bound(equation, operand.stored, **limits))


def _between(operand: Laid, axis: int, start: int, stop: int) -> Laid:
    return operand.holding(
        lax.slice_in_dim(operand.stored, start, stop, 1, *operand.places([axis]))
    )


def _split(_: Layout, equation: JaxprEqn, operand: Laid) -> list[Laid]:
    edges = itertools.pairwise(itertools.accumulate(map(int, equation.params["sizes"]), initial=0))
    return [_between(operand, equation.params["axis"], *edge) for edge in edges]


def _unstack(_: Layout, equation: JaxprEqn, operand: Laid) -> list[Laid]:
    axis = equation.params["axis"]
    parts = (_between(operand, axis, at, at + 1) for at in range(operand.shape[axis]))
    return [squeezed(part, (axis,)) for part in parts]


def _concatenate(layout: Layout, equation: JaxprEqn, *operands: Laid) -> Laid:
    order = _order(layout, equation)
    parts = [operand.to(order) for operand in operands]
    return Laid(lax.concatenate(parts, order.index(equation.params["dimension"])), order)


def _stack(layout: Layout, equation: JaxprEqn, *operands: Laid) -> Laid:
    order, axis, shape = _order(layout, equation), equation.params["axis"], operands[0].shape
    others = [other for other in range(len(order)) if other != axis]
    parts = [part.spread((*shape[:axis], 1, *shape[axis:]), others, order) for part in operands]
    return Laid(lax.concatenate([part.stored for part in parts], order.index(axis)), order)


def _pad(layout: Layout, equation: JaxprEqn, operand: Laid, filling: Laid) -> Laid:
    order = _order(layout, equation)
    widths = [equation.params["padding_config"][axis] for axis in order]
    return Laid(lax.pad(operand.to(order), filling.stored, widths), order)


def window(operand: Laid, starts: list[Any], sizes: tuple[int, ...]) -> Laid:
    starts_and_sizes = operand.arranged(starts), operand.arranged(sizes)
    return operand.holding(
        lax.dynamic_slice(operand.stored, *starts_and_sizes, allow_negative_indices=False)
    )


def with_window(operand: Laid, update: Laid, starts: list[Any]) -> Laid:
    update_and_starts = update.to(operand.order), operand.arranged(starts)
    return operand.holding(
        lax.dynamic_update_slice(operand.stored, *update_and_starts, allow_negative_indices=False)
    )


def gathered(layout: Layout, series: Laid, part: Laid) -> Laid:
    """A step of an array with time last is strewn about, and what reads it would not vectorise."""
    time = layout.time_axis(series.shape)
    is_strewn = time is not None and series.order[-1] == time and part.shape[time] == 1
    if is_strewn and part.stored.size >= _LEAST_GATHERED:
        return part.holding(in_memory(part.stored))
    return part


def _dynamic_slice(layout: Layout, equation: JaxprEqn, operand: Laid, *starts: Laid) -> Laid:
    part = window(operand, [start.stored for start in starts], equation.params["slice_sizes"])
    return gathered(layout, operand, part)


def _dynamic_update(_: Layout, __: JaxprEqn, operand: Laid, update: Laid, *starts: Laid) -> Laid:
    return with_window(operand, update, [start.stored for start in starts])


def _scatter(_: Layout, equation: JaxprEqn, operand: Laid, indices: Laid, updates: Laid) -> Laid:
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
        new = squeezed(update, tuple(counted)).spread(sizes, spanned, operand.order).stored
        starts, inside = [np.zeros((), corners.dtype)] * len(sizes), np.True_
        for entry, axis in enumerate(numbers.scatter_dims_to_operand_dims):
            starts[axis] = start = corners[(*position, entry)]
            inside &= (start >= 0) & (start <= operand.shape[axis] - sizes[axis])
        old = window(operand, starts, sizes).stored
        new = lax.add(old, new) if equation.primitive.name == "scatter-add" else new
        if mode != lax.GatherScatterMode.CLIP:
            new = lax.select(inside, new, old)
        operand = with_window(operand, operand.holding(new), starts)
    return operand


def _reduction(combine: folding.Combine, layout: Layout, equation: JaxprEqn, operand: Laid) -> Laid:
    return sums.reduced(layout, combine, operand, equation.params["axes"])


def _reduce(layout: Layout, equation: JaxprEqn, *operands: Laid) -> list[Laid]:
    first, axes = operands[0], equation.params["dimensions"]
    arrays, starts = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    distinct = {id(array): array for array in arrays}  # a twin is reduced once
    apart = len(distinct) == 1 or folding.is_short(layout, first.stored)
    if apart and (combine := _one_by_one(equation.params["jaxpr"])):
        found = {key: sums.reduced(layout, combine, one, axes) for key, one in distinct.items()}
        return [
            found[id(array)].holding(combine(found[id(array)].stored, start.stored))
            for array, start in zip(arrays, starts, strict=True)
        ]
    stored = (operand.to(first.order) for operand in operands)
    results = _bound(equation, *stored, dimensions=tuple(sorted(first.places(axes))))
    return [first.without(axes, result) for result in results]


def _one_by_one(reducer: Any) -> folding.Combine | None:
    """The sum or maximum that a reducer takes of each array on its own, if that is all it does."""
    count = len(reducer.outvars)
    pairs = zip(reducer.invars[:count], reducer.invars[count:], reducer.outvars, strict=True)
    if [(*step.invars, *step.outvars) for step in reducer.eqns] != list(pairs):
        return None
    names = tuple({step.primitive.name for step in reducer.eqns})
    return {("add",): lax.add, ("max",): lax.max}.get(names)


def _dot(layout: Layout, equation: JaxprEqn, left: Laid, right: Laid) -> Laid:
    result: Any = equation.outvars[0].aval
    return sums.product(layout, left, right, equation.params["dimension_numbers"], result.dtype)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(("argmax", "argmin", "gather", *LIBRARY_CALLS), _as_written),
    **{name: functools.partial(_reduction, combine) for name, combine in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "iota": _iota,
    "log": _log,
    "name": _named,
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
