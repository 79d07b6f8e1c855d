"""One function for each part that a node may have. Each reads its keys into the draft."""

import collections
from typing import NamedTuple

import numpy as np

from . import physics
from .draft import Control, Draft, Limit
from .errors import ModelError
from .network import Part
from .units import Kind


class Storage(NamedTuple):
    initial: float
    low: np.ndarray
    high: np.ndarray
    low_key: np.ndarray  # the key behind each step's bound
    high_key: np.ndarray
    final_value: float


def add_storage(draft: Draft, i: int) -> Storage:
    def single(key: str, kind: Kind = Kind.VOLUME) -> float | None:
        if (spec := draft.spec(i, f"storage.{key}")) is None:
            return None
        with draft.subject(i, f"storage.{key}"):
            if not np.isfinite(value := draft.reader.single(spec, kind)):
                raise ModelError(f"{value} is not finite.")
        return value

    if (initial := single("initial")) is None:
        zero, keys = np.zeros(draft.steps), np.full(draft.steps, "the water balance", object)
        return Storage(0.0, zero, zero, keys, keys, 0.0)
    low, high = (
        draft.series(i, "storage.min", Kind.VOLUME),
        draft.series(i, "storage.max", Kind.VOLUME, np.inf),
    )
    low_key, high_key = (np.full(draft.steps, f"storage.{side}", object) for side in ("min", "max"))
    draft.ordered(i, "storage.min and storage.max", low, high)
    if draft.spec(i, "flood") is not None:
        limit = draft.series(i, "flood.limit", Kind.VOLUME, np.inf)
        if draft.spec(i, "flood.cost") is None:
            draft.ordered(i, "storage.min and flood.limit", low, limit)
            high_key[limit < high], high = "flood.limit", np.minimum(high, limit)
        else:
            draft.add_soft_limit(Part("flood.limit", i), "flood.cost", {}, limit, on_storage=1.0)
    final, least, value = (
        single("final"),
        single("final_min"),
        single("final_value", Kind.VOLUME_PRICE),
    )
    for key, wanted in (("final_min", least), ("final", final)):
        if wanted is None:
            continue
        if wanted > high[-1] or (key == "final" and wanted < low[-1]):
            raise ModelError(
                f'storage.{key} of "{draft.names[i]}" is {wanted:g}, outside the last step\'s '
                "limits, "
                f"{low[-1]:g} ({low_key[-1]}) to {high[-1]:g} ({high_key[-1]})."
            )
        if wanted >= low[-1]:
            low[-1], low_key[-1] = wanted, f"storage.{key}"
    if final is not None:
        high[-1], high_key[-1] = final, "storage.final"
    if final is least is value is None and low[-1] < high[-1]:
        draft.reader.warnings.append(
            f'"{draft.names[i]}" has no end storage, so the plan will drain it. Set storage.final, '
            "storage.final_min or storage.final_value."
        )
    return Storage(initial, low, high, low_key, high_key, value or 0.0)


def add_outflows(draft: Draft, i: int) -> None:
    node, target = draft.nodes[i], _outlet_state(draft, i)
    moves = {i: -1.0} | ({} if target is None else {target: 1.0})
    low, high = (
        draft.series(i, "release.min", Kind.FLOW),
        draft.series(i, "release.max", Kind.FLOW, np.inf),
    )
    draft.ordered(i, "release.min and release.max", low, high)
    cost = -draft.series(i, "release.benefit", Kind.VOLUME_PRICE)
    guess = draft.series(i, "release.guess", Kind.FLOW) if node.release.guess else None
    draft.controls.append(Control(Part("release", i), low, high, cost, moves, guess))
    leaving = [Part("release", i)]
    if node.spill is not None:
        most, zero = draft.series(i, "spill.max", Kind.FLOW, np.inf), np.zeros(draft.steps)
        draft.ordered(i, "0 and spill.max", zero, most)
        cost, high = draft.series(i, "spill.cost", Kind.VOLUME_PRICE), high + most
        draft.controls.append(Control(Part("spill", i), zero, most, cost, moves))
        leaving.append(Part("spill", i))
    least, most = (
        draft.series(i, "outflow.min", Kind.FLOW),
        draft.series(i, "outflow.max", Kind.FLOW, np.inf),
    )
    if node.outflow.min is not None:
        draft.ordered(
            i, "outflow.min and the most that may flow out", least, np.minimum(high, most)
        )
        draft.limits.append(Limit(Part("outflow.min", i), dict.fromkeys(leaving, -1.0), -least))
    if node.outflow.max is not None:
        draft.ordered(i, "release.min and outflow.max", low, most)
        draft.limits.append(Limit(Part("outflow.max", i), dict.fromkeys(leaving, 1.0), most))
    if node.outflow.target is not None:
        wanted = draft.series(i, "outflow.target", Kind.FLOW)
        draft.add_soft_limit(
            Part("outflow.target", i),
            "outflow.shortage_cost",
            dict.fromkeys(leaving, -1.0),
            -wanted,
        )
    elif node.outflow.shortage_cost is not None:
        raise ModelError(f'outflow.shortage_cost of "{node.name}" needs an outflow.target.')
    if node.outflow.capacity is not None:
        curve, lengths, _ = _curve(draft, i, "outflow.capacity", "flow", Kind.FLOW)
        draft.optional["outlet"][i] = {"outlet_curve": curve, "outlet_time": lengths}


def _outlet_state(draft: Draft, i: int) -> int | None:
    """The state that water enters when it leaves node i."""
    target, travel = draft.downstream[i], draft.nodes[i].travel
    if travel is None or not travel.steps:
        return target
    with draft.subject(i, "travel"):
        if target is None:
            raise ModelError("travel time needs a `downstream`.")
        if travel.in_transit is None:
            raise ModelError(
                "in_transit is missing. Give the flow that is on its way at the start, or 0."
            )
        flows, lengths = draft.reader.points(travel.in_transit, Kind.FLOW)
        if len(flows) not in (1, travel.steps) or not np.isfinite(flows).all():
            raise ModelError(
                f"in_transit needs one finite value, or {travel.steps}, but has {len(flows)}."
            )
    for volume in flows * np.resize(lengths, travel.steps):
        state = len(draft.nodes) + len(draft.in_transit)
        draft.links.append((state, target))
        draft.in_transit.append(float(volume))
        target = state
    return target


def add_demands(draft: Draft, i: int) -> None:
    """The full amount is withdrawn, and the control is the shortage, which gives some back."""
    for demand in draft.nodes[i].demand:
        label, part = f'demand "{demand.name}"', Part("demand", i, demand.name)
        if any(control.part == part for control in draft.controls):
            raise ModelError(f'"{draft.names[i]}" has two demands named "{demand.name}".')
        amount = draft.series(i, f"{label}.amount", Kind.FLOW, spec=demand.amount)
        least = draft.series(i, f"{label}.min", Kind.FLOW, spec=demand.min)
        draft.ordered(i, f"{label}.min and its amount", least, amount)
        cost = draft.series(
            i, f"{label}.shortage_cost", Kind.VOLUME_PRICE, spec=demand.shortage_cost
        )
        moves = collections.defaultdict(float, {i: 1.0})
        if (target := draft.index(demand.to, f'{label}.to of "{draft.names[i]}"')) is not None:
            moves[target] -= demand.returned
        for node, share in moves.items():
            draft.withdrawn[:, node] += share * amount
        most = 0 * amount if demand.shortage_cost is None else amount - least
        draft.controls.append(
            Control(part, 0 * amount, most, cost, moves, None, amount, demand.escalation)
        )


def add_survey(draft: Draft, i: int, low: np.ndarray, high: np.ndarray) -> None:
    table = None
    if draft.spec(i, "survey.level") is not None:
        curve, _, table = _curve(draft, i, "survey", "level", Kind.LEVEL)
        draft.optional["level"][i] = {"level_curve": curve}
    if draft.spec(i, "evaporation") is not None:
        if draft.spec(i, "survey.area") is None:
            raise ModelError(f'evaporation of "{draft.names[i]}" needs survey.area.')
        curve, _, table = _curve(draft, i, "survey", "area", Kind.AREA)
        draft.optional["area"][i] = {
            "area_curve": curve,
            "depth": draft.series(i, "evaporation", Kind.DEPTH),
        }
    if table is not None and max(table[0] - low.min(), high.max() - table[-1]) > 0.01 * np.ptp(
        table
    ):
        draft.reader.warnings.append(
            f'The survey of "{draft.names[i]}" covers storage from {table[0]:g} to {table[-1]:g}, '
            "less than its limits allow. Beyond that its curves go on straight."
        )


def add_plant(draft: Draft, i: int) -> None:
    plant, below = draft.nodes[i].hydropower, draft.downstream[i]
    if plant is None:
        return
    with draft.subject(i, "hydropower"):
        draft.reader.units.cubic_metres("it")
        if plant.head is not None and plant.tailwater is not None:
            raise ModelError("give a fixed head or a tailwater, not both.")
        if plant.head is None and i not in draft.optional.get("level", {}):
            raise ModelError("it needs survey.level, or a fixed head.")
        if plant.head is None and plant.tailwater is None and below not in draft.optional["level"]:
            raise ModelError("it needs a tailwater, or a reservoir downstream with survey.level.")
    added = draft.series(i, "hydropower.head", Kind.LEVEL) - draft.series(
        i, "hydropower.tailwater", Kind.LEVEL
    )
    draft.optional["plant"][i] = {
        "efficiency": plant.efficiency,
        "has_forebay": float(plant.head is None),
        "added_head": added,
        "energy_price": draft.series(i, "hydropower.price", Kind.ENERGY_PRICE),
    }
    for name, default in (("min_power", 0.0), ("max_power", np.inf)):
        if getattr(plant, name) is not None:
            power = draft.series(i, f"hydropower.{name}", Kind.POWER, default)
            with draft.subject(i, f"hydropower.{name}"):
                draft.optional[name][i] = {name: power * draft.reader.calendar.seconds("it") / 3600}


def _curve(
    draft: Draft, i: int, section: str, name: str, kind: Kind
) -> tuple[physics.Curve, np.ndarray, np.ndarray]:
    """Of `name` against storage; what makes step totals of it; and the storages of the table."""
    with draft.subject(i, f"{section}.storage"):
        x, _ = draft.reader.points(draft.spec(i, f"{section}.storage"), Kind.VOLUME)
    with draft.subject(i, f"{section}.{name}"):
        y, lengths = draft.reader.points(draft.spec(i, f"{section}.{name}"), kind)
        if len(x) != len(y) or len(x) < 2 or not np.isfinite(x.sum() + y.sum()):
            raise ModelError(
                f"it has {len(y)} values for {len(x)} storages. Give two or more finite pairs."
            )
        x, y = np.unique(np.stack([x, y], 1), axis=0).T
        if len(x) < 2 or (wrong := (np.diff(x) == 0) | (np.diff(y) < 0)).any():
            near = x[wrong.argmax()] if len(x) > 1 else x[0]
            raise ModelError(
                f"it must rise with storage, with one value for each, but does not near {near:g}."
            )
    return physics.monotone_curve(x, y, flat_ends=kind is Kind.FLOW), lengths, x
