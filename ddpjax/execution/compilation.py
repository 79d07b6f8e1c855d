"""`jax.jit` for the solver's functions. Outside `jit` it compiles faster, and hears Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from . import accelerator, caches, interrupts, mode, trace_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_KEPT_EXECUTABLES = 64  # of each function; an old one that is needed again is compiled again
# Empirical: with fewer numbers than this in its arguments, a function takes about as long to call
# as to run, so XLA's optimisations would only cost time: two thirds of a first solve.
_WORTH_OPTIMISING = 40_000
_USUAL_ITERATIONS = 30
_setting_lock = threading.Lock()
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
        settings = jax.enable_x64.value, jax.default_device.value, accelerator.get_threads()
        signature = *settings, *map(_signature, leaves)
        if not (slot := slot_for(structure, signature)):
            lowered = trace_cache.load_or_trace(jitted, arguments, signature).lower(*arguments)
            slot.append(compile_lowered(lowered, sum(map(np.size, leaves)) >= worth_optimising))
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


@contextlib.contextmanager
def _without_optimisation() -> Iterator[None]:
    """JAX has this setting only for the whole process, so it is held as briefly as can be."""
    with _setting_lock:
        before = jax.config.values["jax_disable_most_optimizations"]
        jax.config.update("jax_disable_most_optimizations", True)
        try:
            yield
        finally:
            jax.config.update("jax_disable_most_optimizations", before)


def compile_lowered(lowered: Any, optimised: bool = True) -> Any:
    """XLA cannot be interrupted, so it works in another thread, which Ctrl-C leaves behind."""
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()
    x64, is_quick = jax.enable_x64.value, not optimised and not accelerator.is_in_use()

    def work() -> None:
        try:
            with (
                jax.enable_x64(x64),
                _without_optimisation() if is_quick else contextlib.nullcontext(),
            ):
                executable = lowered.compile()
            future.set_result(executable)
        except BaseException as error:
            future.set_exception(error)

    interrupts.check()
    threading.Thread(target=work, daemon=True).start()
    while not concurrent.futures.wait([future], _POLL_SECONDS).done:
        interrupts.check()
    return future.result()
