"""Recompute the optimality conditions of a solution. Shares no code with ddpjax, nor JAX."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .peers import stage_functions


class Errors(NamedTuple):
    """Each relative to the size of the variables and of one step's loss."""

    feasibility: float
    stationarity: float
    complementarity: float
    sign: float
    objective: float


def _linearised(function, *inputs):
    """Values (steps, k) and Jacobians (steps, k, n+m), or (steps, k, n) for a function of x."""
    symbols = function.sx_in()
    value = function(*symbols)
    slope = ca.jacobian(value, ca.vertcat(*symbols[:2]))
    steps, (k, size) = len(inputs[0]), slope.shape
    both = ca.Function("both", symbols, [value, ca.vec(slope.T)]).map(steps)
    values, slopes = (part.full().T for part in both(*(rows.T for rows in inputs)))
    return values.reshape(steps, k), slopes.reshape(steps, k, size)


def _sizes(values):
    """Of each column. One that stays near zero is measured against the others, or against 1."""
    largest = np.abs(values).max(0)
    return np.maximum(largest, 1e-2 * largest.max() if largest.max() > 1e-7 else 1)


def errors(case, solution):
    horizon, n, _ = case.sizes
    x, p, costates = (
        np.asarray(values, float)
        for values in (solution.states, solution.controls, solution.costates)
    )
    named = {name: np.asarray(values, float) for name, values in solution.multipliers.items()}
    functions, data = stage_functions(case)
    size = np.r_[_sizes(x), _sizes(p)]
    slope, violations, products, signs = np.zeros((horizon + 1, len(size))), [], [], []

    def linearised(name):
        if name.startswith("terminal"):
            return *_linearised(functions[name], x[-1:]), np.s_[-1:, :n]
        return *_linearised(functions[name], x[:-1], p, data), np.s_[:-1, :]

    objective = 0
    for name in ("loss", "terminal_loss"):
        values, slopes, where = linearised(name)
        objective += values.sum()
        slope[where] += slopes[:, 0]
    loss = max((np.abs(slope) * size).max(), abs(objective) / horizon) or 1

    values, slopes, where = linearised("transition")
    slope[where] += np.einsum("tk,tkj->tj", costates[1:], slopes)
    slope[:, :n] -= costates
    reach = size[:n] + np.abs(slopes[:, :, n:]) @ size[n:]
    violations += [abs(values - x[1:]) / reach, abs(x[0] - case.initial_state) / size[:n]]
    if case.terminal_state is not None:
        slope[-1, :n] += named["terminal_state"]
        violations.append(abs(x[-1] - case.terminal_state) / size[:n])

    for name in ("inequality", "equality", "terminal_inequality", "terminal_equality"):
        if getattr(case, name):
            values, slopes, where = linearised(name)
            weights = named[name].reshape(values.shape)
            slope[where] += np.einsum("tk,tkj->tj", weights, slopes)
            reach = (np.abs(slopes) @ size[where[1]]).max(0) + 1e-300
            violations.append((values if "inequality" in name else abs(values)) / reach)
            if "inequality" in name:
                products.append(abs(weights * values))
                signs.append(-weights * reach)

    for name, values, where in (
        ("state_bounds", x[1:], np.s_[1:, :n]),
        ("control_bounds", p, np.s_[:-1, n:]),
    ):
        if getattr(case, name):
            for sign, bound, weights in zip((-1, 1), case.limits(name), named[name], strict=True):
                excess = sign * (values - bound)
                slope[where] += sign * weights
                violations.append(excess / size[where[1]])
                products.append(abs(weights * np.where(np.isinf(excess), size[where[1]], excess)))
                signs.append(-weights * size[where[1]])

    def worst(arrays):
        return float(np.max([0, *(array.max() for array in arrays)]))

    return Errors(
        worst(violations),
        worst([abs(slope) * size]) / loss,
        worst(products) / loss,
        worst(signs) / loss,
        abs(objective - float(solution.objective)) / max(abs(objective), loss),
    )
