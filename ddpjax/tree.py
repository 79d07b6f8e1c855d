"""A scenario tree: a horizon that branches where outcomes differ."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

# Of a parent's probability. It passes float32 and finite differences, but not 0.333 for a third.
_SUM_TOLERANCE = 1e-4


class Tree:
    """The `horizon` of a problem whose future is uncertain; an immutable pytree.

    A node is one step under one outcome, and its control is chosen once that outcome is known. In
    the problem's functions, t is the node's index. The objective is the expected loss.

    Args:
        parent: for each node, the node before it. `parent[k] < k`, and is −1 in the first step.
        probability: of reaching each node. Those of a node's children add up to its own.

    Examples:
        >>> import ddpjax
        >>> tree = ddpjax.Tree(parent=[-1, 0, 0], probability=[1, 0.25, 0.75])
        >>> len(tree), tree.step.tolist(), tree.leaves.tolist()
        (3, [0, 1, 1], [1, 2])
    """

    def __init__(self, parent: ArrayLike | Sequence[int], probability: ArrayLike | Sequence[float]):
        self._parent = _checked_parents(parent).tobytes()
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(probability))
        self._probability = (
            jax.numpy.asarray(probability) if traced else np.array(probability, float)
        )
        if self._probability.shape != self.parent.shape:
            raise ValueError(
                f"probability has shape {self._probability.shape}, but parent has {len(self)} "
                "nodes. Give one probability for each node."
            )
        if not traced:
            _check_probabilities(self.parent, np.asarray(self._probability))

    @classmethod
    def branching(cls, *outcomes: int | Sequence[float]) -> "Tree":
        """Every node before step t has the children `outcomes[t]`: a count, or their chances.

        Examples:
            >>> import ddpjax
            >>> ddpjax.Tree.branching(1, [0.2, 0.8], 2).probability.tolist()
            [1.0, 0.2, 0.8, 0.1, 0.1, 0.4, 0.4]
        """
        parents, probabilities = [np.zeros(0, int)], [np.ones(1)]
        last = np.array([-1])
        for given in outcomes:
            chances = _chances(given)
            parents.append(np.repeat(last, len(chances)))
            probabilities.append(np.outer(probabilities[-1], chances).ravel())
            last = last[-1] + 1 + np.arange(len(parents[-1]))
        return cls(np.concatenate(parents), np.concatenate(probabilities)[1:])

    @classmethod
    def fan(cls, scenarios: int | Sequence[float], steps: int, shared: int = 1) -> "Tree":
        """`steps` in all. After the first `shared`, it splits once into `scenarios`.

        `scenarios` is a count, or their probabilities. Nodes go step by step.
        """
        if not 0 <= shared < steps:
            raise ValueError(f"shared must be from 0 to steps − 1 = {steps - 1}, but got {shared}.")
        return cls.branching(*[1] * shared, scenarios, *[1] * (steps - shared - 1))

    @property
    def parent(self) -> np.ndarray:
        """The node before each node; −1 in the first step."""
        return np.frombuffer(self._parent, np.int32)

    @property
    def probability(self) -> Any:
        """Of reaching each node."""
        return self._probability

    @functools.cached_property
    def step(self) -> np.ndarray:
        """Of each node, from 0."""
        steps = [0] * len(self) + [-1]
        for node, parent in enumerate(self.parent.tolist()):
            steps[node] = steps[parent] + 1
        return np.array(steps[:-1])

    @functools.cached_property
    def leaves(self) -> np.ndarray:
        """The nodes with no child, in order. Terminal multipliers have one row for each."""
        children = np.bincount(self.parent + 1, minlength=len(self) + 1)[1:]
        return np.flatnonzero(children == 0).astype(np.int32)

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        return f"Tree({len(self)} nodes, {len(self.leaves)} leaves)"

    def tree_flatten(self) -> tuple[tuple[Any], bytes]:
        return (self._probability,), self._parent

    @classmethod
    def tree_unflatten(cls, parent: bytes, children: Any) -> "Tree":
        tree = object.__new__(cls)
        vars(tree).update(_parent=parent, _probability=children[0])
        return tree


jax.tree_util.register_pytree_node_class(Tree)


def _chances(given: Any) -> np.ndarray:
    if np.ndim(given) == 1:
        return np.asarray(given, float)
    if not isinstance(given, int | np.integer) or given < 1:
        raise ValueError(f"Give a count of outcomes from 1, or their chances, but got {given!r}.")
    return np.full(given, 1 / given)


def _checked_parents(given: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise TypeError("parent sets array shapes, so it cannot be traced. Pass a NumPy array.")
    parent = np.asarray(given)
    if parent.ndim != 1 or not len(parent) or parent.dtype.kind not in "iu":
        raise ValueError(
            f"parent must be a list of integers, one for each node, but has shape {parent.shape} "
            f"and type {parent.dtype}."
        )
    if (wrong := (parent < -1) | (parent >= np.arange(len(parent)))).any():
        node = int(wrong.argmax())
        raise ValueError(
            f"parent[{node}] is {parent[node]}, but must be −1 or an earlier node. "
            "List every node after its parent."
        )
    return parent.astype(np.int32)


def _check_probabilities(parent: np.ndarray, probability: np.ndarray) -> None:
    if (wrong := ~(probability > 0) | np.isinf(probability)).any():
        node = int(wrong.argmax())
        raise ValueError(
            f"probability[{node}] is {probability[node]:g}, but must be positive. "
            "Leave out a node that cannot be reached."
        )
    own, shared = np.r_[1, probability], np.bincount(parent + 1, probability, len(parent) + 1)
    if (wrong := (shared > 0) & (np.abs(shared - own) > _SUM_TOLERANCE * own)).any():
        row = int(wrong.argmax())
        whose = f"the children of node {row - 1}" if row else "the nodes of the first step"
        raise ValueError(
            f"The probability of {whose} sums to {shared[row]:.6g}, but must sum to "
            f"{own[row]:.6g}. Give the probability of reaching each node, not that given its "
            "parent."
        )
