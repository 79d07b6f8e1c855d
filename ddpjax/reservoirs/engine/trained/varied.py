"""How a river's numbers follow its uncertain prices, loads and demands, within one step.

The parts turn a series into costs, bounds and other arrays in their own ways. So the river is built
for other values of each series, which shows the slopes, and once more to check that they hold.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....tables.errors import ModelError
from ...system.parts.network import Params, take_rows
from ...system.river import River
from ...system.statement import Label

_LEAST_PROBE = 1e-3  # of a series' size, where it does not vary in a step
_AFFINE = 1e-7  # the relative error of the check


class Numbers(NamedTuple):
    params: Params
    low: Any  # (steps, controls and then states)
    high: Any

    @classmethod
    def of(cls, river: River) -> "Numbers":
        return cls(river.params, *np.concatenate([river.control_bounds, river.state_bounds], 2))


class Slopes(NamedTuple):
    """For each series, by the place of each leaf of `Numbers` that it moves."""

    at: np.ndarray  # (steps, series): the values that the river was built for
    by_series: list[dict[int, np.ndarray]]

    def move(self, numbers: Numbers, t: Any, values: Sequence[Any]) -> Numbers:
        """Each leaf that moves becomes its one row for step t."""
        leaves, structure = jax.tree.flatten(numbers)
        for i, (value, slopes) in enumerate(zip(values, self.by_series, strict=True)):
            for place, slope in slopes.items():
                change = take_rows(slope, t) * (value - take_rows(self.at, t)[i])
                leaves[place] = take_rows(leaves[place], t) + change
        return jax.tree.unflatten(structure, leaves)

    def find_moved_bounds(self, numbers: Numbers) -> np.ndarray:
        """(2, controls and then states)."""
        count, moved = len(jax.tree.leaves(numbers)), np.zeros((2, numbers.low.shape[1]), bool)
        for slopes in self.by_series:
            for side in (side for side in range(2) if count - 2 + side in slopes):
                moved[side] |= slopes[count - 2 + side].any(0)
        return moved


def with_series(river: River, labels: Sequence[Label], values: np.ndarray) -> River:
    """`values` are (steps, labels)."""
    return river.restate(river.statement.change(dict(zip(labels, values.T, strict=True))))


def find_slopes(river: River, labels: Sequence[Label], reach: np.ndarray) -> tuple[River, Slopes]:
    """`reach` is (2, steps, labels): the least and the largest value of each step."""
    if not labels:
        return river, Slopes(reach[0], [])
    width = np.maximum(reach[1] - reach[0], _LEAST_PROBE * (np.abs(reach).max((0, 1)) + 1e-9))
    # Values that differ in every step, since a part may store equal ones in another shape.
    shares = (
        np.random.default_rng(0).uniform(0, 0.3, (3, *width.shape))
        + np.c_[[0, 0.7, 0.35]][..., None]
    )
    at, above, between = reach[0] + width * shares
    base, found = with_series(river, labels, at), []
    before = jax.tree.leaves(Numbers.of(base))
    for i, label in enumerate(labels):
        probe = with_series(river, labels, np.where(np.arange(len(labels)) == i, above, at))
        after = jax.tree.leaves(Numbers.of(probe))
        moved = [
            j for j, pair in enumerate(zip(before, after, strict=True)) if not np.array_equal(*pair)
        ]
        if not moved:
            raise ModelError(f"{label} changes nothing in this model, so it needs no record.")
        with np.errstate(invalid="ignore"):
            step = (above - at)[:, i, None]
            found.append(
                {
                    j: np.nan_to_num(after[j] - before[j]) / step
                    for j in moved
                    if np.ndim(before[j]) == 2
                }
            )
    slopes, other = Slopes(at, found), with_series(river, labels, between)

    def evaluate_both(t: Any) -> Any:
        moved = slopes.move(Numbers.of(base), t, list(jnp.asarray(between)[t]))
        return _evaluate(base, moved, t), _evaluate(other, Numbers.of(other), t)

    ours, theirs = jax.device_get(jax.jit(jax.vmap(evaluate_both))(np.arange(river.steps)))
    size = np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)).max(0)
    if not np.isclose(ours, theirs, 0, _AFFINE * size).all():
        raise ModelError(
            f"the model is not linear in {' and '.join(map(str, labels))}, as when two of them "
            "multiply each other. Leave out one of these records."
        )
    return base, slopes


def _evaluate(river: River, numbers: Numbers, t: Any) -> Any:
    x, p = (jnp.asarray(one) + 1 for one in (river.initial_state, river.guess[0]))
    functions = river.loss, river.transition, river.inequality, river.equality
    found = [function(x, p, t, numbers.params) for function in functions]
    return jnp.hstack([*found, *take_rows(numbers[1:], t)])
