"""Lake Powell and Lake Mead for IPOPT and Fatrop, written apart from `ddpjax.reservoirs`.

It takes its figures from the model file, but has its own physics, units and survey curves.
Volumes are in million acre-feet and money in millions, which suits the peers.
"""

import tomllib
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from .case import Case

MONEY = 1e6
_MAF_PER_CFS_DAY = 86400 / 43560 / 1e6
_MWH_PER_MAF_FOOT = 1e6 * 43560 * 0.3048**4 * 9806.65 / 3.6e9


def case(path):
    path = Path(path)
    document = tomllib.loads(path.read_text("utf-8"))
    lakes, time = document["reservoir"], document["time"]
    months = pd.date_range(time["start"], periods=time["steps"], freq="MS")
    days = months.days_in_month.to_numpy()

    def read(spec):
        if isinstance(spec, list):
            return np.array(spec, float)
        if isinstance(spec, str):
            number, unit = spec.split()
            return (
                float(number)
                * {"cfs": _MAF_PER_CFS_DAY * 1e6 * days, "MW": 24 * days, "af/month": 1 + 0 * days}[
                    unit
                ]
            )
        if "sum" in spec:
            return sum(map(read, spec["sum"]))
        if "file" in spec:
            return pd.read_csv(path.parent / spec["file"])[spec["column"]].to_numpy() * spec.get(
                "scale", 1
            )
        if "monthly" in spec:
            return np.array(spec["monthly"])[months.month - 1] * (
                1e3 if spec.get("unit") == "taf" else 1
            )
        return np.full(len(months), spec["value"])

    def both(pick):
        return np.stack([pick(lake) for lake in lakes], -1)

    def curve(lake, name):
        """A polynomial through the survey, over the range that the lake may use."""
        survey = PchipInterpolator(
            read(lake["survey"]["storage"]) / 1e6, read(lake["survey"][name])
        )
        low, high = lake["storage"]["min"] / 1e6, lake["storage"]["max"] / 1e6
        grid = np.linspace(-1, 1, 2001)
        fit = np.polynomial.polynomial.polyfit(
            grid, survey(low + (grid + 1) / 2 * (high - low)), 12
        )
        return lambda x: ca.polyval(ca.DM(fit[::-1]), 2 * (x - low) / (high - low) - 1)

    levels, areas = ([curve(lake, name) for lake in lakes] for name in ("level", "area"))
    town = lakes[1]["demand"][0]
    asked = read(town["amount"])[0] / 1e6

    # Controls: two releases, two spills, two shortfalls of outflow, and the town's shortage.
    def transition(xp, x, p, d):
        out = p[:2] + p[2:4]
        lost = d["depth"] * xp.stack([areas[i](x[i]) for i in (0, 1)]) / 1e6
        return x + d["inflow"] - out - lost + xp.stack([0, out[0] - asked + p[6]])

    def energy(xp, x, p, d):
        mean, plants = (x + transition(xp, x, p, d)) / 2, [lake["hydropower"] for lake in lakes]
        heads = [
            plants[i]["efficiency"] * (levels[i](mean[i]) - plants[i]["tailwater"]) for i in (0, 1)
        ]
        return _MWH_PER_MAF_FOOT / 1e6 * p[:2] * xp.stack(heads)

    def loss(xp, x, p, d):
        shortfalls = sum(lakes[i]["outflow"]["shortage_cost"] * p[4 + i] for i in (0, 1))
        shortage = town["shortage_cost"] * p[6] * (1 + town["escalation"] * p[6] / asked)
        return shortfalls + shortage - xp.sum(d["price"] * energy(xp, x, p, d))

    def inequality(xp, x, p, d):
        return xp.concatenate(
            [d["target"] - p[:2] - p[2:4] - p[4:6], energy(xp, x, p, d) - d["most_energy"]]
        )

    series = {
        "inflow": both(lambda lake: read(lake["inflow"])) / 1e6,
        "depth": both(lambda lake: read(lake["evaporation"])),
        "price": both(lambda lake: read(lake["hydropower"]["price"])),
        "target": both(lambda lake: read(lake["outflow"]["target"])) / 1e6,
        "most_energy": both(lambda lake: read(lake["hydropower"]["max_power"])) / 1e6,
    }
    turbines = both(lambda lake: read(lake["release"]["max"])) / 1e6
    low = np.tile(both(lambda lake: lake["storage"]["min"]) / 1e6, (len(months), 1))
    low[-1] = both(lambda lake: lake["storage"]["final_min"]) / 1e6
    natural = np.maximum(series["inflow"].cumsum(1) - [0, asked], 0)
    through = np.minimum(natural, turbines)
    return Case(
        "Colorado",
        loss,
        transition,
        both(lambda lake: lake["storage"]["initial"]) / 1e6,
        np.hstack([through, natural - through, np.zeros((len(months), 3))]),
        series,
        control_bounds=(
            0.0,
            np.hstack([turbines, np.tile([np.inf] * 4 + [asked], (len(months), 1))]),
        ),
        state_bounds=(
            low,
            both(lambda lake: lake.get("flood", {}).get("limit", lake["storage"]["max"])) / 1e6,
        ),
        inequality=inequality,
    )
