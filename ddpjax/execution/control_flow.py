"""Loops and branches that are Python's outside `jit`, and `lax`'s under it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import accelerator, interrupts
from .mode import in_python

Carry = TypeVar("Carry")
Extra = TypeVar("Extra")


def _wait_for(condition: Array) -> bool:
    """Unlike a conversion to `bool`, `block_until_ready` can be ended by Ctrl-C."""
    interrupts.check()
    return bool(np.asarray(jax.block_until_ready(condition)))


def while_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if not in_python():
        return lax.while_loop(goes_on, body, carry)
    while _wait_for(goes_on(carry)):
        carry = body(carry)
    return carry


def do_while(
    body: Callable[[Carry], tuple[Carry, Extra, Array]], carry: Carry
) -> tuple[Carry, Extra]:
    """`body` returns the carry, an extra result, and whether to go on. The last extra is kept."""
    if not in_python():
        first = carry, zeros_like_result(body, carry)[1], jnp.bool_(True)
        return lax.while_loop(lambda last: last[2], lambda last: body(last[0]), first)[:2]
    while True:
        carry, extra, goes_on = body(carry)
        if not _wait_for(goes_on):
            return carry, extra


def sweep_back(
    step: Callable[[Array, Carry], tuple[Carry, Array]], count: int, carry: Carry
) -> tuple[Carry, Array]:
    """`carry, is_sound = step(t, carry)` from t = count − 1 to 0, and whether all were sound.

    It is for use within a compiled function. A CPU stops at the first step that is not sound. A GPU
    goes on, since each such test would make it wait for the host.
    """

    @jax.jit
    def body(t: Array, was_sound: Array, carry: Carry) -> tuple[Array, Array, Carry]:
        carry, is_sound = step(t, carry)
        return t - 1, was_sound & is_sound, carry

    first = jnp.int32(count - 1), jnp.bool_(True), carry
    _, is_sound, last = accelerator.choose(
        lambda: lax.while_loop(lambda now: (now[0] >= 0) & now[1], lambda now: body(*now), first),
        lambda: lax.fori_loop(0, count, lambda _, now: body(*now), first),
    )
    return last, is_sound


def cond(condition: Array, chosen: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    if not in_python():
        return lax.cond(condition, chosen, otherwise)
    return chosen() if _wait_for(condition) else otherwise()


def when(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`update(carry)` if `condition`. Unlike `cond`, a batch skips it if no member needs it."""
    if in_python():
        return update(carry) if _wait_for(condition) else carry
    return lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), update(pair[1])), (condition, carry)
    )[1]


def lazy_and(first: Array, second: Callable[[], Array]) -> Array:
    """`first and second()`, within a compiled function."""
    return lax.cond(first, second, lambda: jnp.bool_(False))


def select(condition: Array, chosen: Carry, otherwise: Carry) -> Carry:
    """`jnp.where` over a pytree."""
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)


def zeros_like_result(function: Callable[..., Carry], *arguments: Any) -> Carry:
    """Zeros in the shape of `function(*arguments)`, to start a loop that calls it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
