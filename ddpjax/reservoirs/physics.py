"""Small pure functions of reservoir physics, for use in any loss or transition."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

__all__ = ["Curve", "energy", "evaporation", "monotone_curve", "shortage_cost"]

_CELLS = 1024
_MWH_PER_CUBIC_METRE_AND_METRE = 1000 * 9.80665 / 3.6e9
# Rows: the uniform cubic B-spline's four weights, as polynomials in the position within a cell.
_BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Curve(NamedTuple):
    """A cubic spline on equal cells, straight beyond them; a pytree. See `monotone_curve`."""

    start: ArrayLike
    width: ArrayLike
    coefficients: ArrayLike  # (cells, 4)

    def __call__(self, x: ArrayLike) -> Array:
        table = jnp.asarray(self.coefficients)
        position = (jnp.asarray(x) - self.start) / self.width
        cell = jnp.clip(jnp.floor(position), 0, len(table) - 1)
        a, b, c, d = jnp.moveaxis(table[cell.astype(jnp.int32)], -1, 0)
        within = position - cell
        return a + within * (b + within * (c + within * d))


def monotone_curve(x: ArrayLike, y: ArrayLike, flat_ends: bool = False) -> Curve:
    """A twice-differentiable curve through a table, which is monotone wherever the table is.

    The shape-preserving interpolant (PCHIP) gives the control points of a B-spline on 1,024 cells,
    so the curve passes within rounding of the table except at sharp corners. Beyond the table it
    goes on straight, or level if `flat_ends`.

    Examples:
        >>> level = monotone_curve([0, 10, 40], [100, 110, 120])
        >>> round(float(level(10.0)), 2)
        110.0
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    points = _shape_preserving(x, y, _CELLS + 1)
    before, after = (0, 0) if flat_ends else (points[1] - points[0], points[-1] - points[-2])
    points = np.r_[
        points[0] - before * np.arange(3, 0, -1), points, points[-1] + after * np.arange(1, 4)
    ]
    coefficients = np.lib.stride_tricks.sliding_window_view(points, 4) @ _BASIS
    coefficients[[0, -1], 2:] = 0
    width = (x[-1] - x[0]) / _CELLS
    return Curve(np.asarray(x[0] - 2 * width), np.asarray(width), coefficients)


def _shape_preserving(x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """PCHIP (Fritsch and Butland 1984) at equally spaced points.

    SciPy has it, but importing that would take a tenth of a repeated command.
    """
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
        raise ValueError(f"x and y need the same length, of at least 2: {x.shape} and {y.shape}.")
    if not np.isfinite([x, y]).all() or (np.diff(x) <= 0).any():
        raise ValueError("x and y must be finite, and x must increase strictly.")
    widths = np.diff(x)
    secants = np.diff(y) / widths
    slopes = np.full(len(x), secants[0])
    if len(x) > 2:
        before, after = secants[:-1], secants[1:]
        share = (widths[:-1] + 2 * widths[1:]) / (3 * (widths[:-1] + widths[1:]))
        with np.errstate(divide="ignore", invalid="ignore"):
            harmonic_mean = 1 / (share / before + (1 - share) / after)
        slopes[1:-1] = np.where(np.sign(before) * np.sign(after) > 0, harmonic_mean, 0)
        for end, inner in (0, 1), (-1, -2):  # a parabola's slope, unless that would overshoot
            reach = widths[end] / (widths[end] + widths[inner])
            slope = secants[end] + reach * (secants[end] - secants[inner])
            slopes[end] = np.clip(slope, min(3 * secants[end], 0), max(3 * secants[end], 0))
    at = np.linspace(x[0], x[-1], count)
    cell = np.minimum(np.searchsorted(x, at, "right"), len(x) - 1) - 1
    gone, secant = at - x[cell], secants[cell]
    left, right, s = slopes[cell] - secant, slopes[cell + 1] - secant, gone / widths[cell]
    return y[cell] + gone * (secant + (1 - s) * ((1 - s) * left - s * right))


def energy(volume: Array, head: Array, efficiency: Array | float) -> Array:
    """ρ g η H V in MWh, from a volume in m³ and a head in m."""
    return _MWH_PER_CUBIC_METRE_AND_METRE * efficiency * head * volume


def evaporation(area: Array, depth: Array) -> Array:
    """The volume that a surface of this area loses."""
    return area * depth


def shortage_cost(shortage: Array, amount: Array, price: Array, escalation: Array) -> Array:
    """price · s · (1 + escalation · s / amount): with escalation, deep shortages cost more."""
    return price * shortage * (1 + escalation * shortage / jnp.where(amount > 0, amount, 1))
