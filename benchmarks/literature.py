"""Classic optimal control problems, written from their equations and held over RK4 steps.

Sources: Dolan, Moré and Munson (2004), COPS 3.0; Betts (2010), Practical Methods for Optimal
Control; Bryson and Ho (1975), Applied Optimal Control; and those named with a problem.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .case import Case, runge_kutta_step

INF, PI = np.inf, np.pi
FREE = np.nan  # an entry of the end state that is not pinned
HORIZONS = (30, 100, 200)
GUESSES = ("zero", "constant", "noisy")


@dataclasses.dataclass(frozen=True)
class Classic:
    """dx/dτ = rates(xp, x, p). A free `duration` is (low, guess, high).

    `loss` is a rate `(xp, x, p)`, and `prize` a terminal loss `(xp, x, duration)`.
    """

    rates: Callable
    start: tuple
    duration: float | tuple
    controls: tuple  # low and high
    end: tuple | None = None
    states: tuple = (-INF, INF)
    loss: Callable | None = None
    prize: Callable | None = None
    path: Callable | None = None  # (xp, x, p) ≤ 0
    target: Callable | None = None  # (xp, x) = 0, at the end

    def step(self, xp, x, p, h):
        return runge_kutta_step(lambda x: xp.stack(self.rates(xp, x, p)), x, h)

    def guess(self, steps, kind):
        """Nothing is known of the answer: zero, one value throughout, or noise around it."""
        low, high = (np.array(side, float) for side in self.controls)
        low, high = np.where(low > -INF, low, -1), np.where(high < INF, high, 1)
        share = 0.6 + (kind == "noisy") * np.random.default_rng(steps).normal(0, 0.1, (steps, 1))
        return np.clip((kind != "zero") * (low + share * (high - low)), low, high)

    def state_bounds(self, steps):
        low, high = (np.full((steps, len(self.start)), side, float) for side in self.states)
        if self.end is not None:
            pinned = ~np.isnan(self.end)
            low[-1, pinned] = high[-1, pinned] = np.array(self.end)[pinned]
        return low, high

    def case_from(self, steps, controls):
        """With these controls throughout as its guess."""
        case = self.case("", steps)
        case.guess[:, : len(controls)] = controls
        return case

    def case(self, name, steps, kind="zero"):
        """A free duration is one more state, which one more control sets in the first step."""
        n, m, free = len(self.start), len(self.controls[0]), isinstance(self.duration, tuple)

        def duration(x, p, d):
            return x[n] + d["first"] * p[m] if free else self.duration

        def transition(xp, x, p, d):
            reached = self.step(xp, x[:n], p[:m], duration(x, p, d) / steps)
            return xp.concatenate([reached, xp.stack([duration(x, p, d)])]) if free else reached

        def loss(xp, x, p, d):
            return self.loss(xp, x, p) * duration(x, p, d) / steps if self.loss else 0 * p[0]

        first, guess = np.eye(steps, 1), self.guess(steps, kind)
        controls = [np.tile(np.array(side, float), (steps, 1)) for side in self.controls]
        states = self.state_bounds(steps)
        if free:
            low, likely, high = self.duration
            guess = np.c_[guess, likely * first]
            controls = np.c_[controls[0], low * first], np.c_[controls[1], np.where(first, high, 0)]
            states = np.c_[states[0], np.full(steps, -INF)], np.c_[states[1], np.full(steps, INF)]
        return Case(
            name,
            loss,
            transition,
            np.array([*self.start, *[0] * free], float),
            guess,
            {"first": first[:, 0]},
            control_bounds=tuple(controls),
            state_bounds=tuple(states),
            inequality=self.path and (lambda xp, x, p, d: xp.stack(self.path(xp, x, p))),
            terminal_loss=self.prize
            and (lambda xp, x: self.prize(xp, x, x[n] if free else self.duration)),
            terminal_equality=self.target and (lambda xp, x: xp.stack(self.target(xp, x))),
        )


def _least_time(xp, x, duration):
    return duration


def _robot_arm(xp, x, p):
    inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
    return [x[3], x[4], x[5], p[0] / 5, p[1] / (inertia * xp.sin(x[2]) ** 2), p[2] / inertia]


def _orbit(xp, x, p):
    thrust = 0.1405 / (1 - 0.0749 * x[3])
    radial = x[2] ** 2 / x[0] - 1 / x[0] ** 2 + thrust * xp.sin(p[0])
    return [x[1], radial, -x[1] * x[2] / x[0] + thrust * xp.cos(p[0]), 1 + 0 * x[3]]


def _rocket(xp, x, p):
    drag = 310 * x[1] ** 2 * xp.exp(-500 * (x[0] - 1))
    return [x[1], (p[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * p[0]]


def _glider(xp, x, p):
    reach = (x[0] / 100 - 2.5) ** 2
    climb = x[3] - 2.5 * (1 - reach) * xp.exp(-reach)
    pressure = 0.5 * 1.13 * 14 * xp.sqrt(x[2] ** 2 + climb**2) / 100
    lift, drag = pressure * p[0], pressure * (0.034 + 0.069662 * p[0] ** 2)
    return [x[2], x[3], -lift * climb - drag * x[2], lift * x[2] - drag * climb - 9.81]


def _catalyst(xp, x, p):
    exchange = p[0] * (10 * x[1] - x[0])
    return [exchange, -exchange - (1 - p[0]) * x[1]]


def _flying_robot(xp, x, p):
    left, right = p[0] - p[1], p[2] - p[3]
    push = left + right
    return [x[3], x[4], x[5], push * xp.cos(x[2]), push * xp.sin(x[2]), 0.2 * (left - right)]


def _crane(xp, x, p):
    swing = -(p[0] + 27.0756 * x[2] + 2 * x[4] * x[5]) / x[1]
    return [9 * x[3], 9 * x[4], 9 * x[5], 9 * (p[0] + 17.2656 * x[2]), 9 * p[1], 9 * swing]


def _batch_reactor(xp, x, p):
    made = 4000 * xp.exp(-2500 / p[0]) * x[0] ** 2
    return [-made, made - 620000 * xp.exp(-5000 / p[0]) * x[1]]


def _stirred_tank(xp, x, p):
    reaction = (x[1] + 0.5) * xp.exp(25 * x[0] / (x[0] + 2))
    return [-(2 + p[0]) * (x[0] + 0.25) + reaction, 0.5 - x[1] - reaction]


def _double_integrator(xp, x, p):
    return [x[1], p[0]]


CLASSICS = {
    # COPS
    "robot arm": Classic(
        _robot_arm,
        (4.5, 0, PI / 4, 0, 0, 0),
        (0.1, 1, 100),
        ([-1] * 3, [1] * 3),
        end=(4.5, 2 * PI / 3, PI / 4, 0, 0, 0),
        states=([0, -PI, 0] + [-INF] * 3, [5, PI, PI] + [INF] * 3),
        prize=_least_time,
    ),
    "Goddard rocket": Classic(
        _rocket,
        (1, 0, 1),
        (0.01, 0.1, 1),
        ([0], [3.5]),
        end=(FREE, FREE, 0.6),
        states=([1, 0, 0.6], [INF, INF, 1]),
        prize=lambda xp, x, duration: -x[0],
    ),
    "particle steering": Classic(
        lambda xp, x, p: [x[2], x[3], 100 * xp.cos(p[0]), 100 * xp.sin(p[0])],
        (0, 0, 0, 0),
        (0.01, 1, 10),
        ([-PI / 2], [PI / 2]),
        end=(FREE, 5, 45, 0),
        prize=_least_time,
    ),
    "hang glider": Classic(
        _glider,
        (0, 1000, 13.23, -1.288),
        (10, 50, 200),
        ([0], [1.4]),
        end=(FREE, 900, 13.23, -1.288),
        states=([0, -INF, 0, -INF], INF),
        prize=lambda xp, x, duration: -x[0],
    ),
    "catalyst mixing": Classic(
        _catalyst, (1, 0), 1, ([0], [1]), prize=lambda xp, x, duration: x[0] + x[1] - 1
    ),
    "hanging chain": Classic(
        lambda xp, x, p: [p[0], x[0] * xp.sqrt(1 + p[0] ** 2), xp.sqrt(1 + p[0] ** 2)],
        (1, 0, 0),
        1,
        ([-INF], [INF]),
        end=(3, FREE, 4),
        prize=lambda xp, x, duration: x[1],
    ),
    # Bryson and Ho
    "orbit raising": Classic(
        _orbit,
        (1, 0, 1, 0),
        3.32,
        ([-INF], [INF]),
        end=(FREE, 0, FREE, FREE),
        prize=lambda xp, x, duration: -x[0],
        target=lambda xp, x: [x[0] * x[2] ** 2 - 1],
    ),
    "brachistochrone": Classic(
        lambda xp, x, p: [x[2] * xp.sin(p[0]), -x[2] * xp.cos(p[0]), 9.81 * xp.cos(p[0])],
        (0, 10, 0),
        (0.1, 1, 10),
        ([0], [PI]),
        end=(10, 5, FREE),
        prize=_least_time,
    ),
    "Bryson-Denham": Classic(
        _double_integrator,
        (0, 1),
        1,
        ([-INF], [INF]),
        end=(0, -1),
        states=(-INF, [1 / 9, INF]),
        loss=lambda xp, x, p: p[0] ** 2 / 2,
    ),
    "Zermelo": Classic(
        lambda xp, x, p: [xp.cos(p[0]) - x[1], xp.sin(p[0])],
        (3.66, -1.86),
        (0.1, 1, 50),
        ([-INF], [INF]),
        end=(0, 0),
        prize=_least_time,
    ),
    "bang-bang": Classic(
        _double_integrator, (5, 1), (0.1, 1, 50), ([-1], [1]), end=(0, 0), prize=_least_time
    ),
    # Betts
    "Rayleigh": Classic(
        lambda xp, x, p: [x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * p[0]],
        (-5, -5),
        4.5,
        ([-INF], [INF]),
        loss=lambda xp, x, p: p[0] ** 2 + x[0] ** 2,
        path=lambda xp, x, p: [p[0] + x[0] / 6],
    ),
    "free-flying robot": Classic(
        _flying_robot,
        (-10, -10, PI / 2, 0, 0, 0),
        12,
        ([0] * 4, [INF] * 4),
        end=(0,) * 6,
        loss=lambda xp, x, p: xp.sum(p),
        path=lambda xp, x, p: [p[0] + p[1] - 1, p[2] + p[3] - 1],
    ),
    "hypersensitive": Classic(
        lambda xp, x, p: [p[0] - x[0] ** 3],
        (1,),
        15,
        ([-INF], [INF]),
        end=(1.5,),
        loss=lambda xp, x, p: x[0] ** 2 + p[0] ** 2,
    ),
    # Meditch (1964)
    "moon landing": Classic(
        lambda xp, x, p: [x[1], p[0] / x[2] - 1, -p[0] / 2.349],
        (1, -0.783, 1),
        (0.1, 1, 10),
        ([0], [1.227]),
        end=(0, 0, FREE),
        states=([0, -INF, 0.01], INF),
        prize=lambda xp, x, duration: -x[2],
    ),
    # Vassiliadis, Sargent and Pantelides (1994)
    "Van der Pol": Classic(
        lambda xp, x, p: [(1 - x[1] ** 2) * x[0] - x[1] + p[0], x[0]],
        (0, 1),
        5,
        ([-0.3], [1]),
        states=([-0.4, -INF], INF),
        loss=lambda xp, x, p: x[0] ** 2 + x[1] ** 2 + p[0] ** 2,
    ),
    # Sager (2005)
    "fishing": Classic(
        lambda xp, x, p: [x[0] * (1 - x[1] - 0.4 * p[0]), x[1] * (x[0] - 1 - 0.2 * p[0])],
        (0.5, 0.7),
        12,
        ([0], [1]),
        loss=lambda xp, x, p: xp.sum((x - 1) ** 2),
    ),
    # Sakawa and Shindo (1982)
    "container crane": Classic(
        _crane,
        (0, 22, 0, 0, -1, 0),
        1,
        ([-2.83374, -0.80865], [2.83374, 0.71265]),
        end=(10, 14, 0, 2.5, 0, 0),
        states=([-INF] * 3 + [-2.5, -1, -INF], [INF] * 3 + [2.5, 1, INF]),
        loss=lambda xp, x, p: 4.5 * (x[2] ** 2 + x[5] ** 2),
    ),
    # Ray (1981)
    "batch reactor": Classic(
        _batch_reactor, (1, 0), 1, ([298], [398]), prize=lambda xp, x, duration: -x[1]
    ),
    # Lapidus and Luus (1967)
    "stirred tank": Classic(
        _stirred_tank,
        (0.09, 0.09),
        0.78,
        ([-INF], [INF]),
        loss=lambda xp, x, p: xp.sum(x**2) + 0.1 * p[0] ** 2,
    ),
}
