"""From the examples of Altro.jl, acados and CasADi, and from Tassa, Mansard and Todorov (2014)."""

import numpy as np

from ..case import Case, runge_kutta_step
from ..literature import FREE, INF, Classic


def _tracking(rates, start, goal, duration, guess, weights, **limits):
    """Half the weighted squares of x − goal and of p, as rates, and of x − goal at the end."""
    goal, h = np.array(goal, float), duration / len(guess)
    on_states, on_controls, on_end = weights

    def squares(xp, weights, values):
        return xp.sum(xp.asarray(np.broadcast_to(weights, goal.shape)) * values**2) / 2

    def loss(xp, x, p, d):
        return h * (squares(xp, on_states, x - xp.asarray(goal)) + on_controls * xp.sum(p**2) / 2)

    return Case(
        "",
        loss,
        lambda xp, x, p, d: runge_kutta_step(lambda x: xp.stack(rates(xp, x, p)), x, h),
        np.array(start, float),
        guess,
        terminal_loss=lambda xp, x: squares(xp, on_end, x - xp.asarray(goal)),
        **limits,
    )


def _altro(rates, start, goal, *more, **limits):
    """Its problems pin the end to the goal."""
    return _tracking(rates, start, goal, *more, terminal_state=np.array(goal, float), **limits)


def _dubins(xp, x, p):
    return [p[0] * xp.cos(x[2]), p[0] * xp.sin(x[2]), p[1]]


def _outside(centres, radius):
    east, north = np.transpose(centres)
    return lambda xp, x, p, d: (
        radius**2 - (x[0] - xp.asarray(east)) ** 2 - (x[1] - xp.asarray(north)) ** 2
    )


def three_obstacles(random):
    return _altro(
        _dubins,
        (0, 0, 0),
        (3, 3, 0),
        5,
        np.full((100, 2), 0.01),
        (1, 0.5, 10),
        control_bounds=(np.array([0, -3]), 3),
        inequality=_outside(np.outer([0.75, 1.5, 2.25], [1, 1]), 0.425),
    )


def parallel_park(random):
    return _altro(
        _dubins,
        (0, 0, 0),
        (0, 1.5, 0),
        3,
        np.full((100, 2), 0.1),
        (0.01, 0.01, 100),
        control_bounds=(-2, 2),
        state_bounds=(np.array([-0.25, -0.001, -INF]), np.array([0.25, 1.501, INF])),
    )


def escape(random):
    """From one room to the next, whose walls are 170 discs."""
    walls = [((east, 0), (east, 5), 30) for east in (0, 5, 10)]
    walls += [((0, 0), (10, 0), 50), ((0, 5), (3, 5), 15), ((5, 5), (8, 5), 15)]
    route = [
        [2.5, 4, 5, 7.5, 9, 7.5],
        [2.5, 5, 6.25, 6.25, 5, 2.5],
        [0, 0.785, 0, -0.261, -1.57, 0],
    ]
    return _altro(
        _dubins,
        (2.5, 2.5, 0),
        (7.5, 2.5, 0),
        3,
        np.ones((100, 2)),
        (1e-3, 0.01, 100),
        control_bounds=(-5, 5),
        inequality=_outside(np.vstack([np.linspace(*wall) for wall in walls]), 0.5),
        states=np.transpose([np.interp(np.linspace(0, 5, 101), range(6), row) for row in route]),
    )


def weak_pendulum(random):
    return _altro(
        lambda xp, x, p: [x[1], 4 * p[0] - 19.62 * xp.sin(x[0]) - 0.4 * x[1]],
        (0, 0),
        (np.pi, 0),
        3,
        np.full((50, 1), 0.1),
        (1e-3, 1e-3, 1),
        control_bounds=(-3, 3),
    )


def _pole_on_cart(bob, arm):
    """On a cart of 1 kg. The pole hangs at the angle 0."""

    def rates(xp, x, p):
        sin, cos = xp.sin(x[1]), xp.cos(x[1])
        push = (p[0] + bob * sin * (arm * x[3] ** 2 + 9.81 * cos)) / (1 + bob * sin**2)
        return [x[2], x[3], push, -(push * cos + 9.81 * sin) / arm]

    return rates


def weak_cart(random):
    return _altro(
        _pole_on_cart(0.2, 0.5),
        (0, 0, 0, 0),
        (0, np.pi, 0, 0),
        5,
        np.full((100, 1), 0.01),
        (0.01, 0.1, 100),
        control_bounds=(-3, 3),
    )


def fast_cart(random):
    """acados's first example: up within a second."""
    weights = 4 * np.array([1e3, 1e3, 0.01, 0.01])
    return _tracking(
        _pole_on_cart(0.1, 0.8),
        (0, 0, 0, 0),
        (0, -np.pi, 0, 0),
        1,
        np.zeros((20, 1)),
        (weights, 0.04, weights),
        control_bounds=(-80, 80),
    )


def exothermic_tank(random):
    """acados's reactor, after Pannocchia and Rawlings (2003). The start is ours."""
    rest, usual, area = np.array([0.878, 324.5, 0.659]), np.array([300, 0.1]), np.pi * 0.219**2

    def rates(xp, x, p):
        exchange, reaction = 0.1 / (area * x[2]), 7.2e10 * xp.exp(-8750 / x[1]) * x[0]
        heating = (5e4 * reaction + 2 * 54.94 / 0.219 * (p[0] - x[1])) / 239
        changes = exchange * (1 - x[0]) - reaction, exchange * (350 - x[1]) + heating
        return xp.stack([*changes, (0.1 - p[1]) / area])

    def error(xp, values, wanted):
        return xp.sum((values / xp.asarray(wanted) - 1) ** 2)

    return Case(
        "",
        lambda xp, x, p, d: (error(xp, x, rest) + error(xp, p, usual)) / 8,
        lambda xp, x, p, d: runge_kutta_step(lambda x: rates(xp, x, p), x, 0.25),
        rest * [0.05, 0.75, 0.5],
        np.tile(usual, (16, 1)),
        control_bounds=(usual * [0.95, 0.85], usual * [1.05, 1.15]),
        terminal_loss=lambda xp, x: error(xp, x, rest) / 2,
    )


def race_car(random):
    """CasADi's."""
    return Classic(
        lambda xp, x, p: [x[1], p[0] - x[1]],
        (0, 0),
        (0, 1, INF),
        ([0], [1]),
        end=(1, FREE),
        prize=lambda xp, x, duration: duration,
        path=lambda xp, x, p: [x[1] - 1 + xp.sin(2 * np.pi * x[0]) / 2],
    ).case_from(100, [0])


def car_parking(random):
    """Tassa's, over 500 steps."""

    def transition(xp, x, p, d):
        rolled = 0.03 * x[3]
        aside = rolled * xp.sin(p[0])
        behind = 2 + rolled * xp.cos(p[0]) - xp.sqrt(4 - aside**2)
        moves = behind * xp.cos(x[2]), behind * xp.sin(x[2]), xp.arcsin(aside / 2), 0.03 * p[1]
        return x + xp.stack(list(moves))

    def huber(xp, value, width):
        return xp.sqrt(value**2 + width**2) - width

    def loss(xp, x, p, d):
        return 0.01 * p[0] ** 2 + 1e-4 * p[1] ** 2 + 1e-3 * xp.sum(huber(xp, x[:2], 0.1))

    def miss(xp, x):
        on_place = 0.1 * xp.sum(huber(xp, x[:2], 0.01))
        return on_place + huber(xp, x[2], 0.01) + 0.3 * huber(xp, x[3], 1)

    limits = np.array([0.5, 2])
    return Case(
        "",
        loss,
        transition,
        np.array([1, 1, 1.5 * np.pi, 0]),
        np.random.default_rng(0).normal(0, 0.1, (500, 2)),
        control_bounds=(-limits, limits),
        terminal_loss=miss,
    )


PROBLEMS = {
    "three obstacles": three_obstacles,
    "parallel park": parallel_park,
    "escape": escape,
    "weak pendulum": weak_pendulum,
    "weak cart": weak_cart,
    "fast cart": fast_cart,
    "exothermic tank": exothermic_tank,
    "race car": race_car,
    "car parking": car_parking,
}
