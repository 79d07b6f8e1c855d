"""Transitions from differential equations, by Runge-Kutta methods of fixed step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..problem import positive_count

PyTree = Any
Slope = Callable[[PyTree, Any], PyTree]  # at a state, and a share of the step


class _NewtonSettings(NamedTuple):
    most_iterations: int = 50  # a fast second-order reaction only halves its error in each
    # Each chord step from the root makes one more order of derivatives exact (Griewank and
    # Walther 2008, chapter 15). Second derivatives of a solution need the third.
    exact_orders: int = 3


_NEWTON = _NewtonSettings()


@dataclasses.dataclass(frozen=True, eq=False)
class Integrator:
    """A transition `(x, p, t, *params)`, over `dt` of dx/dτ = dynamics(x, p, τ, *params)."""

    dynamics: Callable[..., Any]
    dt: Any
    substeps: int
    advance: Callable[[Slope, PyTree, Any], PyTree]

    def __call__(self, x: PyTree, p: PyTree, t: Array, *params: PyTree) -> PyTree:
        dt = self.dt(*params) if callable(self.dt) else self.dt
        h = dt / self.substeps

        def substep(i: Array | int, x: PyTree) -> PyTree:
            def slope(x: PyTree, part: Any) -> PyTree:
                return self.dynamics(x, p, t * dt + (i + part) * h, *params)

            reached = self.advance(slope, x, h)
            return jax.tree.map(lambda new, x: new.astype(jnp.result_type(float, x)), reached, x)

        return substep(0, x) if self.substeps == 1 else lax.fori_loop(0, self.substeps, substep, x)


def runge_kutta(
    dynamics: Callable[..., Any], dt: float | Callable[..., Any], substeps: int = 1
) -> Callable[..., Any]:
    """The transition over `dt` of dx/dτ = dynamics(x, p, τ), by the classical Runge-Kutta 4.

    The control is held over the step. τ is time, t · dt at the start of step t. `params`, if the
    problem has any, is passed on. For a free end time, `dt` may be a function of `params`.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> transition = ddpjax.runge_kutta(lambda x, p, time: -x + p, dt=0.1)
        >>> round(float(transition(jnp.ones(()), 0.0, 0)), 5)  # exp(-0.1)
        0.90484
    """
    return Integrator(dynamics, dt, positive_count("substeps", substeps), _classical_step)


def _classical_step(slope: Slope, x: PyTree, h: Any) -> PyTree:
    def along(direction: PyTree, part: float) -> PyTree:
        return slope(jax.tree.map(lambda x, k: x + part * h * k, x, direction), part)

    k1 = slope(x, 0)
    k2 = along(k1, 0.5)
    k3 = along(k2, 0.5)
    k4 = along(k3, 1.0)
    return jax.tree.map(
        lambda x, a, b, c, d: x + h / 6 * (a + 2 * b + 2 * c + d), x, k1, k2, k3, k4
    )


def radau(
    dynamics: Callable[..., Any], dt: float | Callable[..., Any], substeps: int = 1, stages: int = 3
) -> Callable[..., Any]:
    """As `runge_kutta`, for stiff systems: the implicit Radau IIA of order 2 · `stages` − 1.

    It is L-stable (Hairer and Wanner 1996, section IV.5). Its derivatives are exact up to the
    third. Where Newton's method finds no step the result is NaN, from which the solver backs off;
    more `substeps` help.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> transition = ddpjax.radau(lambda x, p, time: 1e6 * (p - x), dt=0.1)
        >>> round(float(transition(jnp.zeros(()), 2.0, 0)), 3)
        2.0
    """
    step = functools.partial(_collocation_step, *_radau_tableau(positive_count("stages", stages)))
    return Integrator(dynamics, dt, positive_count("substeps", substeps), step)


def _radau_tableau(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes c, and the A that integrates a polynomial through them: Σⱼ aᵢⱼ cⱼᵏ⁻¹ = cᵢᵏ / k."""
    legendre = np.polynomial.Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1])
    nodes, powers = np.sort(legendre.roots().astype(float)), np.arange(1, stages + 1)
    return nodes, (nodes[:, None] ** powers / powers) @ np.linalg.inv(
        nodes[:, None] ** (powers - 1)
    )


def _collocation_step(
    nodes: np.ndarray, matrix: np.ndarray, slope: Slope, x: PyTree, h: Any
) -> PyTree:
    """Solve Z = h A f(x + Z) for the stages' increments. The last is that of the step."""
    start, unravel = ravel_pytree(
        jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float, leaf)), x)
    )
    dtype, stages = start.dtype, len(nodes)

    def residual(z: Array) -> Array:
        states = start[None] + z.reshape(stages, -1)
        slopes = jax.vmap(lambda y, part: ravel_pytree(slope(unravel(y), part))[0])(
            states, nodes.astype(dtype)
        )
        return (
            z
            - (h * jnp.matmul(matrix.astype(dtype), slopes, precision="highest"))
            .astype(dtype)
            .ravel()
        )

    def chord(z: Array, inverse: Array) -> Array:
        return z - jnp.matmul(inverse, residual(z), precision="highest")

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = carry
        inverse = jnp.linalg.inv(lax.stop_gradient(jax.jacfwd(residual)(z)))
        better = lax.stop_gradient(chord(z, inverse))
        size = jnp.tile(jnp.abs(lax.stop_gradient(start)), stages) + jnp.abs(better)
        accuracy = jnp.finfo(dtype).eps ** 0.5
        return (
            better,
            jnp.all(jnp.abs(better - z) <= accuracy * (size + accuracy * size.max())),
            count + 1,
        )

    root, found, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _NEWTON.most_iterations),
        newton,
        (jnp.zeros(stages * len(start), dtype), jnp.bool_(False), jnp.int32(0)),
    )
    inverse = jnp.linalg.inv(lax.stop_gradient(jax.jacfwd(residual)(root)))
    z = lax.fori_loop(0, _NEWTON.exact_orders, lambda _, z: chord(z, inverse), root)
    return unravel(jnp.where(found, start + z[-len(start) :], jnp.nan))
