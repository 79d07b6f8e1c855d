"""Which equations may be rewritten. Any other runs as written, between two kernels.

A rule applies only if it knows every parameter of the equation. So a new parameter in a later JAX
costs speed, and cannot change a result.
"""

import math
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..numerics.small import LARGEST_SMALL, LONG
from .layout import Layout
from .rules import ELEMENTWISE, REDUCTIONS

_INDEXING = "dimension_numbers indices_are_sorted mode unique_indices"
_KNOWN_PARAMETERS = {
    **dict.fromkeys((*ELEMENTWISE, "log", "dynamic_update_slice"), ""),
    **dict.fromkeys(REDUCTIONS, "axes"),
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    **dict.fromkeys(("rev", "squeeze"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    **dict.fromkeys(("scatter", "scatter-add"), f"{_INDEXING} update_consts update_jaxpr"),
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "concatenate": "dimension",
    "convert_element_type": "new_dtype weak_type",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} fill_value slice_sizes",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "pad": "padding_config",
    "reduce": "computation dimensions jaxpr",
    "reshape": "dimensions new_sizes",
    "round": "rounding_method",
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "transpose": "permutation",
    # Loops and branches.
    "cond": "branches branches_platforms",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
    # Calls, which are inlined. Their other parameters matter to derivatives, batches or devices.
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call in_tree out_tree rule",
    "jit": "compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr "
    "keep_unused name out_layouts out_shardings",
    "remat2": "differentiated jaxpr policy prevent_cse",
    "xla_metadata_call": "inlineable jaxpr xla_cpu_small_call",
    # These compute nothing.
    **dict.fromkeys(("copy", "optimization_barrier", "stop_gradient"), ""),
    "name": "name",
    "platform_index": "platforms",
}
# Many primitives have these, and the rules know them only at their default.
_KNOWN_IF_UNSET = ("accuracy", "out_dtype", "out_sharding", "sharding")
_DTYPES = [np.dtype(name) for name in "bool int32 int64 float32 float64".split()]
# Restoration's products, in a state and a control together, are the largest of a small problem.
_LARGEST_PRODUCT = 4 * LARGEST_SMALL**3
_MOST_WINDOWS = 2 * LARGEST_SMALL  # of a scatter: one for each state and control


def knows_parameters(equation: JaxprEqn) -> bool:
    known = _KNOWN_PARAMETERS.get(equation.primitive.name)
    return known is not None and all(
        name in known.split() or (name in _KNOWN_IF_UNSET and _is_unset(value))
        for name, value in equation.params.items()
    )


def _is_unset(value: Any) -> bool:
    """A sharding that splits no axis counts as none."""
    return value is None or (hasattr(value, "spec") and not any(value.spec))


def has_rule(layout: Layout, equation: JaxprEqn) -> bool:
    """For an equation that is no call, loop or branch."""
    name, params = equation.primitive.name, equation.params
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not knows_parameters(equation) or not all(map(_has_plain_dtype, avals)):
        return False
    if name == "dot_general":
        return _is_small_product(layout, params, *avals)
    if name in ("scatter", "scatter-add"):
        return _is_plain_scatter(name, params, *avals[:2])
    if name == "reduce":  # XLA would hand a long reduction of one array to a library.
        reducer = params["jaxpr"].eqns
        return (len(equation.outvars) > 1 or avals[0].size < LONG) and all(
            inner.primitive.name in ELEMENTWISE and has_rule(layout, inner) for inner in reducer
        )
    if name == "bitcast_convert_type":
        return avals[0].shape == avals[1].shape
    return True


def _has_plain_dtype(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype in _DTYPES


def _is_small_product(layout: Layout, params: Any, left: Any, right: Any, result: Any) -> bool:
    """Of numbers of one dtype, by no special algorithm."""
    if not left.dtype == right.dtype == result.dtype != np.bool_:
        return False
    if not isinstance(params["precision"], tuple | None):
        return False
    (summed, _), _ = params["dimension_numbers"]
    work = result.size * math.prod(left.shape[axis] for axis in summed)
    over_time = any(layout.time_axis(side.shape) is not None for side in (left, right))
    return work <= _LARGEST_PRODUCT * (layout.stages if over_time else 1)


def _is_plain_scatter(name: str, params: Any, operand: Any, indices: Any) -> bool:
    """One that sets or adds a few windows. `.at[].apply` is a `scatter` with its own update."""
    update = params["update_jaxpr"]
    if name == "scatter":
        is_usual = update is None or (not update.eqns and update.outvars == update.invars[1:])
    else:
        is_usual = operand.dtype != np.bool_
    modes = lax.GatherScatterMode
    return (
        is_usual
        and params["mode"] in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)
        and not params["dimension_numbers"].operand_batching_dims
        and math.prod(indices.shape[:-1]) <= _MOST_WINDOWS
    )
