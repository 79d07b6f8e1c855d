"""Run a function of small matrices as one CPU kernel, and as written on other devices.

Where JAX lacks the annotation for that, the function runs as written on the CPU too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, jaxpr_as_fun

from . import kernels
from .kernels.annotation import annotate
from .small import LONG

Result = TypeVar("Result")

# JAX 0.12 makes a kernel of a small scan unasked.
_annotate = annotate if jax.__version_info__ < (0, 12) else None

_REDUCTIONS = frozenset("reduce_sum reduce_max reduce_min reduce_and reduce_or".split())
_PLAIN = _REDUCTIONS | frozenset(
    "abs add and bitcast_convert_type broadcast_in_dim concatenate cond convert_element_type "
    "custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq ge gt integer_pow "
    "iota is_finite jit le lt max min mul name ne neg not optimization_barrier or pad "
    "platform_index pow reduce reshape rsqrt scan select_n sign slice split sqrt squeeze stack sub "
    "transpose unstack while xla_metadata_call".split()
)


def as_one_kernel(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, for a function of small matrices that closes over no array."""
    if _annotate is None:
        return member_by_member(function, *arguments)
    function = jax.jit(function)
    kernel = _annotate(function)
    # XLA aborts on a kernel with an unused argument, which folding a constant into it would leave.
    return _by_platform(lambda *values: kernel(*lax.optimization_barrier(values)), function)(
        *arguments
    )


def whole(function: Callable[..., Result], horizon: int, *arguments: Any) -> Result:
    """`member_by_member`. On the CPU it is restated in kernels, if all that it does can be."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = jax.tree.leaves(arguments)
    as_written = jax.jit(lambda inputs: jaxpr_as_fun(traced)(*inputs))
    restated = annotate and kernels.restated(traced, horizon)
    results = _by_platform(jax.jit(restated) if restated else as_written, as_written)(inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def fused(function: Callable[[], Result]) -> Result:
    """`function()`, as one kernel if it holds only what a kernel is known to take."""
    if _annotate is None:
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def evaluate(inputs: list[Any]) -> Any:
        # Handing the inputs back keeps each in use.
        return jax.core.eval_jaxpr(traced.jaxpr, inputs), inputs

    if _fits(traced.jaxpr):
        results, _ = lax.optimization_barrier(as_one_kernel(evaluate, traced.consts))
    else:
        results, _ = evaluate(traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _fits(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _PLAIN or (name in _REDUCTIONS and equation.invars[0].aval.size >= LONG):
            return False
        inner = [getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params)]
        if not all(_fits(value) for value in inner if isinstance(value, Jaxpr)):
            return False
    return True


def member_by_member(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`. In a batch on the CPU, no member waits for the slowest."""
    return _by_platform(function, function)(*arguments)


def _by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap a CPU takes members in turn, so that the kernel stays small; a GPU takes all."""

    @custom_vmap
    def call(*arguments: Any) -> Any:
        if on_cpu is elsewhere:
            return elsewhere(*arguments)
        return lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)

    @call.def_vmap
    def call_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def in_turn(*arguments: Any) -> Any:
            def member(index: jax.Array) -> Any:
                def pick(leaf: jax.Array, has_batch: bool) -> jax.Array:
                    return leaf[index] if has_batch else leaf

                return on_cpu(*jax.tree.map(pick, arguments, tuple(batched)))

            return lax.map(member, jax.numpy.arange(size))

        axes = jax.tree.map(lambda has_batch: 0 if has_batch else None, tuple(batched))
        result = _by_platform(in_turn, jax.vmap(elsewhere, axes))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call
