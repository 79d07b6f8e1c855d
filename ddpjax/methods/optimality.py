"""The one meaning of "converged", and the scales that make it independent of units.

Wächter and Biegler (2006) scale the problem once, at the start. Here each residual is measured
against the size of its own terms at the iterate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..flat.program import Point
from ..numerics.box import Box, net
from ..numerics.newton import Expansion, Jacobian
from ..numerics.reductions import all_finite, largest, total
from ..numerics.shapes import Columns, Constraints, Flag, Losses, Scalar, Variables
from ..numerics.small import matvec
from ..solution import Residuals


class ScaleSettings(NamedTuple):
    """Empirical. They keep tiny terms from tightening the test, and large ones from easing it."""

    least_of_other_columns: float = 1e-3  # a column that stays at 0 is measured by the largest
    least_of_own_column: float = 0.1  # an entry at 0 is measured by its column
    least_loss_of_slope: float = 1e-3
    least_loss_of_start: float = 1e-4
    most_curvature: float = 1e2  # in losses, of the allowance for a flat optimum
    most_rounding: float = 30.0  # in losses, of the allowance for the rounding of huge terms
    rounding_ulps: float = 10.0


class PenaltySettings(NamedTuple):
    """A fixed variable is held by a curvature of ε^−exponent.

    Empirical: a weaker one lets it drift, and a stronger one drowns its neighbours in rounding.
    """

    state_exponent: float = 0.6  # leaves 40% of the digits for everything else
    control_exponent: float = 1.5  # a control is simply eliminated, which costs none
    multiplier_share: float = 1e-2  # the penalty grows with the forces that it must resist


SCALES, PENALTY = ScaleSettings(), PenaltySettings()


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if np.dtype(dtype) == np.float64 else 3e-5


class Scales(NamedTuple):
    size: Variables
    constraint_size: Constraints
    loss: Scalar  # of one step
    largest_multiplier: Scalar  # in units of loss


class Optimality(NamedTuple):
    """How far an iterate is from the optimality conditions."""

    scales: Scales
    objective: Scalar
    slope: Variables  # ∇(f + y·c), and 0 for fixed variables
    residuals: Residuals
    duality_measure: Scalar  # the mean product of a distance and its multiplier

    @property
    def error(self) -> Scalar:
        primal, dual, complementarity = self.residuals
        return jnp.maximum(jnp.maximum(primal, dual), complementarity)


def _sizes(w: Variables, jacobian: Jacobian, scale: Columns) -> tuple[Variables, Constraints]:
    """Of variables and constraints: the magnitude of the terms that each is made of."""
    (n, m), topology = jacobian.sizes, jacobian.topology
    # A loose bound or a wild guess inflates `scale`, so it counts only as far as w has gone.
    reached = largest(jnp.abs(w), 0)
    reached = jnp.maximum(reached, SCALES.least_of_other_columns * reached[: n + m].max())
    floor = jnp.minimum(SCALES.least_of_own_column * scale, reached)
    own = jnp.abs(w) + jnp.maximum(jnp.minimum(scale, 1), floor)[None]
    moved = matvec(jnp.abs(jacobian.dynamics.control), own[: -topology.ends, n : n + m])
    size = own + jnp.pad(topology.onto_reached(moved), ((0, 0), (0, w.shape[1] - n)))
    of_defects = jnp.concatenate([topology.reached(own)[:, :n] + moved, own[-topology.ends :, :n]])
    if jacobian.rows is None:
        return size, of_defects
    in_rows = matvec(jnp.abs(jacobian.rows), topology.by_stage(own, n, m))
    size += jnp.pad(jacobian.where_rows_apply(in_rows), ((0, 0), (n + m, 0)))
    return size, jnp.concatenate([of_defects, size[:, n + m :]], 1)


def _mean(by_stage: Losses) -> Scalar:
    return total(by_stage) / len(by_stage)


def scales(
    expansion: Expansion, point: Point, box: Box, scale: Columns, loss_unit: Scalar
) -> Scales:
    size, constraint_size = _sizes(point.w, expansion.jacobian, scale)
    # How much one step's loss changes when its weightiest variable changes by its own size.
    slope = _mean(largest(jnp.abs(box.free(expansion.gradient)) * size, 1))
    # A constant added to the loss must not loosen the test, nor a loss near zero tighten it.
    loss = jnp.clip(_mean(jnp.abs(expansion.losses)), SCALES.least_loss_of_slope * slope, slope)
    loss += SCALES.least_loss_of_start * jnp.minimum(loss_unit, 1)
    if expansion.hessian is not None:
        own = expansion.jacobian.topology.by_stage(box.free(size), *expansion.jacobian.sizes)
        curvature = _mean(largest(jnp.abs(expansion.hessian.diagonal) * own**2, 1))
        curvature = jnp.minimum(curvature, SCALES.most_curvature * jnp.maximum(loss_unit, loss))
        loss += _rounding(size.dtype) * curvature
    return Scales(size, constraint_size, loss, largest(jnp.abs(point.y) * constraint_size))


def _rounding(dtype: Any) -> float:
    """The share of a large term that is allowed for, because the dtype cannot resolve it."""
    return SCALES.rounding_ulps * float(jnp.finfo(dtype).eps) / default_tolerance(dtype)


def measure(
    expansion: Expansion, point: Point, box: Box, scale: Columns, loss_unit: Scalar
) -> Optimality:
    return measure_against(scales(expansion, point, box, scale, loss_unit), expansion, point, box)


def measure_against(units: Scales, expansion: Expansion, point: Point, box: Box) -> Optimality:
    slope = box.free(expansion.gradient + expansion.jacobian.transposed_times(point.y))
    products = box.distances(point.w) * point.z
    terms = units.largest_multiplier + _own_curvature(expansion, units.size)
    allowance = jnp.minimum(_rounding(slope.dtype) * terms, SCALES.most_rounding * units.loss)
    gap = total(products)
    residuals = Residuals(
        largest(jnp.abs(expansion.residuals / units.constraint_size)),
        largest(jnp.abs((slope - net(point.z)) * units.size / (units.loss + allowance))),
        jnp.maximum(largest(products), gap / len(slope)) / units.loss,
    )
    return Optimality(units, expansion.objective, slope, residuals, gap / box.total)


def _own_curvature(expansion: Expansion, size: Variables) -> Variables | float:
    """In units of loss. The rounding of a variable moves its own slope by ε times this."""
    if expansion.hessian is None:
        return 0.0
    (n, m), topology = expansion.jacobian.sizes, expansion.jacobian.topology
    curvature = topology.by_row(jnp.abs(expansion.hessian.diagonal), n)
    return jnp.pad(curvature, ((0, 0), (0, size.shape[1] - n - m))) * size**2


def is_finite(expansion: Expansion) -> Flag:
    leaves = jax.tree.leaves(expansion)
    return all_finite(*(leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)))


def penalty_weights(units: Scales, added: Scalar | float, n: int, m: int) -> Variables:
    """Curvature so large that a variable stays where it is, against its forces and `added` more.

    For a state or a row this is the dual regularisation that lets dependent equalities be solved.
    """
    force = units.loss + PENALTY.multiplier_share * units.largest_multiplier + added
    eps, column = float(jnp.finfo(force.dtype).eps), np.arange(units.size.shape[1])
    exponent = np.where(
        (column >= n) & (column < n + m), PENALTY.control_exponent, PENALTY.state_exponent
    )
    per_size = 1 / units.size
    return force * per_size * per_size * (eps**-exponent).astype(force.dtype)[None]
