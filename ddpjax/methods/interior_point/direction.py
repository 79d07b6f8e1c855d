"""Primal-dual Newton directions, and Mehrotra's choice of the barrier parameter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...execution.compilation import compiled
from ...flat.program import Point
from ...numerics import newton, schur
from ...numerics.box import Box, both, fraction_to_boundary, net
from ...numerics.newton import DualRegularisation, Expansion, System
from ...numerics.reductions import each_largest, total
from ...numerics.shapes import Constraints, Scalar, Sides, Variables
from ..optimality import Optimality, penalty_weights

CENTRING_EXPONENT = 3  # Mehrotra (1992): σ = (μ_aff / μ)³
# Empirical: within this factor of the last barrier, the predictor aims past it and misleads.
CORRECTOR_MARGIN = 3.0


class CentringSettings(NamedTuple):
    """Empirical, on Brazil's system and the four-reservoir trees."""

    longer: float = 1.5  # the step aimed at is `longer` · α + `further`
    further: float = 0.1
    spread: float = 10.0  # products within this factor of the barrier are left alone


CENTRING = CentringSettings()
# Empirical, on Brazil's system: the most by which the cap on a state's weight gives way.
_MOST_EASING = 1e-3
_ROUNDING_EXPONENT = 0.25  # a dual residual above ε^exponent is no rounding
_BEHIND = 0.1  # of the complementarity, beyond which the dual residual holds the solve back


class Linearisation(NamedTuple):
    """An iterate, the program's derivatives there, and its distance from optimality."""

    box: Box
    point: Point
    expansion: Expansion
    distances: Sides
    inverse_distances: Sides  # 0 where there is no bound
    optimality: Optimality

    @property
    def duality_measure(self) -> Scalar:
        return self.optimality.duality_measure

    @property
    def loss(self) -> Scalar:
        """The scale of one step's loss."""
        return self.optimality.scales.loss

    @property
    def probabilities(self) -> Variables | float:
        jacobian = self.expansion.jacobian
        return jacobian.topology.probabilities(jacobian.sizes[0], self.point.w.shape[1])


class Direction(NamedTuple):
    step: Point
    primal_shrinkage: Scalar  # the fastest relative fall of a distance
    dual_shrinkage: Scalar  # and of a multiplier

    @classmethod
    def zero(cls, point: Point) -> "Direction":
        zero = jnp.zeros((), point.w.dtype)
        return cls(jax.tree.map(jnp.zeros_like, point), zero, zero)

    def find_longest_steps(self) -> tuple[Scalar, Scalar]:
        """α_p and α_d, up to the boundary."""
        return (
            fraction_to_boundary(self.primal_shrinkage, 1.0),
            fraction_to_boundary(self.dual_shrinkage, 1.0),
        )

    @property
    def reach(self) -> Scalar:
        """α_p · α_d, of the longest steps within the bounds."""
        primal, dual = self.find_longest_steps()
        return primal * dual


def factorise(
    local: Linearisation,
    shift: Scalar,
    softness: Constraints | None = None,
    dual_regularisation: Variables | None = None,
    metric: Variables | None = None,
) -> System:
    """The Newton system, for Riccati sweeps."""
    diagonal, regularisation = build_diagonal(local, shift, dual_regularisation, metric)
    system = newton.factorise(local.expansion.jacobian, local.expansion.hessian, diagonal, softness)
    return system._replace(regularisation=regularisation)


def build_diagonal(
    local: Linearisation,
    shift: Scalar,
    dual_regularisation: Variables | None = None,
    metric: Variables | None = None,
) -> tuple[Variables, DualRegularisation | None]:
    """The system's diagonal, with `shift` (δ_w) more curvature, in loss per size squared.

    A `metric` takes the place of 1 / size².

    Pinned states and equalities yield by the relative amount `dual_regularisation` (δ_c) to a
    force of one loss. That bounds the multipliers where the linearised constraints conflict.
    """
    scales, (n, m) = local.optimality.scales, local.expansion.jacobian.sizes
    weights = local.point.z * local.inverse_distances  # Σ
    penalty = penalty_weights(scales, local.duality_measure + shift, n, m)
    per_size = 1 / scales.size
    # The trace of curvature settles a control that affects nothing.
    trace = jnp.finfo(weights.dtype).eps * scales.loss
    if separable := local.expansion.jacobian.separable:
        trace += separable.least_curvature(penalty.shape[1], penalty.dtype) * scales.loss
    if metric is None:
        added = (shift + trace) * per_size * per_size
    else:
        added = shift * metric + trace * per_size * per_size
    diagonal, regularisation = both(weights) + added, None
    if len(weights):
        diagonal, regularisation = newton.cap_diagonal(diagonal, penalty * _ease_cap(local))
    if dual_regularisation is not None:
        column = jnp.arange(penalty.shape[1])[None]
        soft = (scales.loss + local.duality_measure) / dual_regularisation * per_size * per_size
        penalty = jnp.where((column >= n) & (column < n + m), penalty, jnp.minimum(penalty, soft))
    return jnp.where(local.box.fixed, penalty, diagonal), regularisation


def _ease_cap(local: Linearisation) -> Scalar | float:
    """A high cap leaves rounding in the dual residual, and a low one leaves the primal open.

    Where prices differ by little, that rounding can stall a program with no curvature of its own.
    So the cap gives way while that rounding is the largest error.
    """
    if local.expansion.hessian is not None and not local.expansion.jacobian.separable:
        return 1.0
    primal, dual, complementarity = local.optimality.residuals
    may_be_rounding = dual < float(jnp.finfo(dual.dtype).eps) ** _ROUNDING_EXPONENT
    stalls = may_be_rounding & (dual > jnp.maximum(primal, _BEHIND * complementarity))
    return jnp.where(stalls, jnp.maximum(jnp.sqrt(primal / dual), _MOST_EASING), 1)


@compiled
def compute_search_direction(
    local: Linearisation,
    system: System | schur.System,
    targets: Sides | Scalar,
    residuals: Constraints,
) -> Direction:
    """Towards c = 0 and distance · z = `targets`."""
    box, z = local.box, local.point.z
    aimed = targets * local.inverse_distances
    solve: Any = newton.solve if isinstance(system, System) else schur.solve
    dw, dy = solve(system, local.optimality.slope - net(aimed), residuals)
    dw = box.free(dw)
    relative = box.both_sides(dw) * local.inverse_distances
    dz = aimed - z - z * relative
    shrinkage = jnp.where(box.present, -dz / z, 0)
    return Direction(Point(dw, dy, dz), *each_largest(-relative, shrinkage))


def mehrotra_barrier(local: Linearisation, affine: Direction) -> Scalar:
    """σμ, from the predictor, which aims straight at the optimum."""
    primal, dual = affine.find_longest_steps()
    moved = local.box.both_sides(affine.step.w)
    reached = total((local.distances + primal * moved) * (local.point.z + dual * affine.step.z))
    measure = local.duality_measure
    ratio = jnp.clip(reached / local.box.total / jnp.where(measure > 0, measure, 1), 0, 1)
    return measure * ratio**CENTRING_EXPONENT


def second_order_term(local: Linearisation, affine: Direction) -> Sides:
    """What the linearised products of distances and multipliers miss of the predictor's step."""
    return local.box.both_sides(affine.step.w) * affine.step.z


def centring_term(local: Linearisation, found: Direction, barrier: Scalar) -> Sides:
    """What would bring the products of a longer step back near the barrier (Gondzio 1996)."""
    primal, dual = (
        jnp.minimum(CENTRING.longer * longest + CENTRING.further, 1)
        for longest in found.find_longest_steps()
    )
    distances = local.distances + primal * local.box.both_sides(found.step.w)
    products = distances * (local.point.z + dual * found.step.z)
    least, most = barrier / CENTRING.spread, barrier * CENTRING.spread
    return jnp.maximum(jnp.clip(products, least, most) - products, -most)


def move_along(
    local: Linearisation, step: Point, primal: Scalar, dual: Scalar, on_y: Scalar
) -> Point:
    w, y, z = local.point
    return Point(local.box.clip(w + primal * step.w), y + on_y * step.y, z + dual * step.z)
