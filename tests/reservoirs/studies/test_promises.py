"""A river's policy keeps its limits and ranks, and its bound is one: against backward induction."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

from ddpjax import reservoirs
from ddpjax.cli import main
from ddpjax.reservoirs import ModelError

pytestmark = pytest.mark.slow

STEPS = 5
TIME = f'time = {{ start = 2025-01-01, step = "month", steps = {STEPS} }}\n'


def list_paths(outcomes):
    return np.array(list(itertools.product(*outcomes)), float)


def make_record(paths):
    """Years that start with these paths, shuffled."""
    years = np.random.default_rng(1).permutation(paths)
    return np.pad(years, ((0, 0), (0, 12 - paths.shape[1])), constant_values=1).ravel()


def write_record(path, values, header="value"):
    dates = pd.date_range("1900-01-01", periods=len(values), freq="MS", name="date")
    pd.Series(values, dates, name=header).to_csv(path)
    return path


def induce(lake, sees_inflow):
    """The expected shortage of both ranks and the cost. Whole numbers make the grid exact."""
    top, (first, second), least = lake["top"], lake["amounts"], lake["least"]
    choices = np.array([*itertools.product(range(first + 1), range(second + 1), range(least, 7))])
    value = [np.array([max(lake["end"] - x, 0), 0, 0, -0.5 * x]) for x in range(top + 1)]

    def choose(totals):
        return totals[np.lexsort(totals.round(9).T[::-1])[0]]

    for outcomes, price in zip(lake["outcomes"][::-1], lake["prices"][::-1], strict=True):
        now = np.c_[0 * choices[:, 0], (first, second) - choices[:, :2], -price * choices[:, 2]]
        later, value = np.array(value), []
        for x in range(top + 1):
            left = x + outcomes[:, None] - choices.sum(1)[None]
            totals = (
                now[None] + later[left.clip(0, top)] + (left < 0)[..., None] * np.eye(4)[:1, None]
            )
            value.append(
                np.mean([*map(choose, totals)], 0) if sees_inflow else choose(totals.mean(0))
            )
    return value[lake["start"]]


def draw_lake(random):
    while True:
        lake = {
            "top": int(random.integers(15, 40)),
            "start": int(random.integers(5, 16)),
            "end": int(random.integers(0, 12)),
            "least": int(random.integers(0, 3)),
            "amounts": random.integers(1, 5, 2),
            "prices": random.integers(1, 9, STEPS),
            "outcomes": random.integers(0, 4, (STEPS, 1))
            + random.integers(1, 14, (STEPS, 2)) * [[0, 1]],
        }
        if induce(lake, False)[0] == 0:
            return lake


def state_lake(lake):
    demands = [
        f'{{ name = "d{k}", amount = {one}, priority = {k} }}'
        for k, one in enumerate(lake["amounts"], 1)
    ]
    return TIME + (
        f'[[reservoir]]\nname = "lake"\nspill = true\ndemand = [{", ".join(demands)}]\n'
        f"storage = {{ initial = {lake['start']}, max = {lake['top']}, final_min = {lake['end']}, "
        f"final_value = 0.5 }}\n"
        f"release = {{ min = {lake['least']}, max = 6, benefit = {lake['prices'].tolist()} }}\n"
    )


def check_lake(model, seed):
    lake, sees_inflow = draw_lake(np.random.default_rng(seed)), seed % 2 == 0
    loaded, paths = model(state_lake(lake)), list_paths(lake["outcomes"])
    policy = loaded.train_policy({"lake": make_record(paths)}, sees_inflow=sees_inflow)
    run, (_, *shortages, cost) = (
        loaded.simulate_policy(policy, {"lake": paths}),
        induce(lake, sees_inflow),
    )
    assert policy.success and run.success and not policy.summary()["remembers_inflow"]
    found = [one["expected"] for one in run.summary()["shortages"]]
    np.testing.assert_allclose(found, shortages, 0.01, 1e-5)
    assert run.benefit == pytest.approx(-cost, 0.01) and policy.bound >= -cost - 1e-6
    if not any(shortages):
        assert policy.bound == pytest.approx(-cost, 0.01)
    values = policy.to_frame().pivot(index="storage", columns="step", values="water_value")
    for _, own in values.items():
        assert own.min() >= 0 and (np.diff(own.dropna()) <= 1e-6).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_random_lake_with_limits_and_ranks(model, seed):
    check_lake(model, seed)


OUTCOMES = [(10, 30), (2, 8), (0, 2), (0, 2), (0, 2)]
PATHS = list_paths(OUTCOMES)
DAM = (
    TIME
    + """units = { volume = "hm3", level = "m" }
[[reservoir]]
name = "lake"
storage = { initial = 60, max = 100, final_min = 20 }
survey = { storage = [0, 100], level = [20, 60] }
release.max = 40
spill = true
hydropower = { efficiency = 0.9, tailwater = 0, price = [90, 80, 40, 30, 20] }
demand = [{ name = "town", amount = 5, priority = 1 }]
"""
)


@pytest.mark.parametrize("sees_inflow", [False, True])
def test_with_head_a_right_and_an_end_storage_come_before_power(model, tmp_path, sees_inflow):
    loaded = model(DAM)
    policy = loaded.train_policy({"lake": make_record(PATHS)}, sees_inflow=sees_inflow, effort=512)
    assert policy.success and policy.bound is None
    policy.save(tmp_path / "p")
    run = loaded.simulate_policy(reservoirs.load_policy(tmp_path / "p"), {"lake": PATHS})
    summary = run.summary()
    assert (
        run.success and summary["shortages"][0]["expected"] < 1e-4 and not summary["failed_steps"]
    )
    foresight = reservoirs.solve_traces(loaded, {"lake": PATHS}).traces["benefit"].mean()
    assert 0.85 * foresight < run.benefit < foresight
    # Power is dear early, so only the policy's value keeps a shorter plan from emptying the lake.
    short = reservoirs.load(tmp_path, {"time.steps": 2, "lake.hydropower.price": [90, 80]})
    assert short.with_end_value(policy).solve().to_frame()["storage"].iloc[-1] > 34.9


def test_with_head_and_no_limit_to_keep_a_policy_earns_what_a_grid_does(model):
    grid, value = np.linspace(0, 100, 401), np.zeros(401)
    head = 20 + 0.2 * (grid[:, None] + grid)
    for outcomes, price in zip(OUTCOMES[::-1], [20, 30, 40, 80, 90], strict=True):
        water = np.reshape(outcomes, (-1, 1, 1)) + grid[:, None] - grid
        earned = price * 9.80665 / 3.6 * 0.9 * head * np.minimum(water, 40)
        value = np.where(water < 0, -np.inf, earned + value).max(2).mean(0)
    loaded = model(DAM.replace("final_min = 20", "final_value = 0").split("demand")[0])
    policy = loaded.train_policy({"lake": make_record(PATHS)}, sees_inflow=True, effort=512)
    run = loaded.simulate_policy(policy, {"lake": PATHS})
    assert run.success and run.benefit == pytest.approx(value[240], 2e-3)


def test_a_limit_that_no_policy_can_keep_is_told_and_broken_least(model, tmp_path, capsys):
    lake = '[[reservoir]]\nname = "lake"\nstorage = { initial = 60, max = 100, final_min = 73 }\n'
    loaded = model(TIME + lake + "release.benefit = 1\n")
    record = write_record(tmp_path / "r.csv", make_record(PATHS))
    words = ["policy", tmp_path, f"--record=lake={record}", "--json", "--out", tmp_path / "p"]
    assert main(list(map(str, words))) == 1
    printed = capsys.readouterr()
    assert "breaks them least" in printed.err and json.loads(printed.out)["bound"] is None
    run = loaded.simulate_policy(reservoirs.load_policy(tmp_path / "p"), {"lake": PATHS})
    assert run.storages[0, -1, 0] == pytest.approx(72) and (run.storages[1:, -1] > 73 - 1e-6).all()


def test_an_uncertain_price_and_demand_come_with_the_inflow(model, tmp_path, capsys):
    """Two steps. Wet ones are cheap and need little, which is worth knowing."""
    loaded = model(
        TIME.replace("= 5", "= 2")
        + 'units.volume = "m3"\n[[reservoir]]\nname = "lake"\nspill = true\n'
        "storage = { initial = 10, max = 50, final_value = 0 }\nrelease.benefit = 2\n"
        'demand = [{ name = "town", amount = 1, shortage_cost = 10 }]\n'
    )
    wet = list_paths([(0, 1)] * 2)
    paths = {"lake": 4 * wet, "lake.release.benefit": 3 - 2 * wet, "town.amount": 3 - 2 * wet}
    headers = {
        "lake": "flow (m3)",
        "lake.release.benefit": "price ($/m3)",
        "town.amount": "use (m3)",
    }
    flags = [
        f"--record={key}={write_record(tmp_path / f'{key}.csv', values, headers[key])}"
        for key, one in paths.items()
        for values in [make_record(np.tile(one, (4, 1)))]
    ]
    assert (
        main(
            [
                "policy",
                str(tmp_path),
                *flags,
                "--sees-inflow",
                "--json",
                "--out",
                str(tmp_path / "p"),
            ]
        )
        == 0
    )
    summary = json.loads(capsys.readouterr().out)
    # Dry first: keep 3 for the town, and sell 4 at 3. Wet first: keep all 13.
    best = np.mean([12 + 0, 12 + 6, 3 * 10, 16])
    assert summary["bound"] == pytest.approx(best)
    assert summary["benefit"] == pytest.approx(best, abs=4 * summary["standard_error"])
    policy = reservoirs.load_policy(tmp_path / "p")
    run = loaded.simulate_policy(policy, paths)
    assert run.success and run.benefits == pytest.approx([12, 18, 30, 16])
    with pytest.raises(ModelError, match="takes.*shortage_cost.*as known"):
        loaded.simulate_policy(policy, {"town.shortage_cost": wet + 1})
    with pytest.raises(ModelError, match="no value for each step"):
        loaded.train_policy({"lake.storage.initial": np.ones(48)})

    for change, words in (
        ({"town.shortage_cost": [10, 11]}, "shortage_cost.* is 11 in 2025-02, and was 10"),
        ({"town.escalation": 1}, "escalation is 1.0, and was 0.0"),
        ({"lake.storage.final_value": 1}, "final_value"),
        ({"lake.release.max": 5}, "release.max.* is given, and was absent"),
    ):
        other = reservoirs.load(tmp_path, change)
        with pytest.raises(ModelError, match=words):
            other.simulate_policy(policy)
    assert other.simulate_policy(policy, other_model=True).success
    later = reservoirs.load(tmp_path, {"time.start": "2028-01-01", "lake.storage.initial": 3})
    assert later.simulate_policy(policy).success


def test_many_lakes_are_smoothed_and_a_saved_policy_decides_alike(model, tmp_path):
    """Six lakes feed one bus, whose costs rise in steps. Little effort leaves the cuts a gap."""
    names, random = [f"lake{i}" for i in range(6)], np.random.default_rng(0)
    text = 'time = { start = 2025-01-01, step = "month", steps = 24 }\n'
    for i, name in enumerate(names):
        text += f"""[[reservoir]]
name = "{name}"
inflow = 3
storage = {{ initial = 5, max = {6 + 2 * i}, final_value = 0 }}
release.max = 5
spill = true
hydropower = {{ energy_per_volume = 1, bus = "grid" }}
"""
    text += '[[bus]]\nname = "grid"\nload = 24\n'
    text += "".join(f"[[bus.plant]]\nname = 'p{k}'\nmax = 3\ncost = {2**k}\n" for k in range(8))
    lakes = model(text)
    drawn = random.lognormal(1, 0.5, (1, 600)) * random.lognormal(0, 0.4, (6, 600))
    policy = lakes.train_policy(dict(zip(names, drawn, strict=True)), sees_inflow=True, effort=512)
    assert policy.trained.cuts[0].smooth is not None
    assert policy.expected_benefit < policy.bound < 0.8 * policy.expected_benefit
    policy.save(tmp_path / "saved")
    traces = dict(zip(names, drawn.reshape(6, -1, 24), strict=True))
    own, loaded = (
        lakes.simulate_policy(one, traces)
        for one in (policy, reservoirs.load_policy(tmp_path / "saved"))
    )
    assert own.success
    np.testing.assert_allclose(loaded.benefits, own.benefits, rtol=1e-9)
