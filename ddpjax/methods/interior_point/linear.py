"""The iteration for a linear program: Mehrotra's predictor and corrector, with no line search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...execution.compilation import compiled
from ...execution.control_flow import select
from ...flat.program import Form, Point
from ...numerics import schur
from ...numerics.box import fraction_to_boundary, net
from ...numerics.newton import System
from ...numerics.reductions import all_finite
from ...numerics.shapes import Constraints, Count, Flag, Scalar, Sides
from ..base import print_iteration
from .certificates import global_reach, is_ray, proves_infeasible
from .direction import (
    CORRECTOR_MARGIN,
    Direction,
    Linearisation,
    factorise,
    mehrotra_barrier,
    move_along,
    second_order_term,
    solve_direction,
)
from .iteration import Iterate, Setup, examine, update_status
from .no_interior import multipliers_diverge, residual_target


class LinearSettings(NamedTuple):
    """η follows Nocedal and Wright (2006), section 14.2.

    The rest is empirical: with it, each network of `benchmarks.generator` gets HiGHS's status.
    """

    least_fraction: float = 0.99  # η, which nears 1 as σ nears 0
    most_fraction: float = 0.9999
    short_predictor: float = 1e-2  # α_p · α_d; a safeguard as in Salahi, Peng and Terlaky (2007)
    first_shift_ulps: float = 1e3
    shift_increase: float = 100.0
    shift_decrease: float = 1 / 3
    stagnant_after: int = 30  # iterations with no progress
    stagnant_dual_error: float = 1e-3


LINEAR = LinearSettings()


class State(NamedTuple):
    iterate: Iterate
    found_ray: Flag  # after which the loss is dropped, to seek a feasible point


def first_state(setup: Setup, iterate: Iterate) -> State:
    return State(iterate, jnp.bool_(False))


def advance(program: Form, setup: Setup, state: State, verbose: bool) -> State:
    """One iteration."""
    state = _iterate(program, setup, state)
    if verbose:
        print_iteration(state.iterate.history, state.iterate.iteration)
    return state


@compiled
def _iterate(program: Form, setup: Setup, state: State) -> State:
    (iterate, found_ray), tol = state, setup.stopping.tol
    expansion = program.expand(iterate.point.w, iterate.point.y)
    expansion = expansion._replace(gradient=jnp.where(found_ray, 0, expansion.gradient))
    iterate, local = examine(setup, iterate, expansion)
    eps, residuals = float(jnp.finfo(tol.dtype).eps), local.optimality.residuals
    iterate = update_status(
        setup,
        iterate,
        local,
        seeking_feasibility=found_ray,
        infeasible=proves_infeasible(local, local.point.y, global_reach(tol.dtype), tol),
        unbounded=found_ray & (residuals.primal <= tol),
        stuck=False,
    )
    system = factorise(local, iterate.shift)

    def attempt() -> tuple[Point, Scalar, Flag, Flag]:
        no_interior = iterate.no_interior | multipliers_diverge(setup, local)
        moved = take_step(setup, local, system, no_interior)[0]
        # Rounding alone can break the factorisation; a trace of curvature mends it.
        fine = system.convex & all_finite(moved.w, moved.y)
        least = LINEAR.first_shift_ulps * eps * local.loss
        raised = jnp.maximum(LINEAR.shift_increase * iterate.shift, least)
        # A ray proves nothing without a feasible point: start again, and seek one alone.
        stagnant = iterate.idle > LINEAR.stagnant_after
        stagnant &= residuals.dual > LINEAR.stagnant_dual_error
        ray = fine & is_ray(local, setup.first, moved.w, stagnant)
        point = select(ray, setup.first.point, select(fine, moved, iterate.point))
        shift = jnp.where(fine, ~ray * iterate.shift * LINEAR.shift_decrease, raised)
        return point, shift, found_ray | ray, no_interior

    stay = iterate.point, iterate.shift, found_ray, iterate.no_interior
    point, shift, ray, no_interior = lax.cond(iterate.running, attempt, lambda: stay)
    iterate = iterate._replace(
        point=point,
        factor=(system.factor.root, system.factor.coupling),
        shift=shift,
        idle=jnp.where(ray == found_ray, iterate.idle, 0),
        no_interior=no_interior,
    )
    return State(iterate, ray)


def take_step(
    setup: Setup, local: Linearisation, system: System | schur.System, no_interior: Flag
) -> tuple[Point, Constraints]:
    """The next point; and for normal equations, what their solution left of c."""
    residuals, least = local.expansion.residuals, setup.least_barrier(local)

    def predictor(_: Direction) -> tuple[Scalar, Sides, Constraints]:
        return least, jnp.zeros_like(local.distances), residuals

    def corrector(affine: Direction) -> tuple[Scalar, Sides, Constraints]:
        barrier, term = mehrotra_barrier(local, affine), second_order_term(local, affine)
        term = jnp.where(local.duality_measure > CORRECTOR_MARGIN * least, term, 0)
        # The term is that of a full step, and after a short one it can throw the iterate far off.
        term *= jnp.where(affine.reach < LINEAR.short_predictor, affine.reach, 1)
        barrier = jnp.maximum(barrier, least)
        return (
            barrier,
            barrier - term,
            residuals - residual_target(setup, local, no_interior, barrier),
        )

    def solve_in_turn(
        number: Count, last: tuple[Any, ...]
    ) -> tuple[Direction, Scalar, Constraints]:
        barrier, targets, to_close = lax.cond(number == 0, predictor, corrector, last[0])
        found, error = solve_direction(local, system, targets, to_close), last[2]
        if isinstance(system, schur.System):
            gradient = local.optimality.slope - net(targets * local.inverse_distances)
            error = lax.cond(
                number == 0,
                lambda: error,
                lambda: schur.error(system, gradient, to_close, found.step.y),
            )
        return found, barrier, error

    # A loop, so that the sweeps are compiled once for both.
    blank = Direction.zero(local.point), least, jnp.zeros_like(residuals)
    found, barrier, error = lax.fori_loop(0, 2, solve_in_turn, blank)
    fraction = 1 - barrier / local.duality_measure
    fraction = jnp.clip(fraction, LINEAR.least_fraction, LINEAR.most_fraction)
    fraction = jnp.where(local.duality_measure > 0, fraction, 1)
    primal, dual = (fraction_to_boundary(rate, fraction) for rate in found[1:])
    return move_along(local, found.step, primal, dual, dual), error
