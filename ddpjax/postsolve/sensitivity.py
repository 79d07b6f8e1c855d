"""The one derivative rule: differentiate the optimality conditions at the solution.

The objective follows from the envelope theorem, at no cost. The plan and the multipliers need one
linear solve with the active bounds held, which the Riccati sweeps do in time linear in the horizon.
The rule is itself differentiable, and linear in its tangents, so it serves every order and mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ..flat.program import Point, Program
from ..methods import optimality
from ..methods.activity import active_bounds
from ..methods.base import Result
from ..methods.interior_point.inertia import correct_inertia
from ..numerics import newton
from ..numerics.box import Box
from . import single_precision

# Each removes the regularisation's error by a factor of about ε^0.6, unless the controls barely
# move a state that is held. That is common in float32, so more follow while they change much.
_REFINEMENTS, _MOST_REFINEMENTS = 3, 1000
_SETTLED = 1e-4  # a correction, as a share of the whole step
_SHIFT_UNIT = 1e-6  # of one step's loss: at an optimum, only rounding calls for a shift


class Settings(NamedTuple):
    smoothing: float
    zero_on_failure: bool


def complete_multipliers(program: Program, point: Point) -> Point:
    """Fill in the multipliers of fixed variables: whatever stationarity asks of them."""
    slope = program.gradient(point.w) + program.jacobian(point.w).transposed_times(point.y)
    of_fixed = jnp.maximum(jnp.stack([slope, -slope]), 0)
    return point._replace(
        z=jnp.where((program.bounds[0] == program.bounds[1])[None], of_fixed, point.z)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    settings: Settings, program: Program, result: Result, solved: Array
) -> tuple[Point, Array]:
    """The point and objective of `result`, as functions of the program that it solves."""
    return result.point, result.objective


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _rule(settings: Settings, primals: Any, tangents: Any) -> Any:
    program, result, solved = primals
    rebuild, values, changes = split_by_tangent(program, tangents[0])
    if settings.zero_on_failure:
        # A failed member may hold NaNs, and 0 · NaN is NaN: only `where` stops them, both ways.
        values = [jnp.where(solved, value, lax.stop_gradient(value)) for value in values]
        changes = [jnp.where(solved, change, 0) for change in changes]

    def along(function: Callable[[Program], Any]) -> Any:
        return jax.jvp(lambda values: function(rebuild(values)), (values,), (changes,))[1]

    program = rebuild(values)
    point, objective = _keep_custom_rule(
        lambda: differentiable(settings, program, result, solved), (result.point, result.objective)
    )
    derivative = _differentiate(settings.smoothing, program, point, result, along)
    if settings.zero_on_failure:
        return (point, objective), jax.tree.map(lambda d: jnp.where(solved, d, 0), derivative)
    poison = jnp.where(solved, 1, jnp.nan).astype(objective.dtype)
    return (point, objective), jax.tree.map(lambda d: poison * d, derivative)


def split_by_tangent(
    tree: Any, tangents: Any
) -> tuple[Callable[[list[Array]], Any], list[Array], list[Array]]:
    """The tree as a function of those leaves that have a tangent; their values; their tangents."""
    structure: Any
    (leaves, structure), changes = jax.tree.flatten(tree), jax.tree.leaves(tangents)
    places = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def rebuild(values: list[Array]) -> Any:
        replaced = dict(zip(places, values, strict=True))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return rebuild, [leaves[i] for i in places], [changes[i] for i in places]


def _keep_custom_rule(function: Callable[[], Any], value: Any) -> Any:
    """`function()`, which equals the constant `value`, with its derivative rule kept safe.

    On JAX 0.10, differentiating a `scan` drops the custom rules left in its body, which would make
    second derivatives zero. It does not look inside a linear solve, so the call goes into the
    matrix of x − s·(function() − value) = value, s = 1. That matrix is the identity.
    """
    flat, unravel = ravel_pytree(value)

    def multiply(unknowns: Array) -> Array:
        return unknowns - unknowns[-1] * jnp.append(ravel_pytree(function())[0] - flat, 0)

    def solve(_: Any, target: Array) -> Array:
        return target

    return unravel(lax.custom_linear_solve(multiply, jnp.append(flat, 1), solve, solve)[:-1])


def _differentiate(
    smoothing: float, program: Program, point: Point, result: Result, along: Callable[..., Any]
) -> tuple[Point, Array]:
    """On a tree, the conditions are symmetric only in multipliers that are not conditional."""

    def weighted(program: Program, point: Point, power: int) -> Point:
        topology, (w, y, z) = program.topology, point
        if topology.branches is None:
            return point
        of_variables = jnp.asarray(topology.probabilities(program.n, w.shape[1]))
        return Point(
            w, y * topology.branches.of_stage[:, None] ** power, z * of_variables[None] ** power
        )

    total = weighted(program, point, 1)
    step, change = _differentiate_conditions(smoothing, program, point, total, result, along)
    if program.topology.branches is None:
        return step, change
    direct = along(lambda moved: weighted(moved, total, -1)[1:])
    w, y, z = weighted(program, step, -1)
    return Point(w, y + direct[0], z + direct[1]), change


def _differentiate_conditions(
    smoothing: float,
    program: Program,
    conditional: Point,
    point: Point,
    result: Result,
    along: Callable[..., Any],
) -> tuple[Point, Array]:
    w, y, z = point
    frozen, found = lax.stop_gradient(program), result.point
    box = Box.of(frozen.bounds)
    expansion = frozen.expand(*found[:2])
    scales = optimality.scales(expansion, found, box, result.scale, result.loss_unit)
    stronger = jnp.stack([found.z[0] >= found.z[1], found.z[0] < found.z[1]])
    active = stronger & box.fixed[None]
    if not smoothing:
        pressed = active_bounds(box, found, scales.size, scales.loss)
        if single_precision.blurs_active_set(frozen):
            pressed = single_precision.confirm_active(pressed, expansion, found, box, scales)
        active |= pressed
    held = active.any(0)

    def probabilities(program: Program) -> Array:
        return jnp.broadcast_to(program.topology.probabilities(program.n, w.shape[1]), w.shape)

    def barrier_pull(program: Program, w: Array) -> Array:
        gaps = jnp.abs(w[None] - jnp.where(box.present, program.bounds, 0))
        return box.central(jnp.asarray(smoothing, w.dtype), jnp.where(box.present, gaps, 1))

    def conditions(program: Program, w: Array, y: Array) -> tuple[Array, Array]:
        slope = jax.grad(program.lagrangian)(w, y)
        if smoothing:
            pull = probabilities(program)[None] * barrier_pull(program, w)
            slope = slope - pull[0] + pull[1]
        return slope, program.residuals(w)

    # The held variables follow their bounds.
    forced = along(lambda moved: jnp.where(active, moved.bounds, 0).sum(0))
    direct = along(lambda moved: conditions(moved, w, y))
    dragged = jax.jvp(lambda w: conditions(program, w, y), (w,), (forced,))[1]
    on_slope, on_residuals = jax.tree.map(jnp.add, direct, dragged)
    curvature = (
        (barrier_pull(program, w) ** 2).sum(0) / smoothing if smoothing else jnp.zeros_like(w)
    )
    # Too slight to matter, but it gives tied prices a finite answer.
    slight = jnp.where(active, 0, found.z / box.distances(found.w)).sum(0)
    free, dy = _solve_held(
        program.expand(w, conditional.y),
        held,
        curvature,
        0 if smoothing else slight,
        scales,
        (jnp.where(held, 0, -on_slope), -on_residuals),
    )
    dw = forced + free

    def multipliers(program: Program, w: Array, y: Array) -> Array:
        slope = conditions(program, w, y)[0]
        of_held = jnp.where(active, jnp.stack([slope, -slope]), 0)
        if smoothing:
            return of_held + probabilities(program)[None] * barrier_pull(program, w)
        return of_held

    dz = along(lambda moved: multipliers(moved, w, y))
    dz += jax.jvp(functools.partial(multipliers, program), (w, y), (dw, dy))[1]

    if smoothing:
        change = (
            along(lambda moved: moved.objective(w)) + jax.jvp(program.objective, (w,), (dw,))[1]
        )
    else:
        signed = jnp.stack([z[0], -z[1]])
        change = along(
            lambda moved: (
                moved.lagrangian(w, y) + (signed * jnp.where(active, moved.bounds, 0)).sum()
            )
        )
    return Point(dw, dy, dz), change


def _solve_held(
    expansion: newton.Expansion,
    held: Array,
    curvature: Array,
    slight: Array | float,
    scales: optimality.Scales,
    right_side: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The Newton system with the `held` variables left out."""
    jacobian, hessian = expansion.jacobian, expansion.hessian
    (n, m), topology = jacobian.sizes, jacobian.topology
    of_variables = topology.probabilities(n, held.shape[1])
    of_constraints = topology.weighted(jnp.ones_like(expansion.residuals))

    def multiply(step: tuple[Array, Array]) -> tuple[Array, Array]:
        dw = jnp.where(held, 0, step[0])
        slope = curvature * dw + jacobian.transposed_times(step[1] / of_constraints)
        if hessian is not None:
            bent = topology.by_row(hessian.times(topology.by_stage(dw, n, m)), n)
            slope += jnp.pad(bent, ((0, 0), (0, dw.shape[1] - n - m)))
        return jnp.where(held, step[0], of_variables * slope), jacobian.times(dw)

    def factorise(shift: Array) -> newton.System:
        shift = shift + jnp.finfo(shift.dtype).eps * scales.loss
        if separable := jacobian.separable:
            shift = shift + separable.least_curvature(held.shape[1], shift.dtype) * scales.loss
        loose = curvature + slight + shift / scales.size**2
        diagonal = jnp.where(held, optimality.penalty_weights(scales, 0.0, n, m), loose)
        return newton.factorise(*lax.stop_gradient((jacobian, hessian, diagonal)))

    zero = jnp.zeros((), curvature.dtype)
    system, _ = correct_inertia(factorise, zero, zero, _SHIFT_UNIT * scales.loss)

    # One array, since JAX cannot transpose a solve whose right side is constant in part.
    def joined(step: tuple[Array, Array]) -> Array:
        return jnp.concatenate(step, 1)

    def parted(step: Array) -> tuple[Array, Array]:
        return step[:, : held.shape[1]], step[:, held.shape[1] :]

    units = joined((1 / scales.size, scales.constraint_size / scales.loss))
    most = _MOST_REFINEMENTS if curvature.dtype == jnp.float32 else _REFINEMENTS

    def solve(multiply: Callable[[Array], Array], target: Array) -> Array:
        """The factor is regularised; refinement against the true system removes that."""

        def refine(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, _, count = last
            slope, residuals = parted(multiply(step) - target)
            dw, dy = newton.solve(system, jnp.where(held, 0, slope / of_variables), residuals)
            change = joined((jnp.where(held, -slope, dw), of_constraints * dy))
            return step + change, jnp.abs(change * units).max(), count + 1

        def goes_on(last: tuple[Array, Array, Array]) -> Array:
            step, change, count = last
            unsettled = change > _SETTLED * jnp.abs(step * units).max()
            return (count < _REFINEMENTS) | (unsettled & (count < most))

        return lax.while_loop(goes_on, refine, (jnp.zeros_like(target), zero, jnp.int32(0)))[0]

    found = lax.custom_linear_solve(
        lambda step: joined(multiply(parted(step))), joined(right_side), solve, symmetric=True
    )
    free, dy = parted(found)
    return jnp.where(held, 0, free), dy
