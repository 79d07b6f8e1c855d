"""Where a program for a GPU or TPU differs from one for a CPU, and how a CPU can run it too."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")

GPU_THREADS = 2**18  # that run at once: an H100 has 132 multiprocessors of 2,048
_CPU_THREADS = 64  # 8 cores with vectors of 8
_UNKNOWN_MEMORY = 2**30  # bytes

# It is part of the keys of JAX's caches. None leaves the choice to the platform.
_threads = jax.make_user_context(None)


def paths(threads: int = _CPU_THREADS) -> contextlib.AbstractContextManager[Any]:
    """Within it, any device takes the code paths of an accelerator with so many threads."""
    return _threads(threads)


def get_threads() -> int | None:
    """As given to `paths`."""
    return _threads.value


def find_device() -> Any:
    """The one that JAX would use now."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_in_use(device: Any = None) -> bool:
    """For a choice that Python makes, before any program is lowered."""
    return get_threads() is not None or (device or find_device()).platform != "cpu"


def choose(on_cpu: Callable[[], Result], on_accelerator: Callable[[], Result]) -> Result:
    """For a choice within a program, which is made when that is lowered."""
    if get_threads() is not None:
        return on_accelerator()
    return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)


def count_members(member: Callable[..., Any], *arguments: Any, device: Any = None) -> int:
    """How many calls like this one the device can hold at once, in half of its memory."""
    memory = ((device or find_device()).memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return max(memory // (2 * _estimate_bytes(jax.make_jaxpr(member)(*arguments).jaxpr)), 1)


def _estimate_bytes(jaxpr: Any) -> int:
    """The most that its intermediate arrays take at one time, were none of them fused away."""
    needed, peak = {id(variable) for variable in jaxpr.outvars}, 1
    alive = sum(map(_count_bytes, jaxpr.outvars))
    made = {id(variable) for equation in jaxpr.eqns for variable in equation.outvars}
    for equation in reversed(jaxpr.eqns):
        for variable in equation.invars:
            if id(variable) in made and id(variable) not in needed:
                needed.add(id(variable))
                alive += _count_bytes(variable)
        values = jax.tree.leaves(list(equation.params.values()))
        inner = [_estimate_bytes(value.jaxpr) for value in values if hasattr(value, "jaxpr")]
        peak = max(peak, alive + max(inner, default=0))
        alive -= sum(_count_bytes(one) for one in equation.outvars if id(one) in needed)
    return peak


def _count_bytes(variable: Any) -> int:
    return variable.aval.size * variable.aval.dtype.itemsize
