"""A seasonal random process for the uncertain series, fitted to their records.

    value = noise × (a + b × the previous value + c × a mean of the recent values)

a, b and c are fitted for each season and series. The noise is the record's own, drawn for all
series together, which keeps its skew and the correlation between them. Where a series is often
negative, the noise is added instead.

Each outcome of the noise is kept as the three coefficients of that line. A run of large factors
would grow without limit, so their lines are tilted until no value passes twice the largest
on record.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....policies.noise import reduce_step, stack_steps
from ...system.statement import Label
from .record import Record

_MOST_WHOLE = 64  # samples of a season, which are all outcomes; training takes time in proportion
_OUTCOMES = 32  # that stand for more samples
_LEAST_PERSISTENCE = 0.1  # a correlation that matters, if it is also three standard errors
_MOST_CARRIED = 0.98  # of a season's mean, by the steps before: the rest keeps the flow above 0
_OFTEN_NEGATIVE = 0.1
_GAUGE_ERRORS = 0.001  # negative flows that are rarer count as 0, or a run of them must be survived
_LEAST_LEVEL = 0.05  # of the season's mean: a smaller divisor would make a huge factor
_TILTS = 8  # rounds of making up for the slope that is lost
# A value's weight in the recent mean falls by e in a year, or in this share of a shorter horizon,
# but in no fewer steps than this. Empirical, on Folsom's floods.
_MEMORY_SHARE, _LEAST_MEMORY_STEPS = 1 / 3, 12
_LEAST_YEARS, _LEAST_EVIDENCE = 20, 3.5  # of record, and in standard errors, for that mean to count
_LEAST_MEMORY = 0.2  # and in those of one year, since a long record shows what hardly matters
_BEYOND_RECORD = 2.0  # the most that a value can be, over the record's largest


class Memory(NamedTuple):
    """What the state holds of the past: some previous values, and then some recent means."""

    previous: np.ndarray  # the places of those series
    recent: np.ndarray
    share: float  # of each new value in a recent mean
    most: np.ndarray | None = None  # by series: the largest previous value, in format 1

    def update(self, held: Any, values: Any) -> list[Any]:
        """The two parts of what is held after these values. Both may be NumPy's or JAX's."""
        capped = values if self.most is None else values.clip(None, self.most)
        means = held[..., len(self.previous) :]
        return [capped[..., self.previous], means + self.share * (values[..., self.recent] - means)]


class Process(NamedTuple):
    labels: list[Label]
    memory: Memory
    mean: np.ndarray  # (seasons, series)
    outcomes: np.ndarray  # (seasons, outcomes, 3, series): the constant, and both slopes
    chances: np.ndarray  # (seasons, outcomes)

    def find_usual_memory(self, season: int) -> np.ndarray:
        """Before that season."""
        means = _average_seasons(self.mean, self.memory.share)[season - 1, self.memory.recent]
        return np.r_[self.mean[season - 1, self.memory.previous], means]

    def remember(self, held: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.memory.update(held, values), -1)

    def draw(self, seasons: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, steps, series), after usual years."""
        return np.stack([values for values, _ in self.walk(seasons, count, random)], 1)

    def walk(
        self, seasons: np.ndarray, count: int, random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each step's values, and the memory after it."""
        previous, recent, *_ = self.memory
        held = np.tile(self.find_usual_memory(seasons[0]), (count, 1))
        for season in seasons:
            places = np.searchsorted(self.chances[season].cumsum()[:-1], random.uniform(size=count))
            values, on_previous, on_recent = self.outcomes[season, places].swapaxes(0, 1)
            values[:, previous] += on_previous[:, previous] * held[:, : len(previous)]
            values[:, recent] += on_recent[:, recent] * held[:, len(previous) :]
            yield values, (held := self.remember(held, values))


def _average_seasons(mean: np.ndarray, share: float) -> np.ndarray:
    """The recent mean after each season, when every year is the usual one."""
    weights = (1 - share) ** ((np.arange(len(mean))[:, None] - np.arange(len(mean))) % len(mean))
    return weights @ mean / weights[0].sum()


def fit_process(record: Record, horizon: float = np.inf) -> Process:
    known, stated, (year, seasons) = record.is_known, record.describe(), record.seasons
    is_factor = (record.values[known] < 0).mean(0) < _OFTEN_NEGATIVE
    lowest = np.quantile(record.values[known], _GAUGE_ERRORS, 0, method="lower")
    values = np.maximum(record.values, np.where(is_factor, np.minimum(lowest, 0), -np.inf))
    mean = stated["mean"]
    share = 1 - np.exp(-1 / min(year, max(_MEMORY_SHARE * horizon, _LEAST_MEMORY_STEPS)))
    usual = np.roll(np.stack([mean, _average_seasons(mean, share)], 1), 1, 0)
    past = _list_past(values - mean[seasons], share)

    persists = stated["persistence"] > max(_LEAST_PERSISTENCE, 3 / np.sqrt(known.sum()))
    rows = record.list_rows(known & np.r_[False, known[:-1]] if persists.any() else known)
    # The seasons overlap where they borrow steps, and their evidence then counts less.
    evidence = sum(_weigh_evidence(values[own], past[own]) for own in rows)
    evidence /= np.sqrt(year * sum(map(len, rows)) / known.sum())
    is_inflow = np.array([label.key == "inflow" for label in record.labels])
    lasts = evidence > max(_LEAST_EVIDENCE, _LEAST_MEMORY * np.sqrt(known.sum() / year))
    lasts &= is_inflow & (known.sum() >= _LEAST_YEARS * year)
    given = np.stack([persists, lasts]), is_factor
    each = [_fit_season(values[own], past[own], usual[i], *given) for i, own in enumerate(rows)]
    lines, chances = stack_steps(each)
    most = np.where(is_factor, _BEYOND_RECORD * values[known].max(0), np.inf)
    _keep_below(lines, chances, usual, most, share)
    lines[:, :, 0] -= (lines[:, :, 1:] * usual[:, None]).sum(2)
    memory = Memory(np.flatnonzero(persists), np.flatnonzero(lasts), float(share))
    return Process(record.labels, memory, mean, lines, chances)


def _list_past(anomalies: np.ndarray, share: float) -> np.ndarray:
    """(steps, 2, series): how far the previous value and the recent mean lie above the usual."""
    from scipy import signal  # Only now, as it is slow to import.

    # The previous value is a recent mean too, in which each new value has the share 1.
    filled = np.nan_to_num(anomalies)
    return np.stack([signal.lfilter([0, one], [1, one - 1], filled, 0) for one in (1, share)], 1)


def _weigh_evidence(values: np.ndarray, past: np.ndarray) -> np.ndarray:
    """That the recent mean tells more than the previous value does, in standard errors.

    It is their partial correlation by ranks, so that no single flood decides it.
    """
    from scipy import stats  # Only now, as it is slow to import.

    ranks = [
        stats.rankdata(one, axis=0) - (len(one) + 1) / 2 for one in (values, past[:, 1], past[:, 0])
    ]
    a, b = (
        one - ranks[2] * (one * ranks[2]).sum(0) / np.maximum((ranks[2] ** 2).sum(0), 1)
        for one in ranks[:2]
    )
    spread = np.sqrt((a * a).sum(0) * (b * b).sum(0) / len(a))
    return np.divide((a * b).sum(0), spread, np.zeros_like(spread), where=spread > 0)


def _fit_season(
    values: np.ndarray, past: np.ndarray, usual: np.ndarray, used: np.ndarray, is_factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's value after usual years and its two slopes; and the outcomes' chances.

    It is least squares, with each error relative to its expected value. `used` is (2, series).
    """
    mean, past = values.mean(0), (past - past.mean(0)) * used
    is_factor, level = is_factor & (mean > 0), np.ones_like(values)
    for _ in range(3):
        weights = level**-2.0
        x = past - (weights[:, None] * past).sum(0) / weights.sum(0)
        y = values - np.average(values, 0, weights)
        gram, moments = (
            np.einsum("ts,tis,tjs->sij", weights, x, x),
            np.einsum("ts,tis,ts->si", weights, x, y),
        )
        inverse = np.linalg.pinv(gram, hermitian=True)
        free = np.einsum("sij,sj->is", inverse, moments)
        # No slope is negative, so where one would be, the other is fitted alone.
        alone = moments.T / np.maximum(np.einsum("sii->is", gram), np.finfo(float).tiny)
        slopes = np.where(free < 0, 0, np.where(free[::-1] < 0, np.maximum(alone, 0), free))
        carried = np.maximum((slopes * usual).sum(0), np.finfo(float).tiny)
        slopes *= np.where(is_factor, np.minimum(_MOST_CARRIED * mean, carried) / carried, 1)
        expected = mean + (slopes * past).sum(1)
        level = np.where(is_factor, np.maximum(expected, _LEAST_LEVEL * mean), 1)
    # A negative net flow stays as small as it was, whatever flow it follows.
    noise = np.where(
        is_factor, values / np.where(is_factor & (values < 0), mean, level), values - expected
    )
    noise /= np.where(is_factor, noise.mean(0), 1)
    count = _MOST_WHOLE if len(np.unique(noise, axis=0)) <= _MOST_WHOLE else _OUTCOMES
    noise, chances = reduce_step(noise, np.full(len(noise), 1 / len(noise)), count)
    factor = np.where(is_factor, noise, 1)
    middle = factor * mean + noise * ~is_factor
    return np.concatenate([middle[:, None], np.maximum(factor, 0)[:, None] * slopes], 1), chances


def _keep_below(
    lines: np.ndarray, chances: np.ndarray, usual: np.ndarray, most: np.ndarray, share: float
) -> None:
    """Tilts each line about its value after `usual` years, which its first entry holds.

    The steepest are flattened, and the others made steeper so that the mean slope stays, as far as
    that keeps them above 0, or after a negative value above the lowest.
    """
    middle, slopes = np.minimum(lines[:, :, 0], most), lines[:, :, 1:].copy()
    highest, lines[:, :, 0] = usual[0].copy(), middle

    def divide(room: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.divide(room, change, np.full_like(change, np.inf), where=change > 0)

    # The wettest path there can be, for long enough that its recent mean has settled.
    years = 10 if slopes[:, :, 1].any() else 3
    for season in np.tile(np.arange(len(lines)), years):
        rise = (slopes[season] * np.maximum(highest - usual[season], 0)).sum(1)
        limit = divide(most - middle[season], rise)
        for floor in (0, np.minimum(middle.min((0, 1)), 0)):
            fall = (slopes[season] * (usual[season] - floor)).sum(1) * np.isfinite(most)
            limit = np.minimum(limit, divide(middle[season] - floor, fall))
        weights, factor = chances[season, :, None] * slopes[season].sum(1), np.ones(len(most))
        for _ in range(_TILTS):
            kept = (weights * np.minimum(factor, limit)).sum(0)
            factor *= np.divide(weights.sum(0), kept, np.ones_like(kept), where=kept > 0)
        lines[season, :, 1:] = slopes[season] * np.minimum(factor, limit)[:, None]
        top = (middle[season] + rise * np.minimum(factor, limit)).max(0)
        highest = np.stack([top, highest[1] + share * (top - highest[1])])
