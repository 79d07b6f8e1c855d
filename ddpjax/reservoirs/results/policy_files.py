"""policy.json: a trained policy as plain numbers."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import ddpjax

from ...policies import ValueFunction
from ..errors import ModelError
from ..inputs.files import read_bytes
from ..inputs.seasons import Seasons
from ..studies.inflows import Inflows
from ..studies.policy import Trained
from .files import FORMAT, POLICY_FILE, as_json, plain

_MEGABYTES = 500


def as_text(trained: Trained) -> str:
    fields = {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in trained._asdict().items()}
    return as_json(
        plain({"format": FORMAT, "ddpjax": ddpjax.__version__, "kind": "policy"} | fields)
    )


def read_policy(source: str | os.PathLike[str]) -> Trained:
    path = Path(source) / POLICY_FILE if Path(source).is_dir() else Path(source)
    data = read_bytes(path, _MEGABYTES)
    try:
        saved = json.loads(data)
        if saved["kind"] != "policy":
            raise ValueError("it is of another kind")
        version = saved["format"]
        trained = _rebuild(saved) if version == FORMAT else None
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ModelError(
            f"{path} is damaged, or is no policy: {cause}. `ddpjax policy --out DIR` writes one."
        ) from None
    if trained is None:
        raise ModelError(
            f"{path} has format {version}, but this ddpjax reads format {FORMAT}. Upgrade ddpjax."
        )
    return trained


def _rebuild(saved: dict[str, Any]) -> Trained:
    def numbers(values: Any, *shape: int) -> np.ndarray:
        array = np.array(values, float)
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError("an array has the wrong shape, or a gap")
        return array

    def places(values: Any, limit: int) -> np.ndarray:
        array = numbers(values, len(values)).astype(int)
        if ((array < 0) | (array >= limit)).any():
            raise ValueError("an index is out of range")
        return array

    system, given, year = saved["system"], saved["inflows"], int(saved["seasons"]["a_year"])
    sites = places(given["sites"], len(system["reservoirs and junctions"]))
    remembered, steps = places(given["remembered"], len(sites)), len(saved["starts"])
    intercept, persistence, mean = (
        numbers(given[name], year, len(sites)) for name in Inflows._fields[2:-1]
    )
    n, hinges = system["number of states"] + len(remembered), len(saved["values"]["weights"][0])
    shapes = (n,), (), (n,), (n, n), (hinges, n), (hinges,), (hinges,)
    pairs = zip(ValueFunction._fields, shapes, strict=True)
    outcomes = chances = None
    if saved["outcomes"] is not None:
        chances = numbers(saved["chances"], steps, len(saved["chances"][0]))
        outcomes = numbers(saved["outcomes"], *chances.shape, 2, len(sites))
    numbers(
        system["capacities"] and [one or 0 for one in system["capacities"]],
        len(system["reservoirs and junctions"]),
    )
    return Trained(
        system,
        str(saved["digest"]),
        list(map(str, saved["starts"])),
        Seasons(year, places(saved["seasons"]["of_step"], year).reshape(steps)),
        bool(saved["periodic"]),
        Inflows(
            sites, remembered, intercept, persistence, mean, numbers(given["most"], len(sites))
        ),
        outcomes,
        chances,
        ValueFunction(
            *(numbers(saved["values"][name], steps + 1, *shape) for name, shape in pairs)
        ),
    )
