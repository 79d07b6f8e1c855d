"""The keys of model.toml. docs/model-files.md says what each means."""

import datetime
import math
import tomllib
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Field

from .errors import ModelError, suggestion
from .files import decode, read_bytes

FORMAT = 1
MOST_STEPS = 2_000_000
MOST_STATES = 1000
_MODEL_MEGABYTES = 20


def _not_nan(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("nan is not a value")
    return value


def _quantity(value: Any) -> Any:
    """A number, a list and a text such as "8600 cfs" are short forms of the table."""
    if isinstance(value, list):
        return {"values": value}
    if isinstance(value, str):
        number, _, unit = value.strip().partition(" ")
        try:
            return {"value": float(number), "unit": unit.strip() or None}
        except ValueError:
            raise ValueError(
                f'"{value}" is not a number with a unit, like "8600 cfs". For a file, write '
                '{ file = "flows.csv", column = "inflow" }'
            ) from None
    return value if isinstance(value, dict) else {"value": value}


def _moment(value: Any) -> Any:
    if isinstance(value, str):
        return datetime.datetime.fromisoformat(value)
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value


Number = Annotated[float, BeforeValidator(_not_nan)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class Series(Section):
    value: Number | None = None
    values: list[Number] | None = None
    monthly: Annotated[list[Number], Field(min_length=12, max_length=12)] | None = None
    sum: "Annotated[list[Quantity], Field(min_length=1)] | None" = None
    file: str | None = None
    unit: str | None = None
    scale: Finite = 1.0
    # How to read `file`.
    column: Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Finite | None = None
    fill: Literal["interpolate", "previous", "zero"] | None = None
    date_column: str | None = None
    date_order: Literal["ymd", "dmy", "mdy"] | None = None
    first_year: Annotated[int, Field(ge=1, le=9999)] | None = None
    repeat_from: Annotated[str, Field(pattern=r"^\d\d-\d\d$")] | None = None

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> "Series":
        sources = ("value", "values", "monthly", "sum", "file")
        if sum(getattr(self, name) is not None for name in sources) != 1:
            raise ValueError(f"give exactly one of {', '.join(sources)}")
        if self.file is None and (extra := self.model_fields_set - {*sources, "unit", "scale"}):
            raise ValueError(f"{', '.join(sorted(extra))} applies to a file only")
        return self


Quantity = Annotated[Series, BeforeValidator(_quantity)]


class Time(Section):
    steps: Annotated[int, Field(ge=1, le=MOST_STEPS)]
    start: Annotated[datetime.datetime, BeforeValidator(_moment)] | None = None
    step: Literal["hour", "day", "week", "month"] | None = None


class Units(Section):
    volume: str
    flow: str | None = None
    level: str | None = None
    area: str | None = None
    depth: str | None = None


class Storage(Section):
    initial: Quantity
    min: Quantity | None = None
    max: Quantity | None = None
    final: Quantity | None = None
    final_min: Quantity | None = None
    final_value: Quantity | None = None


class Release(Section):
    min: Quantity | None = None
    max: Quantity | None = None
    benefit: Quantity | None = None
    guess: Quantity | None = None


class Spill(Section):
    max: Quantity | None = None
    cost: Quantity | None = None


class Outlet(Section):
    storage: Quantity
    flow: Quantity


class Outflow(Section):
    min: Quantity | None = None
    max: Quantity | None = None
    target: Quantity | None = None
    shortage_cost: Quantity | None = None
    capacity: Outlet | None = None


class Flood(Section):
    limit: Quantity
    cost: Quantity | None = None


class Survey(Section):
    storage: Quantity
    level: Quantity | None = None
    area: Quantity | None = None


class Hydropower(Section):
    efficiency: Annotated[float, Field(gt=0, le=1)]
    tailwater: Quantity | None = None
    head: Quantity | None = None
    price: Quantity | None = None
    min_power: Quantity | None = None
    max_power: Quantity | None = None


class Demand(Section):
    name: Name
    amount: Quantity
    shortage_cost: Quantity | None = None
    escalation: Annotated[Finite, Field(ge=0)] = 0.0
    min: Quantity | None = None
    to: str | None = None
    returned: Annotated[float, Field(ge=0, le=1)] = 1.0


class Travel(Section):
    steps: Annotated[int, Field(ge=0, le=MOST_STATES)]
    in_transit: Quantity | None = None


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class Junction(Section):
    name: Name
    downstream: str | None = None
    inflow: Quantity | None = None
    release: Release = Field(default_factory=Release)
    spill: Annotated[Spill | None, BeforeValidator(_switch)] = None
    outflow: Outflow = Field(default_factory=Outflow)
    hydropower: Hydropower | None = None
    demand: list[Demand] = []
    travel: Travel | None = None


class Reservoir(Junction):
    storage: Storage
    flood: Flood | None = None
    survey: Survey | None = None
    evaporation: Quantity | None = None


class Document(Section):
    format: int
    name: str | None = None
    time: Time
    units: Units | None = None
    reservoir: Annotated[list[Reservoir], Field(min_length=1, max_length=MOST_STATES)]
    junction: Annotated[list[Junction], Field(max_length=MOST_STATES)] = []


def read(path: Path, warn: Callable[[str], None] | None = None) -> Document:
    text = decode(read_bytes(path, _MODEL_MEGABYTES), path.name, warn=warn)
    try:
        raw = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path.name} is not valid TOML: {error}.") from None
    if type(raw.get("format")) is int and raw["format"] != FORMAT:
        raise ModelError(
            f"{path.name} has format = {raw['format']}, but this ddpjax reads format {FORMAT}. "
            "Upgrade ddpjax if the file comes from a later version."
        )
    try:
        return Document.model_validate(raw)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one; the misspelling says more, so it comes first.
        found = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        lines = [_explain(item, raw) for item in found[:10]]
        raise ModelError(f"{path.name}: " + "\n  ".join(lines)) from None


def _explain(error: Any, raw: dict[str, Any]) -> str:
    place, owner = list(error["loc"]), ""
    if len(place) > 2 and isinstance(place[1], int):
        name = raw[place[0]][place[1]].get("name")
        owner = f' of "{name}"' if isinstance(name, str) else f" of {place[0]} {place[1] + 1}"
        place = place[2:]
    key = ".".join(part for part in place if isinstance(part, str))
    if error["type"] == "extra_forbidden":
        known = _section_at(error["loc"][:-1]).model_fields
        return f"unknown key {key}{owner}. {suggestion(str(place[-1]), known)}"
    if error["type"] == "missing":
        return f"{key}{owner} is missing." + (f" Add: format = {FORMAT}" if key == "format" else "")
    subject = f"{key.removesuffix('.value').removesuffix('.values')}{owner}"
    if error["type"] == "value_error":
        return f"{subject}: {error['ctx']['error']}."
    wanted = "Input should be a table of keys" if error["type"] == "model_type" else error["msg"]
    return f"{subject}: {wanted}, but got {repr(error['input'])[:80]}."


def _section_at(place: tuple[Any, ...]) -> type[Section]:
    def sections(annotation: Any) -> list[type[Section]]:
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return [annotation]
        return [found for part in typing.get_args(annotation) for found in sections(part)]

    section: type[Section] = Document
    for key in place:
        if key in section.model_fields:
            section = next(iter(sections(section.model_fields[key].annotation)), Series)
    return section
