"""Rewrite a traced function for the CPU, with time as the last axis of its arrays.

The code is written with time first, and a stage has only a few variables. So the innermost loop of
each operation would be too short for vector instructions. The rewritten operations also call no
library, which lets XLA compile long stretches of them as one kernel.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .buffers import choose_buffers
from .flattening import flatten
from .interpreter import Interpreter
from .layout import Layout
from .time_first import find_time_first

Result = TypeVar("Result")


def run_fused(function: Callable[..., Result], layout: Layout, *arguments: Any) -> Result:
    """`function(*arguments)`, under `jit`. It runs as written if it cannot be rewritten."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = jax.tree.leaves(arguments)
    # Rewriting drops and reorders operations, which a print or another effect would show.
    rewritten = None if traced.effects else _try_rewriting(traced, layout, inputs)
    results = jaxpr_as_fun(rewritten or traced)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _try_rewriting(traced: Any, layout: Layout, inputs: list[Array]) -> Any:
    try:
        rewritten = jax.make_jaxpr(rewrite_for_cpu(traced, layout))(inputs)
        if _result_types(rewritten) != _result_types(traced):
            raise TypeError("the shapes or dtypes of the results changed")
    except Exception as error:  # Whatever it is, the function as written still gives the answer.
        warnings.warn(
            f"fused=True could not rewrite this solve, so it runs unfused: {error!r}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return rewritten


def _result_types(traced: Any) -> list[tuple[Any, Any]]:
    return [(result.shape, result.dtype) for result in traced.out_avals]


def rewrite_for_cpu(traced: Any, layout: Layout) -> Callable[[list[Array]], list[Array]]:
    """A function of the inputs of `traced`, a closed jaxpr with no effects."""
    graph, closed_over = flatten(traced, layout)
    time_first = find_time_first(layout, graph)
    interpreter = Interpreter(layout, time_first, choose_buffers(layout, graph, time_first))

    def evaluate(inputs: list[Array]) -> list[Array]:
        arguments = [interpreter.lay_out(array) for array in (*inputs, *closed_over)]
        as_written = [tuple(range(len(value.shape))) for value in graph.results]
        return interpreter.run(graph, arguments, as_written)

    return evaluate
