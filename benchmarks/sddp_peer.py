"""Brazil under its published inflow process, as a case for Novomodelo, an SDDP solver over HiGHS.

It needs Python 3.12 and the extra `peer`. Energy stands for water: a plant makes 1 MW from 1 m³/s.
Novomodelo fits additive inflows, so its bound is for another process, and only costs compare.
"""

import datetime
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from .plants import DISCOUNT, table

STEPS = 120
_HOURS = 730  # in a month
_HM3 = _HOURS * 3600 / 1e6  # that 1 m³/s brings in a month
_OPENINGS = 20
_BUILT = {"operational_start_date": "1800-01-01"}
_LIMITS = """filling_target_violation fpha_violation generation_violation_below
outflow_violation_above outflow_violation_below storage_violation_below turbined_violation_below
evaporation_violation water_withdrawal_violation inflow_nonnegativity""".split()


def draw_inflows(random, count, steps):
    """(count, steps, 4). The first step's inflow is given."""
    level, gamma, years = table("exp_mu").values, table("gamma").values, steps // 12 + 1
    factors = [
        np.exp(random.multivariate_normal(np.zeros(4), table(f"sigma_{m}").values, (years, count)))
        for m in range(12)
    ]
    flows = [np.tile(table("hydro").INITIAL.values[4:8], (count, 1))]
    for year, m in (divmod(step, 12) for step in range(steps - 1)):
        expected = level[m] * (1 - gamma[m] + gamma[m] * flows[-1] / level[m - 1])
        flows.append(factors[m][year] * expected)
    return np.stack(flows, 1)


def _find_date(step):
    """So late that a thousand years of record fit before it."""
    return datetime.date(2900 + step // 12, step % 12 + 1, 1)


def _number(kind, entries):
    return {kind: [{"id": i, "name": f"{kind}{i}"} | _BUILT | one for i, one in enumerate(entries)]}


def _state_stages():
    stages = [
        {"id": t, "season_id": t % 12, "num_openings": _OPENINGS, "sampling_method": "lhs"}
        | {"start_date": str(_find_date(t)), "end_date": str(_find_date(t + 1))}
        | {"blocks": [{"id": 0, "name": "all", "hours": _HOURS}]}
        | {"state_variables": {"storage": True, "inflow_lags": True}}
        for t in range(STEPS)
    ]
    months = [{"id": m, "label": str(m), "month_start": m + 1} for m in range(12)]
    return {
        "policy_graph": {"type": "finite_horizon", "annual_discount_rate": DISCOUNT**-12 - 1},
        "season_definitions": {"cycle_type": "monthly", "seasons": months},
        "stages": stages,
    }


def _state_hydro():
    hydro, plants = table("hydro"), []
    for i, (storage, most) in enumerate(zip(hydro.UB[:4], hydro.UB[8:], strict=True)):
        limits = {"min_turbined_m3s": 0, "min_generation_mw": 0}
        limits |= {"max_turbined_m3s": most, "max_generation_mw": most}
        plants.append(
            {"reservoir": {"min_storage_hm3": 0, "max_storage_hm3": _HM3 * storage}}
            | {"outflow": {"min_outflow_m3s": 0}}
            | {"generation": {"model": "constant_productivity"} | limits}
            | {"unit_groups": [{"id": 0, "name": "all", "bus_id": i} | limits]}
        )
    always = {"start_stage_id": 0, "model": "constant_productivity", "productivity_mw_per_m3s": 1.0}
    models = {"selection_mode": "stage_ranges", "stage_ranges": [always]}
    first = [{"hydro_id": i, "value_hm3": _HM3 * x} for i, x in enumerate(hydro.INITIAL[:4])]
    return {
        "system/hydros": _number("hydros", plants),
        "system/hydro_production_models": {
            "production_models": [{"hydro_id": i} | models for i in range(4)]
        },
        "initial_conditions": {"storage": first, "filling_storage": []},
    }


def _state_grid():
    """Each tier of a deficit is a plant, whose limit follows the load."""
    load, tiers = table("demand").values[np.arange(STEPS) % 12], table("deficit").values
    plants, limits = [(i, *one) for i in range(4) for one in table(f"thermal_{i}").values], []
    for i, (cost, depth) in ((i, tier) for i in range(4) for tier in tiers):
        limits += [(len(plants), t, depth * own) for t, own in enumerate(load[:, i])]
        plants.append((i, 0, depth * load[:, i].max(), cost))
    thermals = [
        {"bus_id": i, "cost_per_mwh": cost, "generation": {"min_mw": low, "max_mw": high}}
        for i, low, high, cost in plants
    ]
    most, cost = table("exchange").values, table("exchange_cost").values
    lines = [
        {"source_bus_id": i, "target_bus_id": j, "exchange_cost": cost[i, j]}
        | {"capacity": {"direct_mw": float(most[i, j]), "reverse_mw": float(most[j, i])}}
        for i, j in np.argwhere(np.triu(most + most.T)).tolist()
    ]
    loads = [(i, t, own, 0.0) for (i, t), own in np.ndenumerate(np.pad(load.T, ((0, 1), (0, 0))))]
    return {
        "system/buses": _number("buses", [{}] * 5),
        "system/thermals": _number("thermals", thermals),
        "system/lines": _number("lines", lines),
        "constraints/thermal_bounds": _tabulate(limits, "thermal_id stage_id max_generation_mw"),
        "scenarios/load_seasonal_stats": _tabulate(loads, "bus_id stage_id mean_mw std_mw"),
    }


def _tabulate(rows, names):
    found = pd.DataFrame(rows, columns=names.split())
    kinds = {name: "int32" if name.endswith("_id") else float for name in found}
    return found.astype({name: kind for name, kind in kinds.items() if "date" not in name})


def _state_inflows(record, traces):
    # The first month is drawn from the one before, which therefore gets the given inflow.
    record = np.r_[record[:-1], traces[:1, 0]]
    past = [
        (i, _find_date(t - len(record)), _find_date(t + 1 - len(record)), flow)
        for (i, t), flow in np.ndenumerate(record.T)
    ]
    later = np.c_[np.indices(traces.shape).reshape(3, -1).T, traces.ravel()]
    return {
        "scenarios/inflow_history": _tabulate(past, "hydro_id start_date end_date value_m3s"),
        "scenarios/external_inflow_scenarios": _tabulate(
            later, "scenario_id stage_id hydro_id value_m3s"
        ),
    }


def _state_settings():
    hydro = {"spillage_cost": 1e-3, "turbined_cost": 1e-6, "diversion_cost": 1e-3}
    training = {
        "tree_seed": 1,
        "selection": {"method": "sampled", "forward_passes": 1},
        "stopping_rules": [{"type": "iteration_limit", "limit": 5000}],
        "scenario_source": {"seed": 1, "inflow": {"scheme": "in_sample"}},
    }
    simulation = {"enabled": True, "selection": {"method": "replay"}}
    simulation["scenario_source"] = {"seed": 1, "inflow": {"scheme": "external"}}
    return {
        "config": {"estimation": {"max_order": 1}, "training": training, "simulation": simulation},
        "penalties": {
            "bus": {"deficit_segments": [{"depth_mw": None, "cost": 7e3}], "excess_cost": 100.0},
            "line": {"exchange_cost": 1e-3},
            "non_controllable_source": {"curtailment_cost": 1e-3},
            "hydro": hydro | {f"{name}_cost": 8e3 for name in _LIMITS},
        },
    }


def score(record, traces, seconds):
    """The cost of each trace after training for that CPU time, and the iterations that it took."""
    import novomodelo

    files = {"stages": _state_stages()} | _state_hydro() | _state_grid() | _state_settings()
    with tempfile.TemporaryDirectory() as folder:
        for name, content in (files | _state_inflows(record, traces)).items():
            (path := Path(folder, "case", name)).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, dict):
                path.with_suffix(".json").write_text(json.dumps(content))
            else:
                content.to_parquet(path.with_suffix(".parquet"), index=False)
        deadline, iterations = time.process_time() + seconds, []

        def is_late(iteration):
            iterations.append(iteration)
            return time.process_time() > deadline

        novomodelo.run.run(
            f"{folder}/case", output_dir=f"{folder}/out", threads=1, on_iteration=is_late
        )
        paths = sorted(Path(folder).glob("out/simulation/costs/*/data.parquet"))
        costs = [pd.read_parquet(one).groupby("stage_id").immediate_cost.sum() for one in paths]
    return np.array(costs) @ DISCOUNT ** np.arange(STEPS) / _HOURS, len(iterations)
