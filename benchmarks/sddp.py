"""Plain SDDP (Pereira and Pinto 1991) over HiGHS, for Brazil under its published inflow process."""

import time

import highspy
import numpy as np

from . import plants
from .plants import DISCOUNT, table

STEPS = 120
_MILLION = 1e6  # the unit of the cost to go, which keeps the cuts well scaled


def draw_noise(random, step, count):
    """Factors and the line a + b q that they multiply, for the inflow of a later step."""
    month, level, gamma = (step - 1) % 12, table("exp_mu").values, table("gamma").values
    factors = np.exp(random.multivariate_normal(np.zeros(4), table(f"sigma_{month}").values, count))
    return (
        factors,
        level[month] * (1 - gamma[month]),
        level[month] * gamma[month] / level[month - 1],
    )


def draw_inflows(random, count, steps):
    """(count, steps, 4). The first step's inflow is given."""
    flows = [np.tile(table("hydro").INITIAL.values[4:8], (count, 1))]
    by_month = [draw_noise(random, 1 + month, count * (steps // 12 + 1)) for month in range(12)]
    for step in range(steps - 1):
        factors, intercept, slope = by_month[step % 12]
        flows.append(factors[step // 12 * count :][:count] * (intercept + slope * flows[-1]))
    return np.stack(flows, 1)


class Stage:
    """Its columns are the storage left, the inflow, the cost to go and then the controls."""

    def __init__(self, case, step):
        unit, data = np.eye(case.sizes[2]), {"discount": 1, "load": 0}
        self.price = np.array([case.loss(np, None, p, data) for p in unit])
        feeds = -np.array([case.equality(np, None, p, data) for p in unit]).T
        low, high = (side[step] for side in case.control_bounds)
        self.lp = lp = highspy.Highs()
        lp.setOptionValue("output_flag", False)
        lp.addVars(
            9 + len(low), np.r_[np.zeros(9), low], np.r_[case.state_bounds[1], [np.inf] * 5, high]
        )
        cost = np.r_[np.zeros(8), DISCOUNT * _MILLION, self.price]
        lp.changeColsCost(len(cost), np.arange(len(cost)), cost)
        for i in range(4):
            lp.addRow(0, 0, 4, np.array([i, 4 + i, 9 + i, 13 + i]), np.array([1.0, -1, 1, 1]))
        for load, row in zip(case.series["load"][step], feeds, strict=True):
            lp.addRow(load, load, np.count_nonzero(row), 9 + np.flatnonzero(row), row[row != 0])

    def solve(self, storage, inflow):
        lp = self.lp
        for i in range(4):
            lp.changeRowBounds(i, storage[i], storage[i])
        lp.changeColsBounds(4, np.arange(4, 8), inflow, inflow)
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            lp.clearSolver()
            lp.run()
            assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return lp.getObjectiveValue(), lp.getSolution()

    def add_cut(self, value, slope, point):
        row = np.r_[-slope / _MILLION, 1]
        self.lp.addRow((value - slope @ point) / _MILLION, np.inf, 9, np.arange(9), row)


def simulate(stages, start, inflows):
    """The discounted cost of one trace, and the state after each step."""
    storage, cost, states = start, 0.0, []
    for step, (stage, inflow) in enumerate(zip(stages, inflows, strict=True)):
        values = np.array(stage.solve(storage, inflow)[1].col_value)
        storage, cost = values[:4], cost + DISCOUNT**step * stage.price @ values[9:]
        states.append(values[:8])
    return cost, states


def train(seconds, samples=50, seed=0):
    """The stages with their cuts, the first storage, and the lower bound of the sampled problem."""
    random, case = np.random.default_rng(seed), plants.brazil()
    stages, start = [Stage(case, step) for step in range(STEPS)], case.initial_state
    noise = {step: draw_noise(random, step, samples) for step in range(1, STEPS)}
    paths, deadline = draw_inflows(random, 5000, STEPS), time.process_time() + seconds
    for path in paths:
        states = simulate(stages, start, path)[1]
        for step in range(STEPS - 1, 0, -1):
            (factors, intercept, slope), point, found = noise[step], states[step - 1], []
            for factor in factors[np.argsort(factors[:, 0])]:
                value, solution = stages[step].solve(
                    point[:4], factor * (intercept + slope * point[4:])
                )
                found.append(
                    [value, *solution.row_dual[:4], *(factor * slope * solution.col_dual[4:8])]
                )
            mean = np.mean(found, 0)
            stages[step - 1].add_cut(mean[0], mean[1:], point)
        if time.process_time() > deadline:
            break
    return stages, start, stages[0].solve(start, paths[0, 0])[0]


def score(traces, seconds):
    """The cost on each trace, and a line on the training."""
    stages, start, bound = train(seconds)
    costs = np.array([simulate(stages, start, trace)[0] for trace in traces])
    return costs, f"{stages[0].lp.getNumRow() - 9} cuts a step, lower bound {bound:.4g}"
