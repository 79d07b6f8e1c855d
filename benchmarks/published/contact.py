"""Planning through contact, from the experiments of FilterDDP (Xu, Gould and Shames).

Complementarity is relaxed, and what it misses is charged in the loss. Where a body has inertia, the
state is its last two positions, the next one is a control, and an equality balances the momentum.
"""

import numpy as np

from ..case import Case
from ..literature import INF

STEPS, H = 100, 0.05


def _constant(**values):
    return {name: np.full(STEPS, value) for name, value in values.items()}


def _unbalanced_force(momentum, bias, x, p):
    """By the midpoint rule; and the speed over the coming step."""
    halves = [((a + b) / 2, (b - a) / H) for a, b in ((x[:2], x[2:]), (x[2:], p[1:3]))]
    change = (momentum(*halves[1]) - momentum(*halves[0])) / H
    return change + (bias(*halves[0]) + bias(*halves[1])) / 2, halves[1][1]


def _swing_up(goal, most, equality, series, extra, charged):
    """The controls are a force, the next position, and `extra` ones that are not negative."""

    def miss(xp, x):
        speed, off = (x[2:] - x[:2]) / H, x[2:] - xp.asarray(np.array(goal))
        return 200 * xp.sum(speed**2) + 700 * xp.sum(off**2)

    return Case(
        "",
        lambda xp, x, p, d: 0.01 * H * p[0] ** 2 + charged(xp, p),
        lambda xp, x, p, d: xp.concatenate([x[2:], p[1:3]]),
        np.zeros(4),
        np.tile([0, 0, 0] + [0.01] * extra, (STEPS, 1)),
        series,
        control_bounds=(np.r_[-most, -INF, -INF, [0] * extra], np.r_[most, [INF] * (2 + extra)]),
        equality=equality,
        terminal_loss=miss,
    )


def acrobot_with_stops(random):
    """The elbow stops at a right angle. Two forces, two gaps and two slacks are controls."""

    def equality(xp, x, p, d):
        coupling = 0.5 * d["lower"] * d["length"]

        def momentum(q, v):
            bent = coupling * xp.cos(q[1])
            upper = (0.666 + d["lower"] * d["length"] ** 2 + 2 * bent) * v[0]
            return xp.stack([upper + (0.333 + bent) * v[1], (0.333 + bent) * v[0] + 0.333 * v[1]])

        def bias(q, v):
            whirl, hanging = coupling * xp.sin(q[1]), 4.905 * d["lower"] * xp.sin(q[0] + q[1])
            weight = 9.81 * (0.5 * d["upper"] + d["lower"] * d["length"]) * xp.sin(q[0])
            on_upper = weight + hanging - whirl * v[1] * (2 * v[0] + v[1])
            return xp.stack([on_upper, hanging + whirl * v[0] ** 2])

        force, speed = _unbalanced_force(momentum, bias, x, p)
        force += 0.5 * speed - xp.stack([0 * p[0], p[0] + p[4] - p[3]])
        gaps = p[5:7] - np.pi / 2 + xp.stack([p[2], -p[2]])
        return xp.concatenate([H * force, gaps, p[3:5] * p[5:7] - p[7:]])

    upper, length, lower = random.uniform(0.9, 1.1, 3)
    series = _constant(upper=upper, length=length, lower=lower)
    return _swing_up((np.pi, 0), 8, equality, series, 6, lambda xp, p: 2 * xp.sum(p[7:]))


def cart_with_friction(random):
    """Coulomb friction at both joints: six forces, the six speeds that exclude them, six slacks."""

    def equality(xp, x, p, d):
        mass, moment = d["cart"] + d["bob"], d["bob"] * d["arm"]

        def momentum(q, v):
            lean = moment * xp.cos(q[1])
            return xp.stack([mass * v[0] + lean * v[1], lean * v[0] + moment * d["arm"] * v[1]])

        def bias(q, v):
            return moment * xp.sin(q[1]) * xp.stack([-(v[1] ** 2), 9.81 + 0 * v[1]])

        force, speed = _unbalanced_force(momentum, bias, x, p)
        ahead, behind, spare, sliding = p[3:5], p[5:7], p[7:9], p[13:15]
        force -= ahead - behind + xp.stack([p[0], 0 * p[0]])
        grip = 9.81 * xp.stack([d["on_rail"] * mass, d["on_hinge"] * moment])
        speeds = sliding + speed - p[9:11], sliding - speed - p[11:13]
        cone, products = grip - ahead - behind - spare, p[3:9] * p[9:15] - p[15:]
        return xp.concatenate([H * force, *speeds, cone, products])

    drawn = random.uniform([0.9, 0.15, 0.45, 0.05, 0.05], [1.1, 0.25, 0.55, 0.15, 0.15])
    series = _constant(
        **dict(zip(("cart", "bob", "arm", "on_rail", "on_hinge"), drawn, strict=True))
    )
    return _swing_up((0, np.pi), 10, equality, series, 18, lambda xp, p: xp.sum(p[15:]))


def pushing(random):
    """A finger pushes a block round an obstacle, and may slide along its face."""

    def transition(xp, x, p, d):
        sin, cos = xp.sin(x[2]), xp.cos(x[2])
        turn = 0.035 * (p[0] * xp.tan(x[3]) - p[1]) / 0.03711**2
        rates = [cos * p[0] - sin * p[1], sin * p[0] + cos * p[1], turn, p[2] - p[3]]
        return x + 0.04 * xp.stack(rates)

    def overlap(xp, x, p, d):
        return (d["radius"] + 0.13) ** 2 - (x[0] - d["east"]) ** 2 - (x[1] - d["north"]) ** 2 - p[6]

    east, north, radius, grip = random.uniform([0.05, 0.15, 0.04, 0.15], [0.35, 0.25, 0.06, 0.25])
    goal, face = np.array([0.3, 0.4, 1.5 * np.pi, 0]), np.array([INF, INF, INF, 0.9])
    return Case(
        "",
        lambda xp, x, p, d: 0.01 * xp.sum(p[:2] ** 2) + 2 * (xp.sum(p[2:4] * p[4:6]) + p[6]),
        transition,
        np.zeros(4),
        np.full((STEPS, 7), 0.01),
        _constant(east=east, north=north, radius=radius, grip=grip),
        control_bounds=(np.r_[0, -0.3, [0] * 5], np.r_[0.3, 0.3, 3, 3, [INF] * 3]),
        state_bounds=(-face, face),
        inequality=overlap,
        equality=lambda xp, x, p, d: d["grip"] * p[0] + xp.stack([-p[1], p[1]]) - p[4:6],
        terminal_loss=lambda xp, x: 20 * xp.sum((x - xp.asarray(goal)) ** 2),
    )


PROBLEMS = {
    "acrobot with stops": acrobot_with_stops,
    "cart with friction": cart_with_friction,
    "pushing": pushing,
}
