"""Trace a graph again, on laid-out arrays and in a few large kernels."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from . import rules
from .graph import Block, Node, Value, all_nodes, read_by, sources
from .kernels import run_as_kernel, store
from .layout import LaidOut, Layout, Order

# Empirical: beyond this, compiling doubles for a tenth in speed. A loop of more operations is
# left to XLA's runtime, and only the stretches within it become kernels.
_LARGEST_LOOP = 1700
_MOST_UNROLLED = 4  # of a scan's turns, whatever it asks, since that count takes its body once


@dataclasses.dataclass(frozen=True)
class Interpreter:
    layout: Layout
    time_first: set[Value]
    buffered: set[Value]
    values: collections.ChainMap[Value, LaidOut] = dataclasses.field(
        default_factory=collections.ChainMap
    )
    in_kernel: bool = False

    def run(self, block: Block, arguments: Sequence[LaidOut], orders: list[Order]) -> list[Array]:
        """The block's results, stored in these orders."""
        own = dict(zip(block.parameters, arguments, strict=True))
        inner = dataclasses.replace(self, values=self.values.new_child(own))
        return _to_orders(inner.results_of(block, orders), orders)

    def results_of(self, block: Block, orders: list[Order]) -> list[LaidOut]:
        if self.in_kernel:
            for node in block.nodes:
                self._evaluate(node)
        else:
            self._evaluate_in_kernels(block, dict(zip(block.results, orders, strict=True)))
        return self._read(block.results)

    def lay_out(self, array: Any) -> LaidOut:
        order = self.layout.order(array.shape)
        return LaidOut(LaidOut.plain(array).to(order), order)

    def _read(self, values: Sequence[Value]) -> list[LaidOut]:
        for value in values:
            if value.literal is not None:
                self.values[value] = self.lay_out(value.literal)
            elif value.recipe and value not in self.values.maps[0]:
                self._evaluate(value.recipe)
        return [self.values[value] for value in values]

    def _evaluate(self, node: Node) -> None:
        operands = self._read(node.inputs)
        if not node.has_rule:
            results = _run_as_written(node.equation, operands)
        elif node.blocks:
            orders = list(map(self._order, node.outputs))
            flow = {"cond": self._cond, "scan": self._scan, "while": self._while}[node.name]
            results = _with_orders(flow(node, orders, operands), orders)
        else:
            found = rules.RULES[node.name](self.layout, node.equation, *operands)
            results = found if isinstance(found, list) else [found]
            results = list(map(self._store_if_chosen, node.outputs, results))
        self.values.update(zip(node.outputs, results, strict=True))

    def _store_if_chosen(self, value: Value, array: LaidOut) -> LaidOut:
        return array.with_data(store(array.data)) if value in self.buffered else array

    def _evaluate_in_kernels(self, block: Block, wanted: dict[Value, Order]) -> None:
        done = 0
        for fits, group in itertools.groupby(block.nodes, _fits_in_a_kernel):
            nodes = list(group)
            done += len(nodes)
            made = [value for node in nodes for value in node.outputs]
            if not fits:
                for node in nodes:
                    self._evaluate(node)
            elif done < len(block.nodes):
                later = {*read_by(block.nodes[done:]), *sources(block.results)}
                self._evaluate_as_kernel(nodes, {v: self._order(v) for v in made if v in later})
            else:  # The last kernel also makes the views and the orders that are wanted of it.
                own = [value for value in wanted if not set(sources([value])).isdisjoint(made)]
                self._evaluate_as_kernel(nodes, {value: wanted[value] for value in own})

    def _evaluate_as_kernel(self, nodes: list[Node], wanted: dict[Value, Order]) -> None:
        inputs, outputs, orders = read_by(nodes), list(wanted), list(wanted.values())
        given = self._read(inputs)

        def kernel(arrays: list[Array]) -> list[Array]:
            alone = Interpreter(self.layout, self.time_first, self.buffered, in_kernel=True)
            arguments = [value.with_data(array) for value, array in zip(given, arrays, strict=True)]
            return alone.run(Block(inputs, nodes, outputs), arguments, orders)

        results = run_as_kernel(kernel, [value.data for value in given])
        self.values.update(zip(outputs, _with_orders(results, orders), strict=True))

    def _order(self, value: Value) -> Order:
        if value in self.time_first:
            return tuple(range(len(value.shape)))
        return self.layout.order(value.shape)

    def _in_a_loop(self) -> "Interpreter":
        return dataclasses.replace(self, layout=self.layout._replace(in_a_loop=True))

    def _cond(self, node: Node, orders: list[Order], operands: list[LaidOut]) -> list[Array]:
        branches = [functools.partial(self.run, branch, [], orders) for branch in node.blocks]
        return lax.switch(operands[0].data, branches)

    def _while(self, node: Node, orders: list[Order], operands: list[LaidOut]) -> list[Array]:
        (test, body), inner = node.blocks, self._in_a_loop()
        return lax.while_loop(
            lambda carry: inner.run(test, _with_orders(carry, orders), [()])[0],
            lambda carry: inner.run(body, _with_orders(carry, orders), orders),
            _to_orders(operands, orders),
        )

    def _scan(self, node: Node, orders: list[Order], operands: list[LaidOut]) -> list[Array]:
        (body,), length, inner = node.blocks, node.equation.params["length"], self._in_a_loop()
        carried = sum(a.shape == b.shape for a, b in zip(node.outputs, body.results, strict=True))
        of_results = orders[:carried] + [self.layout.order(v.shape) for v in body.results[carried:]]

        def turn(done: Any, data: list[Array]) -> list[Array]:
            state = _with_orders(data, orders)
            t = lax.sub(np.int32(length - 1), done) if node.equation.params["reverse"] else done
            rows = [_row(series, t) for series in operands[carried:]]
            rows = list(map(self._store_if_chosen, body.parameters[carried:], rows))
            results = _with_orders(inner.run(body, state[:carried] + rows, of_results), of_results)
            for at in range(carried, len(results)):
                results[at] = _with_row(state[at], results[at], t)
            return _to_orders(results, orders)

        def turns(count: int, loop: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
            done, data = loop
            for ahead in range(count):
                data = turn(lax.add(done, np.int32(ahead)), data)
            return lax.add(done, np.int32(count)), data

        blanks = [self.lay_out(lax.full(v.shape, 0, v.aval.dtype)) for v in node.outputs[carried:]]
        first = _to_orders(operands[:carried] + blanks, orders)
        if not length:
            return first
        together = min(node.equation.params["unroll"] or length, length, _MOST_UNROLLED)
        return lax.while_loop(
            lambda loop: lax.lt(loop[0], np.int32(length)),
            functools.partial(turns, together),
            turns(length % together, (np.int32(0), first)),
        )[1]


def _fits_in_a_kernel(node: Node) -> bool:
    within = list(all_nodes([node]))
    return len(within) <= _LARGEST_LOOP and all(inner.has_rule for inner in within)


def _run_as_written(equation: JaxprEqn, operands: list[LaidOut]) -> list[LaidOut]:
    primitive, arrays = equation.primitive, [operand.as_written for operand in operands]
    with equation.ctx.manager:
        found = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(map(LaidOut.plain, found if primitive.multiple_results else [found]))


def _with_orders(arrays: Sequence[Array], orders: list[Order]) -> list[LaidOut]:
    return [LaidOut(*pair) for pair in zip(arrays, orders, strict=True)]


def _to_orders(values: list[LaidOut], orders: list[Order]) -> list[Array]:
    return [value.to(order) for value, order in zip(values, orders, strict=True)]


def _corner(series: LaidOut, t: Array) -> list[Any]:
    return [t, *[np.int32(0)] * (len(series.order) - 1)]


def _row(series: LaidOut, t: Array) -> LaidOut:
    part = rules.window(series, _corner(series, t), (1, *series.shape[1:]))
    return rules.squeeze(part, (0,))


def _with_row(series: LaidOut, row: LaidOut, t: Array) -> LaidOut:
    update = row.broadcast((1, *row.shape), range(1, len(series.order)), series.order)
    return rules.with_window(series, update, _corner(series, t))
