"""Riccati sweeps for the linear-quadratic problem behind every Newton step.

    minimise   Σₜ ½ wₜᵀ (Hₜ + diag dₜ) wₜ + gₜᵀ wₜ,   wₜ = (xₜ, uₜ),  t = 0 .. N
    such that  xₜ₊₁ = Aₜ xₜ + Bₜ uₜ + cₜ,   x₀ = 0

Stage N is a stage like the others, with nothing after it. One `factorise` serves any number of
`solve`s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .one_kernel import as_one_kernel
from .small import (
    add_diagonal,
    at_step,
    inverse_root,
    is_small,
    matmul,
    matvec,
    set_step,
    transposed_matmul,
    vecmat,
)

Result = TypeVar("Result")


class Dynamics(NamedTuple):
    """Jacobians of the transition. A leading axis of 1 means the same at every step."""

    state: Array | None  # A: (N or 1, n, n); None is the identity
    control: Array  # B: (N or 1, n, m)


class Factor(NamedTuple):
    next_curvature: Array  # Vₜ₊₁: (N+1, n, n)
    root: Array  # M, with MᵀM = Q_uu⁻¹: (N+1, m, m)
    coupling: Array  # Y = M Q_ux: (N+1, m, n)

    def gains(self) -> Array:
        """β = −Q_uu⁻¹ Q_ux."""
        return -transposed_matmul(self.root, self.coupling)[:-1]


def factorise(dynamics: Dynamics, hessian: Array | None, diagonal: Array) -> tuple[Factor, Array]:
    """The factor, and whether the problem is strictly convex (else the factor is not finite)."""
    return _sweep(_factorise, dynamics, hessian, diagonal)


def solve(
    dynamics: Dynamics, factor: Factor, gradient: Array, offsets: Array
) -> tuple[Array, Array]:
    """The minimiser w (N+1, n+m) and the multipliers of the dynamics (N+1, n)."""
    return _sweep(_solve, dynamics, factor, gradient, offsets)


def _sweep(function: Callable[..., Result], dynamics: Dynamics, *arguments: Any) -> Result:
    if is_small(*dynamics.control.shape[1:]):
        return as_one_kernel(function, dynamics, *arguments)
    return function(dynamics, *arguments)


def _factorise(dynamics: Dynamics, hessian: Array | None, diagonal: Array) -> tuple[Factor, Array]:
    n, m = dynamics.control.shape[1:]

    def stage(next_curvature: Array, t: Array) -> tuple[Array, Factor]:
        b = at_step(dynamics.control, t)
        q_xx = next_curvature
        q_ux = transposed_matmul(b, next_curvature)
        q_uu = matmul(q_ux, b)
        if dynamics.state is not None:
            a = at_step(dynamics.state, t)
            q_xx = transposed_matmul(a, matmul(next_curvature, a))
            q_ux = matmul(q_ux, a)
        if hessian is not None:
            h = at_step(hessian, t)
            q_xx, q_ux, q_uu = q_xx + h[:n, :n], q_ux + h[n:, :n], q_uu + h[n:, n:]
        d = at_step(diagonal, t)
        root = inverse_root(add_diagonal(_above_rounding(q_uu, n + m), d[n:]))
        coupling = matmul(root, q_ux)
        curvature = _above_rounding(q_xx, n + m) - transposed_matmul(coupling, coupling)
        if n > 1 and (dynamics.state is not None or hessian is not None):
            curvature = 0.5 * (curvature + curvature.T)
        return add_diagonal(curvature, d[:n]), Factor(next_curvature, root, coupling)

    def fill(carry: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
        t, next_curvature, factor = carry
        curvature, blocks = stage(next_curvature, t)
        return (
            t - 1,
            curvature,
            Factor(*(set_step(*pair, t) for pair in zip(factor, blocks, strict=True))),
        )

    def goes_on(carry: tuple[Array, Array, Factor]) -> Array:
        """A failed pivot turns all the curvature to NaN, and the other stages need not be tried."""
        t, curvature, _ = carry
        return (t >= 0) & jnp.isfinite(curvature[0, 0])

    stages, dtype = len(diagonal), diagonal.dtype
    blank = Factor(*(jnp.zeros((stages, *shape), dtype) for shape in ((n, n), (m, m), (m, n))))
    last = jnp.int32(stages - 1), jnp.zeros((n, n), dtype), blank
    _, first, factor = lax.while_loop(goes_on, fill, last)
    return factor, jnp.isfinite(first).all()


def _above_rounding(block: Array, terms: int) -> Array:
    """Raise the diagonal by its rounding error, so that cancellation cannot fake concavity."""
    margin = (terms + 2) * jnp.finfo(block.dtype).eps
    return jnp.where(jnp.eye(len(block), dtype=bool), block + margin * jnp.abs(block), block)


def _solve(
    dynamics: Dynamics, factor: Factor, gradient: Array, offsets: Array
) -> tuple[Array, Array]:
    n = offsets.shape[1]
    steps = jnp.arange(gradient.shape[0], dtype=jnp.int32)
    zero = jnp.zeros(n, gradient.dtype)

    def backward(next_slope: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        t, g, offset, next_curvature, root, coupling = inputs
        pull = next_slope + matvec(next_curvature, offset)
        pull_on_control = matvec(root, g[n:] + vecmat(pull, at_step(dynamics.control, t)))
        if dynamics.state is not None:
            pull = vecmat(pull, at_step(dynamics.state, t))
        return g[:n] + pull - vecmat(pull_on_control, coupling), (pull_on_control, next_slope)

    def forward(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        t, pull_on_control, next_slope, offset, next_curvature, root, coupling = inputs
        u = -vecmat(pull_on_control + matvec(coupling, x), root)
        carried = x if dynamics.state is None else matvec(at_step(dynamics.state, t), x)
        next_x = carried + matvec(at_step(dynamics.control, t), u) + offset
        return next_x, (jnp.concatenate([x, u]), next_slope + matvec(next_curvature, next_x))

    _, pulls = lax.scan(backward, zero, (steps, gradient, offsets, *factor), reverse=True)
    return lax.scan(forward, zero, (steps, *pulls, offsets, *factor))[1]
