"""policy.json: a trained policy as plain numbers.

The classes here are the file's formats. Their fields are its keys, and follow no other class.
"""

import json
import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

import ddpjax

from ...policies import ValueFunction
from ...policies.cuts import Cuts, Smooth
from ...policies.risk import Risk
from ...tables.cells.files import read_bytes
from ...tables.errors import ModelError
from ..engine.trained.policy import Scales, Trained
from ..engine.trained.process import Memory, Process
from ..system.seasons import Seasons
from ..system.statement import Label
from .files import POLICY_FILE, as_json, plain

FORMAT = 2
_MEGABYTES = 500
_INFINITE = 1e300  # as JSON has no infinity

Table = list[list[float]]


class _Seasons(BaseModel):
    a_year: int
    of_step: list[int]


class _Values(BaseModel):
    centre: Table
    constant: list[float]
    slope: Table
    curvature: list[Table]
    normals: list[Table]
    offsets: Table
    weights: Table


class _Smooth(BaseModel):
    values: _Values
    spacing: Table


class _Outcomes(BaseModel):
    outcomes: list[list[Table]]
    chances: Table


class _Process(_Outcomes):
    series: list[tuple[str, str]]  # the key and its owner
    previous: list[int]
    recent: list[int]
    share: float
    mean: Table


class _Scales(BaseModel):
    states: list[float]
    price: float
    penalty: float


class _Range(BaseModel):
    """By step. One value stands for all steps, and no `high` for the same as `low`."""

    low: list[float]
    high: list[float] | None


class _File(BaseModel):
    format: int
    ddpjax: str
    kind: Literal["policy"]
    system: dict[str, Any]
    starts: list[str]
    seasons: _Seasons
    periodic: bool


class _Format2(_File):
    numbers: dict[str, _Range | Table | bool | int | float | str]
    sees_inflow: bool
    risk: tuple[float, float]  # the aversion and the tail
    process: _Process
    planned: _Outcomes | None
    values: _Values | None
    cuts: list[list[list[Table]]]  # by stage, step and goal: each plane's slopes and its constant
    smooth: list[_Smooth]  # for every stage, or for none
    scales: _Scales | None


class _Inflows(BaseModel):
    sites: list[int]
    remembered: list[int]
    intercept: Table
    persistence: Table
    mean: Table
    most: list[float]


class _Format1(_File):
    digest: str
    inflows: _Inflows
    outcomes: list[list[Table]] | None  # a factor on the expected inflow, and a term
    chances: Table | None
    values: _Values


def as_text(trained: Trained) -> str:
    if trained.format_1 is not None:
        return as_json(trained.format_1)
    (labels, memory, mean, *noise), fitted, names = (
        trained.process,
        trained.fitted,
        _Outcomes.model_fields,
    )
    scales = trained.scales
    stored = {
        "format": FORMAT,
        "ddpjax": ddpjax.__version__,
        "kind": "policy",
        "system": trained.system,
        "starts": trained.starts,
        "seasons": {"a_year": trained.seasons.a_year, "of_step": trained.seasons.of_step},
        "periodic": trained.periodic,
        "numbers": {key: _write_number(value) for key, value in trained.numbers.items()},
        "sees_inflow": trained.sees_inflow,
        "risk": [trained.risk.aversion, trained.risk.tail],
        "process": dict(zip(names, noise, strict=True))
        | {"series": [[label.key, label.owner] for label in labels], "mean": mean}
        | {"previous": memory.previous, "recent": memory.recent, "share": memory.share},
        "planned": trained.planned and dict(zip(names, trained.planned, strict=True)),
        "values": fitted and _write_values(fitted),
        "cuts": list(map(_write_cuts, trained.cuts)),
        "smooth": [
            {"values": _write_values(one.smooth.function), "spacing": one.smooth.spacing}
            for one in trained.cuts
            if one.smooth
        ],
        "scales": scales
        and {"states": scales.states, "price": scales.price, "penalty": scales.penalty},
    }
    return as_json(_Format2.model_validate(plain(stored)).model_dump())


def _write_values(values: ValueFunction) -> dict[str, np.ndarray]:
    return dict(zip(_Values.model_fields, values, strict=True))


def _write_cuts(cuts: Cuts) -> list[list[np.ndarray]]:
    return [
        [own[:, :count].T for own, count in zip(planes, counts, strict=True)]
        for planes, counts in zip(cuts.planes, cuts.counts, strict=True)
    ]


def _write_number(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    low, high = np.clip(value, -_INFINITE, _INFINITE)[
        :, : 1 if (value == value[:, :1]).all() else None
    ]
    return {"low": low, "high": None if (low == high).all() else high}


def read_policy(source: str | os.PathLike[str]) -> Trained:
    path = Path(source) / POLICY_FILE if Path(source).is_dir() else Path(source)
    data = read_bytes(path, _MEGABYTES)
    try:
        saved = json.loads(data)
        if saved["kind"] != "policy":
            raise ValueError("it is of another kind")
        if (version := saved["format"]) in (1, FORMAT):
            return _migrate(saved) if version == 1 else _rebuild(_Format2.model_validate(saved))
    except (ValueError, TypeError, KeyError, IndexError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        if isinstance(error, ValidationError):
            first = error.errors()[0]
            key, is_missing = ".".join(map(str, first["loc"])), first["type"] == "missing"
            cause = f"it lacks {key}" if is_missing else f"{key}: {first['msg'].lower()}"
        raise ModelError(
            f"{path} is damaged, or is no policy: {cause}. `ddpjax policy --out DIR` writes one."
        ) from None
    raise ModelError(
        f"{path} has format {version}, but this ddpjax reads up to {FORMAT}. Upgrade ddpjax."
    )


def _numbers(values: Any, *shape: int) -> np.ndarray:
    array = np.array(values, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("an array has the wrong shape, or a gap")
    return array


def _places(values: list[int], limit: int) -> np.ndarray:
    if not all(0 <= place < limit for place in values):
        raise ValueError("an index is out of range")
    return np.array(values, int)


def _read_seasons(saved: _File) -> Seasons:
    system, year = saved.system, saved.seasons.a_year
    _numbers([one or 0 for one in system["capacities"]], len(system["reservoirs and junctions"]))
    return Seasons(year, _places(saved.seasons.of_step, year).reshape(len(saved.starts)))


def _read_outcomes(saved: Any, steps: int, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    chances = _numbers(saved.chances, steps, len(saved.outcomes[0]))
    return _numbers(saved.outcomes, *chances.shape, *shape), chances


def _read_values(values: _Values, steps: int, n: int) -> ValueFunction:
    hinges = len(values.weights[0])
    shapes = (n,), (), (n,), (n, n), (hinges, n), (hinges,), (hinges,)
    pairs = zip(values, shapes, strict=True)
    return ValueFunction(**{key: _numbers(own, steps + 1, *shape) for (key, own), shape in pairs})


def _read_cuts(
    saved: list[list[Table]], smooth: _Smooth | None, steps: int, least_goals: int, n: int
) -> Cuts:
    counts = _numbers(
        [list(map(len, step)) for step in saved], steps + 1, max(len(saved[0]), least_goals)
    )
    cuts = Cuts.none(steps + 1, counts.shape[1], n, int(counts.max()))
    cuts.counts[:] = counts
    for t, goal in zip(*counts.nonzero(), strict=True):
        count = cuts.counts[t, goal]
        cuts.planes[t, goal, :, :count] = _numbers(saved[t][goal], count, n + 1).T
    if smooth is None:
        return cuts
    spacing = _numbers(smooth.spacing, steps + 1, n)
    return cuts._replace(smooth=Smooth(_read_values(smooth.values, steps, n), spacing))


def _read_number(value: Any, steps: int) -> Any:
    if not isinstance(value, _Range):
        return value
    sides = np.broadcast_to([value.low, value.high or value.low], (2, steps))
    return np.where(np.abs(sides) < _INFINITE, sides, np.copysign(np.inf, sides))


def _rebuild(saved: _Format2) -> Trained:
    seasons, process, steps, count = (
        _read_seasons(saved),
        saved.process,
        len(saved.starts),
        len(saved.process.series),
    )
    memory = Memory(_places(process.previous, count), _places(process.recent, count), process.share)
    n = saved.system["number of states"] + len(memory.previous) + len(memory.recent)
    widths = (
        [n, *[len(one[0]) - 1 for step in saved.cuts[-1] for one in step if one][:1]]
        if saved.cuts
        else []
    )
    goals = len(saved.system["priorities"]) + 2
    if (
        (scales := saved.scales) is None
        and (saved.cuts or saved.values is None)
        or (scales and not saved.cuts)
    ):
        raise ValueError("it lacks its values, its cuts or their scales")
    return Trained(
        system=saved.system,
        numbers={key: _read_number(value, steps) for key, value in saved.numbers.items()},
        starts=saved.starts,
        seasons=seasons,
        periodic=saved.periodic,
        sees_inflow=saved.sees_inflow,
        risk=Risk(*saved.risk),
        process=Process(
            [Label(*one) for one in process.series],
            memory,
            _numbers(process.mean, seasons.a_year, count),
            *_read_outcomes(process, seasons.a_year, 3, count),
        ),
        planned=_read_outcomes(saved.planned, steps, 3, count) if saved.planned else None,
        fitted=_read_values(saved.values, steps, n) if saved.values else None,
        cuts=tuple(
            _read_cuts(one, saved.smooth[i] if saved.smooth else None, steps, goals, widths[i])
            for i, one in enumerate(saved.cuts)
        ),
        scales=Scales(_numbers(scales.states, n), scales.price, scales.penalty) if scales else None,
    )


def _migrate(stored: dict[str, Any]) -> Trained:
    saved = _Format1.model_validate(stored)
    seasons, inflows, names = (
        _read_seasons(saved),
        saved.inflows,
        saved.system["reservoirs and junctions"],
    )
    steps, year, count = len(saved.starts), seasons.a_year, len(inflows.sites)
    mean, *line = (
        _numbers(one, year, count) for one in (inflows.mean, inflows.intercept, inflows.persistence)
    )
    memory = Memory(
        _places(inflows.remembered, count), np.zeros(0, int), 0.0, _numbers(inflows.most, count)
    )
    planned = None
    if saved.outcomes is not None:
        noise, chances = _read_outcomes(saved, steps, 2, count)
        constant, slope = (noise[:, :, 0] * one[seasons.of_step, None] for one in line)
        planned = np.stack([constant + noise[:, :, 1], slope, 0 * slope], 2), chances
    labels = [Label("inflow", names[i]) for i in _places(inflows.sites, len(names))]
    # The file has no process to draw from, so one with no noise stands in.
    process = Process(
        labels, memory, mean, np.stack([*line, 0 * mean], 1)[:, None], np.ones((year, 1))
    )
    values = _read_values(
        saved.values, steps, saved.system["number of states"] + len(memory.previous)
    )
    flags = saved.periodic, planned is None, Risk()
    return Trained(
        saved.system,
        {},
        saved.starts,
        seasons,
        *flags,
        process,
        planned,
        values,
        (),
        None,
        stored,
    )
