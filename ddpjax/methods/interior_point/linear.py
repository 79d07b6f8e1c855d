"""The iteration for a linear program: Mehrotra's predictor and corrector, with no line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...execution.compilation import compiled
from ...execution.control_flow import select
from ...flat.program import Form, Point
from ...numerics import schur
from ...numerics.box import fraction_to_boundary, net
from ...numerics.newton import System
from ...numerics.reductions import all_finite, total
from ...numerics.shapes import Constraints, Count, Flag, Gains, Scalar, Sides
from ..base import print_iteration
from .certificates import global_reach, is_ray, proves_infeasible
from .direction import (
    CORRECTOR_MARGIN,
    Direction,
    Linearisation,
    centring_term,
    compute_search_direction,
    factorise,
    mehrotra_barrier,
    move_along,
    second_order_term,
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
    # A solve that goes on for longer has lost its centrality, and takes more care from then on.
    careful_after: int = 8  # iterations
    careful_fraction: float = 0.9
    centrality_correctors: int = 3  # the most after one factorisation
    short_step: float = 0.5  # α_p · α_d, below which one is tried
    least_gain: float = 1.02  # in α_p · α_d, for which it is kept
    first_shift_ulps: float = 1e3
    shift_increase: float = 100.0
    shift_decrease: float = 1 / 3
    patience: int = 8  # iterations with no progress, after which the steps are plain
    plain_centring: float = 0.1  # σ of such a step
    stagnant_after: int = 30  # iterations with no progress
    stagnant_dual_error: float = 1e-3


LINEAR = LinearSettings()


class State(NamedTuple):
    iterate: Iterate
    found_ray: Flag  # after which the loss is dropped, to seek a feasible point


class _Solved(NamedTuple):
    """The best direction so far, and what it aims at."""

    found: Direction
    barrier: Scalar
    targets: Sides
    to_close: Constraints
    error: Constraints
    number: Count
    goes_on: Flag


def first_state(setup: Setup, iterate: Iterate) -> State:
    return State(iterate, jnp.bool_(False))


def iterate(program: Form, setup: Setup, state: State, verbose: bool) -> State:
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

    def attempt() -> tuple[Point, Scalar, Flag, Flag, Gains]:
        no_interior = iterate.no_interior | multipliers_diverge(setup, local)
        # Where the true multipliers are large, keeping c open only keeps μ from falling.
        no_interior &= iterate.idle <= LINEAR.patience
        moved = take_step(setup, local, system, iterate._replace(no_interior=no_interior))[0]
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
        return point, shift, found_ray | ray, no_interior, iterate.gains

    def finish() -> tuple[Point, Scalar, Flag, Flag, Gains]:
        gains = system.feedback.gains(program.topology.ends)
        return iterate.point, iterate.shift, found_ray, iterate.no_interior, gains

    point, shift, ray, no_interior, gains = lax.cond(iterate.running, attempt, finish)
    iterate = iterate._replace(
        point=point,
        gains=gains,
        shift=shift,
        idle=jnp.where(ray == found_ray, iterate.idle, 0),
        no_interior=no_interior,
    )
    return State(iterate, ray)


def _expected_product(local: Linearisation) -> Scalar:
    """The duality measure, with each node of a tree weighted by its probability."""
    probabilities = jnp.zeros_like(local.point.w) + local.probabilities
    weights = jnp.where(local.box.present, probabilities[None], 0)
    return total(weights * local.distances * local.point.z) / jnp.maximum(total(weights), 1)


def take_step(
    setup: Setup,
    local: Linearisation,
    system: System | schur.System,
    iterate: Iterate,
) -> tuple[Point, Constraints]:
    """The next point; and for normal equations, what their solution left of c."""
    residuals, least = local.expansion.residuals, setup.least_barrier(local)
    no_interior, is_plain = iterate.no_interior, iterate.idle > LINEAR.patience

    # On a tree, one step length serves all nodes, and so is short from the start.
    careful = (iterate.iteration >= LINEAR.careful_after) | local.expansion.jacobian.topology.forks

    def predictor(_: _Solved) -> tuple[Scalar, Sides, Constraints]:
        return least, jnp.zeros_like(local.distances), residuals

    def corrector(last: _Solved) -> tuple[Scalar, Sides, Constraints]:
        affine = last.found
        barrier, term = mehrotra_barrier(local, affine), second_order_term(local, affine)
        term = jnp.where(local.duality_measure > CORRECTOR_MARGIN * least, term, 0)
        # The term is that of a full step, and after a short one it can throw the iterate far off.
        term *= jnp.where(affine.reach < LINEAR.short_predictor, affine.reach, 1)
        # A rare node that its parent drags along can raise Mehrotra's barrier again and again.
        barrier = jnp.where(is_plain, LINEAR.plain_centring * _expected_product(local), barrier)
        barrier, term = jnp.maximum(barrier, least), jnp.where(is_plain, 0, term)
        return (
            barrier,
            barrier - term,
            residuals - residual_target(setup, local, no_interior, barrier),
        )

    def centrality_corrector(last: _Solved) -> tuple[Scalar, Sides, Constraints]:
        change = centring_term(local, last.found, last.barrier)
        return last.barrier, last.targets + change, last.to_close

    def solve_next(last: _Solved) -> _Solved:
        kinds = predictor, corrector, centrality_corrector
        barrier, targets, to_close = lax.switch(last.number, kinds, last)
        found, error = compute_search_direction(local, system, targets, to_close), last.error
        if isinstance(system, schur.System):
            gradient = local.optimality.slope - net(targets * local.inverse_distances)
            error = lax.cond(
                last.number == 0,
                lambda: error,
                lambda: schur.error(system, gradient, to_close, found.step.y),
            )
        # With no interior, a longer step only drives the multipliers up.
        is_short = (found.reach < LINEAR.short_step) & careful & ~no_interior
        number, is_first = last.number + 1, last.number < 2
        goes_on = (number < 2) | (is_short & (number < 2 + LINEAR.centrality_correctors))
        solved = _Solved(found, barrier, targets, to_close, error, number, goes_on)
        is_longer = is_first | (found.reach > LINEAR.least_gain * last.found.reach)
        return lax.cond(is_longer, lambda: solved, lambda: last._replace(goes_on=jnp.bool_(False)))

    # A loop, so that the sweeps are compiled once for all.
    blank = Direction.zero(local.point), least, jnp.zeros_like(local.distances), residuals
    first = _Solved(*blank, jnp.zeros_like(residuals), jnp.int32(0), jnp.bool_(True))
    found, barrier, _, _, error, *_ = lax.while_loop(lambda last: last.goes_on, solve_next, first)
    fraction = 1 - barrier / local.duality_measure
    least_fraction = jnp.where(careful, LINEAR.careful_fraction, LINEAR.least_fraction)
    fraction = jnp.clip(fraction, least_fraction.astype(fraction.dtype), LINEAR.most_fraction)
    fraction = jnp.where(local.duality_measure > 0, fraction, 1)
    primal, dual = (fraction_to_boundary(rate, fraction) for rate in found[1:])
    return move_along(local, found.step, primal, dual, dual), error
