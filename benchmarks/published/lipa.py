"""From the comparison of solvers in primal-dual-lipa (João Sousa-Pinto), in Euler steps."""

import numpy as np

from ..case import Case
from ..literature import INF
from ..reference import cart_pole


def euler_acrobot(random):
    def transition(xp, x, p, d):
        bent, whirl = xp.cos(x[1]), 0.5 * xp.sin(x[1])
        upper, mixed, hanging = 3.5 + bent, 1.25 + 0.5 * bent, 4.9 * xp.sin(x[0] + x[1])
        shoulder = whirl * x[3] * (2 * x[2] + x[3]) - 14.7 * xp.sin(x[0]) - hanging
        elbow = p[0] - whirl * x[2] ** 2 - hanging
        push = xp.stack([1.25 * shoulder - mixed * elbow, upper * elbow - mixed * shoulder])
        return x + 0.1 * xp.concatenate([x[2:], push / (1.25 * upper - mixed**2)])

    def distance(xp, x):
        return (x[0] - np.pi) ** 2 + xp.sum(x[1:] ** 2)

    return Case(
        "",
        lambda xp, x, p, d: 0.05 * distance(xp, x) + 0.005 * p[0] ** 2,
        transition,
        np.zeros(4),
        np.zeros((50, 1)),
        terminal_loss=lambda xp, x: 500 * distance(xp, x),
        states=np.zeros((51, 4)),
    )


def heavy_cart(random):
    """With a straight line as the guess of the states."""
    case = cart_pole()
    return case.replace(states=np.linspace(case.initial_state, case.terminal_state, 51))


def quadrotor_with_pendulum(random):
    body, bob, span, rod, steps = 0.486, 0.0972, 0.25, 0.5, 200
    mass, hover = body + bob, (body + bob) * 9.81 / 2
    start, goal = np.r_[-2.5, 1.5, [0] * 6], np.r_[3, -1.5, 0, np.pi, [0] * 4]
    discs = (-1, 0.5, 0.5), (0.75, -1, 0.75), (-2, -1, 0.5), (2, 1, 0.5)
    # Discs that cover the vehicle, in half spans: to the right, upwards, and the radius.
    hull = span * np.array([[0, 0, 0.05], [0, 0.15, 1], [-1, 0.3, 0.3], [1, 0.3, 0.3]])

    def transition(xp, x, p, d):
        sin, cos, friction = xp.sin(x[3]), xp.cos(x[3]), 0.01 * (x[7] - x[6])
        thrust, pull = xp.sum(p), bob * rod * x[7] ** 2
        east = (pull * sin - thrust * xp.sin(x[2])) / mass
        up = (thrust * xp.cos(x[2]) - pull * cos) / mass - 9.81
        torque = -friction / (bob * rod) - 9.81 * sin - cos * east - sin * up
        swing = torque * mass / (body * rod)
        recoil, roll = bob * rod * swing / mass, (span * (p[0] - p[1]) + friction) / 0.00383
        push = xp.stack([east - recoil * cos, up - recoil * sin, roll, swing])
        return x + 0.025 * xp.concatenate([x[4:], push])

    def overlaps(xp, x):
        sin, cos = xp.sin(x[2]), xp.cos(x[2])
        down = rod * xp.sin(x[3]), -rod * xp.cos(x[3])
        parts = [(x[0] + a * cos - b * sin, x[1] + a * sin + b * cos, r) for a, b, r in hull]
        parts.append((x[0] + down[0], x[1] + down[1], 0.1 * span))
        rows = [
            side * place + r - room
            for east, up, r in parts
            for place, room in ((east, 4), (up, 2))
            for side in (1, -1)
        ]
        for a, b, radius in discs:
            along = xp.clip(((a - x[0]) * down[0] + (b - x[1]) * down[1]) / rod**2, 0, 1)
            on_rod = x[0] + along * down[0], x[1] + along * down[1], 0
            rows += [
                (radius + r) ** 2 - (e - a) ** 2 - (u - b) ** 2 for e, u, r in (*parts, on_rod)
            ]
        return xp.stack(rows)

    def loss(xp, x, p, d):
        away = xp.sum((x[:3] - xp.asarray(goal[:3])) ** 2) + 1 + xp.cos(x[3])
        return 0.005 * away + 0.025 * xp.sum((p - hover) ** 2)

    tilt = np.where(np.arange(8) == 2, 0.75 * np.pi, INF)
    return Case(
        "",
        loss,
        transition,
        start,
        np.full((steps, 2), hover),
        control_bounds=(0.981 * body, 29.43 * body),
        state_bounds=(-tilt, tilt),
        terminal_state=goal,
        inequality=lambda xp, x, p, d: overlaps(xp, x),
        states=np.linspace(start, goal, steps + 1),
    )


PROBLEMS = {
    "Euler acrobot": euler_acrobot,
    "heavy cart": heavy_cart,
    "quadrotor with a pendulum": quadrotor_with_pendulum,
}
