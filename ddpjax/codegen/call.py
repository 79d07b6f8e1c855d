"""A JAX function that runs as native code on a CPU, and as itself wherever else it is lowered.

The choice is made when the program is lowered, since only then is its platform known. Under `vmap`,
a CPU takes the members of a batch one by one, and an accelerator takes them together.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..execution import accelerator, experimental, mode
from ..execution.cores import count_cores
from . import compiler
from .arrays import DTYPES, from_cells
from .graph import Unsupported
from .program import generate
from .translation import Step, rule, translate

_log = logging.getLogger("ddpjax")


class NativeCodeError(RuntimeError):
    """Native code was asked for, and cannot be made."""


@dataclasses.dataclass(eq=False)
class _Function:
    """It wraps its jaxpr, which JAX would otherwise lower for itself."""

    closed: Any
    long_sizes: tuple[int, ...]
    wanted: bool | None
    x64: bool  # as it was when the function was traced
    threads: int | None  # likewise, if it was traced for an accelerator's paths

    @property
    def jaxpr(self) -> Any:
        return self.closed.jaxpr

    def __call__(self, *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, self.closed.consts, *arguments)

    @functools.cached_property
    def library(self) -> tuple[str, list[np.ndarray], dict[int, int]] | None:
        """Its name, and its program's `tables` and `handed_on`."""
        if self.wanted is False:
            return None
        try:
            found = compiler.find_compiler()
            with mode.lax_flow():
                program = generate(self.closed, self.long_sizes, found.lanes)
            return compiler.build(program, found), program.tables, program.handed_on
        except Unsupported as reason:
            _give_up(self.wanted, str(reason))
            return None


def is_possible() -> bool:
    """Whether programs run on a CPU, for which there is a compiler."""
    try:
        return not accelerator.is_in_use() and bool(compiler.find_compiler())
    except Unsupported as reason:
        _give_up(None, str(reason))
        return False


def _give_up(wanted: bool | None, reason: str) -> None:
    if wanted:
        raise NativeCodeError(f"fused=True asks for native code, but {reason}.") from None
    if wanted is None:
        _log.info("This solve runs in XLA, since %s.", reason)


def call_natively(
    function: Callable[..., Any],
    *arguments: Any,
    long_sizes: Sequence[int] = (),
    wanted: bool | None = None,
) -> tuple[Any, Array]:
    """`function(*arguments)`, and whether it ran as native code. It has no derivatives.

    `function` must close over no traced array. `long_sizes` are as for `generate`. If `wanted` is
    True, it is an error where native code cannot be made; if False, none is.
    """
    shapes: Any
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if closed.effects:
        _give_up(wanted, "it calls back to Python, as verbose=True does")
        return function(*arguments), jnp.bool_(False)
    settings = wanted, jax.enable_x64.value, accelerator.get_threads()
    inner = _Function(closed, tuple(long_sizes), *settings)
    *results, is_native = _call.bind(*jax.tree.leaves(arguments), function=inner, batched=None)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), is_native


def _find_batch(arguments: Sequence[Any], batched: tuple[bool, ...] | None) -> tuple[int, ...]:
    return () if batched is None else arguments[batched.index(True)].shape[:1]


def _find_shapes(*arguments: Any, function: _Function, batched: Any) -> list[Any]:
    batch, avals = _find_batch(arguments, batched), function.closed.out_avals
    return [
        *(aval.update(shape=(*batch, *aval.shape)) for aval in avals),
        jax.core.ShapedArray((), bool),
    ]


def _batch(
    arguments: Sequence[Array], axes: Sequence[Any], *, function: _Function, batched: Any
) -> Any:
    """A batch of batches becomes one."""
    (size,) = {
        one.shape[axis] for one, axis in zip(arguments, axes, strict=True) if axis is not None
    }
    inner = batched or (False,) * len(arguments)
    moved = [
        one if axis is None else jnp.moveaxis(one, axis, 0)
        for one, axis in zip(arguments, axes, strict=True)
    ]
    counts = [
        one.shape[axis is not None]
        for one, axis, has in zip(moved, axes, inner, strict=True)
        if has
    ]
    batch, flat = (size, *counts[:1]), []
    for one, axis, has, aval in zip(moved, axes, inner, function.closed.in_avals, strict=True):
        if axis is not None or has:
            own = (1 if axis is None else size, *[count if has else 1 for count in counts[:1]])
            one = jnp.broadcast_to(one.reshape(*own, *aval.shape), (*batch, *aval.shape))
            one = one.reshape(math.prod(batch), *aval.shape)
        flat.append(one)
    batched = tuple(axis is not None or has for axis, has in zip(axes, inner, strict=True))
    *results, is_native = _call.bind(*flat, function=function, batched=batched)
    return [*(one.reshape(*batch, *one.shape[1:]) for one in results), is_native], [
        *[0] * len(results),
        None,
    ]


def _run_together(*arguments: Array, function: _Function, batched: Any) -> list[Any]:
    run = (
        function
        if batched is None
        else jax.vmap(function, tuple(0 if has else None for has in batched))
    )
    return [*run(*arguments), np.False_]


def _run_in_turn(*arguments: Array, function: _Function, batched: Any) -> list[Any]:
    def run(member: Array) -> list[Array]:
        return function(
            *(one[member] if has else one for one, has in zip(arguments, batched, strict=True))
        )

    if _find_batch(arguments, batched) in ((), (0,)):
        return _run_together(*arguments, function=function, batched=batched)
    return [*lax.map(run, jnp.arange(_find_batch(arguments, batched)[0])), np.False_]


def _run_natively(*arguments: Array, function: _Function, batched: Any) -> list[Any]:
    assert function.library is not None
    name, tables, handed_on = function.library
    closed, batch = function.closed, _find_batch(arguments, batched)
    # What C has no type for is never read.
    inputs = [one if one.dtype in DTYPES else np.False_ for one in arguments]
    outputs = [
        jax.ShapeDtypeStruct((), bool) if number in handed_on else aval
        for number, aval in enumerate(closed.out_avals)
    ]
    strides = [
        aval.size * one.dtype.itemsize * has
        for aval, one, has in zip(
            closed.in_avals, inputs, batched or [False] * len(inputs), strict=True
        )
    ]
    strides += [0] * len(tables) + [aval.size * aval.dtype.itemsize for aval in outputs]
    layout = np.array([math.prod(batch), count_cores(), *strides], np.int64).view(np.int32)
    shapes = [jax.ShapeDtypeStruct((*batch, *aval.shape), aval.dtype) for aval in outputs]
    results = list(jax.ffi.ffi_call(name, shapes)(layout, *inputs, *tables))
    for number, source in handed_on.items():
        shape = (*batch, *closed.out_avals[number].shape)
        results[number] = jnp.broadcast_to(arguments[source], shape)
    return [*results, np.True_]


def _lower_for_cpu(context: Any, *arguments: Any, function: _Function, batched: Any) -> Any:
    if function.threads is not None:
        return _lower_for_accelerator(context, *arguments, function=function, batched=batched)
    # An exported program must run in a process that has none of our libraries.
    is_native = not experimental.is_exporting(context) and function.library is not None
    run = _run_natively if is_native else _run_in_turn
    return _lower(run, context, *arguments, function=function, batched=batched)


def _lower_for_accelerator(context: Any, *arguments: Any, function: _Function, batched: Any) -> Any:
    with accelerator.paths(function.threads or accelerator.GPU_THREADS):
        return _lower(_run_together, context, *arguments, function=function, batched=batched)


def _lower(
    run: Callable[..., Any], context: Any, *arguments: Any, function: _Function, batched: Any
) -> Any:
    with jax.enable_x64(function.x64), mode.lax_flow():
        return mlir.lower_fun(run)(context, *arguments, function=function, batched=batched)


@rule("native_call")
def _inline(step: Step, *arrays: Any, function: _Function, batched: Any, **_: Any) -> list[Any]:
    if batched is not None:
        raise Unsupported("it has a solve under vmap within it")
    graph = step.graph
    return [
        *translate(graph, function.closed, arrays),
        from_cells(graph, (), "bool", graph.const(0, "bool")),
    ]


_call = Primitive("native_call")
_call.multiple_results = True
_call.def_abstract_eval(_find_shapes)
_call.def_impl(
    lambda *arguments, **options: jax.jit(functools.partial(_call.bind, **options))(*arguments)
)
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, _lower_for_accelerator)
mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")
