"""Kinds of quantity, and conversion to the units that the model computes in."""

import dataclasses
import enum
import functools
import re
from typing import Any, NamedTuple

from . import schema
from .errors import ModelError, about


class Kind(enum.Enum):
    """The value is an example of a unit."""

    VOLUME = "af"
    FLOW = "cfs"
    LEVEL = "m"
    AREA = "km2"
    DEPTH = "mm"
    VOLUME_PRICE = "$/af"
    ENERGY_PRICE = "$/MWh"
    POWER = "MW"

    @property
    def accumulates(self) -> bool:
        """Whether the model needs a total for each step."""
        return self in (Kind.FLOW, Kind.DEPTH)


class Conversion(NamedTuple):
    factor: float
    per: str | None = None  # "second" or "month" for a rate; None for a total


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    # Pint's acre is the US survey acre; agencies' conversions use 43,560 international ft².
    for definition in (
        "land_acre = 43560 * foot ** 2",
        "water_acre_foot = land_acre * foot",
    ):
        registry.define(definition)
    return registry


_SPELLINGS = (
    (r"^\s*([$€£¥]|usd|eur|gbp)\s*(?=/)", "1"),
    (r"\b(acre[-_ ]?f(ee|oo)?t|ac[-_ ]ft|af)\b", "water_acre_foot"),
    (r"\b[tk]af\b", "kilowater_acre_foot"),
    (r"\bmaf\b", "megawater_acre_foot"),
    (r"\b(acres?|ac)\b", "land_acre"),
    (r"\bcfs\b", "ft3/s"),
    (r"\b(cms|cumecs?)\b", "m3/s"),
    (r"\bmcm\b", "hm3"),
    (r"\s+per\s+", "/"),
    (r"\^|\*\*", ""),
    ("²", "2"),
    ("³", "3"),
)
# Pint evaluates expressions, so only a plain unit, or a ratio of two, reaches it.
_PLAIN = re.compile(r"(1|[A-Za-z_]{1,30}[23]?)( ?/ ?[A-Za-z_]{1,30}[23]?)?")


def _factor(unit: str, target: str) -> float | None:
    """How many of `target` make one `unit`; None if they measure different things."""
    import pint

    try:
        return float(_parse(unit).to(_parse(target).units).magnitude)
    except pint.DimensionalityError:
        return None


@functools.lru_cache(maxsize=256)
def _parse(unit: str) -> Any:
    import pint

    text = unit.strip()
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    try:
        if _PLAIN.fullmatch(text):
            return _registry().Quantity(1.0, re.sub(r"([23])", r"**\1", text))
    except (pint.PintError, ValueError):
        pass
    raise ModelError(
        f'"{unit}" is not a known unit. Some are m3, hm3, af, taf, m3/s, cfs, af/day, m, ft, mm, '
        "in, km2, ha, acre and MW."
    )


@dataclasses.dataclass(frozen=True)
class Units:
    """Volumes stay in the model's own unit. Levels, areas and depths are in metres."""

    stated: schema.Units | None

    def __post_init__(self) -> None:
        if self.stated is not None:
            for name, unit in self.stated.model_dump(exclude_none=True).items():
                with about(f"units.{name}"):
                    if name == "volume" and _factor(unit, "m3") is None:
                        raise ModelError(f'"{unit}" is not a volume, like "hm3" or "af".')
                    self.conversion(Kind[name.upper()], unit)

    @property
    def volume(self) -> str:
        return "" if self.stated is None else self.stated.volume

    @property
    def level(self) -> str:
        return "" if self.stated is None else self.stated.level or "m"

    def cubic_metres(self, purpose: str) -> float:
        """In one unit of volume."""
        if self.stated is None:
            raise ModelError(
                f'{purpose} needs units. Add a [units] table, with volume = "hm3", say.'
            )
        return float(_factor(self.volume, "m3") or 0)

    def conversion(self, kind: Kind, unit: str | None) -> Conversion:
        name = kind.name.lower()
        unit = unit or getattr(self.stated, name, None)
        if unit is None:
            if self.stated is not None and kind in (Kind.LEVEL, Kind.AREA, Kind.DEPTH):
                raise ModelError(
                    f'the unit is missing. Give it here, or set units.{name} = "{kind.value}", say.'
                )
            return Conversion(1.0)
        self.cubic_metres(f'the unit "{unit}"')
        target = {
            Kind.VOLUME: self.volume,
            Kind.FLOW: self.volume,
            Kind.LEVEL: "m",
            Kind.AREA: "m2",
            Kind.DEPTH: "m",
            Kind.VOLUME_PRICE: f"1/{self.volume}",
            Kind.ENERGY_PRICE: "1/MWh",
            Kind.POWER: "MW",
        }[kind]
        # Months differ in length, so no fixed factor converts a rate by the month.
        monthly = re.fullmatch(r"(.+?)\s*(/|\sper\s)\s*(months?|mo)", unit, re.IGNORECASE)
        if kind.accumulates and monthly and (factor := _factor(monthly[1], target)):
            return Conversion(factor, "month")
        if not monthly and (factor := _factor(unit, target)):
            return Conversion(factor)
        if kind.accumulates and not monthly and (factor := _factor(unit, f"{target}/s")):
            return Conversion(factor, "second")
        raise ModelError(
            f'"{unit}" is not a unit of {name.replace("_", " ")}, like "{kind.value}".'
        )
