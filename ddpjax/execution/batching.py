"""Under `vmap`, a CPU takes the members of a batch in turn, and an accelerator takes them together.

In turn, no member waits for the slowest, and each one's arrays stay in the processor's cache.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .control_flow import zeros_like_result


def count_cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any]) -> Callable[..., Any]:
    """One function from two that give the same results, and close over no traced array."""

    @custom_vmap
    def call(*arguments: Any) -> Any:
        if on_cpu is elsewhere:
            return elsewhere(*arguments)
        return lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)

    @call.def_vmap
    def call_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def in_turn(*arguments: Any) -> Any:
            def member(index: Array) -> Any:
                def pick(leaf: Array, has_batch: bool) -> Array:
                    return leaf[index] if has_batch else leaf

                return on_cpu(*jax.tree.map(pick, arguments, tuple(batched)))

            return lax.map(member, jnp.arange(size))

        axes = jax.tree.map(lambda has_batch: 0 if has_batch else None, tuple(batched))
        together = jax.vmap(elsewhere, axes)
        if size:
            result = by_platform(in_turn, together)(*arguments)
        else:
            result = zeros_like_result(together, *arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call
