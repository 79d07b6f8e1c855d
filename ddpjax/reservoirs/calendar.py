"""The model's steps, and where they lie in time."""

import dataclasses

import numpy as np

from .errors import ModelError
from .schema import Time

_SECONDS = {"hour": 3600, "day": 86_400, "week": 604_800}
_RESOLUTION = {"hour": "m", "day": "D", "week": "D", "month": "M"}


@dataclasses.dataclass(frozen=True, eq=False)
class Calendar:
    steps: int
    step: str | None = None
    edges: np.ndarray | None = None  # steps + 1 moments, in seconds

    @classmethod
    def of(cls, time: Time) -> "Calendar":
        if time.start is None and time.step is None:
            return cls(time.steps)
        if time.start is None or time.step is None:
            raise ModelError(
                'a calendar needs both keys, as in start = 2000-10-01, step = "month".'
            )
        start, count = (
            np.datetime64(time.start.replace(tzinfo=None), "s"),
            np.arange(time.steps + 1),
        )
        if time.step != "month":
            edges = start + count * np.timedelta64(_SECONDS[time.step], "s")
        elif start == start.astype("M8[M]"):
            edges = (start.astype("M8[M]") + count.astype("m8[M]")).astype("M8[s]")
        else:
            raise ModelError(f"monthly steps start on the first of a month, not on {time.start}.")
        if edges[-1] >= np.datetime64("9999"):
            raise ModelError(f"{time.steps} steps from {time.start} end after the year 9998.")
        return cls(time.steps, time.step, edges)

    def dated(self, purpose: str) -> np.ndarray:
        """The edges, for a `purpose` that cannot do without them."""
        if self.edges is None:
            raise ModelError(f"{purpose} needs a calendar. Set time.start and time.step.")
        return self.edges

    def seconds(self, purpose: str) -> np.ndarray:
        return np.diff(self.dated(purpose)).astype(float)

    def months(self, purpose: str) -> np.ndarray:
        """The edges of the calendar months that the steps touch."""
        return covering(self.dated(purpose), "M").astype("M8[s]")

    def label(self, step: int) -> str:
        if self.edges is None or self.step is None:
            return f"step {step + 1}"
        return str(self.edges[step].astype(f"M8[{_RESOLUTION[self.step]}]")).replace("T", " ")


def covering(edges: np.ndarray, unit: str) -> np.ndarray:
    """The edges of the whole days ("D"), months ("M") or years ("Y") that these periods touch."""
    kind, last = f"M8[{unit}]", edges[-1] - np.timedelta64(1, "s")
    return np.arange(edges[0].astype(kind).astype(int), last.astype(kind).astype(int) + 2).astype(
        kind
    )


def spread(totals: np.ndarray, periods: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Totals by period as totals by step. Each is spread evenly over its period."""
    cuts = np.union1d(edges, periods[(periods > edges[0]) & (periods < edges[-1])])
    period, step = (np.searchsorted(marks, cuts[:-1], "right") - 1 for marks in (periods, edges))
    shares = np.diff(cuts) / np.diff(periods)[period]
    return np.bincount(step, totals[period] * shares, len(edges) - 1)
