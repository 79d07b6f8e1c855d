"""Arrays whose axes are stored in another order than the one they are written in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array, lax

Order = tuple[int, ...]


class LaidOut(NamedTuple):
    data: Array
    order: Order  # for each stored axis, its number as written

    @classmethod
    def plain(cls, array: Array) -> "LaidOut":
        return cls(array, tuple(range(array.ndim)))

    @property
    def shape(self) -> tuple[int, ...]:
        """As written."""
        return tuple(self.data.shape[place] for place in self.places(range(len(self.order))))

    @property
    def as_written(self) -> Array:
        return self.to(sorted(self.order))

    def places(self, axes: Sequence[int]) -> Order:
        """Where these axes are stored."""
        return tuple(self.order.index(axis) for axis in axes)

    def arrange(self, by_axis: Sequence[Any]) -> tuple[Any, ...]:
        """One entry for each axis, in the stored order."""
        return tuple(by_axis[axis] for axis in self.order)

    def to(self, order: Sequence[int]) -> Array:
        """The array as stored in another order. A scalar suits any."""
        if not self.order or tuple(order) == self.order:
            return self.data
        return lax.transpose(self.data, self.places(order))

    def with_data(self, data: Array) -> "LaidOut":
        return LaidOut(data, self.order)

    def without(self, axes: Sequence[int], data: Array) -> "LaidOut":
        """`data` is what is left when these axes are gone."""
        kept = [axis for axis in self.order if axis not in axes]
        return LaidOut(data, tuple(sorted(kept).index(axis) for axis in kept))

    def broadcast(self, shape: Sequence[int], axes: Sequence[int], order: Order) -> "LaidOut":
        """Broadcast to `shape`, of which these `axes` are the array's own."""
        places = [order.index(axis) for axis in axes]
        data = self.to(sorted(range(len(axes)), key=places.__getitem__))
        stored_shape = [shape[axis] for axis in order]
        return LaidOut(lax.broadcast_in_dim(data, stored_shape, sorted(places)), order)


class Layout(NamedTuple):
    """Any order gives the same values, so an axis that is mistaken for time costs only speed."""

    horizon: int
    ends: int = 1  # the terminal stages, of which a tree has one for each leaf
    in_a_loop: bool = False

    @property
    def stages(self) -> int:
        return self.horizon + self.ends

    def time_axis(self, shape: Sequence[int]) -> int | None:
        lengths = (self.horizon, self.horizon + 1, self.stages)
        return next((axis for axis, size in enumerate(shape) if size in lengths), None)

    def puts_time_last(self, shape: Sequence[int]) -> bool:
        return self.horizon > SHORT_HORIZON and self.time_axis(shape) is not None

    def order(self, shape: Sequence[int]) -> Order:
        time = self.time_axis(shape) if self.puts_time_last(shape) else None
        return tuple(sorted(range(len(shape)), key=lambda axis: axis == time))


# A horizon this short is no longer than a stage's other axes, so moving it gains nothing.
SHORT_HORIZON = 20
