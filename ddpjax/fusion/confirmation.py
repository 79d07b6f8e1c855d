"""Test a fused solve's optimum with the user's own functions, which are not rewritten here."""

import dataclasses

import jax.numpy as jnp

from ..flat.assembly import assemble
from ..flat.program import Program
from ..methods import optimality
from ..methods.base import Result
from ..numerics.box import Box
from ..numerics.newton import Expansion
from ..numerics.reductions import largest
from ..numerics.shapes import Flag, Scalar, Sides
from ..request import Request
from ..solution import Solution
from ..status import SOURCES, Cause, Fault, Status, is_solved
from .layout import Layout
from .rewriting import run_fused

# The two evaluations differ by rounding, which may carry a residual just past the tolerance.
_MARGIN = 2


def confirm(
    request: Request, solution: Solution, result: Result, program: Program
) -> tuple[Solution, Result]:
    """A solution that fails the test becomes `STALLED`."""
    if "control_bounds" in program.consts:  # Then the bounds come from a user's function too.
        program = assemble(request.blueprint, request.data)[0]
    w = result.point.w
    expansion = Expansion(
        program.losses(w), program.residuals(w), program.gradient(w), program.jacobian(w), None
    )
    tol = jnp.maximum(request.tol, optimality.default_tolerance(program.dtype))

    def judge(expansion: Expansion, bounds: Sides, result: Result, tol: Scalar) -> tuple:
        optimal = _is_optimal(expansion, bounds, result, _MARGIN * tol, request.method.smoothing)
        refuted = is_solved(result.status) & ~optimal
        codes = jnp.array([SOURCES.index("fused"), 0, 0, Cause.UNCONFIRMED], jnp.int32)
        return (
            jnp.where(refuted, jnp.int32(Status.STALLED), result.status),
            Fault(jnp.where(refuted, codes, solution.fault.codes)),
        )

    result = result._replace(status=solution.status)
    layout = Layout(program.horizon, program.topology.ends)
    status, fault = run_fused(judge, layout, expansion, program.bounds, result, tol)
    return dataclasses.replace(solution, status=status, fault=fault), result._replace(status=status)


def _is_optimal(
    expansion: Expansion, bounds: Sides, result: Result, tol: Scalar, smoothing: float
) -> Flag:
    box, w = Box.of(bounds), result.point.w
    point = result.point._replace(z=jnp.where(box.present, result.point.z, 0))
    units = optimality.scales(expansion, point, box, result.scale, result.loss_unit)
    # The solve's own scale of loss allows for curvature, which is not evaluated again.
    now = optimality.measure_against(units._replace(loss=result.loss_scale), expansion, point, box)
    primal, dual, complementarity = now.residuals
    dual /= 1 + optimality.SCALES.most_rounding  # the most that the solve allowed for curvature
    outside = largest(jnp.abs((w - box.clip(w)) / now.scales.size))
    misstated = jnp.abs(now.objective - result.objective) / (
        jnp.abs(now.objective) + len(w) * now.scales.loss
    )
    errors = [primal, dual, outside, misstated] + [complementarity] * (not smoothing)
    return jnp.stack(errors).max() <= tol
