"""The backward and forward passes of Murray and Yakowitz (1979), section 4."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ...numerics.dense.stage_qp import feedback
from ...numerics.shapes import (
    Control,
    Controls,
    Gains,
    Stage,
    State,
    Trajectory,
)
from ...numerics.small import add_diagonal, inverse_root, matmul, matvec, transposed_matmul, vecmat
from .stage import Limits, Stages

# A limit within ε^exponent counts as touched, which allows for a stage QP's rounding. It is given
# this many times Q_pp's own curvature, enough to outweigh any concavity across it (empirical).
_NEAR_EXPONENT = 0.6
_STIFFNESS = 100


class Quadratic(NamedTuple):
    slope: Float[Array, " size"]
    curvature: Float[Array, "size size"]


class ControlModel(NamedTuple):
    """The part of Q that decides the control: ½ Δpᵀ curvature Δp + (slope + coupling Δx)ᵀ Δp."""

    slope: Float[Array, "*steps m"]
    curvature: Float[Array, "*steps m m"]
    coupling: Float[Array, "*steps m n"]


class Backward(NamedTuple):
    """By step."""

    model: ControlModel
    gains: Gains
    costates: Float[Array, "steps n"]  # V' at the next state
    multipliers: Float[Array, "steps rows"]
    solved: Bool[Array, " steps"]


def value_under_policy(q: Quadratic, step: Control, gain: Float[Array, "m n"]) -> Quadratic:
    """V(x) = Q(x, α + βx). Holds for any policy, so active constraints need no special case."""
    n = gain.shape[1]
    policy = jnp.concatenate([jnp.eye(n, dtype=gain.dtype), gain])
    curvature = transposed_matmul(policy, matmul(q.curvature, policy))
    slope = vecmat(q.slope + matvec(q.curvature[:, n:], step), policy)
    return Quadratic(slope, (curvature + curvature.T) / 2)


def backward(stages: Stages, plan: Trajectory, added: Controls, second_order: bool) -> Backward:
    """Around `plan` (N+1, n+m), with `added` (N, m) on the diagonal of each Q_pp."""
    program, n = stages.program, stages.program.n

    def stage(value: Quadratic, inputs: tuple[Array, ...]) -> tuple[Quadratic, Backward]:
        v, t, diagonal = inputs

        def bent(v: Stage) -> Array:
            carried = (value.slope * program.transition(v, t)).sum() if second_order else 0
            return program.loss(v, t) + carried

        dynamics = jax.jacfwd(program.transition)(v, t)
        slope = jax.grad(program.loss)(v, t) + vecmat(value.slope, dynamics)
        curvature = jax.hessian(bent)(v) + transposed_matmul(
            dynamics, matmul(value.curvature, dynamics)
        )
        curvature = add_diagonal(curvature, jnp.pad(diagonal, (n, 0)))
        limits, drifts = stages.linearise(v, t)
        if not stages.is_free:
            curvature = _stiffen(curvature, limits, drifts, stages.scale[n:])
        found = stages.minimise(curvature[n:, n:], slope[n:], limits)

        at_high = found.active > 0
        if second_order and not program.traits.linear:
            # The rows are affine in p, so their curvature leaves Q_pp and the step as they are.
            pull = jnp.stack([~at_high, at_high]) * found.multipliers[None]
            curvature += jax.hessian(lambda v: (pull * stages.excess(v, t)).sum())(v)
        model = ControlModel(slope[n:], curvature[n:, n:], curvature[n:, :n])
        drift = jnp.where(at_high[:, None], drifts[1], drifts[0])
        gain = feedback(model.curvature, model.coupling, limits.rows, found.active, drift)
        before = value_under_policy(Quadratic(slope, curvature), found.x, gain)
        return before, Backward(model, gain, value.slope, found.multipliers, found.success)

    last = plan[-1], jnp.int32(program.horizon)
    terminal = Quadratic(
        jax.grad(program.terminal_loss)(*last)[:n],
        jax.hessian(program.terminal_loss)(*last)[:n, :n],
    )
    return lax.scan(stage, terminal, (plan[:-1], program.steps, added), reverse=True)[1]


def _stiffen(
    curvature: Float[Array, "size size"],
    limits: Limits,
    drifts: Float[Array, "2 rows n"],
    scale: Control,
) -> Array:
    """Where Q is not convex in p, add curvature across the limits that the plan lies on.

    It changes nothing along them, so convergence stays quadratic at an optimum that they hold.
    """
    n = drifts.shape[2]
    near = float(jnp.finfo(scale.dtype).eps) ** _NEAR_EXPONENT * limits.size
    at_high = limits.high <= near
    lengths = ((limits.rows * scale[None]) ** 2).sum(1)
    touched = (at_high | (limits.low >= -near)) & (lengths > 0)
    normals = jnp.concatenate([jnp.where(at_high[:, None], drifts[1], drifts[0]), limits.rows], 1)
    normals = jnp.where(touched[:, None], normals / jnp.sqrt(lengths)[:, None], 0)
    stiffness = _STIFFNESS * jnp.abs(curvature[n:, n:] * scale[None] * scale[:, None]).max()
    convex = jnp.isfinite(inverse_root(curvature[n:, n:]).sum())
    return curvature + jnp.where(convex, 0, stiffness) * transposed_matmul(normals, normals)


def forward(stages: Stages, plan: Trajectory, model: ControlModel) -> tuple[Array, Array]:
    """Solve each stage's QP again, at the state reached. The new plan, and if it is feasible."""
    program, n, m = stages.program, stages.program.n, stages.program.m

    def stage(x: State, inputs: Any) -> tuple[Array, Any]:
        nominal, t, q = inputs
        limits, _ = stages.linearise(nominal.at[:n].set(x), t)
        found = stages.minimise(q.curvature, q.slope + matvec(q.coupling, x - nominal[:n]), limits)
        low, high = program.control_bounds(x, t)
        p = jnp.clip(nominal[n:] + found.x, low, high)
        p = jnp.where(found.active[:m] < 0, low, jnp.where(found.active[:m] > 0, high, p))
        v = jnp.concatenate([x, p])
        return program.transition(v, t), (v, found.success)

    last, (steps, solved) = lax.scan(stage, plan[0, :n], (plan[:-1], program.steps, model))
    return jnp.concatenate([steps, jnp.pad(last, (0, m))[None]]), solved.all()


def nearest_feasible(stages: Stages, plan: Trajectory) -> tuple[Array, Array]:
    """Follow the controls of `plan` as closely as each step's limits allow."""
    horizon, n, m = len(plan) - 1, stages.program.n, stages.program.m
    metric = jnp.broadcast_to(jnp.diag(stages.scale[n:] ** -2), (horizon, m, m))
    zeros = jnp.zeros((horizon, m, n), plan.dtype)
    return forward(stages, plan, ControlModel(zeros[..., 0], metric, zeros))
