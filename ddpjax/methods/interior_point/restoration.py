"""When the line search gets nowhere: forget the loss, and minimise ½‖c‖² within the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import longest_step
from ...program import Point, Program
from ..optimality import Yardstick
from .direction import Local, advance, direction, factorise, proves_infeasible
from .inertia import convexified
from .line_search import crowding
from .start import K


class Restoration(NamedTuple):
    active: Array
    goal: Array  # the value of ½‖c‖² at which to return
    barrier: Array
    damping: Array  # Levenberg and Marquardt's
    shift: Array
    infeasible: Array
    stuck: Array

    @classmethod
    def idle(cls, zero: Array) -> "Restoration":
        no = jnp.bool_(False)
        return cls(no, zero, zero, zero, zero, no, no)


def _misfit(residuals: Array, weights: Array) -> Array:
    return 0.5 * ((residuals * weights[None]) ** 2).sum()


def enter(local: Local, weights: Array) -> tuple[Point, Restoration]:
    residuals = local.expansion.residuals
    misfit = _misfit(residuals, weights)
    barrier = K.get("rb", 0.1) * misfit / local.box.count
    point = Point(
        local.point.w, residuals * weights[None] ** 2, local.box.central(barrier, local.distances)
    )
    state = Restoration.idle(0 * misfit)._replace(
        active=jnp.bool_(True),
        goal=K.get("rg", 1e-2) * misfit,
        barrier=barrier,
        damping=jnp.ones_like(misfit),
    )
    return point, state


def step(
    program: Program, local: Local, state: Restoration, weights: Array, tol: Array
) -> tuple[Point, Restoration]:
    """One Newton step. The expansion has the curvature of y·c alone, with y = weights² c."""
    box, (w, y, _), residuals = local.box, local.point, local.expansion.residuals
    misfit = _misfit(residuals, weights)
    unit = misfit / len(w)
    stick = local.measure.yardstick
    slope = box.free(local.expansion.jacobian.transposed_times(y))
    # Pinned states must be stiff beside the defects, whose curvature is 1 on this scale.
    stick = Yardstick(stick.size, stick.constraint_size, unit, jnp.ones_like(unit))
    local = local._replace(measure=local.measure._replace(slope=slope, yardstick=stick))
    softness = jnp.broadcast_to(1 / weights[None] ** 2, residuals.shape)
    system, shift = convexified(
        lambda shift: factorise(local, shift, softness), state.damping * unit, state.shift, unit
    )
    found = direction(local, system, state.barrier, jnp.zeros_like(residuals))
    pushed = box.central(state.barrier, local.distances)
    predicted = ((slope - pushed[0] + pushed[1]) * found.step.w).sum()
    crowded = crowding(box, w)
    rounding = 10 * jnp.finfo(w.dtype).eps * (misfit + state.barrier * jnp.abs(crowded))

    def shorten(last: tuple[Array, ...]) -> tuple[Array, ...]:
        length = last[0] / 2
        trial = box.clip(w + length * found.step.w)
        c = program.residuals(trial)
        change = _misfit(c, weights) - misfit + state.barrier * (crowding(box, trial) - crowded)
        defined = jnp.isfinite(program.losses(trial).sum())
        return length, defined & (change <= 1e-4 * length * predicted + rounding), c

    longest = longest_step(found.primal_shrinkage, 0.99)
    length, accepted, c = lax.while_loop(
        lambda last: ~last[1] & (last[0] > 1e-9 * longest),
        shorten,
        (2 * longest, jnp.bool_(False), residuals),
    )
    moved = advance(local, found.step, length, longest_step(found.dual_shrinkage, 0.99), length)
    moved = moved._replace(y=c * weights[None] ** 2)
    point = Point(
        *(jnp.where(accepted, new, old) for new, old in zip(moved, local.point, strict=True))
    )

    settled = -predicted <= jnp.maximum(state.barrier * box.count * 0.1, rounding)
    barrier = jnp.where(settled, 0.1 * state.barrier, state.barrier)
    infeasible = proves_infeasible(local, y, K.get("rr", 10.0), tol)
    return point, Restoration(
        active=~(accepted & (_misfit(c, weights) <= state.goal)),
        goal=state.goal,
        barrier=jnp.clip(barrier, 1e-3 * rounding / box.count, 0.1 * misfit / box.count),
        damping=jnp.clip(state.damping * jnp.where(length == longest, 0.1, 10), 1e-12, 1e6),
        shift=shift,
        infeasible=infeasible,
        stuck=~accepted & (state.damping >= 1e6),
    )
