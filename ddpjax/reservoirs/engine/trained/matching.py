"""Whether a trained policy fits a model, and which of its steps are the model's."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from pydantic import BaseModel

from ....tables.errors import ModelError
from ....tables.keys import Series
from ...system.river import River
from ...system.seasons import Seasons
from ...system.statement import Label
from . import format_1
from .policy import Trained, TrainedPolicy

_SAME_SIZE, _SAME = 1e-3, 1e-6
_LEAP_DAY = 0.04  # by which a February's volumes may differ between years
# These keys say how a run starts or is shown, or how another policy decides.
_NOT_COMPARED = set(
    "format name time units rule guess initial in_transit previous licence_used".split()
)
_ENDS = "storage.final", "storage.final_min", "storage.final_value"
_REMEDY = (
    "Train a policy for this model. To try this one on it all the same, pass --other-model, or "
    "other_model=True in Python."
)


def describe_system(river: River) -> dict[str, Any]:
    network = river.network
    capacity = river.open_ended.state_bounds[1, :, : network.size].max(0)
    early = np.array(list(network.place))[network.is_decided_early]
    return {
        "reservoirs and junctions": network.names,
        "number of states": len(river.initial_state),
        "unit of volume": river.units.volume,
        "steps in a year": river.calendar.step and round(river.calendar.steps_a_year, 3),
        "capacities": [float(one) if np.isfinite(one) else None for one in capacity],
        "priorities": network.priorities.tolist(),
        "releases, demands and transfers": [" ".join(label).strip() for label in early],
    }


def list_numbers(river: River, uncertain: Collection[Label]) -> dict[str, Any]:
    """By the model file's keys: an array with a value for each step, or else a plain value."""
    found = {"time.discount": river.discount} | dict(_list_plain(river.statement.document, ""))
    for label, value in river.statement.values.items():
        is_compared = label not in uncertain and _NOT_COMPARED.isdisjoint(label.key.split("."))
        if is_compared and value is not None:
            found[str(label)] = value
    return found


def _list_plain(section: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The keys that are no series."""
    if isinstance(section, list) and any(isinstance(one, BaseModel) for one in section):
        for number, one in enumerate(section, 1):
            yield from _list_plain(one, f"{path}.{getattr(one, 'name', None) or number}")
    elif isinstance(section, BaseModel) and not isinstance(section, Series):
        for key, value in section:
            if key not in _NOT_COMPARED:
                yield from _list_plain(value, f"{path}.{key}")
    elif isinstance(section, str | int | float):
        yield path.removeprefix("."), section


def store_numbers(numbers: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    """Each array as the least and the largest value that it has in each of the policy's steps."""
    stored = dict(numbers)
    for key in (key for key, value in numbers.items() if isinstance(value, np.ndarray)):
        stored[key] = np.full((2, rows.max() + 1), np.nan)
        np.fmin.at(stored[key][0], rows, numbers[key])
        np.fmax.at(stored[key][1], rows, numbers[key])
    return stored


def find_rows(river: River, trained: Trained) -> np.ndarray:
    """The policy's step for each of the river's."""
    described = describe_system(river)
    for key, theirs in trained.system.items():
        if (ours := described.get(key)) != theirs and not (
            key == "capacities"
            and np.allclose(np.array(ours, float), np.array(theirs, float), _SAME_SIZE, 0, True)
        ):
            raise ModelError(
                f"the policy does not fit this model. It was trained with {theirs} as the {key}, "
                f"and the model has {ours}. Train one for this model."
            )
    own, start = trained.seasons, river.calendar.label(0)
    seasons = Seasons.of(river.calendar, None if river.calendar.step else own.a_year).of_step
    if trained.periodic:
        return (seasons - own.of_step[0]) % own.a_year
    same = [trained.starts.index(start)] if start in trained.starts else []
    first = next(iter([*same, *np.flatnonzero(own.of_step == seasons[0])]), len(own.of_step))
    if (rows := first + np.arange(river.steps))[-1] >= len(own.of_step):
        raise ModelError(
            f"the policy covers {len(own.of_step)} steps from {trained.starts[0]}, but the "
            f"model has {river.steps} from {start}. Train one for it, or use --periodic."
        )
    return rows


def apply_policy(river: River, trained: Trained) -> TrainedPolicy:
    own = river if trained.format_1 is None else format_1.restate(river)
    return TrainedPolicy(own, trained, find_rows(river, trained))


def check_numbers(river: River, trained: Trained, with_end: bool) -> None:
    """Without `with_end`, the policy is to take the place of what the model states of its end."""
    rows = find_rows(river, trained)
    if trained.format_1 is not None:
        if rows[0] == 0 and format_1.digest_numbers(river) != trained.format_1["digest"]:
            raise ModelError(
                f"the policy was trained with other prices, demands or limits. {_REMEDY}"
            )
        return
    ours, theirs = list_numbers(river, trained.process.labels), trained.numbers
    has_same_end = not trained.periodic and rows[-1] == len(trained.starts) - 1
    for key in dict.fromkeys([*ours, *theirs]):
        own, other = ours.get(key), theirs.get(key)
        if key.partition(" ")[0] in _ENDS and not has_same_end:
            # Only a limit matters, which the policy would not see coming.
            if trained.periodic or not with_end or "final_value" in key:
                continue
            other = None
        if difference := describe_difference(river, own, other, rows, trained.starts):
            raise ModelError(
                f"the policy was trained on another model: {key} {difference}. {_REMEDY}"
            )


def describe_difference(
    river: River, own: Any, other: Any, rows: np.ndarray, starts: list[str]
) -> str:
    """Empty if there is none. `other` is stored for the steps that have these `starts`."""
    if isinstance(own, np.ndarray) and isinstance(other, np.ndarray):
        calendar, (low, high), allowed = river.calendar, other[:, rows], np.full(len(own), _SAME)
        if calendar.edges is not None and (calendar.label(0), calendar.label(len(own) - 1)) != (
            starts[rows[0]],
            starts[rows[-1]],
        ):
            # In another year a short step may lie in another month, and a February be longer.
            if calendar.steps_a_year > 12.5:
                near = other[:, (rows + np.c_[[-1, 0, 1]]) % len(starts)]
                low, high = near[0].min(0), near[1].max(0)
            months = calendar.edges.astype("M8[M]").astype(int)
            has_february = (np.diff((months - 2) // 12) > 0) & (calendar.steps_a_year < 40)
            allowed[has_february] = _LEAP_DAY * calendar.steps_a_year / 12
        for step in np.flatnonzero(
            ~np.isclose(own, nearest := np.clip(own, low, high), allowed, 0)
        ):
            return f"is {own[step]:g} in {calendar.label(int(step))}, and was {nearest[step]:g}"
        return ""
    is_number = (
        isinstance(own, float | list)
        and type(own) is type(other)
        and np.shape(own) == np.shape(other)
    )
    if np.allclose(own, other, _SAME, 0) if is_number else np.array_equal(own, other):
        return ""
    shown = (
        "absent" if one is None else "given" if np.ndim(one) else repr(one) for one in (own, other)
    )
    return "has changed" if np.ndim(own) and np.ndim(other) else "is {}, and was {}".format(*shown)
