"""One algorithm, run in two ways.

An algorithm is a few `staged` functions and the control flow between them. Under `jit` that flow is
`lax`'s, and all is one program. Outside it, the flow is Python's and each function is compiled
apart: only if it is reached, and only once for all problems of the same shapes. Python then also
hears Ctrl-C, and can print as it goes.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import stored
from .shapes import Flag

Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])

_KEPT_EXECUTABLES = 64  # of each function; an old one that is needed again is compiled again
# Ours. With fewer numbers than this in its arguments, a piece takes about as long to call as to
# run, so XLA's optimisations would only cost time: two thirds of a first solve.
_WORTH_OPTIMISING = 40_000
_USUAL_CALLS = 30  # of a piece of the loop, in one solve
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_POLL_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits

# While the flow is Python's: the executables of this run, within which no dtype or device changes.
_this_run: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar(
    "this_run", default=None
)


def is_traced(*trees: Any) -> bool:
    """Whether a transformation such as `jit` or `grad` is under way."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return True
    # Under `jit`, even an operation on constants gives a tracer.
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def in_python() -> bool:
    return _this_run.get() is not None


def run(function: Callable[..., Carry], *arguments: Any, python: bool) -> Carry:
    """`function(*arguments)`, with Python's control flow or with `lax`'s."""
    token = _this_run.set({} if python else None)
    try:
        return function(*arguments)
    finally:
        _this_run.reset(token)


def staged(function: Function) -> Function:
    """Compile `function` as one piece. Its arguments are pytrees, with any settings static."""
    return _staged(function, _WORTH_OPTIMISING)


def staged_once(function: Function) -> Function:
    """The same, for a piece that runs only once in a solve."""
    return _staged(function, _USUAL_CALLS * _WORTH_OPTIMISING)


def _staged(function: Function, worth_optimising: int) -> Function:
    @jax.jit
    @functools.wraps(function)
    def jitted(*arguments: Any) -> Any:
        return run(function, *arguments, python=False)

    executables: collections.OrderedDict[Any, Any] = collections.OrderedDict()

    def executable_for(arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        context = jax.enable_x64.value, jax.default_device.value
        key = structure, context, *map(_signature, leaves)
        quick = sum(map(np.size, leaves)) < worth_optimising
        executables[key] = executables.pop(key, None) or _compiled(
            stored.piece(jitted, arguments, key[1:]).lower(*arguments), quick
        )
        if len(executables) > _KEPT_EXECUTABLES:
            executables.popitem(last=False)
        return executables[key]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (known := _this_run.get()) is None:
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, *(getattr(leaf, "shape", None) for leaf in leaves)
        if (executable := known.get(key)) is None:
            executable = known[key] = executable_for(arguments)
        return executable(*arguments)

    return cast(Function, call)


def _signature(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        weak = getattr(leaf, "weak_type", False)  # a random key has none
        return leaf.shape, leaf.dtype, weak, leaf.committed and leaf.sharding
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, False
    return type(leaf)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those that this XLA knows."""
    for count in range(len(_QUICK), 0, -1):
        options = dict(list(_QUICK.items())[:count])
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile(options)
            return options
    return {}


def _compiled(lowered: Any, quick: bool) -> Any:
    """XLA cannot be interrupted, so it works in another thread, which Ctrl-C leaves behind."""
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()
    x64 = jax.enable_x64.value
    options = _quick_options() if quick and jax.default_backend() == "cpu" else None

    def compile_() -> None:
        try:
            with jax.enable_x64(x64):
                future.set_result(lowered.compile(options))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=compile_, daemon=True).start()
    while not concurrent.futures.wait([future], _POLL_SECONDS).done:
        pass
    return future.result()


def holds(condition: Flag) -> bool:
    """The value of a condition, waited for in a way that Ctrl-C can end."""
    return bool(np.asarray(jax.block_until_ready(condition)))


def while_loop(
    goes_on: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if not in_python():
        return lax.while_loop(goes_on, body, carry)
    while holds(goes_on(carry)):
        carry = body(carry)
    return carry


def cond(condition: Flag, chosen: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    if not in_python():
        return lax.cond(condition, chosen, otherwise)
    return chosen() if holds(condition) else otherwise()


def when(condition: Flag, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`update(carry)` if `condition`. Unlike `cond`, a batch skips it if no member needs it."""
    if in_python():
        return update(carry) if holds(condition) else carry
    return lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), update(pair[1])), (condition, carry)
    )[1]


def holds_too(cheap: Flag, dear: Callable[[], Flag]) -> Flag:
    """`cheap & dear()` within a staged function, which tests `dear` only if it matters."""
    return lax.cond(cheap, dear, lambda: jnp.bool_(False))


def select(condition: Flag, chosen: Carry, otherwise: Carry) -> Carry:
    """`jnp.where` over a pytree."""
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)


def blank(function: Callable[..., Carry], *arguments: Any) -> Carry:
    """Zeros in the shape of `function(*arguments)`, to start a loop that calls it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
