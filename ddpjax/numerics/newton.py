"""The Newton system of a program, condensed stage by stage for the Riccati sweeps.

    (H + diag d) dw + Cᵀ dy = −g
    C dw − softness · dy    = −c

C is the Jacobian of the dynamics and the general rows. The softness is zero except in restoration.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import riccati
from .riccati import Dynamics, Factor
from .small import matvec, transposed_matmul, vecmat


class Jacobian(NamedTuple):
    dynamics: Dynamics
    rows: Array | None  # (N+1, k, n+m)

    @property
    def sizes(self) -> tuple[int, int]:
        n, m = self.dynamics.control.shape[1:]
        return n, m

    def transposed_times(self, y: Array) -> Array:
        """Cᵀ y."""
        n, _ = self.sizes
        a, b = self.dynamics
        costates = y[:-1, :n]
        on_states = costates if a is None else vecmat(costates, a)
        result = jnp.concatenate(
            [
                jnp.pad(on_states, ((0, 1), (0, 0))) - jnp.pad(costates, ((1, 0), (0, 0))),
                jnp.pad(vecmat(costates, b), ((0, 1), (0, 0))),
            ],
            1,
        )
        if self.rows is None:
            return result
        return jnp.concatenate([result + vecmat(y[:, n:], self.rows), -y[:, n:]], 1)

    def times(self, dw: Array) -> Array:
        """C dw."""
        n, m = self.sizes
        a, b = self.dynamics
        carried = dw[:-1, :n] if a is None else matvec(a, dw[:-1, :n])
        result = jnp.pad(carried + matvec(b, dw[:-1, n : n + m]) - dw[1:, :n], ((0, 1), (0, 0)))
        if self.rows is None:
            return result
        return jnp.concatenate([result, matvec(self.rows, dw[:, : n + m]) - dw[:, n + m :]], 1)


class Expansion(NamedTuple):
    """A program to second order at one point."""

    losses: Array  # (N+1,)
    residuals: Array  # c: (N+1, n+k)
    gradient: Array  # of f: (N+1, n+m+k)
    jacobian: Jacobian
    hessian: Array | None  # of the Lagrangian: (N+1, n+m, n+m)


class System(NamedTuple):
    """A factorised Newton system."""

    dynamics: Dynamics
    rows: Array | None
    factor: Factor
    row_weights: Array  # (N+1, k)
    row_softness: Array | None
    convex: Array
    cushion: tuple[Array, Array] | None = None  # see `capped`


def factorise(
    jacobian: Jacobian, hessian: Array | None, diagonal: Array, softness: Array | None = None
) -> System:
    n, m = jacobian.sizes
    dynamics, rows = jacobian
    diagonal, row_weights = diagonal[:, : n + m], diagonal[:, n + m :]
    row_softness = None if softness is None else softness[:, n:]
    if rows is not None:
        weights = row_weights * _slack_share(row_weights, row_softness)
        condensed = transposed_matmul(rows, weights[..., None] * rows)
        hessian = condensed if hessian is None else hessian + condensed
    if softness is not None:
        # A defect that may stay open is one more control, which moves its state directly.
        b = dynamics.control
        identity = jnp.broadcast_to(jnp.eye(n, dtype=b.dtype), (len(b), n, n))
        dynamics = Dynamics(dynamics.state, jnp.concatenate([b, identity], 2))
        diagonal = jnp.concatenate([diagonal, 1 / softness[:, :n]], 1)
        if hessian is not None:
            hessian = jnp.pad(hessian, ((0, 0), (0, n), (0, n)))
    factor, convex = riccati.factorise(dynamics, hessian, diagonal)
    return System(dynamics, rows, factor, row_weights, row_softness, convex)


def capped(diagonal: Array, ceiling: Array) -> tuple[Array, tuple[Array, Array]]:
    """A diagonal no stiffer than `ceiling`, and the `cushion` that a `System` of it needs.

    Eliminating a variable of weight d leaves rounding of about ε·d in its neighbours, which would
    lock directions that are really free. So the constraints see a stiffer variable through a
    spring, a dual regularisation. Its own step stays true to d, and so to its bounds.
    """
    share = jnp.minimum(ceiling / diagonal, 1)
    return jnp.minimum(diagonal, ceiling), (share, (1 - share) * share / ceiling)


def _slack_share(weights: Array, softness: Array | None) -> Array | float:
    """The part of a row's error that its slack takes up; a soft row keeps the rest."""
    return 1.0 if softness is None else 1 / (1 + weights * softness)


def solve(system: System, gradient: Array, residuals: Array) -> tuple[Array, Array]:
    """The steps dw and dy."""
    if system.cushion is None:
        return _solve(system, gradient, residuals)
    share, compliance = system.cushion
    dw, dy = _solve(system, share * gradient, residuals)
    return share * dw - compliance * gradient, dy


def _solve(system: System, gradient: Array, residuals: Array) -> tuple[Array, Array]:
    n, k = system.dynamics.control.shape[1], system.row_weights.shape[1]
    size = gradient.shape[1] - k
    gradient, on_slacks = gradient[:, :size], gradient[:, size:]
    share = _slack_share(system.row_weights, system.row_softness)
    if system.rows is not None:
        pull = share * (system.row_weights * residuals[:, n:] + on_slacks)
        gradient = gradient + vecmat(pull, system.rows)
    if system.row_softness is not None:
        gradient = jnp.pad(gradient, ((0, 0), (0, n)))
    dw, dy = riccati.solve(system.dynamics, system.factor, gradient, residuals[:, :n])
    dw = dw[:, :size]
    if system.rows is None:
        return dw, dy
    slacks = matvec(system.rows, dw) + residuals[:, n:]
    on_rows = share * (system.row_weights * slacks + on_slacks)
    if system.row_softness is not None:
        slacks = share * (slacks - system.row_softness * on_slacks)
    return jnp.concatenate([dw, slacks], 1), jnp.concatenate([dy, on_rows], 1)
