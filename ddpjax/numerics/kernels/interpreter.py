"""Trace a graph again, on laid-out arrays and in a few large kernels."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from . import rules
from .annotation import in_memory, in_one_kernel
from .graph import Block, Step, Value, all_steps, read_by, sources
from .layout import Laid, Layout, Order

# Ours: beyond this, compiling doubles for a tenth in speed. A loop of more operations is left to
# XLA's runtime, and only the stretches within it become kernels.
_LARGEST_LOOP = 1700
_MOST_UNROLLED = 4  # of a scan's turns, whatever it asks, since that count takes its body once


@dataclasses.dataclass(frozen=True)
class Interpreter:
    layout: Layout
    time_first: set[Value]
    kept_in_memory: set[Value]
    values: collections.ChainMap[Value, Laid] = dataclasses.field(
        default_factory=collections.ChainMap
    )
    in_kernel: bool = False

    def run(self, block: Block, arguments: Sequence[Laid], orders: list[Order]) -> list[Array]:
        """The block's results, stored in these orders."""
        own = dict(zip(block.parameters, arguments, strict=True))
        inner = dataclasses.replace(self, values=self.values.new_child(own))
        return _stored(inner.results_of(block, orders), orders)

    def results_of(self, block: Block, orders: list[Order]) -> list[Laid]:
        if self.in_kernel:
            for step in block.steps:
                self._take(step)
        else:
            self._take_in_kernels(block, dict(zip(block.results, orders, strict=True)))
        return self._read(block.results)

    def laid(self, array: Any) -> Laid:
        order = self.layout.order(array.shape)
        return Laid(Laid.plain(array).to(order), order)

    def _read(self, values: Sequence[Value]) -> list[Laid]:
        for value in values:
            if value.literal is not None:
                self.values[value] = self.laid(value.literal)
            elif value.recipe and value not in self.values.maps[0]:
                self._take(value.recipe)
        return [self.values[value] for value in values]

    def _take(self, step: Step) -> None:
        operands = self._read(step.inputs)
        if step.blocks:
            orders = list(map(self._order, step.outputs))
            flow = {"cond": self._cond, "scan": self._scan, "while": self._while}[step.name]
            results = _laid(flow(step, orders, operands), orders)
        else:
            found = rules.RULES[step.name](self.layout, step.equation, *operands)
            results = found if isinstance(found, list) else [found]
            if step.outputs[0] in self.kept_in_memory:
                results[0] = results[0].holding(in_memory(results[0].stored))
        self.values.update(zip(step.outputs, results, strict=True))

    def _take_in_kernels(self, block: Block, wanted: dict[Value, Order]) -> None:
        done = 0
        for fits, group in itertools.groupby(block.steps, _fits_in_a_kernel):
            steps = list(group)
            done += len(steps)
            made = [value for step in steps for value in step.outputs]
            if not fits:
                for step in steps:
                    self._take(step)
            elif done < len(block.steps):
                later = {*read_by(block.steps[done:]), *sources(block.results)}
                self._take_as_kernel(steps, {v: self._order(v) for v in made if v in later})
            else:  # The last kernel also makes the views and the orders that are wanted of it.
                own = [value for value in wanted if not set(sources([value])).isdisjoint(made)]
                self._take_as_kernel(steps, {value: wanted[value] for value in own})

    def _take_as_kernel(self, steps: list[Step], wanted: dict[Value, Order]) -> None:
        inputs, outputs, orders = read_by(steps), list(wanted), list(wanted.values())
        given = self._read(inputs)

        def kernel(arrays: list[Array]) -> list[Array]:
            alone = Interpreter(self.layout, self.time_first, self.kept_in_memory, in_kernel=True)
            arguments = [value.holding(array) for value, array in zip(given, arrays, strict=True)]
            return alone.run(Block(inputs, steps, outputs), arguments, orders)

        results = in_one_kernel(kernel, [value.stored for value in given])
        self.values.update(zip(outputs, _laid(results, orders), strict=True))

    def _order(self, value: Value) -> Order:
        if value in self.time_first:
            return tuple(range(len(value.shape)))
        return self.layout.order(value.shape)

    def _in_a_loop(self) -> "Interpreter":
        return dataclasses.replace(self, layout=self.layout._replace(in_a_loop=True))

    def _cond(self, step: Step, orders: list[Order], operands: list[Laid]) -> list[Array]:
        branches = [functools.partial(self.run, branch, [], orders) for branch in step.blocks]
        return lax.switch(operands[0].stored, branches)

    def _while(self, step: Step, orders: list[Order], operands: list[Laid]) -> list[Array]:
        (test, body), inner = step.blocks, self._in_a_loop()
        return lax.while_loop(
            lambda carry: inner.run(test, _laid(carry, orders), [()])[0],
            lambda carry: inner.run(body, _laid(carry, orders), orders),
            _stored(operands, orders),
        )

    def _scan(self, step: Step, orders: list[Order], operands: list[Laid]) -> list[Array]:
        (body,), length, inner = step.blocks, step.equation.params["length"], self._in_a_loop()
        carried = sum(a.shape == b.shape for a, b in zip(step.outputs, body.results, strict=True))
        of_results = orders[:carried] + [self.layout.order(v.shape) for v in body.results[carried:]]

        def turn(done: Any, stored: list[Array]) -> list[Array]:
            state = _laid(stored, orders)
            t = lax.sub(np.int32(length - 1), done) if step.equation.params["reverse"] else done
            rows = [_row(self.layout, series, t) for series in operands[carried:]]
            results = _laid(inner.run(body, state[:carried] + rows, of_results), of_results)
            for at in range(carried, len(results)):
                results[at] = _with_row(state[at], results[at], t)
            return _stored(results, orders)

        def turns(count: int, loop: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
            done, stored = loop
            for ahead in range(count):
                stored = turn(lax.add(done, np.int32(ahead)), stored)
            return lax.add(done, np.int32(count)), stored

        blanks = [self.laid(lax.full(v.shape, 0, v.aval.dtype)) for v in step.outputs[carried:]]
        first = _stored(operands[:carried] + blanks, orders)
        if not length:
            return first
        together = min(step.equation.params["unroll"] or length, length, _MOST_UNROLLED)
        return lax.while_loop(
            lambda loop: lax.lt(loop[0], np.int32(length)),
            functools.partial(turns, together),
            turns(length % together, (np.int32(0), first)),
        )[1]


def _fits_in_a_kernel(step: Step) -> bool:
    names = [inner.name for inner in all_steps([step])]
    return len(names) <= _LARGEST_LOOP and set(names).isdisjoint(rules.LIBRARY_CALLS)


def _laid(arrays: Sequence[Array], orders: list[Order]) -> list[Laid]:
    return [Laid(*pair) for pair in zip(arrays, orders, strict=True)]


def _stored(values: list[Laid], orders: list[Order]) -> list[Array]:
    return [value.to(order) for value, order in zip(values, orders, strict=True)]


def _corner(series: Laid, t: Array) -> list[Any]:
    return [t, *[np.int32(0)] * (len(series.order) - 1)]


def _row(layout: Layout, series: Laid, t: Array) -> Laid:
    part = rules.window(series, _corner(series, t), (1, *series.shape[1:]))
    return rules.squeezed(rules.gathered(layout, series, part), (0,))


def _with_row(series: Laid, row: Laid, t: Array) -> Laid:
    update = row.spread((1, *row.shape), range(1, len(series.order)), series.order)
    return rules.with_window(series, update, _corner(series, t))
