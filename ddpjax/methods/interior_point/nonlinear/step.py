"""The regular step for a nonlinear program: factorise, choose μ, search, and move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ....flat.program import Point, Program
from ....numerics import staging
from ....numerics.box import fraction_to_boundary
from ....numerics.newton import System
from ....numerics.reductions import total
from ....numerics.shapes import Flag, Scalar, Sides, Variables
from ....numerics.staging import select, staged
from ..direction import CORRECTOR_MARGIN, Direction, Local, direction, factorise
from ..inertia import INERTIA, convexified
from ..iteration import Iterate, Setup
from ..no_interior import is_crushed, left_open
from . import barrier, line_search
from .barrier import BARRIER
from .line_search import Aim, Rules, Search
from .safeguards import SAFEGUARDS, Safeguards


class _Factorised(NamedTuple):
    system: System
    shift: Scalar
    free: Flag  # whether μ is chosen in the free mode
    affine: Direction  # a blank for the predictor
    no_targets: Sides


def step(
    program: Program, setup: Setup, iterate: Iterate, local: Local, guards: Safeguards
) -> tuple[Iterate, Safeguards]:
    """The last iterate is only factorised, for the gains."""
    iterate, factorised = _factorised(setup, iterate, local, guards)
    system, shift, free, blank, no_targets = factorised

    def predictor() -> Direction:
        return direction(local, system, no_targets, local.expansion.residuals)

    def move() -> tuple[Iterate, Safeguards]:
        affine = staging.cond(free, predictor, lambda: blank) if setup.traits.bounded else blank
        crushed, aim, first = _aimed(setup, iterate.no_interior, local, guards, shift, free, affine)
        search = line_search.search(program, setup, local, system, aim, first)
        point, after = _moved(local, guards, shift, free, aim, search)
        return iterate._replace(point=point, no_interior=crushed), after

    return staging.cond(iterate.running, move, lambda: (iterate, guards))


def _metric(setup: Setup, local: Local) -> Variables:
    """What a shift is multiplied by. A variable that has wandered far must not escape it."""
    size, n = local.optimality.scales.size, local.expansion.jacobian.sizes[0]
    is_state = jnp.arange(size.shape[1])[None] < n
    metric = jnp.minimum(size, setup.first.scale[None]) ** -2
    return jnp.where(is_state, INERTIA.share_on_states * metric, metric)


@staged
def _factorised(
    setup: Setup, iterate: Iterate, local: Local, guards: Safeguards
) -> tuple[Iterate, _Factorised]:
    # Where the search is blocked, more curvature turns the step towards steepest descent.
    raised = jnp.maximum(INERTIA.first_increase * iterate.shift, INERTIA.first_shift * local.loss)
    first = jnp.maximum(jnp.where(guards.blocked, raised, 0), guards.damping * local.loss)
    regularisation = guards.dual_regularisation * local.optimality.residuals.primal
    metric = _metric(setup, local)
    system, shift = convexified(
        lambda shift: factorise(local, shift, dual_regularisation=regularisation, metric=metric),
        first,
        iterate.shift,
        local.loss,
    )
    iterate = iterate._replace(
        factor=(system.factor.root, system.factor.coupling),
        shift=jnp.where(shift > 0, shift, iterate.shift),
    )
    free, blank = guards.free & (shift == 0), Direction.zero(local.point)
    return iterate, _Factorised(system, shift, free, blank, blank.step.z)


@staged
def _aimed(
    setup: Setup,
    was_crushed: Flag,
    local: Local,
    guards: Safeguards,
    shift: Scalar,
    free: Flag,
    affine: Direction,
) -> tuple[Flag, Aim, Search]:
    least = setup.least_barrier(local)
    mu, crushed = least, was_crushed
    if setup.traits.bounded:
        proposed = lax.cond(
            free,
            lambda: barrier.free(local, affine),
            lambda: barrier.monotone(local, guards.barrier),
        )
        mu = jnp.maximum(proposed, least)
        crushed |= is_crushed(setup, local)
    rules = Rules(
        barrier=mu,
        fraction=barrier.fraction(local, mu),
        left_open=left_open(setup, local, crushed, mu),
        filter=guards.filter.renewed(mu, guards.blocked | (crushed != was_crushed)),
        funnel=guards.funnel,
        rolls_out=guards.rolls_out,
        undamped=shift < SAFEGUARDS.enough_damping * local.loss,
    )
    corrected = free & setup.traits.bounded & (local.duality_measure > CORRECTOR_MARGIN * least)
    log_barrier = lax.cond(
        jnp.isnan(guards.log_barrier),
        lambda: local.box.log_barrier(local.point.w, local.probabilities),
        lambda: guards.log_barrier,
    )
    return crushed, *line_search.begin(setup, local, rules, affine, corrected, log_barrier)


@staged
def _moved(
    local: Local, guards: Safeguards, shift: Scalar, free: Flag, aim: Aim, search: Search
) -> tuple[Point, Safeguards]:
    (last, found, _), box = search, local.box
    w, mu, fraction = last.trial.w, aim.rules.barrier, aim.rules.fraction
    filter_, unshortened = line_search.outcome(aim, last)
    primal, dual = last.length, fraction_to_boundary(found.dual_shrinkage, fraction)
    # Keep z/distance near the barrier's true curvature, or a step can ignore a bound.
    central, spread = box.central(mu, box.distances(w)), BARRIER.multiplier_spread
    z = jnp.clip(local.point.z + dual * found.step.z, central / spread, central * spread)
    # Tied to a creeping w, y would fall ever further behind z.
    on_y = jnp.where(guards.creeping, jnp.maximum(primal, dual), primal)
    point = select(last.accepted, Point(w, local.point.y + on_y * found.step.y, z), local.point)

    earned = unshortened & (jnp.minimum(primal, dual) > BARRIER.full_step) & (shift == 0)
    reached = total(box.distances(point.w) * point.z) / box.total
    share_taken = primal / fraction_to_boundary(found.primal_shrinkage, fraction)
    guards = guards.after_search(primal, last.accepted | last.too_long | last.walled_in)
    guards = guards.damped(shift / local.loss, share_taken + last.walled_in, last.too_long)
    guards = guards.watching(aim.here.violation, local.optimality.residuals.primal)
    return point, guards._replace(
        barrier=barrier.after_step(local, mu, free, reached, primal, unshortened),
        free=earned & (free | (mu < guards.barrier)),
        filter=filter_,
        log_barrier=jnp.where(last.accepted, last.merit.log_barrier, aim.here.log_barrier),
    )
