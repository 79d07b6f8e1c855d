"""Primitives that only move entries to places that are known in advance."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra import apply, cast, is_between, select, shift
from ..arrays import (
    Array,
    build,
    choose_axes,
    flatten_indices,
    from_cells,
    get,
    rearrange,
    shape_of_cells,
)
from ..graph import Graph, Node
from ..translation import Step, rule


def broadcast_to(
    graph: Graph, array: Array, shape: Sequence[int], dimensions: Sequence[int]
) -> Array:
    """Dimension i of `array` becomes `dimensions[i]`. Those must be in order."""
    sizes = [1] * len(shape)
    for dimension, size in zip(dimensions, array.cells.shape, strict=True):
        sizes[dimension] = size
    targets = [target for target, axis in zip(dimensions, array.axes, strict=True) if axis]
    return rearrange(graph, array, array.cells.reshape(sizes), shape, targets)


def transpose(graph: Graph, array: Array, permutation: Sequence[int]) -> Array:
    targets = [list(permutation).index(i) for i, axis in enumerate(array.axes) if axis]
    shape = [array.shape[i] for i in permutation]
    return rearrange(graph, array, array.cells.transpose(permutation), shape, targets)


def reshape(graph: Graph, array: Array, shape: Sequence[int]) -> Array:
    axes = choose_axes(graph, shape)

    def locate_loops(shape: Sequence[int], axes: Any) -> list[tuple[int, int]]:
        return [(math.prod(shape[:i]), shape[i]) for i, axis in enumerate(axes) if axis]

    if locate_loops(shape, axes) == locate_loops(array.shape, array.axes):
        return from_cells(
            graph, shape, array.dtype, array.cells.reshape(shape_of_cells(shape, axes))
        )

    def entry(indices: list[Node]) -> Node:
        found: list[Node] = []
        for old, new in _pair_dimensions(array.shape, shape):
            rest, own = flatten_indices(graph, indices[new], shape[new]), []
            for size in map(graph.integer, array.shape[old][:0:-1]):
                own.append(apply(graph, "rem", rest, size))
                rest = apply(graph, "div", rest, size)
            found += [rest, *own[::-1]][: old.stop - old.start]
        return get(graph, array, found)

    return build(graph, shape, array.dtype, entry)


def _pair_dimensions(old: Sequence[int], new: Sequence[int]) -> list[tuple[slice, slice]]:
    """The shortest runs of dimensions that hold the same entries."""
    ends = [{math.prod(shape[:i]): i for i in range(len(shape) + 1)} for shape in (old, new)]
    cuts = [(0, 0), *((ends[0][size], ends[1][size]) for size in ends[0] if size in ends[1])]
    return [(slice(a[0], b[0]), slice(a[1], b[1])) for a, b in itertools.pairwise(cuts)]


def take_slice(
    graph: Graph, array: Array, starts: Sequence[int], shape: Sequence[int], strides: Any = None
) -> Array:
    strides = strides or [1] * len(shape)
    parts = list(zip(array.axes, starts, shape, strides, strict=True))
    keeps_loops = choose_axes(graph, shape) == array.axes
    if keeps_loops and all((start, stride) == (0, 1) for axis, start, _, stride in parts if axis):
        cut = (slice(None) if axis else slice(a, a + n * by, by) for axis, a, n, by in parts)
        return from_cells(graph, shape, array.dtype, array.cells[(*cut, ...)])

    def entry(indices: list[Node]) -> Node:
        scaled = (
            apply(graph, "mul", i, graph.integer(by))
            for i, by in zip(indices, strides, strict=True)
        )
        return get(graph, array, [shift(graph, *pair) for pair in zip(scaled, starts, strict=True)])

    return build(graph, shape, array.dtype, entry)


def concatenate(
    graph: Graph, arrays: Sequence[Array], dimension: int, shape: Sequence[int]
) -> Array:
    arrays, axes = [one for one in arrays if one.shape[dimension]], choose_axes(graph, shape)
    if not axes[dimension] and all(one.axes == axes for one in arrays):
        return from_cells(
            graph, shape, arrays[0].dtype, np.concatenate([one.cells for one in arrays], dimension)
        )
    starts = np.cumsum([0, *(one.shape[dimension] for one in arrays)]).tolist()

    def entry(indices: list[Node]) -> Node:
        index, found = indices[dimension], None
        for one, start, stop in zip(arrays, starts, starts[1:], strict=False):
            if index.low < stop and index.high >= start:
                own = [*indices[:dimension], shift(graph, index, -start), *indices[dimension + 1 :]]
                is_before = apply(graph, "lt", index, graph.integer(start))
                here = get(graph, one, own)
                found = here if found is None else select(graph, is_before, found, here)
        assert found is not None
        return found

    return build(graph, shape, arrays[0].dtype, entry)


@rule("broadcast_in_dim")
def _broadcast(step: Step, array: Array, *, shape: Any, broadcast_dimensions: Any) -> Array:
    array = transpose(step.graph, array, np.argsort(broadcast_dimensions).tolist())
    return broadcast_to(step.graph, array, shape, sorted(broadcast_dimensions))


@rule("transpose")
def _transpose(step: Step, array: Array, *, permutation: Any) -> Array:
    return transpose(step.graph, array, permutation)


@rule("reshape")
def _reshape(step: Step, array: Array, *, new_sizes: Any, dimensions: Any) -> Array:
    array = array if dimensions is None else transpose(step.graph, array, dimensions)
    return reshape(step.graph, array, new_sizes)


@rule("squeeze")
def _squeeze(step: Step, array: Array, *, dimensions: Any) -> Array:
    return reshape(step.graph, array, step.shape)


@rule("slice")
def _slice(
    step: Step, array: Array, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Array:
    return take_slice(step.graph, array, start_indices, step.shape, strides)


@rule("split")
def _split(step: Step, array: Array, *, sizes: Any, axis: int) -> list[Array]:
    parts, starts = [], [0] * len(array.shape)
    for size in map(int, sizes):
        shape = [*array.shape[:axis], size, *array.shape[axis + 1 :]]
        parts.append(take_slice(step.graph, array, starts, shape))
        starts[axis] += size
    return parts


@rule("unstack")
def _unstack(step: Step, array: Array, *, axis: int) -> list[Array]:
    def take(row: Node) -> Array:
        return build(
            step.graph,
            step.shape,
            step.dtype,
            lambda i: get(step.graph, array, [*i[:axis], row, *i[axis:]]),
        )

    return [take(step.graph.integer(row)) for row in range(array.shape[axis])]


@rule("concatenate")
def _concatenate(step: Step, *arrays: Array, dimension: int) -> Array:
    return concatenate(step.graph, arrays, dimension, step.shape)


@rule("stack")
def _stack(step: Step, *arrays: Array, axis: int) -> Array:
    shape = [*step.shape[:axis], 1, *step.shape[axis + 1 :]]
    return concatenate(
        step.graph, [reshape(step.graph, one, shape) for one in arrays], axis, step.shape
    )


@rule("pad")
def _pad(step: Step, array: Array, value: Array, *, padding_config: Any) -> Array:
    graph = step.graph

    def entry(indices: list[Node]) -> Node:
        own, is_inside = [], graph.const(True, "bool")
        for index, size, (low, high, between) in zip(
            indices, array.shape, padding_config, strict=True
        ):
            last = low + (size - 1) * (between + 1)
            tests = [is_between(graph, index, low, last if high > 0 else max(last, index.high))]
            index, stride = shift(graph, index, -low), graph.integer(between + 1)
            if between:
                index = apply(graph, "max", index, graph.integer(0))
                tests.append(
                    apply(graph, "eq", apply(graph, "rem", index, stride), graph.integer(0))
                )
            own.append(apply(graph, "div", index, stride))
            for test in tests:
                is_inside = apply(graph, "and", is_inside, test)
        if is_inside.op == "const" and not is_inside.data:
            return value.scalar
        return select(graph, is_inside, get(graph, array, own), value.scalar)

    if not math.prod(array.shape):
        return from_cells(graph, step.shape, step.dtype, value.cells)
    return build(graph, step.shape, step.dtype, entry)


@rule("rev")
def _reverse(step: Step, array: Array, *, dimensions: Any) -> Array:
    graph = step.graph

    def entry(indices: list[Node]) -> Node:
        for i in dimensions:
            indices[i] = apply(graph, "sub", graph.integer(array.shape[i] - 1), indices[i])
        return get(graph, array, indices)

    return build(graph, step.shape, step.dtype, entry)


@rule("tile")
def _tile(step: Step, array: Array, *, reps: Any) -> Array:
    graph = step.graph

    def entry(indices: list[Node]) -> Node:
        parts = zip(indices, array.shape, reps, strict=True)
        own = [
            apply(graph, "rem", i, graph.integer(size)) if count > 1 else i
            for i, size, count in parts
        ]
        return get(graph, array, own)

    return build(graph, step.shape, step.dtype, entry)


@rule("iota")
def _iota(step: Step, *, dtype: Any, shape: Any, dimension: int) -> Array:
    return build(
        step.graph, shape, step.dtype, lambda i: cast(step.graph, i[dimension], step.dtype)
    )


@rule("empty", "empty2")
def _empty(step: Step, **_: Any) -> Array:
    return from_cells(step.graph, step.shape, step.dtype, step.graph.const(0, step.dtype))
