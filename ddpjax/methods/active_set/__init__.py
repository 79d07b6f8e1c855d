"""Constrained differential dynamic programming, after Murray and Yakowitz (1979)."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...flat.program import Program
from ...numerics.box import Box
from ...numerics.shapes import Controls, Flag, Trajectory
from ...numerics.staging import select, staged, when
from ...solution import Residuals
from ...status import RUNNING, Status
from .. import scaling
from ..base import Guess, Method, Result, Stopping, UnsupportedProblem, empty_history
from ..interior_point import loop as interior_point
from .descent import Descent
from .stage import Reachable, Stages
from .sweeps import nearest_feasible

_HELPER_TOLERANCE = 0.1  # of `tol`, so that its multipliers can pass the test at another plan


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["reachable"],
    meta_fields=["second_order", "gamma"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class ActiveSet(Method):
    """Murray and Yakowitz's method. Every iterate is feasible, and none is worse than the last.

    It takes constraints that are affine in the control. Where limits on the state couple the
    steps it may end `STALLED`, with a feasible plan short of the optimum.

    Attributes:
        second_order: False drops the curvature of the transition and the constraints (iLQR).
        gamma: γ in the curvature |c| / (γ − p̄) that a linear loss c·p is given, in units of the
            control. The default is three times the largest control bound.
        reachable: `(directions, low, high)`, of shapes (r, n), (N, r) and (N, r): limits on
            `directions @ x` for x₁ .. x_N that every feasible plan obeys. They let each step see
            the later state bounds. `ddpjax.reservoirs` supplies them for linear networks.
    """

    second_order: bool = True
    gamma: float | None = None
    reachable: tuple[Any, Any, Any] | None = None

    def __post_init__(self) -> None:
        if self.gamma is not None and not 0 < self.gamma < math.inf:
            raise ValueError(f"gamma must be positive and finite, but got {self.gamma!r}.")

    def check(self, program: Program) -> None:
        if (reason := _obstacle(program)) is not None:
            raise UnsupportedProblem(
                f"ActiveSet cannot treat {reason}. Use ddpjax.InteriorPoint()."
            )

    def run(self, program: Program, guess: Guess, stopping: Stopping, verbose: bool) -> Result:
        return _run(
            self, program, guess._replace(states=None, warm=None), stopping, _Verbose(verbose)
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Verbose:
    wanted: bool


@staged
def _run(
    method: ActiveSet, program: Program, guess: Guess, stopping: Stopping, verbose: _Verbose
) -> Result:
    n, m, box = program.n, program.m, Box.of(program.bounds)
    w = scaling.rollout(program, guess)
    scale = scaling.column_scale(box, w, program.jacobian(w))
    stages = Stages(program, _reachable(program, method.reachable), scale[: n + m])
    descent = Descent(stages, stopping, method.second_order, method.gamma, verbose.wanted)
    plan, feasible = nearest_feasible(stages, w[:, : n + m])
    zero = jnp.zeros((), program.dtype)
    rows = stages.excess(plan[0], jnp.int32(0)).shape[1]
    points = [w] if program.traits.linear else [w, scaling.nudged(box, w, scale)]
    unsolved = Result(
        stages.point(
            plan, jnp.zeros_like(plan[1:, :n]), jnp.zeros((program.horizon, rows), zero.dtype)
        ),
        program.losses(plan).sum(),
        jnp.int32(RUNNING),
        jnp.int32(0),
        empty_history(stopping.capacity, program.dtype),
        Residuals(zero + jnp.inf, zero + jnp.inf, zero + jnp.inf),
        jnp.zeros((program.horizon, m, n), zero.dtype),
        scale,
        scaling.loss_unit(box, scale, *map(program.gradient, points)),
    )
    if stages.is_box and not program.k:
        return descent.run(plan, unsolved)
    return _with_help(descent, w[:-1, n : n + m], plan, feasible, unsolved)


def _with_help(
    descent: Descent, guess: Controls, plan: Trajectory, feasible: Flag, result: Result
) -> Result:
    """Descend, with the interior point's help before and after, where it is needed.

    Before, it finds a feasible start. After a stall it supplies multipliers, which degenerate
    stage QPs cannot, to test whether the plan is optimal after all; the plan stays as it is.
    The two calls share one loop, so that they compile once.
    """
    stages, program, stopping = descent.stages, descent.stages.program, descent.stopping
    n, m = program.n, program.m

    def start(result: Result, helper: Result) -> Result:
        first, found = when(
            ~feasible,
            lambda _: nearest_feasible(stages, helper.point.w[:, : n + m]),
            (plan, feasible),
        )
        failure = jnp.where(
            helper.status == Status.CONVERGED, jnp.int32(Status.STALLED), helper.status
        )
        return descent.run(first, select(found, result, helper._replace(status=failure)))

    def certify(result: Result, helper: Result) -> Result:
        tested, now, _ = descent.judged(result, helper.point._replace(w=result.point.w))
        optimal = (result.status == Status.STALLED) & (now.error <= stopping.tol)
        return select(optimal, tested._replace(status=jnp.int32(Status.CONVERGED)), result)

    def phase(result: Result, starting: Flag) -> tuple[Result, None]:
        controls = jnp.where(starting, guess, result.point.w[:-1, n : n + m])
        limits = Stopping(
            _HELPER_TOLERANCE * stopping.tol, jnp.int32(stopping.capacity), stopping.capacity
        )
        helper = when(
            jnp.where(starting, ~feasible, result.status == Status.STALLED),
            lambda _: interior_point.run(
                program, Guess(plan[0, :n], controls), limits, until_feasible=starting
            ),
            result,
        )
        return lax.cond(starting, start, certify, result, helper), None

    return lax.scan(phase, result, jnp.array([True, False]))[0]


def _obstacle(program: Program) -> str | None:
    functions = program.blueprint.functions
    if program.topology.branches is not None:
        return "a Tree"
    if program.topology.free:
        return "free_params"
    for name in ("terminal_inequality", "terminal_equality"):
        if name in functions:
            return f"{name}, which no step's control enters"
    for name in ("inequality", "equality"):
        if name in functions and "u" not in functions[name].reads[0]:
            return f"this {name}, which the control does not enter"
        if name in functions and not functions[name].is_affine_in_control:
            return f"this {name}, which is not affine in the control"
    for name in ("state_bounds", "terminal_state"):
        if name in program.stated and not functions["transition"].is_affine_in_control:
            return f"{name} with a transition that is not affine in the control"
    if "terminal_state" in program.stated and program.m < program.n:
        return "a terminal_state with fewer controls than states"
    return None


def _reachable(program: Program, given: Any) -> Reachable | None:
    if given is None:
        return None
    limits = Reachable(*(jnp.asarray(part, program.dtype) for part in given))
    shapes, r = [part.shape for part in limits], len(limits.directions)
    if shapes != [(r, program.n), (program.horizon, r), (program.horizon, r)]:
        raise ValueError(
            f"reachable has shapes {shapes}, but needs (r, {program.n}) for its directions and "
            f"({program.horizon}, r) for each side."
        )
    return limits
