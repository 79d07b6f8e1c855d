"""A program without calls, whose loops and branches read outer values by name."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend.core import JaxprEqn


@dataclasses.dataclass(eq=False)
class Value:
    aval: Any
    depth: int  # of the block that defines it; −1 for a constant
    literal: Any = None
    # How to make a view or a constant. That is done anew wherever it is read, so that it fuses.
    recipe: "Node | None" = None
    recipe_length: int = 0  # of the longest chain of recipes that ends here

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def size(self) -> int:
        return self.aval.size

    @property
    def is_square(self) -> bool:
        return len(self.shape) == 2 and self.shape[0] == self.shape[1]

    @property
    def is_constant(self) -> bool:
        return self.depth < 0


@dataclasses.dataclass(eq=False)
class Block:
    parameters: list[Value]
    nodes: list["Node"] = dataclasses.field(default_factory=list)
    results: list[Value] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Node:
    """One equation. The inputs of a `while` are its carry, and its blocks the test and the body.

    A `scan` has its carry and then its series. A `cond` has only the index.
    """

    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
    blocks: list[Block] = dataclasses.field(default_factory=list)
    has_rule: bool = True  # If not, it runs as written, with all of its inputs and no blocks.

    @property
    def name(self) -> str:
        return self.equation.primitive.name


def all_nodes(nodes: Iterable[Node]) -> Iterator[Node]:
    """At any depth."""
    for node in nodes:
        yield node
        for block in node.blocks:
            yield from all_nodes(block.nodes)


def sources(values: Iterable[Value]) -> list[Value]:
    """The computed arrays that these values are, or are views of."""
    found: dict[Value, None] = {}
    for value in values:
        if value.is_constant:
            continue
        found |= dict.fromkeys(sources(value.recipe.inputs) if value.recipe else [value])
    return list(found)


def read_by(nodes: list[Node]) -> list[Value]:
    """The computed arrays that these nodes need from elsewhere."""
    read, made = [], set()
    for node in all_nodes(nodes):
        read += node.inputs
        made.update(node.outputs)
        for block in node.blocks:
            read += block.results
            made.update(block.parameters)
    return [value for value in sources(read) if value not in made]


def prune(block: Block, needed: set[Value]) -> None:
    """Drop the nodes that no result depends on, and add what the others read to `needed`."""
    needed.update(sources(block.results))
    kept = []
    for node in reversed(block.nodes):
        if not needed.isdisjoint(node.outputs):
            kept.append(node)
            needed.update(sources(node.inputs))
            for inner in node.blocks:
                prune(inner, needed)
    block.nodes = kept[::-1]
