"""`jax.jit` for the solver's functions. Outside `jit` it compiles faster, and hears Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from . import caches, interrupts, mode, trace_cache

Function = TypeVar("Function", bound=Callable[..., Any])
Level = int | None  # of XLA's optimisation on a CPU; None leaves all its settings as they are

_KEPT_EXECUTABLES = 64  # of each function; an old one that is needed again is compiled again
# Empirical: with fewer numbers than this in its arguments, a function takes about as long to call
# as to run, so XLA's optimisations would only cost time: two thirds of a first solve.
_WORTH_OPTIMISING = 40_000
_USUAL_ITERATIONS = 30
_POLL_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits


def compiled(function: Function) -> Function:
    """For a function that each iteration calls. Its arguments are pytrees, with settings static."""
    return _wrap(function, _WORTH_OPTIMISING)


def compiled_lightly(function: Function) -> Function:
    """For a function that a solve calls once, which repays optimisation only on large arrays."""
    return _wrap(function, _USUAL_ITERATIONS * _WORTH_OPTIMISING)


def compiled_fully(function: Function) -> Function:
    """For a function that holds whole solves, and is called very often."""
    return _wrap(function, 0)


def choose_level(fused: bool) -> Level:
    """For a whole solve. Level 1 slows fused kernels by a fifth, and their users want speed."""
    return None if fused else 1


def jit_at(level: Level, function: Function) -> Function:
    """`jax.jit` at this level, which only an outermost call can have."""
    nested = jax.jit(function)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_find_options(level)))

    def call(*arguments: Any) -> Any:
        return (outermost() if mode.is_outermost() else nested)(*arguments)

    return cast(Function, call)


def _wrap(function: Function, worth_optimising: int) -> Function:
    @jax.jit
    @functools.wraps(function)
    def jitted(*arguments: Any) -> Any:
        with mode.lax_flow():
            return function(*arguments)

    @caches.lru_cache(_KEPT_EXECUTABLES)
    def slot_for(structure: Any, signature: Any) -> list[Any]:
        """Holds the executable, once there is one."""
        return []

    def find_executable(arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        signature = jax.enable_x64.value, jax.default_device.value, *map(_signature, leaves)
        if not (slot := slot_for(structure, signature)):
            lowered = trace_cache.load_or_trace(jitted, arguments, signature).lower(*arguments)
            level = int(sum(map(np.size, leaves)) >= worth_optimising)
            slot.append(compile_lowered(lowered, level))
        return slot[0]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (in_use := mode.executables_in_use.get()) is None:
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, *(getattr(leaf, "shape", None) for leaf in leaves)
        if (executable := in_use.get(key)) is None:
            executable = in_use[key] = find_executable(arguments)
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
def _find_options(level: Level) -> dict[str, Any]:
    """Those that this XLA knows. At level 1 they compile in 0.6 of the time."""
    if level is None or jax.default_backend() != "cpu":
        return {}
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    for count in range(len(wanted), 0, -1):
        options: dict[str, Any] = dict(list(wanted.items())[:count])
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile(options)
            return options
    return {}


def compile_lowered(lowered: Any, level: Level) -> Any:
    """XLA cannot be interrupted, so it works in another thread, which Ctrl-C leaves behind."""
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()
    x64 = jax.enable_x64.value
    options = _find_options(level)

    def work() -> None:
        try:
            with jax.enable_x64(x64):
                future.set_result(lowered.compile(options))
        except BaseException as error:
            future.set_exception(error)

    interrupts.check()
    threading.Thread(target=work, daemon=True).start()
    while not concurrent.futures.wait([future], _POLL_SECONDS).done:
        interrupts.check()
    return future.result()
