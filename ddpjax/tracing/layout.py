"""Pytrees of arrays as flat vectors, with errors in the user's terms."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of one state, one control or one constraint value."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree, skip: int = 0) -> "Layout":
        """The layout of `tree`, less `skip` leading axes."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf)[skip:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))

    def flatten(self, tree: PyTree, dtype: Any, leading: tuple[int, ...] = ()) -> Array:
        parts = [
            jnp.asarray(leaf).astype(dtype).reshape(*leading, math.prod(shape))
            for leaf, shape in zip(self.structure.flatten_up_to(tree), self.shapes, strict=True)
        ]
        if not parts:
            return jnp.zeros((*leading, 0), dtype)
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts, -1)

    def unflatten(self, flat: Array) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            leaves.append(part.reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def broadcast(
        self, name: str, tree: PyTree, dtype: Any, leading: tuple[int, ...], absent: float
    ) -> Array:
        """Flatten a bound. One value may stand for a whole subtree, and None for `absent`."""
        if self.is_array and isinstance(tree, list | tuple):
            tree = jnp.asarray(tree)
        outline: Any
        values, outline = jax.tree.flatten(tree, is_leaf=lambda node: node is None)
        try:
            groups = outline.flatten_up_to(self.structure.unflatten(range(len(self.shapes))))
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} has the structure {outline}, but needs one value or {self.structure}."
            ) from None
        leaves = []
        for value, group in zip(values, groups, strict=True):
            value = jnp.asarray(absent if value is None else value).astype(dtype)
            for index in jax.tree.leaves(group):
                leaves.append(_broadcast(name, value, leading + self.shapes[index]))
        return self.flatten(self.structure.unflatten(leaves), dtype, leading)


def _broadcast(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    if value.shape == shape[len(shape) - value.ndim :]:
        return jnp.broadcast_to(value, shape)
    import chex  # Only now, as it is slow to import.

    try:
        chex.assert_is_broadcastable(value.shape, shape)
    except AssertionError:
        hint = ""
        if len(shape) == 2 and value.shape == shape[:1]:
            hint = " For one value a step, add an axis: values[:, None]."
        raise ValueError(
            f"{name} has shape {value.shape}, which does not broadcast to {shape}.{hint}"
        ) from None
    return jnp.broadcast_to(value, shape)
