"""A program without calls, whose loops and branches read outer values by name."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend.core import JaxprEqn


@dataclasses.dataclass(eq=False)
class Value:
    aval: Any
    depth: int  # of the block that defines it
    literal: Any = None
    # How to make a view or a constant. That is done anew wherever it is read, so that it fuses.
    recipe: "Step | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def is_constant(self) -> bool:
        return self.depth < 0


@dataclasses.dataclass(eq=False)
class Block:
    parameters: list[Value]
    steps: list["Step"] = dataclasses.field(default_factory=list)
    results: list[Value] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Step:
    """One equation. The inputs of a `while` are its carry, and its blocks the test and the body.

    A `scan` has its carry and then its series. A `cond` has only the index.
    """

    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
    blocks: list[Block] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return self.equation.primitive.name


def all_steps(steps: Iterable[Step]) -> Iterator[Step]:
    """At any depth."""
    for step in steps:
        yield step
        for block in step.blocks:
            yield from all_steps(block.steps)


def sources(values: Iterable[Value]) -> list[Value]:
    """The stored arrays that these values are, or are views of."""
    found: dict[Value, None] = {}
    for value in values:
        if value.is_constant:
            continue
        found |= dict.fromkeys(sources(value.recipe.inputs) if value.recipe else [value])
    return list(found)


def read_by(steps: list[Step]) -> list[Value]:
    """The stored arrays that these steps need from elsewhere."""
    read, made = [], set()
    for step in all_steps(steps):
        read += step.inputs
        made.update(step.outputs)
        for block in step.blocks:
            read += block.results
            made.update(block.parameters)
    return [value for value in sources(read) if value not in made]


def prune(block: Block, needed: set[Value]) -> None:
    """Drop the steps that no result depends on, and add what the others read to `needed`."""
    needed.update(sources(block.results))
    kept = []
    for step in reversed(block.steps):
        if not needed.isdisjoint(step.outputs):
            kept.append(step)
            needed.update(sources(step.inputs))
            for inner in step.blocks:
                prune(inner, needed)
    block.steps = kept[::-1]
