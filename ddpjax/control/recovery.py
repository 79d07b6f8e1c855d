"""State bounds that a controller can keep, when its measured state is outside the true ones.

A bound that the controls can still meet stays as it is. One that is out of their reach is moved,
for the first steps only, to where half of their remaining range would bring the state. Reach is
judged on the dynamics linearised along the last plan.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..execution import control_flow
from ..flat.assembly import Stated
from ..flat.program import Program
from ..methods.optimality import default_tolerance
from ..numerics.shapes import Controls, Flag

_MOST_STEPS = 30  # that may be relaxed; the work grows as their square
_SHARE_OF_RANGE = 0.5  # the rest leaves an interior, and allows for the linearisation's error

StateBounds = Float[Array, "2 steps n"]


def relax_state_bounds(
    program: Program, stated: Stated, controls: Controls
) -> tuple[StateBounds, Flag]:
    """The bounds, and whether any has moved."""
    count, x0 = min(program.horizon, _MOST_STEPS), stated.initial_state
    bounds, steps = stated.states[:, :count], program.steps[:count]
    controls = jnp.clip(controls, *stated.controls)[:count]
    outward = jnp.array([-1, 1], x0.dtype)[:, None, None]
    rounding = default_tolerance(x0.dtype) * jnp.abs(jnp.nan_to_num(bounds, posinf=0, neginf=0))

    def find_excess(states: Array) -> StateBounds:
        return outward * (states[None] - bounds)

    def advance(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        v, t = jnp.concatenate([x, inputs[0]]), inputs[1]
        reached = program.transition(v, t)
        return reached, (reached, jax.jacfwd(program.transition)(v, t))

    def relax(_: tuple[StateBounds, Flag]) -> tuple[StateBounds, Flag]:
        states, slopes = lax.scan(advance, x0, (controls, steps))[1]
        excess = find_excess(states)
        pull = _find_pull(slopes, stated.controls[:, :count] - controls[None])
        # A state that starts inside and could have been kept there makes a true conflict.
        excused = (excess > pull + rounding) & (starts_outside | (pull == 0))
        needed = excess - _SHARE_OF_RANGE * pull
        moves = excused.any(1, keepdims=True) & (needed > 0)
        moved = jnp.where(pull == 0, outward * jnp.inf, bounds + outward * needed)
        return stated.states.at[:, :count].set(jnp.where(moves, moved, bounds)), moves.any()

    starts_outside = find_excess(x0[None])[:, :1] > rounding[:, :1]
    x1 = program.transition(jnp.concatenate([x0, controls[0]]), steps[0])
    suspect = starts_outside.any() | (find_excess(x1[None])[:, 0] > rounding[:, 0]).any()
    return control_flow.when(suspect, relax, (stated.states, jnp.bool_(False)))


def _find_pull(slopes: Float[Array, "steps n n+m"], room: Float[Array, "2 steps m"]) -> StateBounds:
    """How far the controls can raise each state, and lower it, within their `room` to each side."""
    count, n, m = *slopes.shape[:2], room.shape[2]

    def advance(by_control: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, t = inputs
        by_control = jnp.einsum("ij,jsk->isk", slope[:, :n], by_control).at[:, t].set(slope[:, n:])
        ends = jnp.where(by_control[None] == 0, 0, by_control[None] * room[:, None])
        return by_control, jnp.stack([ends.max(0).sum((1, 2)), -ends.min(0).sum((1, 2))])

    first = jnp.zeros((n, count, m), slopes.dtype)
    return lax.scan(advance, first, (slopes, jnp.arange(count)))[1].swapaxes(0, 1)
