"""A value function, fitted to its gradients (Foufoula-Georgiou and Kitanidis 1988).

    V(x) = c + gᵀd + ½ dᵀ H d + Σⱼ wⱼ softplus(aⱼᵀd + bⱼ),    d = x − centre,  wⱼ ≥ 0

Each hinge is the smoothed maximum of two cuts, and stands for a limit that starts to bind. H may
have any sign, so V need not be convex. It is linear in c, g, H and w, so a fit is one convex
least-squares problem, with no rate to tune and no local minimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution.mode import full_precision


class FitSettings(NamedTuple):
    """Empirical, on a dam with head, Folsom's floods and Brazil's system."""

    hinges_a_state: int = 16
    least_hinges: int = 32
    most_hinges: int = 96
    candidates: int = 4  # for each hinge that is kept
    widths: tuple[float, ...] = (0.03, 0.1, 0.2, 0.4)  # in standard deviations along the normal
    ridge: float = 1e-5  # on the hinges, as a share of their own squared slopes


FIT = FitSettings()
_ENTERING = 48  # hinges that join a least-squares problem at once; it only sets the speed
_RANK = 1e-10  # a singular value below this share of the largest is zero
_FIXED = 1e-9  # a state whose spread is below this share of its size is fixed


class ValueFunction(NamedTuple):
    """The expected loss from a flat state on. With a leading axis, there is one for each step."""

    centre: Any  # (n,)
    constant: Any  # c
    slope: Any  # g, (n,)
    curvature: Any  # H, (n, n)
    normals: Any  # a, (hinges, n)
    offsets: Any  # b, (hinges,)
    weights: Any  # w, (hinges,)

    @classmethod
    def zero(cls, n: int) -> "ValueFunction":
        hinges = int(np.clip(FIT.hinges_a_state * n, FIT.least_hinges, FIT.most_hinges))
        shapes = (n,), (), (n,), (n, n), (hinges, n), (hinges,), (hinges,)
        return cls(*(np.zeros(shape) for shape in shapes))

    def __call__(self, x: Array) -> Array:
        d = x - self.centre
        with full_precision():
            bends = jnp.logaddexp(self.normals @ d + self.offsets, 0)
            return self.constant + d @ (self.slope + self.curvature @ d / 2) + self.weights @ bends

    def at(self, step: Any) -> "ValueFunction":
        return ValueFunction(*(part[step] for part in self))

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients at many points, in NumPy."""
        d = points - self.centre
        bent, across = d @ self.curvature, d @ self.normals.T + self.offsets
        values = self.constant + ((self.slope + bent / 2) * d).sum(-1)
        slopes = self.slope + bent + (self.weights * _logistic(across)) @ self.normals
        return values + np.logaddexp(across, 0) @ self.weights, slopes


def _logistic(values: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(values / 2)) / 2


def fit_value(
    points: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    random: np.random.Generator,
    like: ValueFunction | None = None,
    convex: bool = False,
) -> ValueFunction:
    """A policy depends on the gradients alone, so the values only set the constant.

    The hinges of a function `like` it are candidates too. Over short steps the value changes
    little, and with new hinges each fit would add an error of its own. A `convex` one has no H.
    """
    found, centre, spread = ValueFunction.zero(points.shape[1]), points.mean(0), points.std(0)
    moves = np.flatnonzero(spread > _FIXED * np.abs(points).max(0))
    scale = spread[moves]
    z, slopes = (points - centre)[:, moves] / scale, gradients[:, moves] * scale
    found = found._replace(centre=centre)
    if slopes.any():
        normals, offsets = _propose_hinges(z, slopes, FIT.candidates * len(found.weights), random)
        if like is not None:
            used = like.weights > 0
            normals = np.r_[normals, like.normals[used][:, moves] * scale]
            offsets = np.r_[offsets, (like.offsets + like.normals @ (centre - like.centre))[used]]
        # Errors count relative to the slope. Weights from the noisy slopes would bias the fit low.
        rough = _fit_slopes(z, slopes, normals, offsets, np.ones(len(z)), convex)
        sizes = np.linalg.norm(rough.evaluate(z)[1], axis=1)
        trust = 1 / (sizes + sizes.mean())
        fitted = _fit_slopes(z, slopes, normals, offsets, trust, convex)
        strength = fitted.weights * np.linalg.norm(normals, axis=1)
        kept = np.argsort(-strength)[: len(found.weights)]
        fitted = _fit_slopes(z, slopes, normals[kept], offsets[kept], trust, convex)
        found.slope[moves], found.normals[:, moves] = fitted.slope / scale, fitted.normals / scale
        found.curvature[np.ix_(moves, moves)] = fitted.curvature / np.outer(scale, scale)
        found = found._replace(offsets=fitted.offsets, weights=fitted.weights)
    return found._replace(constant=np.mean(values - found.evaluate(points)[0]))


def _propose_hinges(
    z: np.ndarray, slopes: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Between two points, the slope changes across a plane whose normal is that change."""
    first, second = random.integers(len(z), size=(2, count))
    normals = slopes[first] - slopes[second]
    along_axis = (np.arange(count) % FIT.candidates == 0) | ~normals.any(1)
    normals[along_axis] = np.eye(z.shape[1])[random.integers(z.shape[1], size=along_axis.sum())]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    widths = np.maximum((z @ normals.T).std(0), _RANK) * random.choice(FIT.widths, count)
    normals /= widths[:, None]
    through = z[first] + (z[second] - z[first]) * random.uniform(size=(count, 1)) ** 3
    return normals, -(normals * through).sum(1)


def _fit_slopes(
    z: np.ndarray,
    slopes: np.ndarray,
    normals: np.ndarray,
    offsets: np.ndarray,
    trust: np.ndarray,
    convex: bool,
) -> ValueFunction:
    from scipy import linalg  # Only now, as it is slow to import.

    count, n = z.shape
    rows, columns = np.triu_indices(0 if convex else n)
    pairs, of_curvature = np.arange(len(rows)), np.zeros((count, n, len(rows)))
    of_curvature[:, rows, pairs], of_curvature[:, columns, pairs] = z[:, columns], z[:, rows]
    others = [np.broadcast_to(np.eye(n), (count, n, n)), of_curvature, slopes[..., None]]
    gram = _build_gram(
        np.concatenate(others, 2) * trust[:, None, None],
        _logistic(z @ normals.T + offsets) * trust[:, None],
        normals,
    )
    units, free = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny ** 0.5)), n + len(rows)
    # A hinge is measured as if all points lay beyond it. One that few do must not grow huge.
    units[free:-1] = np.linalg.norm(normals, axis=1) * np.linalg.norm(trust)
    gram /= np.outer(units, units)
    # The quadratic has no bounds, and so is projected out.
    explained = linalg.pinvh(gram[:free, :free], rtol=_RANK) @ gram[:free, free:]
    left = gram[free:, free:] - gram[free:, :free] @ explained
    weights = _minimise_nonnegative(
        left[:-1, :-1] + FIT.ridge * np.eye(len(offsets)), left[:-1, -1]
    )
    found = np.r_[explained @ np.r_[-weights, 1], weights] * units[-1] / units[:-1]
    curvature = np.zeros((n, n))
    curvature[rows, columns] = curvature[columns, rows] = found[n:free]
    return ValueFunction(np.zeros(n), 0.0, found[:n], curvature, normals, offsets, found[free:])


def _build_gram(others: np.ndarray, bends: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """DᵀD, where D has a row for each point and state, and the hinges' columns before the last.

    `others` is (points, n, columns). A hinge's column is the outer product of its `bends` and its
    normal, so it need not be formed.
    """
    count, n, width = others.shape
    plain = others.reshape(count * n, width)
    by_state = (others.reshape(count, -1).T @ bends).reshape(n, width, -1)
    across = (by_state * normals.T[:, None]).sum(0)
    hinges = (bends.T @ bends) * (normals @ normals.T)
    gram = np.block([[plain.T @ plain, across], [across.T, hinges]])
    order = np.r_[: width - 1, width : len(gram), width - 1]
    return gram[np.ix_(order, order)]


def _minimise_nonnegative(gram: np.ndarray, target: np.ndarray) -> np.ndarray:
    """½ wᵀ G w − tᵀ w over w ≥ 0. Most of w is 0, so only entries that would rise are tried."""
    from scipy import linalg, optimize

    weights, is_tried = np.zeros(len(target)), np.zeros(len(target), bool)
    while True:
        pull = np.where(is_tried, 0, target - gram @ weights)
        entering = np.argsort(-pull)[: min(_ENTERING, (pull > 0).sum())]
        if not len(entering):
            return weights
        is_tried[entering] = True
        root = linalg.cholesky(gram[np.ix_(is_tried, is_tried)])
        own = linalg.solve_triangular(root, target[is_tried], trans="T")
        weights[is_tried] = optimize.nnls(root, own, maxiter=30 * len(target))[0]
