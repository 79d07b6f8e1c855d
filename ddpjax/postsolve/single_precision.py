"""What derivatives need besides in float32: their linear algebra runs in float64.

A solve in float32 stops so early on the central path that the steps beside an active bound look
active too. To hold those as well would give the derivative of another plan. So the path is followed
to its end in float64, on the solve's last quadratic model. The user's functions stay in float32.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..codegen.call import call_natively
from ..flat.program import Point
from ..methods import optimality
from ..methods.activity import active_bounds
from ..methods.interior_point.direction import (
    Linearisation,
    compute_search_direction,
    factorise,
    move_along,
)
from ..methods.interior_point.inertia import correct_inertia
from ..numerics.box import Box, fraction_to_boundary
from ..numerics.newton import Expansion
from ..numerics.shapes import Count, Scalar, Sides, list_long_sizes

# Each step aims at a tenth of the barrier, as a long-step method does (Wright 1997, chapter 5).
_CENTRING, _FRACTION, _MOST_STEPS = 0.1, 0.99, 40
_LAST_BARRIER = 1e-12  # in losses, about where a solve in float64 ends


def run_in_float64(
    function: Callable[..., Any], *arguments: Any, steps: int, fused: bool | None
) -> Any:
    """`function(*arguments)`, as native code where that serves. It has no derivatives.

    float32 is widened for it, also where JAX has float64 turned off.
    """
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(arguments)}
    outer = np.float64 if np.dtype(np.float64) in dtypes else np.float32

    def convert(tree: Any, old: type, new: type) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(new) if leaf.dtype == old else leaf, tree)

    def run(*arguments: Any) -> Any:
        return convert(function(*convert(arguments, outer, np.float64)), np.float64, outer)

    with jax.enable_x64(True):
        return call_natively(run, *arguments, long_sizes=list_long_sizes(steps), wanted=fused)[0]


def find_active_bounds(
    expansion: Expansion, point: Point, box: Box, scales: optimality.Scales
) -> tuple[Array, Sides]:
    """Those at the end of the path, and z / distance there."""
    # The point counts as feasible, since its defects are mostly rounding.
    model = expansion._replace(residuals=jnp.zeros_like(expansion.residuals))
    # From the point itself, and a little way from a bound that it has been rounded onto.
    room = jnp.maximum(
        jnp.abs(point.w[None] - box.bounds), np.finfo(np.float32).eps * scales.size[None]
    )
    room = jnp.where(box.fixed[None], 0, room)
    box = box._replace(bounds=jnp.stack([-room[0], room[1]]))
    scales = scales._replace(noise=0 * scales.noise, constraint_noise=0 * scales.constraint_noise)
    (n, m), topology = model.jacobian.sizes, model.jacobian.topology

    def linearise(point: Point) -> Linearisation:
        gradient, distances = model.gradient, box.distances(point.w)
        if model.hessian is not None:
            bent = topology.by_row(model.hessian.times(topology.by_stage(point.w, n, m)), n)
            gradient += jnp.pad(bent, ((0, 0), (0, gradient.shape[1] - n - m)))
        here = model._replace(gradient=gradient, residuals=model.jacobian.times(point.w))
        now = optimality.measure_against(scales, here, point, box)
        return Linearisation(box, point, here, distances, box.central(1.0, distances), now)

    def follow_path(last: tuple[Point, Scalar, Count]) -> tuple[Point, Scalar, Count]:
        local, zero = linearise(last[0]), jnp.zeros_like(scales.loss)
        system, _ = correct_inertia(lambda shift: factorise(local, shift), zero, zero, scales.loss)
        target = _CENTRING * local.duality_measure
        found = compute_search_direction(local, system, target, local.expansion.residuals)
        length = fraction_to_boundary(jnp.maximum(*found[1:]), _FRACTION)
        return move_along(local, found.step, length, length, length), target, last[2] + 1

    least = box.central(_LAST_BARRIER * scales.loss, room)
    first = Point(0 * point.w, point.y, jnp.where(box.present, jnp.maximum(point.z, least), 0))
    end, *_ = lax.while_loop(
        lambda last: (last[1] > _LAST_BARRIER * scales.loss) & (last[2] < _MOST_STEPS),
        follow_path,
        (first, scales.loss, jnp.int32(0)),
    )
    return active_bounds(box, end, scales.size, scales.loss), end.z / box.distances(end.w)
