"""A convex value function, as the highest of some planes that all lie below it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .value import ValueFunction

BLOCK = 64  # planes that are evaluated together
_NEW = 1e-10  # of a goal's size, by which a cut must raise the value at its own point


class Smooth(NamedTuple):
    """A convex fit, which a linear program knows by its tangents at the points of a fine grid."""

    function: ValueFunction
    spacing: Any  # of the grid, by state; 0 where there is no fit

    def find_tangent(self, x: Array) -> Array:
        centre = self.function.centre
        near = centre + self.spacing * jnp.round((x - centre) / self.spacing)
        value, slope = jax.value_and_grad(self.function.__call__)(near)
        return jnp.append(slope, value - (slope * near).sum())


class Cuts(NamedTuple):
    """For each goal. With a leading axis, there is a set for each step."""

    planes: Any  # (goals, n + 1, capacity): the slopes, and then the value at 0
    counts: Any  # (goals,): of the planes that are in use. With none, the value is 0.
    smooth: Smooth | None = None  # stands in for the planes of the last goal, in decisions

    @classmethod
    def none(cls, steps: int, goals: int, n: int, capacity: int = BLOCK) -> "Cuts":
        capacity = max(capacity + -capacity % BLOCK, BLOCK)
        return cls(np.zeros((steps, goals, n + 1, capacity)), np.zeros((steps, goals), np.int32))

    def at(self, step: Any) -> "Cuts":
        return jax.tree.map(lambda part: part[step], self)

    def copy_used(self) -> "Cuts":
        """Of all steps, with no more room than the largest set needs."""
        most = max(int(self.counts.max()), 1)
        return Cuts(self.planes[..., : most + -most % BLOCK].copy(), self.counts.copy())

    def with_room(self, capacity: int) -> "Cuts":
        """For no fewer planes than that."""
        more = max(capacity - self.planes.shape[-1], 0)
        widths = [(0, 0)] * (self.planes.ndim - 1) + [(0, more)]
        return self._replace(planes=np.pad(self.planes, widths)) if more else self

    def find_highest(self, goal: Any, x: Array) -> tuple[Array, Array]:
        """The value at x, and its plane."""
        if (smooth := self.smooth) is None:
            plane = self._find_plane(goal, x)
        else:
            is_smooth = (goal == len(self.counts) - 1) & smooth.spacing.all()
            plane = lax.cond(is_smooth, smooth.find_tangent, lambda x: self._find_plane(goal, x), x)
        return plane @ jnp.append(x, 1), plane

    def _find_plane(self, goal: Any, x: Array) -> Array:
        planes, count, x = self.planes, self.counts[goal], jnp.append(x, 1)

        def compare(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            start = tuple(map(jnp.int32, (goal, 0, block * BLOCK)))
            values = x @ lax.dynamic_slice(planes, start, (1, len(x), BLOCK))[0]
            is_higher = (values > best[0]) & (start[2] + places < count)
            return jnp.where(is_higher, values, best[0]), jnp.where(is_higher, start[2], best[1])

        places = jnp.arange(BLOCK, dtype=jnp.int32)
        first = jnp.full(BLOCK, -jnp.inf, x.dtype), 0 * places
        values, starts = lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, compare, first)
        return (count > 0) * planes[goal, :, starts[best := values.argmax()] + best]

    def of_goal(self, goal: int) -> "Envelope":
        places = np.arange(self.planes.shape[-1]).reshape(*[1] * (self.counts.ndim - 1), -1)
        is_used = places < self.counts[..., goal, None]
        return Envelope(self.planes[..., goal, :, :], is_used)


def list_cuts_after(cuts: tuple[Cuts, ...], t: Any) -> tuple[Cuts, ...]:
    """Those that follow each stage of step t. `cuts` lie before each step, and then midway."""
    return (*(one.at(t) for one in cuts[1:]), *(one.at(t + 1) for one in cuts[:1]))


class Envelope(NamedTuple):
    """The cuts of one goal, with the methods of a `ValueFunction`."""

    planes: Any
    is_used: Any

    def __call__(self, x: Array) -> Array:
        values = (jnp.append(x, 1)[:, None] * self.planes).sum(0)
        return jnp.where(self.is_used, values, -jnp.inf).max()

    def at(self, step: Any) -> "Envelope":
        return Envelope(*(part[step] for part in self))

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients at many points, in NumPy."""
        planes = self.planes[:, self.is_used]
        values = points @ planes[:-1] + planes[-1]
        return values.max(1), planes[:-1, values.argmax(1)].T


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class CutPool:
    """What decides which cuts of one step and goal are kept while they are trained.

    It keeps those that are highest at any of the latest trial points, which is the level-one
    dominance of de Matos, Philpott and Finardi (2015).
    """

    points: np.ndarray  # with a 1 after each
    best: np.ndarray  # the value at each
    owners: np.ndarray  # and the cut that gives it
    least_rise: float = dataclasses.field(metadata={"static": True})
    floor: float = dataclasses.field(metadata={"static": True})

    @classmethod
    def empty(cls, n: int, size: float, floor: float) -> "CutPool":
        return cls(np.zeros((0, n + 1)), np.zeros(0), np.zeros(0, int), _NEW * float(size), floor)

    def add(
        self, cuts: Cuts, goal: int, points: np.ndarray, values: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Writes into one step's `cuts`. Returns by how much the value has risen at each point."""
        old, points = cuts.planes[goal, :, : cuts.counts[goal]], np.c_[points, np.ones(len(points))]
        known = np.c_[np.full(len(points), self.floor), points @ old]
        rise = np.maximum(values - known.max(1), 0)
        planes = np.c_[slopes, values - (slopes * points[:, :-1]).sum(1)][rise > self.least_rise].T
        kept = slice(-cuts.planes.shape[-1], None)
        self.points = np.r_[self.points, points][kept]
        best, owners = (
            np.r_[self.best, known.max(1)][kept],
            np.r_[self.owners, known.argmax(1) - 1][kept],
        )
        if planes.size:
            new = self.points @ planes
            highest = new.max(1)
            is_higher = highest > best + self.least_rise / 2
            # Of planes that differ only by rounding, the first serves for all.
            first = (new >= highest[:, None] - self.least_rise / 4).argmax(1)
            best, owners = (
                np.where(is_higher, highest, best),
                np.where(is_higher, old.shape[1] + first, owners),
            )
            used = np.unique(owners[owners >= 0])
            cuts.planes[goal, :, : len(used)] = np.c_[old, planes][:, used]
            cuts.counts[goal] = len(used)
            owners = np.where(owners >= 0, np.searchsorted(used, owners), -1)
        self.best, self.owners = best, owners
        return rise
