"""From OptimalControlProblems.jl (control-toolbox), with the origins that it credits.

Controls are held over RK4 steps, where the collection uses the trapezoidal rule.
"""

import numpy as np

from ..case import Case
from ..literature import FREE, INF, Classic

DEGREE = np.pi / 180


def ducted_fan(random):
    """Graichen and Petit (2009)."""

    def rates(xp, x, p):
        sin, cos = xp.sin(x[4]), xp.cos(x[4])
        east, up = p[0] * cos - p[1] * sin, p[0] * sin + p[1] * cos - 4
        return [x[1], east / 2.2, x[3], up / 2.2, x[5], 4 * p[0], 2 * p[0] ** 2 + p[1] ** 2]

    tilt = np.where(np.arange(7) == 4, 30 * DEGREE, INF)
    return Classic(
        rates,
        (0,) * 7,
        (0.1, 1, INF),
        ([-5, 0], [5, 17]),
        end=(1, 0, 0, 0, 0, 0, FREE),
        states=(-tilt, tilt),
        prize=lambda xp, x, duration: x[6] / duration + 1000 * duration,
    ).case_from(250, [0.1, 1])


def dielectrophoresis(random):
    """Chang, Petit and Rouchon (2006)."""
    case = Classic(
        lambda xp, x, p: [x[1] * p[0] - 0.75 * p[0] ** 2, p[0] - x[1]],
        (1, 0),
        (0, 1, INF),
        ([-1], [1]),
        end=(2, FREE),
        prize=lambda xp, x, duration: duration,
    ).case_from(300, [0])
    return case.replace(states=np.vstack([case.initial_state, np.ones((300, 3))]))


def electric_vehicle(random):
    """Petit and Sciarretta (2011)."""

    def rates(xp, x, p):
        road = 3 + 0.4 * x[0] - x[0] ** 2 + 0.1 * x[0] ** 3
        return [x[1], p[0] - 1e-3 * x[1] ** 2 - 0.1 - road]

    return Classic(
        rates,
        (0, 0),
        1,
        ([-INF], [INF]),
        end=(10, 0),
        loss=lambda xp, x, p: 1e3 * p[0] * (x[1] + p[0]),
    ).case_from(100, [0])


def jackson(random):
    """From Bocop."""

    def rates(xp, x, p):
        first, second = p[0] * (x[0] - 10 * x[1]), (1 - p[0]) * x[1]
        return [-first, first - second, second]

    return Classic(
        rates, (1, 0, 0), 4, ([0], [1]), states=(0, 1.1), prize=lambda xp, x, duration: -x[2]
    ).case_from(100, [0.1])


def robbins(random):
    """From Bocop. The state touches its bound infinitely often."""
    return Classic(
        lambda xp, x, p: [x[1], x[2], p[0]],
        (1, -2, 0),
        10,
        ([-INF], [INF]),
        end=(0, 0, 0),
        states=([0, -INF, -INF], INF),
        loss=lambda xp, x, p: 3 * x[0] + 0.5 * p[0] ** 2,
    ).case_from(100, [0])


def mountain_car(random):
    """From Dymos."""
    return Classic(
        lambda xp, x, p: [x[1], 0.001 * p[0] - 0.0025 * xp.cos(3 * x[0])],
        (-0.5, 0),
        (0.1, 110, INF),
        ([-1], [1]),
        end=(0.5, FREE),
        states=([-1.2, -0.07], [0.5, 0.07]),
        prize=lambda xp, x, duration: duration,
    ).case_from(200, [0])


def space_shuttle(random):
    """Betts's re-entry in 502 Euler steps, as in JuMP's tutorial, but in feet and not rescaled."""

    def transition(xp, x, p, d):
        height, latitude, speed, climb, heading = x[0], x[2], x[3], x[4], x[5]
        attack, radius = p[0] / DEGREE, 20902900 + height
        pressure = 0.5 * 2690 * 0.002378 * xp.exp(-height / 23800) * speed**2 * 32.174 / 203000
        lift = pressure * (0.029244 * attack - 0.20704)
        drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
        gravity, arc = 0.14076539e17 / radius**2, speed * xp.cos(climb) / radius
        east = arc * xp.sin(heading) / xp.cos(latitude)
        rates = [
            speed * xp.sin(climb),
            east,
            arc * xp.cos(heading),
            -drag - gravity * xp.sin(climb),
            (lift * xp.cos(p[1]) - gravity * xp.cos(climb)) / speed + arc,
            lift * xp.sin(p[1]) / (speed * xp.cos(climb)) + east * xp.sin(latitude),
        ]
        return x + p[2] * xp.stack(rates)

    steps, steep = 502, 89 * DEGREE
    start = np.array([2.6e5, 0, 0, 25600, -DEGREE, 90 * DEGREE])
    end = np.array([8e4, 0, 0, 2500, -5 * DEGREE, 90 * DEGREE])
    low = np.tile([0, -INF, -steep, 1, -steep, -INF], (steps, 1))
    high = np.tile([INF, INF, steep, INF, steep, INF], (steps, 1))
    low[-1, [0, 3, 4]] = high[-1, [0, 3, 4]] = end[[0, 3, 4]]
    return Case(
        "space shuttle",
        lambda xp, x, p, d: 0 * p[0],
        transition,
        start,
        np.tile([0, 0, 3.5], (steps, 1)),
        control_bounds=(
            np.array([-90 * DEGREE, -steep, 3.5]),
            np.array([90 * DEGREE, DEGREE, 4.5]),
        ),
        state_bounds=(low, high),
        terminal_loss=lambda xp, x: -x[2],
        states=np.linspace(start, end, steps + 1),
    )


PROBLEMS = {
    "ducted fan": ducted_fan,
    "dielectrophoresis": dielectrophoresis,
    "electric vehicle": electric_vehicle,
    "Jackson": jackson,
    "Robbins": robbins,
    "mountain car": mountain_car,
    "space shuttle": space_shuttle,
}
