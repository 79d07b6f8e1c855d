"""Feasibility restoration: when the line search gets nowhere, minimise ½‖c‖² within the bounds.

Wächter and Biegler (2006), section 3.3, minimise ‖c‖₁, which takes two more variables for each
constraint. Least squares needs none, and is damped as by Levenberg and Marquardt.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from ....flat.program import Point, Program
from ....numerics import staging
from ....numerics.box import fraction_to_boundary, net
from ....numerics.newton import Expansion
from ....numerics.reductions import total
from ....numerics.riccati import Factor
from ....numerics.shapes import Constraints, Flag, Scalar
from ....numerics.staging import select, staged
from ...optimality import Scales
from ..certificates import proves_infeasible
from ..direction import Direction, Local, advance, direction, factorise
from ..inertia import convexified
from ..iteration import Setup
from .filter import FILTER
from .line_search import SEARCH, weights
from .trial import Line, Trial, evaluate


class RestorationSettings(NamedTuple):
    """Ours."""

    goal: float = 1e-4  # of ½‖c‖² on entry, so κ_resto is 0.01; at their 0.9, solves fell back
    barrier: float = 1.0  # the most that all the barrier's terms may add, of ½‖c‖²
    settled: float = 0.1  # μ falls once a step predicts less than this share of those terms
    barrier_decrease: float = 0.1
    least_barrier: float = 1e-3  # of the rounding
    damping_factor: float = 10.0
    least_damping: float = 1e-12
    most_damping: float = 1e6
    fraction: float = 0.99  # τ
    shortest: float = 1e-9  # of the longest step
    stationary: float = 1e-5  # the fall that a step predicts, of ½‖c‖²
    farkas_reach: float = 10.0  # in sizes


RESTORATION = RestorationSettings()


class Restoration(NamedTuple):
    active: Flag
    goal: Scalar  # the value of ½‖c‖² at which to return
    barrier: Scalar
    damping: Scalar
    shift: Scalar
    violation: Scalar  # θ on entry
    infeasible: Flag
    stuck: Flag

    @classmethod
    def idle(cls, zero: Scalar) -> "Restoration":
        no = jnp.bool_(False)
        return cls(no, zero, zero, zero, zero, zero, no, no)


class _Plan(NamedTuple):
    """One Newton step, before its line search."""

    point: Point
    state: Restoration
    found: Direction
    predicted: Scalar
    longest: Scalar
    rounding: Scalar


class _Attempt(NamedTuple):
    going: Flag
    accepted: Flag
    length: Scalar
    line: Line
    trial: Trial


def _misfit(residuals: Constraints, weights: Constraints) -> Scalar:
    return 0.5 * ((residuals * weights) ** 2).sum()


def step(
    program: Program, setup: Setup, local: Local, state: Restoration
) -> tuple[Point, Restoration]:
    """While it is active, `local` has the Hessian of y·c, with y ≈ weights² c."""
    plan, factor, first = _planned(setup, local, state)

    def attempt(last: _Attempt) -> _Attempt:
        return _judged(setup, local, plan, last, evaluate(program, local.box, factor, last.line))

    return _moved(setup, local, plan, staging.while_loop(lambda last: last.going, attempt, first))


def _unweighted(expansion: Expansion) -> Expansion:
    """On a tree, the constraints of an unlikely node count as much as any."""
    jacobian, topology = expansion.jacobian, expansion.jacobian.topology
    if topology.branches is None:
        return expansion
    ones = jnp.ones_like(topology.branches.chance)
    branches = topology.branches._replace(chance=ones, of_stage=ones, of_state=ones)
    dynamics = jacobian.dynamics._replace(topology=dataclasses.replace(topology, branches=branches))
    return expansion._replace(jacobian=jacobian._replace(dynamics=dynamics))


@staged
def _planned(setup: Setup, local: Local, state: Restoration) -> tuple[_Plan, Factor, _Attempt]:
    box, (w, _, z), expansion = local.box, local.point, _unweighted(local.expansion)
    c, weight = expansion.residuals, weights(setup, local)
    misfit, y = _misfit(c, weight), c * weight**2
    unit = misfit / len(w)
    entered = Restoration.idle(0 * misfit)._replace(
        active=jnp.bool_(True),
        goal=RESTORATION.goal * misfit,
        barrier=RESTORATION.barrier * misfit / box.total,
        damping=jnp.ones_like(misfit),
        violation=total(jnp.abs(c) * weight),
    )
    # On entry the Hessian at hand is the loss's, so the first step is Gauss-Newton's.
    assert expansion.hessian is not None
    state, z, hessian = select(
        state.active,
        (state, z, expansion.hessian),
        (entered, box.central(entered.barrier, local.distances), jnp.zeros_like(expansion.hessian)),
    )
    slope = box.free(expansion.jacobian.transposed_times(y))
    # Pinned states must be stiff beside the defects, whose curvature is 1 on this scale.
    scales = Scales(*local.optimality.scales[:2], unit, jnp.ones_like(unit))
    local = local._replace(
        point=Point(w, y, z),
        expansion=expansion._replace(hessian=hessian),
        optimality=local.optimality._replace(
            slope=slope, scales=scales, duality_measure=total(local.distances * z) / box.total
        ),
    )
    softness = jnp.broadcast_to(1 / weight**2, c.shape)
    system, shift = convexified(
        lambda shift: factorise(local, shift, softness), state.damping * unit, state.shift, unit
    )
    found = direction(local, system, state.barrier, jnp.zeros_like(c))
    terms = misfit + state.barrier * jnp.abs(box.log_barrier(w))
    infeasible = proves_infeasible(local, y, RESTORATION.farkas_reach, setup.stopping.tol)
    plan = _Plan(
        local.point,
        state._replace(shift=shift, infeasible=infeasible),
        found,
        total((slope - state.barrier * net(local.inverse_distances)) * found.step.w),
        fraction_to_boundary(found.primal_shrinkage, RESTORATION.fraction),
        SEARCH.rounding_ulps * jnp.finfo(w.dtype).eps * terms,
    )
    line, here = _line(setup, local, plan, plan.longest), Trial(w, misfit, c)
    return (
        plan,
        system.factor,
        _Attempt(jnp.bool_(True), jnp.bool_(False), plan.longest, line, here),
    )


def _line(setup: Setup, local: Local, plan: _Plan, length: Scalar) -> Line:
    change = length * plan.found.step.y / weights(setup, local) ** 2
    w = local.box.clip(plan.point.w + length * plan.found.step.w)
    return Line(w, local.expansion.residuals + change, jnp.bool_(True))


@staged
def _judged(setup: Setup, local: Local, plan: _Plan, last: _Attempt, trial: Trial) -> _Attempt:
    box, weight = local.box, weights(setup, local)
    change = _misfit(trial.residuals, weight) - _misfit(local.expansion.residuals, weight)
    change += plan.state.barrier * (box.log_barrier(trial.w) - box.log_barrier(plan.point.w))
    allowed = FILTER.armijo_factor * last.length * plan.predicted + plan.rounding
    accepted = jnp.isfinite(change + trial.objective) & (change <= allowed)
    length = jnp.where(accepted, last.length, last.length / 2)
    going = ~accepted & (length > RESTORATION.shortest * plan.longest)
    return _Attempt(going, accepted, length, _line(setup, local, plan, length), trial)


@staged
def _moved(setup: Setup, local: Local, plan: _Plan, last: _Attempt) -> tuple[Point, Restoration]:
    state, count, weight = plan.state, local.box.total, weights(setup, local)
    dual = fraction_to_boundary(plan.found.dual_shrinkage, RESTORATION.fraction)
    moved = advance(
        local._replace(point=plan.point), plan.found.step, last.length, dual, last.length
    )
    point = select(last.accepted, moved._replace(w=last.trial.w), plan.point)
    misfit = _misfit(local.expansion.residuals, weight)
    settled = -plan.predicted <= jnp.maximum(
        RESTORATION.settled * state.barrier * count, plan.rounding
    )
    barrier = jnp.clip(
        jnp.where(settled, RESTORATION.barrier_decrease * state.barrier, state.barrier),
        RESTORATION.least_barrier * plan.rounding / count,
        RESTORATION.barrier * misfit / count,
    )
    # Under nonlinear constraints the proof is local, so it counts only at a minimum of the misfit.
    minimal = jnp.maximum(-plan.predicted, state.barrier * count) < RESTORATION.stationary * misfit
    infeasible = state.infeasible & (minimal | setup.traits.linear_constraints)
    factor = RESTORATION.damping_factor
    damping = jnp.where(last.length == plan.longest, state.damping / factor, state.damping * factor)
    return point, state._replace(
        active=~(last.accepted & (_misfit(last.trial.residuals, weight) <= state.goal)),
        barrier=barrier,
        infeasible=infeasible,
        damping=jnp.clip(damping, RESTORATION.least_damping, RESTORATION.most_damping),
        stuck=~last.accepted & (state.damping >= RESTORATION.most_damping),
    )
