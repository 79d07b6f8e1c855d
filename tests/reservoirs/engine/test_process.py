"""The process that is fitted to records."""

import numpy as np

from ddpjax.reservoirs.engine.trained.process import fit_process
from ddpjax.reservoirs.engine.trained.record import Record, find_lowest_mean
from ddpjax.reservoirs.system.seasons import Seasons
from ddpjax.reservoirs.system.statement import Label


def make_record(values, year):
    labels = [Label("inflow", str(i)) for i in range(values.shape[1])]
    return Record(labels, values, Seasons(year, np.arange(len(values)) % year))


def test_it_keeps_persistence_and_correlation():
    random, flows = np.random.default_rng(1), [np.ones(2)]
    for t in range(40_000):
        noise = np.exp(0.3 * (random.normal() + random.normal(size=2)) - 0.09)
        flows.append(noise * (1 + t % 4 + np.array([0.6, 0]) * flows[-1]))
    truth = make_record(np.array(flows[1:]), 4)
    record = make_record(truth.values[:4000].copy(), 4)
    record.values[100:110] = np.nan
    process = fit_process(record)
    assert process.memory.previous.tolist() == [0] and not len(process.memory.recent)
    slopes = (process.chances[..., None] * process.outcomes[:, :, 1]).sum(1)
    np.testing.assert_allclose(slopes, [[0.6, 0]] * 4, atol=0.12)
    drawn = truth._replace(values=process.draw(truth.seasons.of_step, 1, random)[0])
    for name, values in truth.describe().items():
        np.testing.assert_allclose(drawn.describe()[name], values, 0.15, 0.05)


def test_dry_years_that_follow_each_other_are_remembered():
    random, wetness = np.random.default_rng(0), [0.0]
    for _ in range(1799):
        wetness.append(0.97 * wetness[-1] + 0.06 * random.normal())
    values = np.exp(np.array(wetness) + 0.5 * random.normal(size=1800))[:, None]
    record = make_record(values, 12)
    process = fit_process(record)
    assert process.memory.recent.tolist() == [0]
    droughts = find_lowest_mean(process.draw(record.seasons.of_step, 200, random), 60)
    assert 0.05 < (droughts < find_lowest_mean(values, 60)).mean() < 0.95
    shuffled = fit_process(make_record(random.permutation(values), 12))
    droughts = find_lowest_mean(shuffled.draw(record.seasons.of_step, 200, random), 60)
    assert not len(shuffled.memory.recent) and droughts.min() > find_lowest_mean(values, 60)


def test_no_run_of_extremes_leaves_the_range():
    random, flows = np.random.default_rng(2), [1.0]
    for _ in range(1200):
        flows.append(random.lognormal(-0.18, 0.6) * (0.2 + 0.8 * flows[-1]))
    values = np.array(flows)[:, None] - 0.1
    process = fit_process(make_record(values, 1))
    (constant, slope, _), low, high = process.outcomes[0, :, :, 0].T, 1.0, 1.0
    for _ in range(500):
        low, high = (constant + slope * low).min(), (constant + slope * high).max()
    assert 1.1 * values.min() <= low < 0 and values.max() < high < 2.1 * values.max()
