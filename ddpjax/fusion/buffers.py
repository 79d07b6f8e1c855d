"""Decide which values are stored in a buffer.

XLA fuses the code that makes a value into the code that reads it. That saves memory traffic, but it
is slower where it repeats the work, or where it leaves a loop that cannot be vectorised.
"""

import math
from collections.abc import Iterator

from .graph import Block, Node, Value, all_nodes, sources
from .layout import Layout

# Empirical, on the problems of `benchmarks.speed`: below these, a buffer gained nothing.
_LEAST_READS = 3
_LEAST_ENTRIES_OF_ROW = 7
_LEAST_ENTRIES_OF_MATRIX = 25


def choose_buffers(layout: Layout, graph: Block, time_first: set[Value]) -> set[Value]:
    nodes = [node for node in all_nodes(graph.nodes) if node.has_rule]
    sums = {node.outputs[0] for node in nodes if node.name in ("add", "sub")}
    chosen: set[Value] = set()
    for node in nodes:
        chosen.update(_reread_series(layout, node))
        chosen.update(_strided_rows(layout, node, time_first))
        chosen.update(_stage_matrices(layout, node, sums))
    return chosen


def _reread_series(layout: Layout, node: Node) -> Iterator[Value]:
    """The derivatives of a function, for one, read its values once for each variable."""
    if node.blocks or node.name in ("pad", "concatenate"):
        return
    reads = node.outputs[0].size
    if node.name == "dot_general":
        (summed, _), _ = node.equation.params["dimension_numbers"]
        reads *= math.prod(node.inputs[0].shape[axis] for axis in summed)
    for series in sources(node.inputs):
        if layout.time_axis(series.shape) is not None and reads >= _LEAST_READS * series.size:
            yield series


def _strided_rows(layout: Layout, node: Node, time_first: set[Value]) -> Iterator[Value]:
    """With time last, the entries of one step lie far apart."""
    pairs = []
    if node.name == "scan":
        pairs = list(zip(node.inputs, node.blocks[0].parameters, strict=True))
    elif node.name == "dynamic_slice":
        pairs = [(node.inputs[0], node.outputs[0])]
    for series, row in pairs:
        is_strided = layout.puts_time_last(series.shape) and time_first.isdisjoint(
            sources([series])
        )
        if is_strided and layout.time_axis(row.shape) is None and row.size >= _LEAST_ENTRIES_OF_ROW:
            yield row


def _stage_matrices(layout: Layout, node: Node, sums: set[Value]) -> Iterator[Value]:
    """Fused, these would be computed one entry at a time: a product, and a rearranged sum."""
    matrices = node.outputs[:1] if node.name.startswith(("dot_general", "reduce")) else []
    for value in node.inputs:
        if node.name == "concatenate" or (value.recipe and value.recipe.name == "transpose"):
            matrices += [found for found in sources([value]) if found in sums and found.is_square]
    for matrix in matrices:
        if matrix.size >= _LEAST_ENTRIES_OF_MATRIX and not layout.puts_time_last(matrix.shape):
            yield matrix
