"""The Newton system of a program, condensed stage by stage for the Riccati sweeps.

    (H + diag d) dw + Cᵀ dy = −g
    C dw − softness · dy    = −c

C is the Jacobian of the dynamics and the general rows. The softness is zero except in restoration.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from . import narrow, riccati
from .riccati import Dynamics, Factor
from .separable import Hessian, Merger, Separable, merge
from .shapes import Constraints, Flag, Gains, Losses, Scalar, Variables
from .small import matmul, matvec, transposed_matmul, vecmat
from .topology import Topology


class Jacobian(NamedTuple):
    """`rows` with a leading axis of 1 are the same at every step, and absent at the ends."""

    dynamics: Dynamics
    rows: Float[Array, "#stages k n+m"] | None
    separable: Separable = Separable()

    @property
    def sizes(self) -> tuple[int, int]:
        n, m = self.dynamics.control.shape[1:]
        return n, m

    @property
    def topology(self) -> Topology:
        return self.dynamics.topology

    def where_rows_apply(self, by_stage: Float[Array, "stages ..."]) -> Array:
        """With zeros at the stages that `rows` do not stand for."""
        if self.rows is None or len(self.rows) > 1:
            return by_stage
        return self.topology.padded(by_stage[: -self.topology.ends])

    def find_free_columns(self, width: int) -> np.ndarray:
        """(1, width): those of the free parameters, among variables or constraints."""
        column, n = np.arange(width)[None], self.sizes[0]
        return (column >= n - self.topology.free) & (column < n)

    def transposed_times(self, y: Constraints) -> Variables:
        """Cᵀ y."""
        n, m = self.sizes
        a, b, topology = self.dynamics
        costates = y[: -topology.ends, :n]
        on_states = costates if a is None else vecmat(costates, a)
        result = topology.padded(jnp.concatenate([on_states, vecmat(costates, b)], 1))
        if self.rows is not None:
            result += vecmat(self.where_rows_apply(y[:, n:]), self.rows)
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
        in_rows = self.where_rows_apply(matvec(self.rows, own))
        return jnp.concatenate([result, in_rows - dw[:, n + m :]], 1)

    def absolute_times(self, dw: Variables) -> Constraints:
        """|C| dw."""
        n, m = self.sizes
        a, b, topology = self.dynamics
        absolute = Dynamics(None if a is None else jnp.abs(a), jnp.abs(b), topology)
        rows = None if self.rows is None else jnp.abs(self.rows)
        # `times` subtracts the next states and the slacks.
        subtracted = [topology.padded(topology.reached(dw)[:, :n]), dw[:, n + m :]]
        return Jacobian(absolute, rows).times(dw) + 2 * jnp.concatenate(subtracted, 1)


class Expansion(NamedTuple):
    """A program to second order at one point."""

    losses: Losses
    residuals: Constraints  # c
    gradient: Variables  # of f
    jacobian: Jacobian
    hessian: Hessian | None  # of the Lagrangian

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
    separable: Separable = Separable()
    merger: Merger | None = None  # if there is one, all the above is in the merged controls

    @property
    def feedback(self) -> "Feedback":
        rows = None if self.merger is None else self.rows
        return Feedback(*self.factor[1:3], rows, self.separable, self.merger)


class Feedback(NamedTuple):
    """What the gains are computed from."""

    root: Float[Array, "stages m m"]
    coupling: Float[Array, "stages m n"]
    rows: Float[Array, "stages k n+m"] | None  # where they give merged controls
    separable: Separable
    merger: Merger | None

    def gains(self, ends: int) -> Gains:
        """β = −Q_uu⁻¹ Q_ux. In restoration, those of the defects follow."""
        gains = -transposed_matmul(self.root, self.coupling)
        if self.merger is None:
            return gains[:-ends]
        n = gains.shape[2]
        kept, merged = gains[:, :-n], gains[:, -n:]
        if self.rows is not None:
            of_rows = self.rows[..., :n] + matmul(self.rows[..., n:], gains)
            merged = jnp.concatenate([-of_rows, merged], 1)
        shared, of_defects = self.merger.share_gains(merged)
        gains = self.separable.join(kept.mT, shared, n)
        return jnp.concatenate([gains, of_defects], 2).mT[:-ends]


def factorise(
    jacobian: Jacobian,
    hessian: Hessian | None,
    diagonal: Variables,
    softness: Constraints | None = None,
) -> System:
    block = None if hessian is None else hessian.block
    if not (separable := jacobian.separable):
        return _factorise(jacobian, block, diagonal, softness)
    (n, _), size = jacobian.sizes, len(separable.chosen)
    kept, curvature = separable.split(diagonal[:, :size])
    if hessian is not None:
        assert block is not None and hessian.separate is not None
        block, curvature = jnp.pad(block, ((0, 0), (0, n), (0, n))), curvature + hessian.separate
    b, rows, effects = _split_jacobian(jacobian)
    merger, lower, convex = merge(effects, curvature, diagonal[:, size:], softness)
    of_rows, of_states = jnp.split(merger.signs, [diagonal.shape[1] - size], 1)
    merged = _substitute_rows(jacobian, b, rows, merger, lower)
    system = _factorise(merged, block, jnp.concatenate([kept, of_states, of_rows], 1), None)
    return system._replace(convex=system.convex & convex, separable=separable, merger=merger)


def _spread(matrices: Float[Array, "#stages i j"], count: int) -> Float[Array, "count i j"]:
    return jnp.broadcast_to(matrices, (count, *matrices.shape[1:]))


def _by_stage(topology: Topology, by_step: Float[Array, "#steps i j"]) -> Array:
    return by_step if len(by_step) == 1 else topology.padded(by_step)


def _split_jacobian(jacobian: Jacobian) -> tuple[Array, Array | None, Array]:
    """B and the rows of the variables that stay, and C of the separable controls."""
    (dynamics, rows, separable), (n, _) = jacobian, jacobian.sizes
    b, effects = separable.split(_by_stage(dynamics.topology, dynamics.control), n)
    if rows is None:
        return b, None, effects
    rows, in_rows = separable.split(rows)
    count = max(len(effects), len(in_rows))
    return b, rows, jnp.concatenate([_spread(in_rows, count), _spread(effects, count)], 1)


def _substitute_rows(
    jacobian: Jacobian, b: Array, rows: Array | None, merger: Merger, lower: Array
) -> Jacobian:
    """The rows R w + L_rr v_r = −c_r give v_r. So −v_r is the slack of the rows L_rr⁻¹ R."""
    (a, _, topology), (n, _), stages = jacobian.dynamics, jacobian.sizes, len(lower)
    b, k = _spread(b, stages), lower.shape[1] - n
    if rows is not None:
        rows = jacobian.where_rows_apply(matmul(merger.inverse[:, :k, :k], _spread(rows, stages)))
        a = jnp.eye(n, dtype=b.dtype)[None] if a is None else _by_stage(topology, a)
        through_rows = matmul(merger.carried, rows)
        a, b = (a - through_rows[..., :n])[: -topology.ends], b - through_rows[..., n:]
        rows = jnp.pad(rows, ((0, 0), (0, 0), (0, n)))
    b = jnp.concatenate([b, lower[:, k:, k:]], 2)[: -topology.ends]
    return Jacobian(Dynamics(a, b, topology), rows)


def _factorise(
    jacobian: Jacobian,
    hessian: Float[Array, "stages n+m n+m"] | None,
    diagonal: Variables,
    softness: Constraints | None,
) -> System:
    (n, m), (dynamics, rows, _) = jacobian.sizes, jacobian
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
    sweep = functools.partial(_solve if system.merger is None else _solve_merged, system)
    return solve_regularised(system.regularisation, sweep, gradient, residuals)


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


def _solve_merged(
    system: System, gradient: Variables, residuals: Constraints
) -> tuple[Variables, Constraints]:
    separable, merger, size = system.separable, system.merger, len(system.separable.chosen)
    assert merger is not None
    n, k = merger.carried.shape[1:]
    (kept, own), on_slacks = separable.split(gradient[:, :size]), gradient[:, size:]
    merged = merger.merge_gradient(own, on_slacks)
    in_rows = matvec(merger.inverse[:, :k, :k], residuals[:, n:])
    dw, dy = _solve(
        system,
        jnp.concatenate([kept, merged[:, k:], -merged[:, :k]], 1),
        jnp.concatenate([residuals[:, :n] - matvec(merger.carried, in_rows), in_rows], 1),
    )
    kept, of_states, of_rows = jnp.split(dw, [kept.shape[1], kept.shape[1] + n], 1)
    prices = merger.find_prices(jnp.concatenate([-of_rows, of_states], 1), merged)
    controls, slacks = merger.share_step(prices, own, on_slacks)
    dw = jnp.concatenate([separable.join(kept, controls), slacks], 1)
    return dw, jnp.concatenate([dy[:, :n], -prices[:, :k]], 1)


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
