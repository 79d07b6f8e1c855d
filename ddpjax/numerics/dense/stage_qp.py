"""A strictly convex quadratic under general linear rows, by Goldfarb and Idnani's dual method.

    minimise ½ pᵀ H p + gᵀ p   such that   low ≤ A p ≤ high

It adds one violated row at a time and keeps the active rows independent, so degenerate and
dependent rows need no special care. With p = Mᵀ v and MᵀM = H⁻¹, the problem is a projection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ..shapes import (
    Control,
    Count,
    Flag,
)
from ..small import inverse_root, matmul, matvec, transposed_matmul, vecmat


class _Tolerances(NamedTuple):
    """Empirical, from degenerate stages of the paper's problems. Exponents are of ε."""

    noise_ulps: float = 8.0
    slack_exponent: float = 0.68  # a row that others decide may miss by this much
    independent_exponent: float = 1.2  # of the squared part of a row that the active ones lack
    rate_exponent: float = 0.6  # a slower multiplier counts as steady
    steps_for_a_control: int = 20


_TOLERANCES = _Tolerances()


class StageSolution(NamedTuple):
    x: Control
    active: Int[Array, " rows"]  # by row: −1 at the low side, +1 at the high side, else 0
    multipliers: Float[Array, " rows"]  # H x + g + Aᵀ multipliers = 0
    success: Flag


class _Basis(NamedTuple):
    """The QR factors of the active rows, which fill the first of m slots."""

    rows: Int[Array, " m"]
    used: Bool[Array, " m"]
    q: Float[Array, "m m"]
    r: Float[Array, "m m"]

    @classmethod
    def of(cls, normals: Float[Array, "rows m"], active: Int[Array, " rows"]) -> "_Basis":
        size = normals.shape[1]
        slots = (active != 0)[None] & (
            jnp.cumsum(active != 0)[None] == 1 + jnp.arange(size)[:, None]
        )
        rows, used = slots.argmax(1), slots.any(1)
        q, r = jnp.linalg.qr(jnp.where(used[:, None], normals[rows], 0).T)
        return cls(rows, used, q, r + jnp.diag(~used).astype(r.dtype))


class _State(NamedTuple):
    v: Control
    active: Int[Array, " rows"]
    multipliers: Float[Array, " rows"]
    row: Count  # the one being added
    side: Count  # and its side; 0 for none
    excused: Bool[
        Array, " rows"
    ]  # rows that the active ones decide, and that hold to within the slack
    steps: Count
    failed: Flag


def stage_qp(
    hessian: Float[Array, "m m"],
    gradient: Control,
    rows: Float[Array, "rows m"],
    low: Float[Array, " rows"],
    high: Float[Array, " rows"],
    size: Float[Array, " rows"],
) -> StageSolution:
    """`size` is the magnitude of each row's terms, which sets the rounding that it is allowed."""
    eps = float(jnp.finfo(gradient.dtype).eps)
    root = inverse_root(hessian)
    normals = matmul(rows, root.T)
    lengths = jnp.sqrt((normals**2).sum(1))
    lengths = jnp.where(lengths > 0, lengths, 1)
    normals, low, high = normals / lengths[:, None], low / lengths, high / lengths
    # Rounding left by earlier stages may put dependent rows slightly at odds: hence the slack.
    noise, slack = (
        _TOLERANCES.noise_ulps * eps * size / lengths,
        eps**_TOLERANCES.slack_exponent * size / lengths,
    )
    equal, index = high - low <= noise, jnp.arange(len(rows))

    def with_next_row(state: _State) -> _State:
        values = matvec(normals, state.v)
        excess = jnp.maximum(low - values, values - high) - noise
        # Equalities enter first, and even if they hold, since the feedback must respect them.
        urgency = jnp.where(
            (state.active != 0) | state.excused, 0, jnp.where(equal, jnp.inf, excess)
        )
        row = urgency.argmax().astype(jnp.int32)
        side = jnp.where(urgency[row] > 0, jnp.where(values[row] < low[row], -1, 1), 0)
        busy = state.side != 0
        return state._replace(
            row=jnp.where(busy, state.row, row), side=jnp.where(busy, state.side, side)
        )

    def step(state: _State) -> _State:
        row, side = state.row, state.side
        basis = _Basis.of(normals, state.active)
        normal = side * normals[row]
        excess = (normal * state.v).sum() - jnp.where(side < 0, -low[row], high[row])
        along = vecmat(normal, basis.q)
        outside = jnp.where(basis.used, 0, along)
        independent = (outside**2).sum() > eps**_TOLERANCES.independent_exponent
        shares = solve_triangular(basis.r, along - outside)
        rates = jnp.zeros_like(low).at[basis.rows].add(jnp.where(basis.used, shares, 0))
        shrinking = (state.active * rates > eps**_TOLERANCES.rate_exponent) & ~equal
        limits = jnp.where(shrinking, jnp.maximum(state.multipliers / rates, 0), jnp.inf)
        full = jnp.where(independent, excess / (outside**2).sum(), jnp.inf)
        excused = ~independent & (excess <= slack[row]) & (state.multipliers[row] == 0)
        length = jnp.minimum(full, limits.min())
        failed = ~excused & ~jnp.isfinite(length)
        length = jnp.where(excused | failed, 0, length)
        added, here = independent & (full <= limits.min()), index == row
        dropped = ~added & ~excused & (index == limits.argmin())
        multipliers = state.multipliers + length * (side * here - rates)
        return with_next_row(
            _State(
                state.v - jnp.where(independent, length, 0) * matvec(basis.q, outside),
                jnp.where(added & here, side, jnp.where(dropped, 0, state.active)),
                jnp.where(dropped, 0, multipliers),
                row,
                jnp.where(added | excused, 0, side),
                (state.excused & ~dropped.any()) | (excused & here),
                state.steps + 1,
                failed,
            )
        )

    zero, none = jnp.int32(0), jnp.zeros(len(rows), jnp.int32)
    crossed = (low - high > slack).any()
    first = _State(
        -matvec(root, gradient), none, jnp.zeros_like(low), zero, zero, none > 0, zero, crossed
    )
    last = lax.while_loop(
        lambda state: (
            (state.side != 0)
            & ~state.failed
            & (state.steps < _TOLERANCES.steps_for_a_control * len(gradient) + 2 * len(rows))
        ),
        step,
        with_next_row(first),
    )
    # The path from a far unconstrained minimum leaves rounding on the active rows; remove it.
    basis = _Basis.of(normals, last.active)
    miss = jnp.where(last.active < 0, low, high) - matvec(normals, last.v)
    mend = solve_triangular(basis.r, jnp.where(basis.used, miss[basis.rows], 0), trans="T")
    x = vecmat(last.v, root) + vecmat(matvec(basis.q, mend), root)
    success = (last.side == 0) & ~last.failed & jnp.isfinite(x.sum())
    return StageSolution(x, last.active, last.multipliers / lengths, success)


def feedback(
    hessian: Float[Array, "m m"],
    coupling: Float[Array, "m n"],
    rows: Float[Array, "rows m"],
    active: Int[Array, " rows"],
    drift: Float[Array, "rows n"],
) -> Array:
    """∂p/∂x, where g moves by `coupling` x and the active rows keep A p + `drift` x constant."""
    root = inverse_root(hessian)
    basis = _Basis.of(matmul(rows, root.T), active)
    used = basis.used[:, None]
    forced = solve_triangular(basis.r, jnp.where(used, drift[basis.rows], 0), trans="T")
    free = transposed_matmul(basis.q, matmul(root, coupling))
    return -transposed_matmul(root, matmul(basis.q, jnp.where(used, forced, free)))
