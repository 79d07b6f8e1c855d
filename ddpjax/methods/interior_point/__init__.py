"""A primal-dual interior point on Riccati sweeps, with states as variables (multiple shooting)."""

import dataclasses
import math

import jax

from ...execution.compilation import compiled_lightly
from ...flat.affine import AffineProgram
from ...flat.program import Form, Program
from ..base import Guess, Method, Result, Stopping
from . import loop


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method):
    """The default method. It takes any `Problem` and any guess, feasible or not.

    Attributes:
        barrier: if positive, solve the smoothed problem that adds −barrier · log(distance) for
            every bound and inequality, and end with status `SMOOTHED`. It is in units of the
            loss. The plan is then a smooth function of the data, even for a linear loss.
    """

    barrier: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.barrier < math.inf:
            raise ValueError(f"barrier must be finite and at least 0, but got {self.barrier!r}.")
        object.__setattr__(self, "barrier", float(self.barrier))

    @property
    def smoothing(self) -> float:
        return self.barrier

    def run(self, program: Program, guess: Guess, stopping: Stopping, verbose: bool) -> Result:
        form: Form = _linearise(program) if program.is_exactly_linear else program
        return loop.run(form, guess, stopping, self.barrier, verbose=verbose)


@compiled_lightly
def _linearise(program: Program) -> AffineProgram:
    return AffineProgram.of(program)
