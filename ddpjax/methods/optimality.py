"""The one meaning of "converged", and the yardsticks that make it independent of units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.box import Box, net
from ..numerics.newton import Expansion, Jacobian
from ..numerics.reductions import all_finite, largest, total
from ..numerics.small import diagonal_of, matvec
from ..program import Point
from ..solution import Residuals


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if np.dtype(dtype) == np.float64 else 3e-5


class Yardstick(NamedTuple):
    size: Array  # of each variable, like w
    constraint_size: Array  # like c
    loss: Array  # of one step
    largest_multiplier: Array  # in units of loss


class Measure(NamedTuple):
    yardstick: Yardstick
    objective: Array
    slope: Array  # ∇(f + y·c), and 0 for fixed variables
    residuals: Residuals
    barrier: Array  # the mean product of a distance and its multiplier

    @property
    def error(self) -> Array:
        primal, dual, complementarity = self.residuals
        return jnp.maximum(jnp.maximum(primal, dual), complementarity)


def sizes(w: Array, jacobian: Jacobian, scale: Array) -> tuple[Array, Array]:
    """Of variables and constraints: the magnitude of the terms that each is made of."""
    n, m = jacobian.sizes
    # A loose bound or a wild guess inflates `scale`, so it counts only as far as w has gone.
    reached = largest(jnp.abs(w), 0)
    reached = jnp.maximum(reached, 1e-3 * reached[: n + m].max())
    floor = jnp.maximum(jnp.minimum(scale, 1), jnp.minimum(0.1 * scale, reached))
    own = jnp.abs(w) + floor[None]
    moved = matvec(jnp.abs(jacobian.dynamics.control), own[:-1, n : n + m])
    size = own + jnp.pad(moved, ((1, 0), (0, w.shape[1] - n)))
    of_defects = own[1:, :n] + moved
    of_defects = jnp.concatenate([of_defects, own[-1:, :n]])
    if jacobian.rows is None:
        return size, of_defects
    in_rows = matvec(jnp.abs(jacobian.rows), own[:, : n + m])
    size += jnp.pad(in_rows, ((0, 0), (n + m, 0)))
    return size, jnp.concatenate([of_defects, size[:, n + m :]], 1)


def loss_slope(expansion: Expansion, size: Array, box: Box) -> Array:
    """How much one step's loss changes when its weightiest variable changes by its own size."""
    return _mean(largest(jnp.abs(box.free(expansion.gradient)) * size, 1))


def _mean(by_step: Array) -> Array:
    return total(by_step) / len(by_step)


def yardstick(
    expansion: Expansion, point: Point, box: Box, scale: Array, loss_unit: Array
) -> Yardstick:
    size, constraint_size = sizes(point.w, expansion.jacobian, scale)
    slope = loss_slope(expansion, size, box)
    # A constant added to the loss must not loosen the test, nor a loss near zero tighten it.
    loss = jnp.clip(_mean(jnp.abs(expansion.losses)), 1e-3 * slope, slope)
    loss += 1e-4 * jnp.minimum(loss_unit, 1)
    if expansion.hessian is not None:
        width = expansion.hessian.shape[1]
        curvature = jnp.abs(diagonal_of(expansion.hessian)) * box.free(size)[:, :width] ** 2
        curvature = jnp.minimum(_mean(largest(curvature, 1)), 1e2 * jnp.maximum(loss_unit, loss))
        loss += _rounding(size.dtype) * curvature
    return Yardstick(size, constraint_size, loss, largest(jnp.abs(point.y) * constraint_size))


def _rounding(dtype: Any) -> float:
    """The share of a large term that is allowed for, because the dtype cannot resolve it."""
    return 10 * float(jnp.finfo(dtype).eps) / default_tolerance(dtype)


def measure(
    expansion: Expansion, point: Point, box: Box, scale: Array, loss_unit: Array
) -> Measure:
    stick = yardstick(expansion, point, box, scale, loss_unit)
    slope = box.free(expansion.gradient + expansion.jacobian.transposed_times(point.y))
    products = box.distances(point.w) * point.z
    allowance = jnp.minimum(_rounding(slope.dtype) * stick.largest_multiplier, 30 * stick.loss)
    gap = total(products)
    residuals = Residuals(
        largest(jnp.abs(expansion.residuals / stick.constraint_size)),
        largest(jnp.abs((slope - net(point.z)) * stick.size)) / (stick.loss + allowance),
        jnp.maximum(largest(products), gap / len(slope)) / stick.loss,
    )
    return Measure(stick, expansion.losses.sum(), slope, residuals, gap / box.total)


def is_finite(expansion: Expansion) -> Array:
    return all_finite(*jax.tree.leaves(expansion))


def holding_weights(stiffness: Array, per_size: Array, n: int, m: int) -> Array:
    """Curvature so large that a variable stays where it is.

    For a state or a row this is the dual regularisation that lets dependent equalities be solved.
    It leaves 40% of the digits for everything else. A control is simply eliminated.
    """
    eps = float(jnp.finfo(stiffness.dtype).eps)
    column = np.arange(per_size.shape[1])
    factor = np.where((column >= n) & (column < n + m), eps**-1.5, eps**-0.6)
    return stiffness * per_size * per_size * factor.astype(stiffness.dtype)[None]
