"""Calls, which are inlined; and branches and loops."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params

from .. import hints
from ..algebra import apply, cast, clamp, shift
from ..arrays import Array, build, choose_axes, domain_of, from_cells, get, name_dtype
from ..graph import Graph, Node, Unsupported
from ..translation import Step, rule, translate
from .indexing import set_window
from .shapes import concatenate, reshape

# A short scan is written out, which makes its indices constants, if it has no more equations.
_MOST_UNROLLED_EQUATIONS = 500
_INNER_JAXPRS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


@rule("stop_gradient", "optimization_barrier", "copy", "name", "pvary", "device_put")
def _hand_on(step: Step, *arrays: Array, **_: Any) -> Sequence[Array]:
    return list(arrays)


@rule(*_INNER_JAXPRS)
def _inline(step: Step, *arrays: Array, **parameters: Any) -> list[Array]:
    graph, name = step.graph, parameters.get("name")
    before = graph.keeps_nans, graph.is_rare
    graph.keeps_nans |= name == hints.KEEPING_NANS
    graph.is_rare |= name == hints.RARELY
    results = translate(graph, parameters[_INNER_JAXPRS[step.equation.primitive.name]], arrays)
    graph.keeps_nans, graph.is_rare = before
    return results


@rule("custom_linear_solve")
def _solve_linear(step: Step, *arrays: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    first = const_lengths.matvec + const_lengths.vecmat
    own = arrays[first : first + const_lengths.solve]
    return translate(step.graph, jaxprs.solve, [*own, *arrays[sum(const_lengths) :]])


@rule("platform_index")
def _choose_platform(step: Step, *, platforms: Any) -> Array:
    number = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return from_cells(step.graph, (), step.dtype, step.graph.const(number, step.dtype))


def _list_nodes(arrays: Sequence[Array]) -> list[Node]:
    if not all(isinstance(array, Array) for array in arrays):
        raise Unsupported("a loop or a branch gives a value of a type that C lacks")
    return [node for array in arrays for node in array.cells.flat]


def _with_nodes(arrays: Sequence[Array], nodes: Sequence[Node]) -> list[Array]:
    remaining = iter(nodes)
    return [
        one._replace(cells=np.fromiter(remaining, object, one.cells.size).reshape(one.cells.shape))
        for one in arrays
    ]


def _branch(graph: Graph, number: Node, cases: Sequence[Callable[[], list[Array]]]) -> list[Array]:
    if number.op == "const":
        return cases[number.data]()
    blocks, results = [graph.new_block() for _ in cases], []
    for block, case in zip(blocks, cases, strict=True):
        with graph.inside(block):
            results.append(case())
    statement = graph.close("branch", number, blocks)

    @functools.cache
    def join(*values: Node) -> Node:
        if len(set(values)) == 1:
            return values[0]
        phi = graph.add("phi", (statement,), values[0].dtype, domain_of(values), [])
        for block, value in zip(blocks, values, strict=True):
            with graph.inside(block):
                graph.move(value, phi, block.exits)
        return phi

    return _with_nodes(results[0], list(map(join, *map(_list_nodes, results))))


@rule("cond")
def _cond(step: Step, number: Array, *arrays: Array, branches: Any, **_: Any) -> list[Array]:
    graph = step.graph
    cases = [functools.partial(translate, graph, branch, arrays) for branch in branches]
    return _branch(graph, clamp(graph, cast(graph, number.scalar, "i64"), len(cases) - 1), cases)


def _loop(
    graph: Graph,
    first: Sequence[Array],
    go_round: Callable[[list[Array]], tuple[list[Array], Node, Any]],
) -> tuple[list[Array], Any]:
    """At least one round. That gives the next carry, whether to go on, and anything more."""
    body, starts = graph.new_block(), _list_nodes(first)
    with graph.inside(body):
        phis = [
            graph.add("phi", (), one.dtype, one.domain, [])
            for one in first
            for _ in range(one.cells.size)
        ]
    for start, phi in zip(starts, phis, strict=True):
        graph.move(start, phi, body.entries)
    with graph.inside(body):
        last, goes_on, more = go_round(_with_nodes(first, phis))
        ends = _list_nodes(last)
        for end, phi in zip(ends, phis, strict=True):
            if end is not phi:
                graph.move(end, phi, body.exits)
    statement = graph.close("loop", goes_on, [body])
    for phi in phis:
        phi.args = (statement,)
    # The body has run, so what it made can be used as it is.
    kept = [
        start if end is phi else end for start, end, phi in zip(starts, ends, phis, strict=True)
    ]
    return _with_nodes(last, kept), more


@rule("while")
def _while(
    step: Step,
    *arrays: Array,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
    **_: Any,
) -> list[Array]:
    graph, first = step.graph, list(arrays[cond_nconsts + body_nconsts :])
    if cond_jaxpr.out_avals[0].shape:
        run_all = functools.partial(
            _loop_members, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts
        )
        return step.trace(run_all, *arrays)

    def test(carry: Sequence[Array]) -> Node:
        return translate(graph, cond_jaxpr, [*arrays[:cond_nconsts], *carry])[0].scalar

    def advance(carry: Sequence[Array]) -> list[Array]:
        return translate(
            graph, body_jaxpr, [*arrays[cond_nconsts : cond_nconsts + body_nconsts], *carry]
        )

    def go_round(carry: list[Array]) -> tuple[list[Array], Node, None]:
        return (last := advance(carry)), test(last), None

    def run() -> list[Array]:
        if _ends_after_one_round(cond_jaxpr.jaxpr, body_jaxpr.jaxpr, cond_nconsts):
            return advance(first)
        return _loop(graph, first, go_round)[0]

    return _branch(graph, cast(graph, test(first), "i64"), [lambda: first, run])


def _loop_members(test: Any, body: Any, test_consts: int, body_consts: int, *values: Any) -> Any:
    """Under `vmap`, each member has its own condition. One that has ended keeps its carry."""
    count = test_consts + body_consts

    def goes_on(carry: list[Any]) -> Any:
        return jaxpr_as_fun(test)(*values[:test_consts], *carry)[0]

    def advance(carry: list[Any]) -> list[Any]:
        mask, moved = goes_on(carry), jaxpr_as_fun(body)(*values[test_consts:count], *carry)
        return [
            lax.select(lax.broadcast_in_dim(mask, new.shape, range(mask.ndim)), new, old)
            for new, old in zip(moved, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: goes_on(carry).any(), advance, list(values[count:]))


def _ends_after_one_round(test: Any, body: Any, consts: int) -> bool:
    """Whether the condition is an entry of the carry, which the body sets to false."""
    pairs = zip(test.invars[consts:], body.outvars, strict=True)
    return any(
        var is test.outvars[0] and isinstance(out, Literal) and not out.val for var, out in pairs
    )


def _count_equations(jaxpr: Any) -> float:
    inner = (
        _count_equations(one)
        for equation in jaxpr.eqns
        for one in jaxprs_in_params(equation.params)
    )
    has_loop = any(equation.primitive.name in ("while", "scan") for equation in jaxpr.eqns)
    return np.inf if has_loop else len(jaxpr.eqns) + sum(inner)


@rule("scan")
def _scan(
    step: Step, *arrays: Array, jaxpr: Any, length: int, reverse: bool, **parameters: Any
) -> list[Array]:
    graph = step.graph
    if "ft_in" in parameters:  # from JAX 0.11
        consts, first, series = map(list, parameters["ft_in"].update(arrays).unpack())
    else:
        ends = parameters["num_consts"], parameters["num_consts"] + parameters["num_carry"]
        consts, first, series = (
            list(arrays[: ends[0]]),
            list(arrays[ends[0] : ends[1]]),
            list(arrays[ends[1] :]),
        )
    outputs = [var.aval for var in step.equation.outvars[len(first) :]]

    def advance(carry: Sequence[Array], t: Node) -> tuple[list[Array], list[Array]]:
        rows = [
            build(graph, one.shape[1:], one.dtype, lambda i, one=one: get(graph, one, [t, *i]))  # type: ignore[misc]
            for one in series
        ]
        results = translate(graph, jaxpr, [*consts, *carry, *rows])
        return results[: len(carry)], [
            reshape(graph, row, (1, *row.shape)) for row in results[len(carry) :]
        ]

    is_short = choose_axes(graph, [length]) == (None,)
    if length < 2 or (
        is_short and length * _count_equations(jaxpr.jaxpr) <= _MOST_UNROLLED_EQUATIONS
    ):
        return _unroll(graph, advance, first, outputs, range(length)[:: -1 if reverse else 1])
    blanks = [_make_blank(graph, aval) for aval in outputs]
    counter = from_cells(graph, (), "i64", graph.integer(length - 1 if reverse else 0))

    def go_round(carry: list[Array]) -> tuple[list[Array], Node, list[Array]]:
        t = carry[0].scalar
        t.low, t.high = 0, length - 1
        last, rows = advance(carry[1 : 1 + len(first)], t)
        filled = [
            set_window(step, blank, row, [t, *[graph.integer(0)] * len(row.shape[1:])])
            for blank, row in zip(carry[1 + len(first) :], rows, strict=True)
        ]
        following = from_cells(graph, (), "i64", shift(graph, t, -1 if reverse else 1))
        goes_on = apply(graph, "ne", t, graph.integer(0 if reverse else length - 1))
        return [following, *last, *filled], goes_on, rows

    (_, *results), rows = _loop(graph, [counter, *first, *blanks], go_round)
    for i, row in enumerate(rows, len(first)):  # A structural zero stays one.
        is_constant = np.vectorize(lambda node: node.op == "const", [bool])(row.cells)
        results[i] = results[i]._replace(cells=np.where(is_constant, row.cells, results[i].cells))
    return results


def _make_blank(graph: Graph, aval: Any) -> Array:
    zeros = from_cells(graph, aval.shape, dtype := name_dtype(aval.dtype), graph.const(0, dtype))
    if not zeros.axes[0]:
        return zeros
    return build(
        graph, aval.shape, dtype, lambda _: graph.add("undefined", (), dtype, zeros.domain)
    )


def _unroll(
    graph: Graph, advance: Any, carry: list[Array], outputs: Sequence[Any], steps: range
) -> list[Array]:
    rows = {}
    for t in steps:
        carry, rows[t] = advance(carry, graph.integer(t))
    stacked = [
        concatenate(graph, [rows[t][i] for t in sorted(rows)], 0, aval.shape)
        if rows
        else _make_blank(graph, aval)
        for i, aval in enumerate(outputs)
    ]
    return [*carry, *stacked]
