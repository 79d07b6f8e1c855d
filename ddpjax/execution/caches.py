"""Caches in memory, which `jax.clear_caches()` empties along with JAX's own."""

import functools
from collections.abc import Callable
from typing import Any

from jax.extend.backend import register_backend_cache


def lru_cache(size: int) -> Callable[[Callable[..., Any]], Any]:
    """As `functools.lru_cache`."""

    def decorate(function: Callable[..., Any]) -> Any:
        cached = functools.lru_cache(size)(function)
        register_backend_cache(cached, f"ddpjax: {function.__qualname__}")
        return cached

    return decorate
