"""Trained policies beside SDDP, planning on the mean, and real forecasts.

python -m benchmarks.policies [cascade] [brazil] [winters]
"""

import importlib.util
import os
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

from ddpjax import reservoirs

from . import sddp_peer
from .plants import DATA
from .reference import ROOT
from .timing import jitted_solve

MEDIAN = np.array([20.0, 25, 40, 70, 100, 80, 40, 20, 15, 15, 20, 20])
WINTER = """format = 1
time = {{ start = 1989-10-01, step = "day", steps = {steps} }}
units.volume = "taf"
[[reservoir]]
name = "folsom"
inflow = {{ file = '{folder}/observed.csv', unit = "taf" }}
storage = {{ initial = 600, min = 90, max = 967, final_value = 100 }}
release.max = 40
spill.cost = 500
demand = [{{ name = "supply", amount = 3, shortage_cost = 1000 }}]
"""


def _load(text):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "model.toml").write_text(text)
        return reservoirs.load(folder)


def _with_error(values):
    return f"{values.mean():.5g} ± {values.std(ddof=1) / len(values) ** 0.5:.2g}"


def write_cascade(count):
    """Reservoirs in series, each with a head that doubles as it fills."""
    text = 'format = 1\ntime = { start = 2025-01-01, step = "month", steps = 12 }\n'
    text += 'units = { volume = "hm3", level = "m" }\n'
    for i in range(count):
        top, below = 150 + 40 * (i % 3), f'downstream = "r{i + 1}"' * (i + 1 < count)
        text += f"""[[reservoir]]
name = "r{i}"
{below}
storage = {{ initial = {top / 2}, max = {top}, final_value = {5000 * (count - i)} }}
survey = {{ storage = [0, {top}], level = [25, 50] }}
release.max = {70 * (i + 1)}
spill = true
hydropower.efficiency = 0.9
hydropower.tailwater = 0
hydropower.price.monthly = [70, 65, 50, 35, 30, 30, 45, 50, 45, 50, 60, 75]
"""
    return text


def draw_years(random, years, count):
    noise = 0.5 * random.normal(size=(years, 12, 1)) + 0.25 * random.normal(size=(years, 12, count))
    return MEDIAN[:, None] * np.exp(noise)


def plan_on_the_mean(model, mean, trace):
    """At each step, plan the rest of the year again with that step's inflow and then the mean."""
    problem, plan, inflow = model.problem, model.guess, mean.copy()
    controls, states = np.array(problem.control_bounds), np.array(problem.state_bounds)
    for t in range(12):
        inflow[t] = trace[t]
        now = problem.replace(
            params=problem.params | {"inflow": inflow},
            control_bounds=tuple(controls),
            state_bounds=tuple(states),
        )
        found = jax.device_get(jitted_solve(now, plan))
        assert found.success
        plan, controls[:, t], states[:, t] = (
            found.controls,
            found.controls[t],
            [[-np.inf], [np.inf]],
        )
    return -found.objective


def cascade(traces=100):
    print("| Reservoirs | Training and scoring (s) | Gain over planning on the mean | Benefit |")
    for count in (2, 5, 10):
        random, model = np.random.default_rng(0), _load(write_cascade(count))
        record, later = draw_years(random, 60, count), draw_years(random, traces, count)
        started = time.perf_counter()
        policy = model.train_policy(
            dict(zip(model.names, record.reshape(-1, count).T, strict=True)),
            sees_inflow=True,
        )
        seconds = time.perf_counter() - started
        ours = model.simulate_policy(
            policy, dict(zip(model.names, later.transpose(2, 0, 1), strict=True))
        )
        gains = ours.benefits - [plan_on_the_mean(model, record.mean(0), one) for one in later]
        print(
            f"| {count} | {seconds:.0f} | {_with_error(gains)} | {ours.benefit:.5g} |",
            flush=True,
        )


def _count_cpu_seconds():
    """With those of the C compiler."""
    return sum(os.times()[:4])


def brazil(count=3000, compared=500):
    """Novomodelo gets as much CPU time to train, and the first traces, as it scores slowly."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "data").symlink_to(DATA.parent)
        model = reservoirs.load(shutil.copy(ROOT / "examples" / "records" / "brazil.toml", folder))
    random = np.random.default_rng(1)
    record = sddp_peer.draw_inflows(random, 1, 12_012)[0, 12:]
    traces = sddp_peer.draw_inflows(random, count, sddp_peer.STEPS)
    started, used = time.perf_counter(), _count_cpu_seconds()
    policy = model.train_policy(dict(zip(model.names, record.T, strict=True)), sees_inflow=True)
    trained, used = time.perf_counter(), _count_cpu_seconds() - used
    given = dict(zip(model.names, traces.transpose(2, 0, 1), strict=True))
    ours, summary = -model.simulate_policy(policy, given).benefits, policy.summary()
    print(
        f"ddpjax: {_with_error(ours)}; {trained - started:.0f} s to train ({used:.0f} s of CPU), "
        f"{time.perf_counter() - trained:.0f} s to score. On its own process it costs "
        f"{-summary['expected_benefit']:.5g}, with a bound of {-summary['bound']:.5g}.",
        flush=True,
    )
    if compared and importlib.util.find_spec("novomodelo"):
        theirs, iterations = sddp_peer.score(record, traces[:compared], used)
        print(
            f"Novomodelo, after {iterations} iterations: {_with_error(theirs)}. "
            f"Ours less theirs: {_with_error(ours[:compared] - theirs)}."
        )


def winters():
    folder, names = DATA.parent / "folsom_forecasts", ["forecast", "policy", "perfect foresight"]
    print(f"| Winter | {' | '.join(names)} | Seconds |")
    for year in range(2014, 2020):
        start, started = f"{year - 1}-11-19", time.perf_counter()
        steps = (np.datetime64(start) - np.datetime64("1989-10-01")).astype(int) + 102
        model = _load(WINTER.format(steps=steps, folder=folder))
        found = model.backtest(start, forecast={"folsom": folder / "forecasts.csv"}, only=names)
        cells = " | ".join(f"{found.benefits[name]:,.0f}" for name in names)
        print(f"| {year} | {cells} | {time.perf_counter() - started:.0f} |", flush=True)


def main(parts):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("once", reservoirs.ModelWarning)
    for part in (cascade, brazil, winters):
        if part.__name__ in parts and (part is cascade or DATA.is_dir()):
            part()


if __name__ == "__main__":
    main(sys.argv[1:] or ("cascade", "brazil", "winters"))
