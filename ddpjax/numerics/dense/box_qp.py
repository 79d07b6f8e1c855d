"""A strictly convex quadratic in a box, by a primal active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ..shapes import (
    Control,
    Count,
    Flag,
)
from ..small import inverse_root, matvec, vecmat

# Empirical: the rounding in a multiplier, and far more steps than any problem was seen to take.
_NOISE_ULPS = 8
_STEPS_FOR_AN_ENTRY = 10


class BoxQPSolution(NamedTuple):
    """The result of `box_qp`.

    Attributes:
        x: the minimiser. Entries at a bound equal it exactly.
        active: −1 where the low bound holds x, +1 where the high bound does, and 0 elsewhere.
        multipliers: −(H x + g) on the active set, so with the sign of `active`; 0 elsewhere.
        iterations: how many Newton steps were taken.
        success: false if H is not positive definite, the box is empty or the data is not finite.
    """

    x: Control
    active: Int[Array, " m"]
    multipliers: Control
    iterations: Count
    success: Flag


def box_qp(
    hessian: ArrayLike,
    gradient: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    guess: ArrayLike | None = None,
) -> BoxQPSolution:
    """Minimise ½ xᵀ H x + gᵀ x such that low ≤ x ≤ high. Works under `jit`, `vmap` and `grad`.

    Args:
        hessian: H, (m, m), positive definite.
        gradient: g, (m,).
        low: broadcasts to (m,). Entries may be infinite, or equal to those of `high`.
        high: likewise.
        guess: a warm start, such as an earlier `x`. Its entries at a bound start active.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> found = ddpjax.box_qp(jnp.eye(2), jnp.array([-3.0, 0.5]), -1.0, 1.0)
        >>> found.x.tolist(), found.active.tolist()
        ([1.0, -0.5], [1, 0])
    """
    h, g = jnp.asarray(hessian), jnp.asarray(gradient)
    if g.ndim != 1 or h.shape != 2 * g.shape:
        raise ValueError(
            f"box_qp needs a hessian (m, m) and a gradient (m,), but got {h.shape} and {g.shape}. "
            "For a batch, use jax.vmap."
        )
    dtype = jnp.result_type(float, h, g)
    h = (h + h.T).astype(dtype) / 2
    g, low, high, start = (
        jnp.broadcast_to(jnp.asarray(values, dtype), g.shape)
        for values in (g, low, high, 0 if guess is None else guess)
    )
    active, iterations, done = _search(*lax.stop_gradient((h, g, low, high, start)))
    # Solving once more on the final active set is what carries derivatives.
    x = _on_face(h, g, jnp.where(active < 0, low, high), active != 0)
    x = jnp.where(x < low, low, jnp.where(x > high, high, x))
    multipliers = jnp.where(active != 0, -(matvec(h, x) + g), 0)
    active = jnp.where(low == high, jnp.where(multipliers > 0, 1, -1), active).astype(jnp.int32)
    sound = (low <= high).all() & jnp.isfinite(x.sum() + g.sum() + inverse_root(h).sum())
    return BoxQPSolution(x, active, multipliers, iterations, done & sound)


def _on_face(h: Float[Array, "m m"], g: Control, values: Control, held: Bool[Array, " m"]) -> Array:
    """The minimiser among those whose `held` entries have these `values`."""
    fixed = jnp.where(held, values, 0)
    root = inverse_root(jnp.where(held[:, None] | held[None], jnp.eye(len(g), dtype=g.dtype), h))
    free = -vecmat(matvec(root, jnp.where(held, 0, g + matvec(h, fixed))), root)
    return jnp.where(held, fixed, free)


def _search(
    h: Float[Array, "m m"], g: Control, low: Control, high: Control, start: Control
) -> tuple[Array, ...]:
    entries = jnp.arange(len(g))

    def step(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        x, active, count, _ = carry
        target = _on_face(h, g, x, active != 0)
        inside = jnp.clip(target, low, high)
        reach = jnp.where(inside != target, (inside - x) / (target - x), jnp.inf)
        blocked = reach.min() <= 1
        hit = blocked & (entries == reach.argmin())
        x = jnp.where(hit | ~blocked, inside, jnp.clip(x + reach.min() * (target - x), low, high))
        active = jnp.where(hit, jnp.where(target < low, -1, 1), active)

        # A multiplier that is zero to rounding keeps its bound, so degenerate ones cannot cycle.
        noise = (
            _NOISE_ULPS
            * len(g)
            * jnp.finfo(g.dtype).eps
            * (matvec(jnp.abs(h), jnp.abs(x)) + jnp.abs(g))
        )
        wrong = jnp.where(low < high, active * (matvec(h, x) + g) - noise, 0)
        release = ~blocked & (wrong.max() > 0)
        active = jnp.where(release & (entries == wrong.argmax()), 0, active)
        return x, active, count + 1, ~blocked & ~release

    x = jnp.clip(jnp.where(jnp.isfinite(start), start, 0), low, high)
    active = jnp.where(x == low, -1, jnp.where(x == high, 1, 0)).astype(jnp.int32)
    return lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < _STEPS_FOR_AN_ENTRY * (2 + len(g))),
        step,
        (x, active, jnp.int32(0), jnp.bool_(False)),
    )[1:]
