"""Many separable controls, merged into one equivalent control for each constraint of their stage.

A control is separable if its row of the Hessian is diagonal, as that of a thermal plant is. Such
controls s, with curvatures D, meet the rest of a Newton system only through C s, their effect on
the stage's p = n + k constraints. The least cost of an effect is that of p controls v:

    C D⁻¹ Cᵀ = L S Lᵀ,  S = diag(±1)      C s = L v,  at the cost ½ vᵀ S v + (S L⁻¹ C D⁻¹ g)ᵀ v

The rows' slacks are merged too. L is triangular, so the rows then fix their own k of the v, and the
sweeps see n controls, however many there were. Merging is linear in their number, and is done for
all stages at once.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .shapes import Constraints, Count, Flag
from .small import diagonal_of, matmul, matvec, transposed_matmul, vecmat, weighted_gram

# The least curvature of a separable control is ε^exponent, in losses per size squared. Without it,
# rounding in C D⁻¹ Cᵀ would hide every control but the freest. Empirical, on `benchmarks.networks`.
FLOOR_EXPONENT = 0.6
_MARGIN_ULPS = 4  # on the diagonal, so that cancellation cannot turn a pivot's sign


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Separable:
    """Which of a stage's n + m variables are merged. With none, it is false."""

    chosen: tuple[bool, ...] = ()

    def __bool__(self) -> bool:
        return any(self.chosen)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The variables that stay, and then those that are merged."""
        return np.argsort(self.chosen, kind="stable")

    def split(self, values: Array, first: int = 0) -> tuple[Array, Array]:
        """The columns that stay and those that are merged, of variables from `first` on."""
        ordered = _reorder(values, self.order[first:] - first)
        kept = len(self.chosen) - sum(self.chosen) - first
        return ordered[..., :kept], ordered[..., kept:]

    def join(self, kept: Array, merged: Array, first: int = 0) -> Array:
        return _reorder(jnp.concatenate([kept, merged], -1), np.argsort(self.order[first:]))

    def least_curvature(self, width: int, dtype: np.dtype) -> np.ndarray:
        """For each of `width` variables, in losses per size squared."""
        floor = float(jnp.finfo(dtype).eps) ** FLOOR_EXPONENT
        merged = self.chosen + (True,) * (width - len(self.chosen))
        return floor * np.array([merged], dtype)


def _reorder(values: Array, order: np.ndarray) -> Array:
    return values if (np.diff(order) > 0).all() else values[..., order]


class Hessian(NamedTuple):
    """Of each stage, in its own state and control."""

    block: Float[Array, "stages kept kept"]
    separate: Float[Array, "stages merged"] | None = None  # the diagonal of the merged controls
    separable: Separable = Separable()

    @property
    def diagonal(self) -> Float[Array, "stages n+m"]:
        own = diagonal_of(self.block)
        return own if self.separate is None else self.separable.join(own, self.separate)

    def times(self, step: Float[Array, "stages n+m"]) -> Float[Array, "stages n+m"]:
        if self.separate is None:
            return matvec(self.block, step)
        kept, merged = self.separable.split(step)
        return self.separable.join(matvec(self.block, kept), self.separate * merged)


class Merger(NamedTuple):
    """Between the separable controls s and the merged ones v. The rows come before the states."""

    effects: Float[Array, "#stages p s"]  # C
    compliance: Float[Array, "stages s"]  # D⁻¹
    of_slacks: Float[Array, "stages k"]  # their compliance; each has the effect −1 on its row
    of_defects: Float[Array, "stages n"] | None  # and theirs, in restoration
    signs: Float[Array, "stages p"]  # S
    inverse: Float[Array, "stages p p"]  # L⁻¹
    carried: Float[Array, "stages n k"]  # L_xr: how the rows' v move the states

    def merge_gradient(self, on_controls: Array, on_slacks: Array) -> Float[Array, "stages p"]:
        pull = matvec(self.effects, self.compliance * on_controls)
        pull -= jnp.pad(self.of_slacks * on_slacks, ((0, 0), (0, self.carried.shape[1])))
        return self.signs * matvec(self.inverse, pull)

    def find_prices(self, step: Array, merged_gradient: Array) -> Float[Array, "stages p"]:
        """What one more unit of each effect costs, after this step of v."""
        return vecmat(self.signs * step + merged_gradient, self.inverse)

    def share_step(
        self, prices: Float[Array, "stages p"], on_controls: Array, on_slacks: Array
    ) -> tuple[Float[Array, "stages s"], Float[Array, "stages k"]]:
        """The steps of the controls and of the slacks."""
        controls = self.compliance * (vecmat(prices, self.effects) - on_controls)
        return controls, -self.of_slacks * (prices[:, : on_slacks.shape[1]] + on_slacks)

    def share_gains(self, gains: Float[Array, "stages p n"]) -> tuple[Array, Array]:
        """From the gains of v to those of the controls and of any defects, transposed."""
        prices = transposed_matmul(self.signs[..., None] * gains, self.inverse)
        if len(self.effects) == 1:
            felt = jnp.tensordot(prices, self.effects[0], 1, precision="highest")
        else:
            felt = matmul(prices, self.effects)
        of_defects = prices[..., :0]
        if self.of_defects is not None:
            of_defects = self.of_defects[:, None] * prices[..., self.carried.shape[2] :]
        return self.compliance[:, None] * felt, of_defects


def merge(
    effects: Float[Array, "#stages p s"],
    curvature: Float[Array, "stages s"],
    of_slacks: Float[Array, "stages k"],
    softness: Constraints | None,
) -> tuple[Merger, Float[Array, "stages p p"], Flag]:
    """The merger, L, and whether the cost curves upwards along every s that has no effect."""
    (p, _), k = effects.shape[1:], of_slacks.shape[1]
    compliance, of_slacks = 1 / curvature, 1 / of_slacks
    own = jnp.pad(of_slacks, ((0, 0), (0, p - k)))
    if softness is not None:
        own += jnp.roll(softness, k, 1)
    terms = matvec(effects**2, jnp.abs(compliance)) + own
    # A state that no separable control moves gets a merged control with no effect.
    own += jnp.where(terms > 0, _MARGIN_ULPS * jnp.finfo(own.dtype).eps * terms, 1)
    gram = weighted_gram(effects, compliance) + own[..., None] * jnp.eye(p, dtype=own.dtype)[None]
    lower, signs, inverse = _decompose(gram)
    lower = jnp.where(terms[..., None] > 0, lower, 0)
    # By Sylvester's law of inertia, S must take up all the negative entries of D.
    convex = ((signs < 0).sum(1) >= (curvature < 0).sum(1)).all()
    of_defects = None if softness is None else softness[:, : p - k]
    merger = Merger(effects, compliance, of_slacks, of_defects, signs, inverse, lower[:, k:, :k])
    return merger, lower, convex


def _decompose(gram: Float[Array, "stages p p"]) -> tuple[Array, Array, Array]:
    """L, S and L⁻¹, by Gaussian elimination beside the identity. Stages last, to vectorise."""
    stages, size = gram.shape[:2]
    index = jnp.arange(size, dtype=jnp.int32)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=gram.dtype)[..., None], (size, size, stages))

    def eliminate(k: Count, rows: Float[Array, "p 2*p stages"]) -> Array:
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        ratios = row[:size] / lax.dynamic_index_in_dim(row, k)
        return rows - jnp.where((index > k)[:, None], ratios, 0)[:, None] * row[None]

    rows = jnp.concatenate([gram.transpose(1, 2, 0), identity], 1)
    rows = lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), eliminate, rows).transpose(2, 0, 1)
    pivots = diagonal_of(rows[..., :size])
    rows, signs = rows * lax.rsqrt(jnp.abs(pivots))[..., None], jnp.sign(pivots)
    return (signs[..., None] * jnp.triu(rows[..., :size])).mT, signs, rows[..., size:]
