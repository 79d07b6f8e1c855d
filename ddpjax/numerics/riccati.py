"""Riccati sweeps for the linear-quadratic problem behind every Newton step.

    minimise   Σₜ ½ wₜᵀ (Hₜ + diag dₜ) wₜ + gₜᵀ wₜ,   wₜ = (xₜ, uₜ),  t = 0 .. N
    such that  xₜ₊₁ = Aₜ xₜ + Bₜ uₜ + cₜ,   x₀ = 0 but for its free entries

Stage N is a stage like the others, with nothing after it. On a tree, the value of a state is the
expectation over the stages that start from it (Steinbach 2002). One `factorise` serves any number
of `solve`s.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..execution.control_flow import sweep_back
from .shapes import Count, Flag, Hessians, State, States, Trajectory
from .small import (
    add_diagonal,
    at_step,
    diagonal_of,
    inverse_root,
    matmul,
    matvec,
    set_step,
    transposed_matmul,
    vecmat,
)
from .topology import Expectation, Topology


class Dynamics(NamedTuple):
    """Jacobians of the transition. A leading axis of 1 means the same at every step."""

    state: Float[Array, "#steps n n"] | None  # A; None is the identity
    control: Float[Array, "#steps n m"]  # B
    topology: Topology


class Factor(NamedTuple):
    next_curvature: Float[Array, "stages n n"]  # Vₜ₊₁
    root: Float[Array, "stages m m"]  # M, with MᵀM = Q_uu⁻¹
    coupling: Float[Array, "stages m n"]  # Y = M Q_ux
    start_root: Float[Array, "free free"] | None = None  # the same root, of V₀ in the free entries


def factorise(
    dynamics: Dynamics, hessian: Hessians | None, diagonal: Trajectory
) -> tuple[Factor, Flag]:
    """The factor, and whether the problem is strictly convex (else the factor is of no use)."""
    sweep = _factorise_chain if dynamics.topology.branches is None else _factorise_tree
    factor, first, convex = sweep(dynamics, hessian, diagonal)
    convex &= jnp.isfinite(first).all()
    if free := dynamics.topology.free:
        root = inverse_root(first[-free:, -free:])
        return factor._replace(start_root=root), convex & jnp.isfinite(root).all()
    return factor, convex


def first_state(factor: Factor, slope: State) -> State:
    """Zero but for its free entries, which minimise the value that has this slope."""
    if (root := factor.start_root) is None:
        return jnp.zeros_like(slope)
    chosen = -vecmat(matvec(root, slope[-len(root) :]), root)
    return jnp.pad(chosen, (len(slope) - len(root), 0))


def _eliminate(
    dynamics: Dynamics,
    hessian: Hessians | None,
    diagonal: Trajectory,
    next_curvature: Float[Array, "n n"],
    t: Count,
) -> tuple[Float[Array, "n n"], Float[Array, "m m"], Float[Array, "m n"]]:
    """Q_xx − Q_xu Q_uu⁻¹ Q_ux, less the state's own diagonal; and M and Y."""
    n, m = dynamics.control.shape[1:]
    b = at_step(dynamics.control, t)
    q_xx = next_curvature
    q_ux = transposed_matmul(b, next_curvature)
    q_uu = matmul(q_ux, b)
    if dynamics.state is not None:
        a = at_step(dynamics.state, t)
        q_xx = transposed_matmul(a, matmul(next_curvature, a))
        q_ux = matmul(q_ux, a)
    if hessian is not None:
        h = at_step(hessian, t)
        q_xx, q_ux, q_uu = q_xx + h[:n, :n], q_ux + h[n:, :n], q_uu + h[n:, n:]
    q_uu = add_diagonal(_add_rounding_margin(q_uu, n + m), at_step(diagonal, t)[n:])
    root = inverse_root(q_uu)
    coupling = matmul(root, q_ux)
    if m == 1:  # Then the next step need not wait for a square root.
        relief = q_ux.T * q_ux * jnp.where(q_uu > 0, 1 / q_uu, jnp.nan)
    else:
        relief = transposed_matmul(coupling, coupling)
    curvature = _add_rounding_margin(q_xx, n + m) - relief
    if n > 1 and (dynamics.state is not None or hessian is not None):
        curvature = 0.5 * (curvature + curvature.T)
    return curvature, root, coupling


def _blank_factor(dynamics: Dynamics, stages: int) -> list[Float[Array, "stages _ _"]]:
    n, m = dynamics.control.shape[1:]
    return [
        jnp.zeros((stages, *shape), dynamics.control.dtype) for shape in ((n, n), (m, m), (m, n))
    ]


def _has_pivots(root: Float[Array, "m m"]) -> Flag:
    return jnp.isfinite(diagonal_of(root).sum())


def _factorise_chain(
    dynamics: Dynamics, hessian: Hessians | None, diagonal: Trajectory
) -> tuple[Factor, Float[Array, "n n"], Flag]:
    n = dynamics.control.shape[1]

    def fill(t: Count, carry: Any) -> tuple[Any, Flag]:
        next_curvature, factor = carry
        curvature, root, coupling = _eliminate(dynamics, hessian, diagonal, next_curvature, t)
        blocks = zip(factor, (next_curvature, root, coupling), strict=True)
        curvature = add_diagonal(curvature, at_step(diagonal, t)[:n])
        return (curvature, [set_step(*pair, t) for pair in blocks]), _has_pivots(root)

    blank = _blank_factor(dynamics, len(diagonal))
    (first, factor), convex = sweep_back(fill, len(diagonal), (blank[0][0], blank))
    return Factor(*factor), first, convex


def _factorise_tree(
    dynamics: Dynamics, hessian: Hessians | None, diagonal: Trajectory
) -> tuple[Factor, Float[Array, "n n"], Flag]:
    n, branches = dynamics.control.shape[1], dynamics.topology.branches
    assert branches is not None

    def fill(t: Count, carry: Any) -> tuple[Any, Flag]:
        values, roots, couplings = carry
        curvature, root, coupling = _eliminate(dynamics, hessian, diagonal, values.ahead, t)
        blocks = set_step(roots, root, t), set_step(couplings, coupling, t)
        return (values.add(branches, curvature, t), *blocks), _has_pivots(root)

    own = _of_states(dynamics.topology, diagonal[:, :n])
    own = own[:, :, None] * jnp.eye(n, dtype=own.dtype)[None]
    values = Expectation.at(branches, own, len(diagonal) - 1)
    start: Any = values, *_blank_factor(dynamics, len(diagonal))[1:]
    ((by_state, _, _), roots, couplings), convex = sweep_back(fill, len(diagonal), start)
    return Factor(by_state[1:], roots, couplings), by_state[0], convex


def _of_states(topology: Topology, rows: States) -> Float[Array, "stages+1 n"]:
    """With zeros in place of the spare rows, and for what follows the last stage."""
    return topology.padded(rows[: len(rows) + 1 - topology.ends])


def _add_rounding_margin(block: Float[Array, "size size"], terms: int) -> Float[Array, "size size"]:
    """Raise the diagonal by its rounding error, so that cancellation cannot fake concavity."""
    margin = (terms + 2) * jnp.finfo(block.dtype).eps
    return block + margin * np.eye(len(block), dtype=block.dtype) * jnp.abs(block)


def solve(
    dynamics: Dynamics, factor: Factor, gradient: Trajectory, offsets: States
) -> tuple[Trajectory, States]:
    """The minimiser w and the multipliers of the dynamics."""
    n, topology = offsets.shape[1], dynamics.topology
    steps = jnp.arange(gradient.shape[0], dtype=jnp.int32)

    def pulls(next_slope: State, inputs: tuple[Any, ...]) -> tuple[State, Any]:
        t, g, offset, next_curvature, root, coupling = inputs
        pull = next_slope + matvec(next_curvature, offset)
        pull_on_control = matvec(root, g[n:] + vecmat(pull, at_step(dynamics.control, t)))
        if dynamics.state is not None:
            pull = vecmat(pull, at_step(dynamics.state, t))
        return pull - vecmat(pull_on_control, coupling), (pull_on_control, next_slope)

    def along_chain(next_slope: State, inputs: tuple[Any, ...]) -> tuple[State, Any]:
        slope, kept = pulls(next_slope, inputs)
        return inputs[1][:n] + slope, kept

    def along_tree(slopes: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        slope, kept = pulls(slopes.ahead, inputs)
        return slopes.add(topology.branches, slope, inputs[0]), kept

    def forward(x: State, inputs: tuple[Any, ...]) -> tuple[State, Any]:
        t, pull_on_control, next_slope, offset, next_curvature, root, coupling = inputs
        u = -vecmat(pull_on_control + matvec(coupling, x), root)
        carried = x if dynamics.state is None else matvec(at_step(dynamics.state, t), x)
        next_x = carried + matvec(at_step(dynamics.control, t), u) + offset
        shown = x if topology.branches is None else next_x
        return next_x, (jnp.concatenate([shown, u]), next_slope + matvec(next_curvature, next_x))

    inputs = steps, gradient, offsets, *factor[:3]
    if topology.branches is None:
        slope, kept = lax.scan(along_chain, jnp.zeros(n, gradient.dtype), inputs, reverse=True)
    else:
        own = Expectation.at(
            topology.branches, _of_states(topology, gradient[:, :n]), len(steps) - 1
        )
        slopes, kept = lax.scan(along_tree, own, inputs, reverse=True)
        slope = slopes.by_state[0]
    start = first_state(factor, slope)
    w, y = topology.forward(forward, start, (steps, *kept, offsets, *factor[:3]))
    if topology.branches is None:
        return w, y
    states = jnp.concatenate([start[None], w[: -topology.ends, :n]])
    return jnp.concatenate([topology.padded(states)[:-1], w[:, n:]], 1), y
