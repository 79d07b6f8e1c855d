"""Feasibility restoration: when the line search gets nowhere, minimise ½‖c‖² within the bounds.

Wächter and Biegler (2006), section 3.3, minimise ‖c‖₁, which takes two more variables for each
constraint. Least squares needs none, and is damped as by Levenberg and Marquardt.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ....execution import control_flow
from ....execution.compilation import compiled
from ....execution.control_flow import select
from ....flat.program import Point, Program
from ....numerics.box import fraction_to_boundary, net
from ....numerics.newton import Expansion, Feedback
from ....numerics.reductions import total
from ....numerics.shapes import Constraints, Flag, Scalar
from ..certificates import global_reach, proves_infeasible
from ..direction import Direction, Linearisation, compute_search_direction, factorise, move_along
from ..inertia import correct_inertia
from ..iteration import Setup
from .filter import FILTER
from .line_search import SEARCH, weights
from .saddle import flat_curvature
from .trial import NewtonPoint, Trial, evaluate


class RestorationSettings(NamedTuple):
    """Empirical: with a looser `goal` above all, `benchmarks.robustness` loses cases."""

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
    stiffness: float = 1e4  # the extra weight of a defect in a free parameter
    local_reach: float = 10.0  # in sizes: how far a proof under nonlinear constraints must hold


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


class _NewtonStep(NamedTuple):
    """One Newton step, before its line search."""

    point: Point
    state: Restoration
    found: Direction
    predicted: Scalar
    longest: Scalar
    rounding: Scalar
    convex: Flag
    saddle: Flag  # the misfit curves downwards, and no less than in the step before


class _Attempt(NamedTuple):
    going: Flag
    accepted: Flag
    length: Scalar
    line: NewtonPoint
    trial: Trial


def _weights(setup: Setup, local: Linearisation) -> Constraints:
    """A free parameter is one variable, so its copies along the horizon may not drift apart."""
    found = weights(setup, *(jacobian := local.expansion.jacobian).sizes)
    return jnp.where(
        jacobian.find_free_columns(found.shape[1]), RESTORATION.stiffness * found, found
    )


def _misfit(residuals: Constraints, weights: Constraints) -> Scalar:
    return 0.5 * ((residuals * weights) ** 2).sum()


def take_step(
    program: Program, setup: Setup, local: Linearisation, state: Restoration
) -> tuple[Point, Restoration]:
    """While it is active, `local` has the Hessian of y·c, with y ≈ weights² c."""
    newton, feedback, first = _find_direction(setup, local, state)

    def attempt(last: _Attempt) -> _Attempt:
        return _judge_trial(
            setup, local, newton, last, evaluate(program, local.box, feedback, last.line)
        )

    return _accept_step(
        setup, local, newton, control_flow.while_loop(lambda last: last.going, attempt, first)
    )


def _drop_probabilities(expansion: Expansion) -> Expansion:
    """On a tree, the constraints of an unlikely node count as much as any."""
    jacobian, topology = expansion.jacobian, expansion.jacobian.topology
    if topology.branches is None:
        return expansion
    ones = jnp.ones_like(topology.branches.chance)
    branches = topology.branches._replace(chance=ones, of_stage=ones, of_state=ones)
    dynamics = jacobian.dynamics._replace(topology=dataclasses.replace(topology, branches=branches))
    return expansion._replace(jacobian=jacobian._replace(dynamics=dynamics))


@compiled
def _find_direction(
    setup: Setup, local: Linearisation, state: Restoration
) -> tuple[_NewtonStep, Feedback, _Attempt]:
    box, (w, _, z), expansion = local.box, local.point, _drop_probabilities(local.expansion)
    c, weight = expansion.residuals, _weights(setup, local)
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
    flat = jax.tree.map(jnp.zeros_like, expansion.hessian)
    state, z, hessian = select(
        state.active,
        (state, z, expansion.hessian),
        (entered, box.central(entered.barrier, local.distances), flat),
    )
    slope = box.free(expansion.jacobian.transposed_times(y))
    # Pinned states must be stiff beside the defects, whose curvature is 1 on this scale.
    scales = local.optimality.scales._replace(loss=unit, largest_multiplier=jnp.ones_like(unit))
    scales = scales._replace(size=setup.find_step_sizes(scales.size))
    local = local._replace(
        point=Point(w, y, z),
        expansion=expansion._replace(hessian=hessian),
        optimality=local.optimality._replace(
            slope=slope, scales=scales, duality_measure=total(local.distances * z) / box.total
        ),
    )
    softness = jnp.broadcast_to(1 / weight**2, c.shape)
    system, shift = correct_inertia(
        lambda shift: factorise(local, shift, softness), state.damping * unit, state.shift, unit
    )
    found = compute_search_direction(local, system, state.barrier, jnp.zeros_like(c))
    terms = misfit + state.barrier * jnp.abs(box.log_barrier(w))
    reach = global_reach(w.dtype) if setup.traits.linear_constraints else RESTORATION.local_reach
    infeasible = proves_infeasible(local, y, reach, setup.stopping.tol)
    convex = shift <= jnp.maximum(state.damping * unit, flat_curvature(local))
    newton = _NewtonStep(
        local.point,
        state._replace(shift=shift, infeasible=infeasible),
        found,
        total((slope - state.barrier * net(local.inverse_distances)) * found.step.w),
        fraction_to_boundary(found.primal_shrinkage, RESTORATION.fraction),
        SEARCH.rounding_ulps * jnp.finfo(w.dtype).eps * terms,
        convex,
        saddle=~convex & (shift >= state.shift),
    )
    line, here = _point_along(setup, local, newton, newton.longest), Trial(w, misfit, c)
    return (
        newton,
        system.feedback,
        _Attempt(jnp.bool_(True), jnp.bool_(False), newton.longest, line, here),
    )


def _point_along(
    setup: Setup, local: Linearisation, newton: _NewtonStep, length: Scalar
) -> NewtonPoint:
    change = length * newton.found.step.y / _weights(setup, local) ** 2
    w = local.box.clip(newton.point.w + length * newton.found.step.w)
    roll_out = jnp.bool_(setup.options.rollout is not False)
    return NewtonPoint(w, local.expansion.residuals + change, roll_out)


@compiled
def _judge_trial(
    setup: Setup, local: Linearisation, newton: _NewtonStep, last: _Attempt, trial: Trial
) -> _Attempt:
    box, weight = local.box, _weights(setup, local)
    change = _misfit(trial.residuals, weight) - _misfit(local.expansion.residuals, weight)
    change += newton.state.barrier * (box.log_barrier(trial.w) - box.log_barrier(newton.point.w))
    allowed = FILTER.armijo_factor * last.length * newton.predicted + newton.rounding
    accepted = jnp.isfinite(change + trial.objective) & (change <= allowed)
    length = jnp.where(accepted, last.length, last.length / 2)
    going = ~accepted & (length > RESTORATION.shortest * newton.longest)
    return _Attempt(going, accepted, length, _point_along(setup, local, newton, length), trial)


@compiled
def _accept_step(
    setup: Setup, local: Linearisation, newton: _NewtonStep, last: _Attempt
) -> tuple[Point, Restoration]:
    state, count, weight = newton.state, local.box.total, _weights(setup, local)
    dual = fraction_to_boundary(newton.found.dual_shrinkage, RESTORATION.fraction)
    moved = move_along(
        local._replace(point=newton.point), newton.found.step, last.length, dual, last.length
    )
    point = select(last.accepted, moved._replace(w=last.trial.w), newton.point)
    misfit = _misfit(local.expansion.residuals, weight)
    settled = -newton.predicted <= jnp.maximum(
        RESTORATION.settled * state.barrier * count, newton.rounding
    )
    barrier = jnp.clip(
        jnp.where(settled, RESTORATION.barrier_decrease * state.barrier, state.barrier),
        RESTORATION.least_barrier * newton.rounding / count,
        RESTORATION.barrier * misfit / count,
    )
    # Under nonlinear constraints the proof is local, so it counts only at a minimum of the misfit.
    stationary = (
        jnp.maximum(-newton.predicted, state.barrier * count) < RESTORATION.stationary * misfit
    )
    infeasible = state.infeasible & (stationary & newton.convex | setup.traits.linear_constraints)
    factor = RESTORATION.damping_factor
    damping = jnp.where(
        last.length == newton.longest, state.damping / factor, state.damping * factor
    )
    return point, state._replace(
        active=~(last.accepted & (_misfit(last.trial.residuals, weight) <= state.goal)),
        barrier=barrier,
        infeasible=infeasible,
        damping=jnp.clip(damping, RESTORATION.least_damping, RESTORATION.most_damping),
        stuck=(~last.accepted & (state.damping >= RESTORATION.most_damping))
        | (stationary & state.infeasible & newton.saddle),
    )
