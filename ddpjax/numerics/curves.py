"""Smooth curves and surfaces through tables, which never overshoot them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_CELLS = 1024
_SURFACE_CELLS = 256  # on each axis, which takes half a megabyte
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


class Surface(NamedTuple):
    """The same in two dimensions, by its control points. See `lookup_table`."""

    start: Any  # (2,)
    width: Any  # (2,)
    points: Any

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        (rows, along_x), (columns, along_y) = (
            self._weigh(axis, at) for axis, at in enumerate(jnp.broadcast_arrays(x, y))
        )
        near = jnp.asarray(self.points)[rows[..., :, None], columns[..., None, :]]
        return (along_x[..., :, None] * near * along_y[..., None, :]).sum((-2, -1))

    def _weigh(self, axis: int, at: Array) -> tuple[Array, Array]:
        """The places of the four control points that count, and their weights."""
        position, last = (at - self.start[axis]) / self.width[axis], self.points.shape[axis] - 4
        cell = jnp.clip(jnp.floor(position), 0, last)
        within = position - cell
        curved = jnp.where((cell > 0) & (cell < last), within, 0)
        weights = [a + b * within + curved**2 * (c + d * curved) for a, b, c, d in _BASIS.tolist()]
        return jnp.stack([cell.astype(jnp.int32) + i for i in range(4)], -1), jnp.stack(weights, -1)


def lookup_table(points: Any, values: ArrayLike, flat_ends: bool = False) -> Curve | Surface:
    """A twice-differentiable function through a table in one or two dimensions; a pytree.

    It follows the table's rises and falls, and never overshoots (Fritsch and Butland 1984). Sharp
    corners are rounded over a thousandth of the range, or over 1/256 of it in two dimensions.
    Build it outside `jit`. To optimise or differentiate a table, multiply it by a parameter.

    Args:
        points: increasing numbers, or a pair of such for two dimensions.
        values: one for each point, or a row for each of the first points.
        flat_ends: whether it stays level beyond the table. By default it goes on straight.

    Examples:
        >>> import ddpjax
        >>> thrust = ddpjax.lookup_table(([0, 1, 2], [0, 10]), [[10, 5], [12, 7], [14, 9]])
        >>> round(float(thrust(0.5, 5.0)), 3)
        8.5
    """
    if np.ndim(values) == 1:
        return monotone_curve(points, values, flat_ends)
    axes, values = [np.asarray(one, float) for one in points], np.asarray(values, float)
    if [one.shape for one in axes] != [(size,) for size in values.shape] or values.ndim != 2:
        raise ValueError(
            f"values has shape {values.shape}. In two dimensions, points must be a pair (x, y), "
            "and values needs a row for each x and a column for each y."
        )
    for axis, own in enumerate(axes):
        values = np.apply_along_axis(
            _find_control_points, axis, values, own, _SURFACE_CELLS, flat_ends
        )
    first, last = (np.array([own[end] for own in axes]) for end in (0, -1))
    width = (last - first) / _SURFACE_CELLS
    return Surface(first - 2 * width, width, values)


def monotone_curve(x: Any, y: Any, flat_ends: bool = False) -> Curve:
    """A twice-differentiable curve through a table, which is monotone wherever the table is.

    The shape-preserving interpolant (PCHIP) gives the control points of a B-spline on 1,024 cells,
    so the curve passes within rounding of the table except at sharp corners. Beyond the table it
    goes on straight, or level if `flat_ends`.

    Examples:
        >>> level = monotone_curve([0, 10, 40], [100, 110, 120])
        >>> round(float(level(10.0)), 2)
        110.0
    """
    x = np.asarray(x, float)
    points = _find_control_points(np.asarray(y, float), x, _CELLS, flat_ends)
    coefficients = np.lib.stride_tricks.sliding_window_view(points, 4) @ _BASIS
    coefficients[[0, -1], 2:] = 0
    width = (x[-1] - x[0]) / _CELLS
    return Curve(np.asarray(x[0] - 2 * width), np.asarray(width), coefficients)


def _find_control_points(y: np.ndarray, x: np.ndarray, cells: int, flat_ends: bool) -> np.ndarray:
    """With three more at each end."""
    points = _shape_preserving(x, y, cells + 1)
    before, after = (0, 0) if flat_ends else (points[1] - points[0], points[-1] - points[-2])
    steps = np.arange(1, 4)
    return np.r_[points[0] - before * steps[::-1], points, points[-1] + after * steps]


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
