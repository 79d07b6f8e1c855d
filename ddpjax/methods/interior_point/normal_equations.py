"""The linear iteration on the normal equations, for large programs, while they stay accurate.

It judges nothing. At the first iterate that may be the last, or whose step is inaccurate or slow,
it hands over to `linear`, whose Riccati sweeps are dearer and safer, and give the gains.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...flat.affine import AffineProgram
from ...numerics import schur, staging
from ...numerics.reductions import largest
from ...numerics.staging import select, staged
from ..base import show
from . import linear
from .direction import stiffness
from .iteration import Iterate, Setup, examine
from .no_interior import is_crushed


class NormalEquationSettings(NamedTuple):
    """Ours."""

    # The share of its own error that a step may add to the residuals, as in inexact Newton methods.
    forcing: float = 1e-2
    most_error: float = 1e-5
    proximal: float = 1e-4  # in μ: the weight of a variable with no bound, which must have one
    patience: int = 5  # iterations with no progress, which may mean that there is no optimum
    least_work: float = 5e6  # in steps · (n + m)³; less does not repay compiling a second loop
    least_width: int = 20  # n + m; on narrower stages a Riccati step is as fast


NORMAL_EQUATIONS = NormalEquationSettings()
# Restated in kernels, they save a fifth on four to ten reservoirs, and a jitted solve is repeated.
UNDER_JIT = NormalEquationSettings(least_work=5e4, least_width=8)


def suit(program: AffineProgram) -> bool:
    """Whether they apply, and are likely to be faster."""
    width = program.n + program.m
    settings = NORMAL_EQUATIONS if staging.in_python() else UNDER_JIT
    return (
        program.traits.bounded
        and program.topology.branches is None
        and max(program.n, program.k) <= program.m
        and width >= settings.least_width
        and program.horizon * width**3 >= settings.least_work
    )


def run(program: AffineProgram, setup: Setup, first: Iterate, verbose: bool) -> Iterate:
    def body(iterate: Iterate) -> Iterate:
        iterate = _iteration(program, setup, iterate)
        if verbose:
            line = functools.partial(show, iterate.history, iterate.iteration)
            staging.cond(iterate.running, line, lambda: None)
        return iterate

    no_gains: Any = None
    last = staging.while_loop(lambda it: it.running, body, first._replace(factor=no_gains))
    return last._replace(running=first.running, factor=first.factor)


@staged
def _iteration(program: AffineProgram, setup: Setup, before: Iterate) -> Iterate:
    iterate, local = examine(setup, before, program.expand(before.point.w, before.point.y))
    now, stopping = local.optimality, setup.stopping
    # Whoever goes on examines this iterate again.
    handed_over = before._replace(running=jnp.bool_(False), history=iterate.history)

    def attempt() -> Iterate:
        shift = NORMAL_EQUATIONS.proximal * local.duality_measure
        system = schur.factorise(local.expansion.jacobian, *stiffness(local, shift))
        crushed = iterate.no_interior | is_crushed(setup, local)
        point, error = linear.step(setup, local, system, crushed)
        error = largest(jnp.abs(error / now.scales.constraint_size))
        accurate = error <= jnp.minimum(
            NORMAL_EQUATIONS.forcing * now.error, NORMAL_EQUATIONS.most_error
        )
        return select(accurate, iterate._replace(point=point, no_interior=crushed), handed_over)

    goes_on = (now.error > stopping.tol) & (iterate.idle <= NORMAL_EQUATIONS.patience)
    goes_on &= iterate.iteration < stopping.max_iterations
    return lax.cond(goes_on, attempt, lambda: handed_over)
