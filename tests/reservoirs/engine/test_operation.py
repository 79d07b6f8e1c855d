"""The standard policy and rules: travel time, flood pools, zones, licences and the end storage."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from ddpjax.cli import main
from ddpjax.numerics.dense import lexicographic
from ddpjax.reservoirs import ModelError
from tests.browser import look_at

BELOW_A_REACH = """time = { start = 2021-06-01, step = "day", steps = 24 }
[[reservoir]]
name = "lake"
downstream = "weir"
spill = true
rule.curve = 1000
storage = { initial = %s, max = 1000, final_value = 0 }
travel = { %s, in_transit = %s }
[[junction]]
name = "weir"
demand = [{ name = "town", amount = %s, priority = 1 }]
"""
PULSE = [0] * 16 + [10, 10] + [0] * 6


def operate(model, *values):
    summary = model(BELOW_A_REACH % values).simulate_rule().summary()
    assert summary["status"] == "feasible"
    nodes = summary["reservoirs"]
    return np.add(nodes["lake"]["release"], nodes["lake"]["spill"]), np.array(
        nodes["weir"]["shortage"]
    )


@pytest.mark.parametrize("steps", [3, 15])
def test_a_lake_with_just_enough_releases_it_at_the_right_time(model, steps):
    released, short = operate(model, 20, f"steps = {steps}", 0, PULSE)
    assert_allclose(released, np.roll(PULSE, -steps), atol=1e-9)
    assert_allclose(short, 0, atol=1e-9)


@pytest.mark.parametrize("reach", ["steps = 1.5", "steps = 1.95", "muskingum = { k = 2, x = 0.2 }"])
def test_a_reach_that_spreads_its_water(model, reach):
    assert_allclose(operate(model, 900, reach, 0, PULSE)[1], 0, atol=1e-9)
    assert_allclose(operate(model, 900, reach, 10, 10)[0][:20], 10, 1e-6)
    # The first day is out of reach, and no sliver that would arrive in time empties the lake.
    released, short = operate(model, 900, reach, 0, 10)
    assert released.max() < 20 + 1e-9 and short[0] > 9 and short[3:].max() < 1e-9


def test_water_on_its_way_to_a_senior_right_passes_a_junior_one(model):
    run = model("""
        time.steps = 6
        [[reservoir]]
        name = "lake"
        downstream = "weir"
        storage = { initial = 12, max = 50, final_value = 0 }
        rule.curve = 50
        travel = { steps = 1, in_transit = 0 }
        [[junction]]
        name = "weir"
        downstream = "mouth"
        travel = { steps = 2, in_transit = 0 }
        demand = [{ name = "farm", amount = [0, 9, 9, 0, 0, 0], priority = 2 }]
        [[junction]]
        name = "mouth"
        demand = [{ name = "city", amount = [0, 0, 0, 10, 0, 0], priority = 1 }]
    """).simulate_rule()
    assert [one["shortage"] for one in run.summary()["ranks"]] == pytest.approx([0, 16])


@pytest.mark.parametrize(("spill_cost", "storage"), [(0, [10, 10, 9]), (50, [14, 12, 9])])
def test_a_flood_pool_is_emptied_but_not_by_a_dearer_spill(model, spill_cost, storage):
    run = model(f"""
        time.steps = 3
        [[reservoir]]
        name = "lake"
        inflow = [8, 2, 0]
        storage = {{ initial = 10, max = 30, final_value = 0 }}
        flood = {{ limit = [10, 10, 9], cost = 1 }}
        release.max = 4
        spill.cost = {spill_cost}
        rule.curve = 30
    """).simulate_rule()
    assert_allclose(run.storages[0, 1:, 0], storage, atol=1e-9)


ZONES = """time.steps = 1
[[reservoir]]
name = "lake"
storage = { initial = 50, max = 100, final_value = 0 }
rule.zones = [%s]
demand = [
    { name = "city", amount = 10, priority = 1 },
    { name = "farm", amount = 6, min = 1, priority = 2 },
    { name = "park", amount = 4, shortage_cost = 1 },
]
"""


@pytest.mark.parametrize(
    ("zones", "short"),
    [
        ("{ below = 60, supply = 0.7 }", [0, 2, 4]),
        ("{ below = 60, supply = 0.9 }, { below = 55, supply = 0.4 }", [3, 5, 4]),
        ('{ below = 60, supply = 0.8, demands = ["city"] }, { below = 40, supply = 0 }', [2, 0, 0]),
    ],
)
def test_zones_cut_the_demands_that_they_name_or_else_the_lowest_rank(model, zones, short):
    summary = model(ZONES % zones).simulate_rule().summary()
    assert summary["status"] == "feasible"
    assert [one["shortage"] for one in summary["demands"]] == pytest.approx(short)


def test_a_zone_names_demands_that_exist(model):
    with pytest.raises(ModelError, match='rule.zones of "lake".*Did you mean "city"'):
        model(ZONES % '{ below = 60, supply = 0.8, demands = ["cty"] }')


LICENSED = """time = { start = 2001-01-01, step = "3 months", steps = 8 }
units.volume = "hm3"
[[reservoir]]
name = "lake"
storage = { initial = 100, max = 100, final_value = 0 }
[[reservoir.demand]]
name = "farm"
amount = 4
shortage_cost = [1, 2, 3, 4, 8, 7, 6, 5]
licence = "10 hm3/year"
licence_start = "07-01"
licence_used = 5
[[junction]]
name = "works"
demand = [{ name = "town", amount = 2, shortage_cost = 1 }]
[[transfer]]
name = "canal"
from = "lake"
to = "works"
licence = 5
"""


@pytest.mark.slow
def test_a_licence_limits_each_of_its_years(model):
    loaded = model(LICENSED)
    planned, operated = loaded.solve(), loaded.simulate({"lake": np.zeros(8)})
    for run, short in (planned, [3, 0, 4, 2, 0, 0, 0, 0]), (operated, [0, 3, 0, 0, 2, 4, 0, 0]):
        summary = run.summary()
        assert run.success
        assert_allclose(summary["reservoirs"]["lake"]["shortage"], short, atol=1e-6)
        assert_allclose(np.reshape(summary["transfers"][0]["flow"], (2, 4)).sum(1), 5, 1e-6)
    assert 'demand "farm".licence' in [one["limit"] for one in planned.summary()["costly_limits"]]
    greedy = loaded.simulate({"lake": np.zeros(8), "canal": np.full(8, 2)})
    assert 'transfer.licence of "canal" in 4 of 8 steps, first in 2001-07' in greedy.message


def test_a_rule_that_ends_too_low_says_so_first_and_exits_1(model, page, tmp_path, capsys):
    model("""
        time = { start = 2001-01-01, step = "month", steps = 4 }
        [[reservoir]]
        name = "lake"
        inflow = 1
        spill = true
        rule.curve = 3
        storage = { initial = 10, max = 20, final_min = 10, final_value = 0.5 }
        demand = [{ name = "<i>town", amount = 1, priority = 1 }]
    """)
    assert (
        main(["simulate", str(tmp_path), "--rule", "--json", "--out", str(tmp_path / "out")]) == 1
    )
    (broken,) = json.loads(capsys.readouterr().out)["broken_limits"]
    assert (broken["limit"], broken["from"], broken["most"]) == ("storage.final_min", "2001-04", 6)
    text = look_at(page, tmp_path / "out", "storage-0")
    assert text.index("storage.final_min") < text.index('"<i>town" was short in 1 of 4 months')
    assert "Ranks" in text and "chance" not in text.split("Demands")[0]
    assert len((tmp_path / "out" / "plan.csv").read_text().splitlines()) == 5


@jax.jit
def minimise(start, jacobian, limits, slopes):
    bounds = np.zeros(5), np.full(5, 3.0)
    return lexicographic.minimise(start, jacobian, bounds, limits, slopes, 0 * slopes)


def draw_program(seed):
    random = np.random.default_rng(seed)
    rows = np.vstack([np.eye(5), random.integers(-2, 3, (6, 5))])
    low = random.integers(-3, 4, 11) * 1.0
    limits = lexicographic.SoftLimits(
        low, low + random.integers(0, 2, 11), *random.integers(-1, 4, (2, 11))
    )
    return rows, limits, random.integers(-1, 2, (4, 5)) * (random.random((4, 1)) < 0.5) * 1.0


def test_the_steps_program_matches_successive_solves_by_highs():
    for seed in range(40):
        rows, limits, slopes = draw_program(seed)
        found, solved = minimise(rows @ np.ones(5), rows[5:], limits, slopes)
        values = rows @ np.asarray(found)
        ours = np.r_[found, np.maximum(limits.low - values, 0), np.maximum(values - limits.high, 0)]
        matrix, most = np.c_[np.r_[-rows, rows], -np.eye(22)], np.r_[-limits.low, limits.high]
        for goal, slope in enumerate(slopes):
            cost = np.r_[slope, limits.under == goal, limits.over == goal]
            least = linprog(cost, matrix, most, bounds=[(0, 3)] * 5 + [(0, None)] * 22).fun
            assert solved and cost @ ours == pytest.approx(least, abs=1e-6)
            matrix, most = np.vstack([matrix, cost]), np.append(most, least + 1e-10)


def test_a_step_that_is_not_solved_is_no_success(model):
    loaded = model(ZONES % "{ below = 60, supply = 0.7 }")
    # Newton's method goes round in a cycle on this limit, which has no root near.
    cycling = loaded.with_terms(inequality=lambda step, t: 2 + (step.release[0] - 1) ** 2)
    assert cycling.simulate_rule().status == "stalled"
