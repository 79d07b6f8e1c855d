"""Find the series that a later step reads many times over. They are stored.

XLA would fuse the code that makes one into its reader, and run it again for each read. The
derivatives of a function read its values once for each variable.
"""

import math

from .graph import Block, Step, Value, all_steps, sources
from .layout import Layout

_LEAST_READS = 3  # ours: 2 gains nothing more


def read_repeatedly(layout: Layout, program: Block) -> set[Value]:
    return {
        series
        for step in all_steps(program.steps)
        if not step.blocks
        for series in sources(step.inputs)
        if layout.time_axis(series.shape) is not None
        and _work(step) >= _LEAST_READS * math.prod(series.shape)
    }


def _work(step: Step) -> int:
    """How many entries it reads of its largest operand, once that is broadcast."""
    entries = math.prod(step.outputs[0].shape)
    if step.name != "dot_general":
        return 0 if step.name in ("pad", "concatenate") else entries
    (summed, _), _ = step.equation.params["dimension_numbers"]
    return entries * math.prod(step.inputs[0].shape[axis] for axis in summed)
