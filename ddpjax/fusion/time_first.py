"""Find the arrays that a loop fills with one step's matrix at a time. They keep time first."""

import collections
from collections.abc import Iterator

from .graph import Block, Node, Value, all_nodes
from .layout import Layout


def find_time_first(layout: Layout, graph: Block) -> set[Value]:
    """Those arrays, under every name that they have on their way through loops and branches."""
    aliases, waiting = collections.defaultdict(list), []
    for node in all_nodes(graph.nodes):
        if not node.has_rule:
            continue
        waiting += [array for array in _filled(layout, node) if len(array.shape) > 2]
        for first, second in _same_arrays(node):
            if not first.is_constant:
                aliases[first].append(second)
                aliases[second].append(first)
    found = set()
    while waiting:
        if (array := waiting.pop()) not in found:
            found.add(array)
            waiting += aliases[array]
    return found


def _filled(layout: Layout, node: Node) -> list[Value]:
    if node.name == "scan":
        pairs = zip(node.outputs, node.blocks[0].results, strict=True)
        return [output for output, row in pairs if output.shape != row.shape]
    if node.name == "dynamic_update_slice" and layout.time_axis(node.inputs[1].shape) is None:
        return node.outputs
    return []


def _same_arrays(node: Node) -> Iterator[tuple[Value, Value]]:
    groups = []
    if node.name == "dynamic_update_slice":
        groups = [node.inputs[:1]]
    elif node.name == "select_n":
        groups = [[case] for case in node.inputs[1:]]
    elif node.name == "cond":
        groups = [branch.results for branch in node.blocks]
    elif node.name == "while":
        groups = [node.inputs, node.blocks[1].parameters, node.blocks[1].results]
    for group in groups:
        yield from zip(group, node.outputs, strict=True)
