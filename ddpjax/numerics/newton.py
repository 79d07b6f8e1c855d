"""The Newton system of a program, condensed stage by stage for the Riccati sweeps.

    (H + diag d) dw + Cᵀ dy = −g
    C dw − softness · dy    = −c

C is the Jacobian of the dynamics and the general rows. The softness is zero except in restoration.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from . import narrow, riccati
from .riccati import Dynamics, Factor
from .shapes import Constraints, Flag, Hessians, Losses, Scalar, Variables
from .small import matvec, transposed_matmul, vecmat
from .topology import Topology


class Jacobian(NamedTuple):
    dynamics: Dynamics
    rows: Float[Array, "stages k n+m"] | None

    @property
    def sizes(self) -> tuple[int, int]:
        n, m = self.dynamics.control.shape[1:]
        return n, m

    @property
    def topology(self) -> Topology:
        return self.dynamics.topology

    def transposed_times(self, y: Constraints) -> Variables:
        """Cᵀ y."""
        n, m = self.sizes
        a, b, topology = self.dynamics
        costates = y[: -topology.ends, :n]
        on_states = costates if a is None else vecmat(costates, a)
        result = topology.padded(jnp.concatenate([on_states, vecmat(costates, b)], 1))
        if self.rows is not None:
            result += vecmat(y[:, n:], self.rows)
        result = topology.by_row(result, n)
        on_states = result[:, :n] - topology.onto_reached(costates)
        return jnp.concatenate([on_states, result[:, n:], -y[:, n:]], 1)

    def times(self, dw: Variables) -> Constraints:
        """C dw."""
        n, m = self.sizes
        a, b, topology = self.dynamics
        own = topology.by_stage(dw, n, m)
        x, u = own[: -topology.ends, :n], own[: -topology.ends, n:]
        carried = x if a is None else matvec(a, x)
        result = topology.padded(carried + matvec(b, u) - topology.reached(dw)[:, :n])
        if self.rows is None:
            return result
        return jnp.concatenate([result, matvec(self.rows, own) - dw[:, n + m :]], 1)


class Expansion(NamedTuple):
    """A program to second order at one point."""

    losses: Losses
    residuals: Constraints  # c
    gradient: Variables  # of f
    jacobian: Jacobian
    hessian: Hessians | None  # of the Lagrangian, in each stage's own state and control

    @property
    def objective(self) -> Scalar:
        return self.jacobian.topology.weighted(self.losses).sum()


class DualRegularisation(NamedTuple):
    """What makes up for a capped diagonal; see `cap_diagonal`."""

    share: Variables
    compliance: Variables


class System(NamedTuple):
    """A factorised Newton system."""

    dynamics: Dynamics
    rows: Float[Array, "stages k n+m"] | None
    factor: Factor
    row_weights: Float[Array, "stages k"]
    row_softness: Float[Array, "stages k"] | None
    convex: Flag
    regularisation: DualRegularisation | None = None


def factorise(
    jacobian: Jacobian,
    hessian: Hessians | None,
    diagonal: Variables,
    softness: Constraints | None = None,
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
        dynamics = dynamics._replace(control=jnp.concatenate([b, identity], 2))
        diagonal = jnp.concatenate([diagonal, 1 / softness[:, :n]], 1)
        if hessian is not None:
            hessian = jnp.pad(hessian, ((0, 0), (0, n), (0, n)))
    factor, convex = riccati.factorise(dynamics, hessian, diagonal)
    return System(dynamics, rows, factor, row_weights, row_softness, convex)


def cap_diagonal(diagonal: Variables, ceiling: Variables) -> tuple[Variables, DualRegularisation]:
    """A diagonal of at most `ceiling`, and the regularisation that a `System` of it needs.

    Eliminating a variable of weight d leaves rounding of about ε·d in its neighbours, which would
    lock directions that are really free. So the constraints see only the capped weight, which
    amounts to a dual regularisation. The variable's own step stays true to d, and so to its bounds.
    """
    share = jnp.minimum(ceiling / diagonal, 1)
    return jnp.minimum(diagonal, ceiling), DualRegularisation(share, (1 - share) * share / ceiling)


def _slack_share(
    weights: Float[Array, "stages k"], softness: Float[Array, "stages k"] | None
) -> Float[Array, "stages k"] | float:
    """The part of a row's error that its slack takes up; a soft row keeps the rest."""
    return 1.0 if softness is None else 1 / (1 + weights * softness)


def solve(
    system: System, gradient: Variables, residuals: Constraints
) -> tuple[Variables, Constraints]:
    """The steps dw and dy."""
    return solve_regularised(
        system.regularisation, functools.partial(_solve, system), gradient, residuals
    )


def solve_regularised(
    regularisation: DualRegularisation | None,
    solve: Callable[..., Any],
    gradient: Variables,
    residuals: Constraints,
) -> tuple[Variables, Constraints]:
    if regularisation is None:
        return solve(gradient, residuals)
    share, compliance = regularisation
    dw, dy = solve(share * gradient, residuals)
    return share * dw - compliance * gradient, dy


def _solve(
    system: System, gradient: Variables, residuals: Constraints
) -> tuple[Variables, Constraints]:
    n, k = system.dynamics.control.shape[1], system.row_weights.shape[1]
    size, topology = gradient.shape[1] - k, system.dynamics.topology
    gradient, on_slacks = gradient[:, :size], gradient[:, size:]
    share = _slack_share(system.row_weights, system.row_softness)
    if system.rows is not None:
        pull = share * (system.row_weights * residuals[:, n:] + on_slacks)
        gradient = gradient + topology.by_row(vecmat(pull, system.rows), n)
    if system.row_softness is not None:
        gradient = jnp.pad(gradient, ((0, 0), (0, n)))
    sweeps = narrow.solve if narrow.suits(system.dynamics) else riccati.solve
    dw, dy = sweeps(system.dynamics, system.factor, gradient, residuals[:, :n])
    dw = dw[:, :size]
    if system.rows is None:
        return dw, dy
    slacks = matvec(system.rows, topology.by_stage(dw, n, size - n)) + residuals[:, n:]
    on_rows = share * (system.row_weights * slacks + on_slacks)
    if system.row_softness is not None:
        slacks = share * (slacks - system.row_softness * on_slacks)
    return jnp.concatenate([dw, slacks], 1), jnp.concatenate([dy, on_rows], 1)
