"""Find the arrays that a loop fills with one step's matrix at a time. They keep time first."""

import collections
from collections.abc import Iterator

from .graph import Block, Step, Value, all_steps
from .layout import Layout


def filled_by_step(layout: Layout, program: Block) -> set[Value]:
    """Those arrays, under every name that they have on their way through loops and branches."""
    aliases, waiting = collections.defaultdict(list), []
    for step in all_steps(program.steps):
        waiting += [array for array in _filled(layout, step) if len(array.shape) > 2]
        for first, second in _same_arrays(step):
            if not first.is_constant:
                aliases[first].append(second)
                aliases[second].append(first)
    found = set()
    while waiting:
        if (array := waiting.pop()) not in found:
            found.add(array)
            waiting += aliases[array]
    return found


def _filled(layout: Layout, step: Step) -> list[Value]:
    if step.name == "scan":
        pairs = zip(step.outputs, step.blocks[0].results, strict=True)
        return [output for output, row in pairs if output.shape != row.shape]
    if step.name == "dynamic_update_slice" and layout.time_axis(step.inputs[1].shape) is None:
        return step.outputs
    return []


def _same_arrays(step: Step) -> Iterator[tuple[Value, Value]]:
    groups = []
    if step.name == "dynamic_update_slice":
        groups = [step.inputs[:1]]
    elif step.name == "select_n":
        groups = [[case] for case in step.inputs[1:]]
    elif step.name == "cond":
        groups = [branch.results for branch in step.blocks]
    elif step.name == "while":
        groups = [step.inputs, step.blocks[1].parameters, step.blocks[1].results]
    for group in groups:
        yield from zip(group, step.outputs, strict=True)
