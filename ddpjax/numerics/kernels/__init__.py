"""Restate a traced program for the CPU, with time as the last axis of its arrays.

The code is written with time first, and a stage has only a few variables. So the innermost loop of
each operation would be too short for vector instructions. The restated program also calls no
library, which lets XLA compile long stretches of it as one kernel.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from . import rules
from .flattening import flattened
from .interpreter import Interpreter
from .layout import Layout
from .reuse import read_repeatedly
from .stepwise import filled_by_step


def restated(jaxpr: Any, horizon: int) -> Callable[[list[Array]], list[Array]] | None:
    """A function of a closed jaxpr's inputs, or None if it holds an operation without a rule."""
    layout = Layout(horizon)
    try:
        program, closed_over = flattened(jaxpr, lambda equation: rules.covers(layout, equation))
    except NotImplementedError:
        return None
    interpreter = Interpreter(
        layout, filled_by_step(layout, program), read_repeatedly(layout, program)
    )

    def evaluate(inputs: list[Array]) -> list[Array]:
        arguments = [interpreter.laid(array) for array in (*inputs, *closed_over)]
        as_written = [tuple(range(len(value.shape))) for value in program.results]
        return interpreter.run(program, arguments, as_written)

    return evaluate
