"""Operating policies and forecasts: against a grid, and with no sight of the future."""

import json

import numpy as np
import pandas as pd
import pytest

from ddpjax import reservoirs
from ddpjax.cli import main
from ddpjax.reservoirs import ModelError, ModelWarning
from ddpjax.reservoirs.engine.planning import scenarios
from ddpjax.reservoirs.system.forecasts import read_forecasts
from ddpjax.reservoirs.system.series import Reader
from tests.browser import look_at

RANDOM = np.random.default_rng(0)
TRACES, RECORD = RANDOM.lognormal(1, 0.7, (200, 4)), RANDOM.lognormal(1, 0.7, (14, 4))
PRICE = np.array([1.0, 2.0, 1.2, 3.0])
DAM = f"""time = {{ start = 2025-01-01, step = "3 months", steps = 4, discount = 0.95 }}
[[reservoir]]
name = "<b>dam"
inflow = 3
storage = {{ initial = 0, max = 8, final_value = 1.5 }}
release = {{ max = 6, benefit = {PRICE.tolist()} }}
spill = true
"""


def as_table(values, start, step="3MS"):
    return (
        pd.DataFrame(values, pd.date_range(start, periods=len(values), freq=step))
        .add_prefix("t")
        .to_csv(index_label="date")
    )


def on_a_grid(traces):
    """The mean benefit of stochastic dynamic programming on the record."""
    grid = np.linspace(0, 8, 401)

    def earned(t, water):
        return np.where(water >= 0, PRICE[t] * np.minimum(water, 6), -np.inf)

    values = [1.5 * grid]
    for t in reversed(range(4)):
        gains = earned(t, grid[:, None, None] + RECORD[:, t, None] - grid) + 0.95 * values[0]
        values.insert(0, gains.max(2).mean(1))
    storage, total = np.zeros(len(traces)), 0
    for t in range(4):
        gains = earned(t, (storage + traces[:, t])[:, None] - grid)
        best = (gains + 0.95 * values[t + 1]).argmax(1)
        storage, total = grid[best], total + 0.95**t * gains[np.arange(len(best)), best]
    return np.mean(total + 0.95**4 * 1.5 * storage)


@pytest.mark.slow
def test_a_policy_from_training_to_use(model, page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    changed = TRACES * np.array([1, 1, 1, 0.1])
    loaded = model(
        DAM,
        record=as_table(RECORD.ravel(), "1990-01-01"),
        traces=as_table(np.r_[TRACES, changed].T, "2025-01-01"),
    )
    assert main("policy . --record <b>dam=record.csv --sees-inflow --out p --json".split()) == 0
    summary = json.loads(capsys.readouterr().out)
    standard, foresight = (one["difference"] for one in summary["compared"].values())
    assert standard < 0 < foresight and not summary["failed_steps"]
    assert not summary["remembers_inflow"]  # as the grid and the values below assume
    assert summary["bound"] == pytest.approx(summary["benefit"], abs=4 * summary["standard_error"])
    assert 0 < summary["standard_error"] < 0.05 * summary["expected_benefit"]
    assert "Water value in <b>dam" in look_at(
        page, tmp_path / "p", "water_value-0", "rule-0", "fit-0"
    )
    last = reservoirs.read_results("p")[1].query("step == 4")
    water = last["storage"].to_numpy()[:, None] + RECORD[:, 3]
    worth = np.select([water < 6, water < 14], [3, 0.95 * 1.5]).mean(1)
    np.testing.assert_allclose(last["water_value"], worth, atol=0.15)

    assert main("simulate . --policy p --inflow <b>dam=traces.csv --json --out s".split()) == 0
    runs = json.loads(capsys.readouterr().out)
    assert np.mean(runs["benefits"][:200]) == pytest.approx(on_a_grid(TRACES), 2e-3)
    assert runs["benefit"] == pytest.approx(np.mean(runs["benefits"]))
    assert "400 traces" in look_at(page, tmp_path / "s", "storage-0")

    policy = reservoirs.load_policy("p")
    storages = loaded.simulate_policy(policy, {"<b>dam": np.r_[TRACES, changed]}).storages
    assert (storages[:200, :4] == storages[200:, :4]).all() and (
        storages[:200] != storages[200:]
    ).any()

    # The last step's price is 3, and only the policy tells a shorter plan so.
    short = reservoirs.load(".", {"time.steps": 3, "<b>dam.release.benefit": [1.0, 2.0, 1.6]})
    with pytest.raises(ModelError, match=r"release.benefit.*is 1.6 in 2025-07, and was 1.2"):
        short.with_end_value(policy)
    ends = [
        one.solve().to_frame()["storage"].iloc[-1]
        for one in (short, short.with_end_value(policy, True))
    ]
    assert ends[0] < 1e-5 and ends[1] > 2

    with pytest.raises(ModelError, match="does not fit.*capacities"):
        reservoirs.load(".", {"<b>dam.storage.max": 9}).simulate_policy(policy)
    saved = json.loads((path := tmp_path / "p" / "policy.json").read_text())
    for changes, words in (
        ({"format": 3}, "format 3"),
        ({"starts": []}, "damaged"),
        ({"process": {}}, "lacks"),
    ):
        path.write_text(json.dumps(saved | changes))
        with pytest.raises(ModelError, match=words):
            reservoirs.load_policy("p")


def test_ctrl_c_keeps_the_last_whole_pass(model):
    def interrupt(news):
        if news.startswith("pass 2, 2025-07"):
            raise KeyboardInterrupt

    with pytest.warns(ModelWarning, match="policy of pass 1"):
        policy = model(DAM).train_policy(
            {"<b>dam": RECORD.ravel()}, sees_inflow=True, progress=interrupt
        )
    assert policy.summary()["interrupted"] and policy.expected_benefit > 0


def test_independent_outcomes_draw_each_step_afresh():
    flows = np.array([[1.0, 10], [2, 20], [3, 30]])[..., None]
    tree, inflow, members = scenarios.draw_afresh(flows, [1, 3], np.ones(3) / 3, 5)
    assert inflow.ravel().tolist()[0] == 2 and sorted(inflow.ravel()[1:]) == [10, 20, 30]
    tree, inflow, members = scenarios.draw_afresh(flows, [3], np.ones(3) / 3, 5)
    assert len({(*inflow[tree.parent[leaf]], *inflow[leaf]) for leaf in tree.leaves}) == 9
    for node, traces in enumerate(members):
        assert (flows[traces, tree.step[node]] == inflow[node]).all()
    with pytest.raises(ModelError, match="would have 797,160 nodes"):
        scenarios.draw_afresh(np.tile(flows, (1, 6, 1)), [3], np.ones(3) / 3, 5)


FLOODS = """time = { start = 2000-01-01, step = "month", steps = 126 }
[[reservoir]]
name = "lake"
inflow.file = "flows.csv"
storage = { initial = 18, max = 20, final_value = 1 }
release.max = 6
spill.cost = 10
"""
FLOWS = np.r_[RANDOM.lognormal(0.7, 0.5, 120), 2, 2, 2, 16, 2, 2]
MONTHS = pd.date_range("2010-01-01", periods=8, freq="MS")


def archive(flows):
    """Good forecasts of three months, from three days before each of the first five."""
    flows = np.r_[flows[120:], 2, 2]
    rows = [
        (MONTHS[t] - pd.Timedelta(days=3), MONTHS[t + k], *(flows[t + k] * np.array([0.9, 1, 1.1])))
        for t in range(5)
        for k in range(3)
    ]
    return pd.DataFrame(rows, columns=["issued", "date", "a", "b", "c"])


@pytest.mark.slow
def test_no_later_forecast_or_inflow_changes_a_decision(model):
    def replay(flows, forecast):
        loaded = model(FLOODS, flows=as_table(flows, "2000-01-01", "MS"))
        return loaded.backtest(
            "2010-01-01", forecast={"lake": forecast}, only=["forecast", "policy"]
        )

    later = archive(FLOWS)
    later.loc[later["issued"] > MONTHS[2], ["a", "b", "c"]] *= 0.1
    one, other = (
        replay(FLOWS, archive(FLOWS)),
        replay(FLOWS * np.where(np.arange(126) < 122, 1, 0.1), later),
    )
    releases = [
        result.to_frame().pivot(index="step", columns="policy", values="release")
        for result in (one, other)
    ]
    np.testing.assert_allclose(releases[0][:3], releases[1][:3], 0, 1e-12)
    assert not np.allclose(*releases, atol=0.1)
    policies = one.summary()["policies"]
    assert policies["forecast"]["spill"] < 1e-6 < 1 < policies["policy"]["spill"]


@pytest.mark.slow
def test_a_hedge_on_a_forecast_makes_room_for_the_flood(model, page, tmp_path):
    loaded = model(FLOODS, flows=as_table(FLOWS, "2000-01-01", "MS"))
    hedge = loaded.hedge_on_forecast({"lake": archive(FLOWS)}, "2010-03-01")
    assert hedge.releases["lake"] == pytest.approx(6, 1e-4)
    hedge.save(tmp_path / "out")
    assert "from 2010-03" in look_at(page, tmp_path / "out", "inflow-0")


def test_an_archive_may_be_wide_or_long_with_dates_or_leads(model, tmp_path):
    river = model(FLOODS, flows=as_table(FLOWS, "2000-01-01", "MS")).river

    def read(frame, **options):
        frame.to_csv(tmp_path / "archive.csv", index=False, **options)
        return read_forecasts(
            Reader(tmp_path, river.calendar, river.units), {"lake": "archive.csv"}, None
        )

    wide = archive(FLOWS)
    long = (
        wide.assign(lead=[1, 2, 3] * 5)
        .drop(columns="date")
        .melt(["issued", "lead"], var_name="Member")
    )
    for found in (
        read(wide.assign(remarks="ok"), date_format="%d.%m.%Y"),
        read(pd.concat([wide, wide[:1]])),
        read(long[::-1], sep=";", decimal=","),
    ):
        np.testing.assert_allclose(
            found.find_latest(river.calendar, 122).inflow[1, :, 0], [2, 16, 2]
        )
        assert found.find_latest(river.calendar, 119) is None
        assert found.find_latest(river.calendar, 125).inflow.shape == (3, 1, 1)
    for frame, words in (
        (wide.drop(columns="issued"), 'needs one column "issued"'),
        (pd.concat([wide, wide[:1].assign(a=5)]), "2010-01-01"),
        (long[1:], 'column "a" has a gap at 2010-01-01'),
        (wide.assign(issued="03/04/2009"), "Set date_order"),
    ):
        with pytest.raises(ModelError, match=words):
            read(frame)
