"""A solver's main loop, whose members do not wait for each other on an accelerator.

Under `vmap`, a plain loop takes every member through as many iterations as the slowest needs. Here
the device has a number of slots. At each iteration they are filled with members that still run,
in rotation, so that the slow ones are all left for the end, where they fill the slots together.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from . import accelerator, control_flow, mode

Carry = TypeVar("Carry")

_LEAST_SLOTS = 4


def count_slots(threads: int, width: int) -> int:
    """Enough to give each thread one entry of a step's matrix, of this width."""
    return max(threads // width**2, _LEAST_SLOTS)


def iterate(
    goes_on: Callable[[Carry], Array],
    body: Callable[[Any, Carry], Carry],
    fixed: Any,
    carry: Carry,
    width: int,
) -> Carry:
    """`carry = body(fixed, carry)` while it `goes_on`. Neither may close over a traced array."""

    def loop(fixed: Any, carry: Carry) -> Carry:
        return control_flow.while_loop(goes_on, functools.partial(body, fixed), carry)

    def loop_over_batch(count: int, is_batched: Any, fixed: Any, carry: Carry) -> tuple[Carry, Any]:
        carry = jax.tree.map(
            lambda leaf, has: leaf if has else lax.broadcast(leaf, (count,)), carry, is_batched[1]
        )
        slots = count_slots(threads, width) if (threads := accelerator.get_threads()) else count
        with mode.lax_flow():
            last = _rotate(goes_on, body, fixed, is_batched[0], carry, slots)
        return last, jax.tree.map(lambda _: True, last)

    if mode.in_python():
        return loop(fixed, carry)
    (batchable := custom_vmap(loop)).def_vmap(loop_over_batch)
    return batchable(fixed, carry)


def _rotate(
    goes_on: Callable[[Carry], Array],
    body: Callable[[Any, Carry], Carry],
    fixed: Any,
    is_batched: Any,
    carry: Carry,
    slots: int,
) -> Carry:
    if not (count := len(jax.tree.leaves(carry)[0])):
        return carry
    leaves, structure = jax.tree.flatten(fixed)
    own = {i: leaves[i] for i, has in enumerate(jax.tree.leaves(is_batched)) if has}

    def advance(own: dict[int, Array], carry: Carry) -> Carry:
        joined = [own.get(i, leaf) for i, leaf in enumerate(leaves)]
        return body(jax.tree.unflatten(structure, joined), carry)

    def take_turn(state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, last = state
        members, is_filled = _choose_members(jax.vmap(goes_on)(carry), last, min(slots, count))
        after = jax.vmap(advance)(*jax.tree.map(lambda rows: rows[members], (own, carry)))
        places = jnp.where(is_filled, members, count)
        carry = jax.tree.map(lambda rows, new: rows.at[places].set(new, mode="drop"), carry, after)
        return carry, members[-1]

    first = carry, jnp.int32(-1)
    return lax.while_loop(lambda state: jax.vmap(goes_on)(state[0]).any(), take_turn, first)[0]


def _choose_members(is_running: Array, last: Array, slots: int) -> tuple[Array, Array]:
    """The next ones after the `last` that run, and which slots they fill.

    A spare slot repeats a member, so that it cannot lengthen an inner loop.
    """
    ranks, places = jnp.cumsum(is_running, dtype=jnp.int32), jnp.arange(slots, dtype=jnp.int32)
    queue = jnp.nonzero(is_running, size=len(ranks))[0].astype(jnp.int32)
    return queue[(ranks[last] + places) % ranks[-1]], places < ranks[-1]
