"""The choices of `InteriorPoint`, as its loop sees them."""

from typing import NamedTuple


class Options(NamedTuple):
    smoothing: float = 0.0
    first_barrier: float | None = None
    rollout: bool | None = None
