"""When the line search gets nowhere: minimise ½‖c‖² within the bounds, as the loss fades out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import longest_step, net
from ...numerics.reductions import total
from ...program import Point, Program
from ..base import select
from ..optimality import Yardstick
from .direction import Local, advance, direction, factorise
from .inertia import convexified
from .line_search import crowding
from .trial import rolled_out
from .verdicts import proves_infeasible


class Restoration(NamedTuple):
    active: Array
    goal: Array  # the value of ½‖c‖² at which to return
    barrier: Array
    loss_weight: Array
    damping: Array  # Levenberg and Marquardt's
    shift: Array
    infeasible: Array
    stuck: Array

    @classmethod
    def idle(cls, zero: Array) -> "Restoration":
        no = jnp.bool_(False)
        return cls(no, zero, zero, zero, zero, zero, no, no)


def _misfit(residuals: Array, weights: Array) -> Array:
    return 0.5 * ((residuals * weights) ** 2).sum()


def enter(local: Local, weights: Array) -> tuple[Point, Restoration]:
    residuals = local.expansion.residuals
    misfit = _misfit(residuals, weights)
    barrier = 0.1 * misfit / local.box.total
    z = local.box.central(barrier, local.distances)
    state = Restoration.idle(0 * misfit)._replace(
        active=jnp.bool_(True),
        goal=1e-2 * misfit,
        barrier=barrier,
        loss_weight=10.0 * misfit / len(residuals) / local.measure.yardstick.loss,
        damping=jnp.ones_like(misfit),
    )
    return Point(local.point.w, residuals * weights**2, z), state


def step(
    program: Program, local: Local, state: Restoration, weights: Array, tol: Array
) -> tuple[Point, Restoration]:
    """One Newton step. The Hessian is that of loss_weight·f + y·c, with y ≈ weights² c."""
    box, w, residuals = local.box, local.point.w, local.expansion.residuals
    misfit = _misfit(residuals, weights)
    unit = misfit / len(w)
    stick = local.measure.yardstick
    y = residuals * weights**2
    slope = box.free(
        state.loss_weight * local.expansion.gradient + local.expansion.jacobian.transposed_times(y)
    )
    # Pinned states must be stiff beside the defects, whose curvature is 1 on this scale.
    stick = Yardstick(stick.size, stick.constraint_size, unit, jnp.ones_like(unit))
    local = local._replace(
        point=local.point._replace(y=y),
        measure=local.measure._replace(
            slope=slope, yardstick=stick, barrier=total(local.distances * local.point.z) / box.total
        ),
    )
    system, shift = convexified(
        lambda shift: factorise(local, shift, jnp.broadcast_to(1 / weights**2, residuals.shape)),
        state.damping * unit,
        state.shift,
        unit,
    )
    found = direction(local, system, state.barrier, jnp.zeros_like(residuals))
    predicted = total((slope - state.barrier * net(local.nearness)) * found.step.w)
    crowded = crowding(box, w)
    rounding = 10 * jnp.finfo(w.dtype).eps * (misfit + state.barrier * jnp.abs(crowded))

    def shorten(last: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        length = last[0] / 2
        trial = box.clip(w + length * found.step.w)
        remaining = residuals + length * found.step.y / weights**2
        trial = rolled_out(program, box, trial, system.factor, remaining)
        c = program.residuals(trial)
        change = _misfit(c, weights) - misfit + state.barrier * (crowding(box, trial) - crowded)
        change += state.loss_weight * (program.losses(trial).sum() - local.measure.objective)
        return (
            length,
            jnp.isfinite(change) & (change <= 1e-4 * length * predicted + rounding),
            trial,
            c,
        )

    longest = longest_step(found.primal_shrinkage, 0.99)
    length, accepted, trial, c = lax.while_loop(
        lambda last: ~last[1] & (last[0] > 1e-9 * longest),
        shorten,
        (2 * longest, jnp.bool_(False), w, residuals),
    )
    moved = advance(local, found.step, length, longest_step(found.dual_shrinkage, 0.99), length)
    point = select(accepted, moved._replace(w=trial), local.point)

    settled = -predicted <= jnp.maximum(state.barrier * box.total * 0.1, rounding)
    barrier = jnp.where(settled, 0.1 * state.barrier, state.barrier)
    barrier = jnp.clip(barrier, 1e-3 * rounding / box.total, 0.1 * misfit / box.total)
    infeasible = proves_infeasible(local, y, 10.0, tol)
    return point, Restoration(
        active=~(accepted & (_misfit(c, weights) <= state.goal)),
        goal=state.goal,
        barrier=barrier,
        loss_weight=state.loss_weight * jnp.minimum(barrier / state.barrier, 1),
        damping=jnp.clip(state.damping * jnp.where(length == longest, 0.1, 10), 1e-12, 1e6),
        shift=shift,
        infeasible=infeasible,
        stuck=~accepted & (state.damping >= 1e6),
    )
