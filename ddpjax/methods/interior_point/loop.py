"""One solve: the start, and then the iteration that suits the program."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from ...execution import slots
from ...execution.compilation import compiled_lightly
from ...flat.affine import AffineProgram
from ...flat.program import Form, Guess, Point
from ...numerics.shapes import Flag
from ...solution import Residuals
from ...tracing.blueprint import Shapes
from ..base import Result, Stopping
from . import linear, normal_equations, warm_start
from .iteration import Iterate, Setup
from .nonlinear import iteration as nonlinear
from .options import Options
from .start import find_start, with_barrier

_DEFAULTS = Options()


def run(
    program: Form,
    guess: Guess,
    stopping: Stopping,
    options: Options = _DEFAULTS,
    until_feasible: Flag | None = None,
    verbose: bool = False,
) -> Result:
    box, plan, first = find_start(program, guess)
    if options.first_barrier is not None:
        first = with_barrier(box, first, options.first_barrier)
    steps = None
    if guess.warm is not None:
        warm = guess.warm._replace(w=plan)
        first, steps = warm_start.find_start(program, box, warm, first, stopping.tol)
    setup = Setup(
        program.traits, box, first, stopping, until_feasible, options, guess.warm is not None
    )
    state = _first_state(program.shapes, setup)
    if steps is not None and not options.smoothing:
        state = nonlinear.from_warm_start(state, steps)
    if isinstance(program, AffineProgram) and normal_equations.are_faster(program):
        state = state._replace(iterate=normal_equations.run(program, setup, state.iterate, verbose))
    iterate = _variant(setup).iterate
    last = slots.iterate(
        lambda state: state.iterate.running,
        lambda fixed, state: iterate(*fixed, state, verbose),
        (program, setup),
        state,
        program.n + program.m,
    )
    return _build_result(setup, last)


def _variant(setup: Setup) -> ModuleType:
    return linear if setup.traits.linear else nonlinear


@compiled_lightly
def _first_state(shapes: Shapes, setup: Setup) -> Any:
    n = shapes.state.size + shapes.free.size
    first = Iterate.first(setup, shapes.horizon, n, shapes.control.size)
    return _variant(setup).first_state(setup, first)


@compiled_lightly
def _build_result(setup: Setup, state: Any) -> Result:
    last: Iterate = state.iterate
    point, iteration = last.point, last.iteration
    if not setup.traits.linear:
        point, iteration = state.best.choose(last)
    (w, y, z), (objective, *residuals) = point, last.history[iteration]
    return Result(
        Point(w, y, z if len(z) else jnp.zeros_like(setup.box.bounds)),
        objective,
        last.status,
        last.iteration,
        last.history,
        Residuals(*residuals),
        last.gains,
        setup.first.scale,
        setup.first.loss_unit,
        last.allowances,
        last.point.w,
    )
