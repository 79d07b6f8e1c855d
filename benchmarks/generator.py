"""Seeded problems that are badly scaled, badly started or degenerate.

Cases of one family and size differ in arrays alone, so they share one compilation.
"""

import zlib
from functools import partial

import numpy as np

from . import published
from .case import Case
from .literature import CLASSICS, GUESSES, HORIZONS
from .reference import block_push, cart_pole, river, routing, with_head

CLOSURES = (
    "full",
    "empty",
    "dry season",
    "outage",
    "least flow",
    "flood",
    "junction",
    "all water owed",
)


def constant(steps, **values):
    return {
        name: np.broadcast_to(value, (steps, *np.shape(value))) for name, value in values.items()
    }


def river_tree(random, n, steps):
    """Limits are drawn around one plan, so a feasible plan exists."""
    downstream = [int(random.integers(i + 1, n)) for i in range(n - 1)] + [None]
    matrix, shape = routing(downstream), (steps, n)
    season = 1 + 0.7 * np.sin(2 * np.pi * np.arange(steps) / 12 + random.uniform(0, 6))
    inflow = season[:, None] * random.uniform(0.2, 2, shape) * 10 ** random.uniform(-1, 0.5, n)
    dry = (random.random(n) < 0.4) & (random.random() < 0.4) & (n > 1)
    dry[-1] = False
    inflow[:, dry] = 0
    capacity = random.uniform(3, 20, n)
    storage = np.empty((steps + 1, n))
    storage[0] = (
        np.where(dry, 0, random.choice([0, 0.3, 0.6, 1], n, p=[0.1, 0.4, 0.4, 0.1])) * capacity
    )
    release = np.zeros(shape)
    for t, i in np.ndindex(shape):
        water = storage[t, i] + inflow[t, i] + np.maximum(matrix[i], 0) @ release[t]
        storage[t + 1, i] = min(water * random.uniform(0.6, 1), capacity[i])
        release[t, i] = water - storage[t + 1, i]
    low, high = np.zeros(shape), np.tile(release.max(0) * random.uniform(1, 1.5, n), (steps, 1))
    least, most = np.zeros(shape), np.tile(capacity, (steps, 1))
    if random.random() < 0.4:  # No interior: limits that force the plan for a while.
        forced = np.s_[: random.integers(2, steps), random.integers(n)]
        low[forced], least[forced] = release[forced], storage[1:][forced]
        pinned = random.random(shape) < 0.1
        low[pinned] = high[pinned] = release[pinned]
    benefit = random.uniform(0.5, 3, shape)
    if random.random() < 0.4:
        benefit = np.round(benefit) if random.random() < 0.5 else np.tile(benefit[0], (steps, 1))
    unit = 10 ** random.uniform(-3, 9)
    return river(
        "river",
        matrix,
        unit * inflow,
        benefit * 10 ** random.uniform(-2, 2),
        initial_state=unit * storage[0],
        terminal_state=unit * storage[-1],
        guess=unit * [0 * high, 0 * high, high / 2, 3 * high][random.integers(4)],
        control_bounds=(unit * low, unit * high),
        state_bounds=(unit * least, unit * most),
    )


def closed_tree(random, n, steps):
    """A river tree with no interior, in one to three of the ways that real ones have none."""
    case = river_tree(random, n, steps)
    (low, high), (least, most) = case.limits("control_bounds"), case.limits("state_bounds")
    matrix = np.stack([case.transition(np, 0, p, {"inflow": 0}) for p in np.eye(n)], 1)
    inflow, start = case.series["inflow"].copy(), case.initial_state.copy()
    capacity, edits = most.max(0), []
    release, storage = np.zeros((steps, n)), np.zeros((steps, n))
    wanted = random.uniform(0.2, 0.9, (steps, n)) * capacity
    closed = np.zeros((steps, n), bool)
    for way in random.choice(CLOSURES, random.integers(1, 4)):
        i, first = random.integers(n), random.integers(steps) * random.integers(2)
        span = slice(first, steps if random.random() < 0.5 else random.integers(first, steps) + 1)
        edits.append((way, span, i))
        if way in ("full", "empty", "dry season"):
            level = capacity[i] * (way == "full")
            inflow[span, i], closed[span, i] = 0, way != "dry season"
            wanted[span, i] = wanted[max(first - 1, 0), i] = level
            start[i] = start[i] if first else level
        elif way == "outage":
            closed[span, i] = True
    for t, i in np.ndindex(steps, n):
        water = (storage[t - 1, i] if t else start[i]) + inflow[t, i]
        water += np.maximum(matrix[i], 0) @ release[t]
        storage[t, i] = water if closed[t, i] else min(water, wanted[t, i])
        release[t, i] = water - storage[t, i]
    low, least = 0 * low, 0 * least
    high = np.where(closed, 0, release.max(0) * random.uniform(1, 1.5, n))
    most = np.tile(np.maximum(capacity, storage.max(0)), (steps, 1))
    for way, span, i in edits:
        if way in ("least flow", "outage"):
            low[span, i], least[span, i] = release[span, i], storage[span, i]
        elif way == "flood":
            high[span, i], most[span, i] = release[span, i], storage[span, i]
        elif way == "junction":
            least[span, i] = most[span, i] = storage[span, i]
        elif way == "all water owed":
            low[:, -1] = release[:, -1]
    return case.replace(
        series={**case.series, "inflow": inflow},
        initial_state=start,
        terminal_state=storage[-1],
        control_bounds=(low, high),
        state_bounds=(least, most),
    )


def head_tree(random, n, steps):
    return with_head(river_tree(random, n, steps))


def infeasible_tree(random, n, steps):
    """One minimum release asks for more water than there is, by 0.1% to 100%."""
    case = river_tree(random, n, steps)
    low, high = case.limits("control_bounds")
    until = random.integers(1, steps + 1)
    water = case.initial_state.sum() + case.series["inflow"][:until].sum()
    low[:until, -1] = water / until * (1 + 10 ** random.uniform(-3, 0))
    return case.replace(control_bounds=(low, np.maximum(low * 1.5, high)))


def unbounded_tree(random, n, steps):
    """The last reservoir may lend itself water without limit, from a cheap step to a dear one."""
    case = river_tree(random, n, steps)
    (low, high), (least, most) = case.limits("control_bounds"), case.limits("state_bounds")
    t = random.integers(steps - 1)
    high[t, -1], low[t + 1, -1], least[t, -1] = np.inf, -np.inf, -np.inf
    benefit = case.series["benefit"]
    benefit[t, -1] = benefit[t + 1, -1] * random.uniform(1.05, 2) + 0.01 * benefit.max()
    return case.replace(control_bounds=(low, high), state_bounds=(least, most))


def _swing_up(random, name, steps, transition, goal, torque, pinned, **series):
    def distance(xp, x):
        return xp.sum((x - xp.asarray(goal)) ** 2)

    return Case(
        name,
        lambda xp, x, p, d: d["care"] * distance(xp, x) + 0.01 * p[0] ** 2,
        transition,
        random.normal(0, 0.1, len(goal)),
        random.normal(0, 0.1, (steps, 1)) * random.integers(2),
        constant(steps, care=10 ** random.uniform(-3, -1), **series),
        control_bounds=(-torque, torque),
        terminal_state=goal if pinned else None,
        terminal_loss=None if pinned else lambda xp, x: 100 * distance(xp, x),
    )


def pendulum(random, steps, pinned):
    def transition(xp, x, p, d):
        speed = x[1] + 0.05 * (p[0] - 9.81 * xp.sin(x[0]) - d["drag"] * x[1])
        return xp.stack([x[0] + 0.05 * speed, speed])

    torque, goal = random.uniform(1, 1.6) * 500 / steps**1.05, np.array([np.pi, 0])
    return _swing_up(
        random, "pendulum", steps, transition, goal, torque, pinned, drag=random.uniform(0, 0.1)
    )


def acrobot(random, steps, pinned):
    def transition(xp, x, p, d):
        sin, cos = xp.sin(x[1]), xp.cos(x[1])
        a, b, c = 2.66 + cos, 0.58 + 0.5 * cos, 0.58
        outer = 4.905 * xp.sin(x[0] + x[1])
        first = 0.5 * sin * x[3] * (2 * x[2] + x[3]) - 14.715 * xp.sin(x[0]) - outer - 0.1 * x[2]
        second = p[0] - 0.5 * sin * x[2] ** 2 - outer - 0.1 * x[3]
        push = xp.stack([c * first - b * second, a * second - b * first]) / (a * c - b**2)
        speed = x[2:] + 0.04 * push
        return xp.concatenate([x[:2] + 0.04 * speed, speed])

    goal = np.array([np.pi, 0, 0, 0])
    return _swing_up(random, "acrobot", steps, transition, goal, random.uniform(4, 10), pinned)


def cart(random, steps):
    return cart_pole(steps, 5 / steps, random.uniform(5, 30), random.normal(0, 0.15, 4))


def push(random):
    return block_push(random.uniform(3, 20), random.normal(0, 0.2, 2))


def car(random, steps=60):
    """A unicycle with speed, from one corner to the other, among three round obstacles."""

    def transition(xp, x, p, d):
        return x + 0.1 * xp.stack([x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), p[0], p[1]])

    def clearance(xp, x, p, d):
        return d["radius"] ** 2 - (x[0] - d["east"]) ** 2 - (x[1] - d["north"]) ** 2

    along = np.array([1.2, 2.5, 3.8])
    east, north = along + random.normal(0, 0.35, (2, 3))
    return Case(
        "car",
        lambda xp, x, p, d: 0.1 * xp.sum(p**2),
        transition,
        np.array([0, 0, random.uniform(0, 1.5), 0]),
        random.normal(0, 0.01, (steps, 2)),
        constant(steps, east=east, north=north, radius=random.uniform(0.3, 0.6, 3)),
        control_bounds=(-2.0, 2.0),
        inequality=clearance,
        terminal_loss=lambda xp, x: 100 * ((x[0] - 5) ** 2 + (x[1] - 5) ** 2 + x[3] ** 2),
    )


def _linear_system(random, name, n, m, steps, radius=1.0):
    """A random system that tracks a random target."""
    a, b = np.eye(n) + random.normal(0, 0.3, (n, n)), random.normal(0, 1, (n, m))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    return Case(
        name,
        lambda xp, x, p, d: xp.sum((x - d["target"]) ** 2) + 0.1 * xp.sum(p**2),
        lambda xp, x, p, d: xp.asarray(a) @ x + xp.asarray(b) @ p,
        random.normal(0, 1, n),
        random.normal(0, 1, (steps, m)) * random.choice([0, 1, 100]),
        {"target": random.normal(0, 1, (steps, n))},
        control_bounds=(-1.0, 1.0),
    )


def _simulated(case, controls):
    states = [case.initial_state]
    for p in controls:
        states.append(case.transition(np, states[-1], p, None))
    return np.array(states)


def bilinear(random, steps=40):
    case = _linear_system(random, "bilinear", 3, 3, steps, 0.9)
    mix = random.normal(0, 1, (3, 3)) * 10 ** random.uniform(0, 1.5)
    return case.replace(
        loss=lambda xp, x, p, d: case.loss(xp, x, p, d) + xp.sum(x * (xp.asarray(mix) @ p)),
        state_bounds=(-10.0, 10.0),
    )


def pinned(random, steps=30):
    case = _linear_system(random, "pinned", 5, 1, steps)
    states = _simulated(case, random.uniform(-0.8, 0.8, (steps, 1)))
    low, high = np.full((steps, 5), -np.inf), np.full((steps, 5), np.inf)
    low[steps // 2, :2] = high[steps // 2, :2] = states[steps // 2 + 1, :2]
    return case.replace(terminal_state=states[-1], state_bounds=(low, high))


def redundant(random, steps=25):
    case = _linear_system(random, "redundant", 3, 3, steps, 0.9)

    def equality(xp, x, p, d):
        balance = p[0] + p[1] - 0.3 * xp.sin(x[0])
        return xp.stack([balance, 2 * balance, balance + balance**3])

    return case.replace(
        equality=equality, terminal_equality=lambda xp, x: xp.stack([x[0] - x[1], x[1] - x[0]])
    )


def patchy(random, steps=40):
    """Bounds that are infinite at some steps and equal at others."""
    case = _linear_system(random, "patchy", 3, 2, steps)
    controls = random.normal(0, 0.5, (steps, 2))

    def around(values, equal):
        kind = random.random((2, *values.shape))
        margin = np.where(kind < 0.4, np.inf, random.uniform(0, 0.5, kind.shape))
        margin[:, random.random(values.shape) < equal] = 0
        return values - margin[0], values + margin[1]

    return case.replace(
        control_bounds=around(controls, 0.2),
        state_bounds=around(_simulated(case, controls)[1:], 0.08),
    )


def idle(random, steps=30):
    """The last control affects nothing, and has no bound, one or two."""
    case = _linear_system(random, "idle", 2, 1, steps)
    low, high = [(-np.inf, np.inf), (0, np.inf), (-1, 1)][random.integers(3)]
    return case.replace(
        loss=lambda xp, x, p, d: case.loss(xp, x, p[:1], d),
        transition=lambda xp, x, p, d: case.transition(xp, x + 0.1 * xp.sin(x), p[:1], d),
        guess=np.tile(case.guess, 2),
        control_bounds=(np.array([-3, low]), np.array([3, high])),
    )


def unstable(random, steps=2000):
    """Left alone, the state overflows."""
    case = _linear_system(random, "unstable", 2, 2, steps, random.uniform(1.5, 2.5))
    return case.replace(
        transition=lambda xp, x, p, d: case.transition(xp, x, p, d) + 0.2 * xp.sin(x),
        guess=np.zeros((steps, 2)),
        control_bounds=(-30.0, 30.0),
    )


def utility(random, function, steps=36):
    """The benefit of water is a log or a square root, undefined below a release of zero."""
    case = river_tree(random, 3, steps)
    low, high = case.limits("control_bounds")
    inflow = case.series["inflow"] + 0.05 * high.max()
    return case.replace(
        name=function,
        loss=lambda xp, x, p, d: -xp.sum(d["benefit"] * getattr(xp, function)(p)),
        series={**case.series, "inflow": inflow},
        control_bounds=(0 * low, np.full_like(high, random.choice([np.inf, 3 * high.max()]))),
        linear=False,
    )


_TREES = ((1, 24), (2, 12), (3, 36), (5, 24), (10, 24), (20, 12))

# Each family's maker, and how many cases of it the full set has.
FAMILIES = {
    **{f"river {n}": (partial(river_tree, n=n, steps=steps), 16) for n, steps in _TREES},
    **{f"closed {n}": (partial(closed_tree, n=n, steps=steps), 16) for n, steps in _TREES},
    **{f"infeasible {n}": (partial(infeasible_tree, n=n, steps=s), 6) for n, s in _TREES[::2]},
    **{f"unbounded {n}": (partial(unbounded_tree, n=n, steps=s), 6) for n, s in _TREES[::2]},
    **{f"head {n}": (partial(head_tree, n=n, steps=steps), 14) for n, steps in _TREES if n != 2},
    "closed head 3": (lambda random: with_head(closed_tree(random, 3, 36)), 14),
    "pendulum 100": (partial(pendulum, steps=100, pinned=True), 10),
    "pendulum 400": (partial(pendulum, steps=400, pinned=False), 10),
    "cart-pole 50": (partial(cart, steps=50), 12),
    "cart-pole 200": (partial(cart, steps=200), 8),
    "acrobot 100": (partial(acrobot, steps=100, pinned=False), 10),
    "acrobot 200": (partial(acrobot, steps=200, pinned=True), 8),
    "car": (car, 14),
    "block push": (push, 10),
    "bilinear": (bilinear, 12),
    "pinned": (pinned, 10),
    "redundant": (redundant, 10),
    "patchy": (patchy, 10),
    "idle": (idle, 9),
    "unstable": (unstable, 6),
    "log": (partial(utility, function="log"), 10),
    "sqrt": (partial(utility, function="sqrt"), 10),
}


LITERATURE = {f"{name} {steps}": (name, steps) for name in CLASSICS for steps in HORIZONS}
COUNTS = {family: count for family, (_, count) in FAMILIES.items()}
COUNTS |= dict.fromkeys(LITERATURE, len(GUESSES)) | published.COUNTS


def generate(family, seed):
    if family in published.PROBLEMS:
        return published.generate(family, seed)
    if family in LITERATURE:
        guess = GUESSES[seed % len(GUESSES)]
        name, steps = LITERATURE[family]
        return CLASSICS[name].case(f"{family}, {guess} guess", steps, guess)
    random = np.random.default_rng([zlib.crc32(family.encode()), seed])
    return FAMILIES[family][0](random).replace(name=f"{family} #{seed}")
