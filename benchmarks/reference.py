"""Problems with known optima, and the long-horizon variants of the reservoir problems.

HYDROEL is from Gfrerer (1984) and DTOC from Coleman and Liao (1995), both as in CUTEst. The block
push is from FilterDDP (Xu, Gould and Shames). The optima are HiGHS's or IPOPT's.
"""

import tomllib
from pathlib import Path

import numpy as np

from .case import Case

ROOT = Path(__file__).parents[1]
PAPER_OPTIMA = {
    "four-reservoir-1": 401.3,
    "four-reservoir-2": 308.2915,
    "ten-reservoir": 1194.44003,
}


def routing(downstream):
    """M in x' = x + inflow + M p. `downstream[i]` is where i releases to, or None."""
    matrix = -np.eye(len(downstream))
    for source, target in enumerate(downstream):
        if target is not None:
            matrix[target, source] = 1
    return matrix


def river(name, matrix, inflow, benefit, **fields):
    """A network with a benefit for each unit released."""
    return Case(
        name,
        loss=lambda xp, x, p, d: -xp.sum(d["benefit"] * p),
        transition=lambda xp, x, p, d: x + d["inflow"] + xp.asarray(matrix) @ p,
        series={"inflow": inflow, "benefit": benefit},
        linear=True,
        **fields,
    )


def with_head(case, top=None):
    """Benefit grows with the storage at the start of the step. Not convex."""
    top = case.limits("state_bounds")[1].max(0) if top is None else top

    def loss(xp, x, p, d):
        return -xp.sum(d["benefit"] * p * (1 + 0.3 * xp.sqrt(x / xp.asarray(top) + 0.1)))

    return case.replace(name=f"{case.name} head", loss=loss, linear=False, optimum=None)


class _Model:
    """The linear core of a model folder, read without ddpjax."""

    def __init__(self, folder):
        self.folder = folder
        document = tomllib.loads((folder / "model.toml").read_text())
        self.steps, self.reservoirs = document["time"]["steps"], document["reservoir"]
        names = [reservoir["name"] for reservoir in self.reservoirs]
        targets = [reservoir.get("downstream") for reservoir in self.reservoirs]
        self.downstream = [None if name is None else names.index(name) for name in targets]

    def __getitem__(self, key):
        *group, last = key.split(".")
        values = [(r[group[0]] if group else r).get(last, 0) for r in self.reservoirs]
        return np.stack([self.series(value) for value in values], 1)

    def series(self, value):
        if isinstance(value, dict):
            table = np.genfromtxt(self.folder / value["file"], delimiter=",", names=True)
            value = table[value["column"]]
        return np.broadcast_to(value, self.steps).astype(float)


def paper(name, years=1, seed=0):
    """A problem of Murray and Yakowitz (1979); over more years, with seeded noise."""
    model = _Model(ROOT / "models" / name)

    def repeated(key):
        return np.tile(model[key], (years, 1))

    inflow, benefit = repeated("inflow"), repeated("release.benefit")
    if years > 1:
        random = np.random.default_rng(seed)
        benefit = benefit * random.uniform(0.8, 1.2, benefit.shape)
        inflow = inflow * random.uniform(0.85, 1.05, inflow.shape)
    return river(
        name if years == 1 else f"{inflow.shape[1]} x {len(inflow)}",
        routing(model.downstream),
        inflow,
        benefit,
        initial_state=model["storage.initial"][0],
        terminal_state=model["storage.final"][0],
        guess=repeated("release.guess"),
        control_bounds=(repeated("release.min"), repeated("release.max")),
        state_bounds=(repeated("storage.min"), repeated("storage.max")),
        optimum=-PAPER_OPTIMA[name] if years == 1 else None,
    )


def hydroel(size):
    steps, optimum = {
        "S": (168, -3582268.335),
        "M": (504, -3582015.531),
        "L": (1008, -3585546.834),
    }[size]
    dt = 604800 / steps
    seconds = dt * np.arange(steps)
    day, hour = seconds // 86400, seconds % 86400 / 3600
    peak = (hour >= 5) & np.where(day < 5, hour < 21, (day == 5) & (hour < 12))

    def transition(xp, x, p, d):
        return x + dt * (d["inflow"] - p)

    def loss(xp, x, p, d):
        w, v = x / 1e6, transition(xp, x, p, d) / 1e6
        head = 160.989 + 8.7 * (v + w) / 2 - 3.12 * (v**2 + v * w + w**2) / 3
        return -9810 / 1.36e6 * dt * xp.sum(d["tariff"] * p * head)

    return Case(
        f"HYDROEL{size}",
        loss,
        transition,
        initial_state=np.array([7.36e5]),
        guess=np.full((steps, 1), 9.75),
        series={"inflow": 9.75 + 1.75 * np.sin(seconds), "tariff": np.where(peak, 0.52, 0.45)},
        control_bounds=(0.0, 26.0),
        state_bounds=(6e4, 7.36e5),
        terminal_state=np.array([7.36e5]),
        optimum=optimum,
    )


def hydrothermal():
    """States: four volumes, then the water in transit from plants 1 (2 h), 2 (3 h) and 3 (4 h)."""
    folder = ROOT / "examples" / "hydrothermal"
    model = _Model(folder)
    coefficients = np.loadtxt(folder / "power.csv", delimiter=",", skiprows=1)[:, 1:].T
    demand = model.series({"file": "hours.csv", "column": "demand"})

    def volumes(xp, x, p, d):
        arriving = xp.stack([0 * x[0], 0 * x[0], x[5] + x[8], x[12]])
        return x[:4] + d["inflow"] - p + arriving

    def transition(xp, x, p, d):
        moved = [p[:1], x[4:5], p[1:2], x[6:8], p[2:3], x[9:12]]
        return xp.concatenate([volumes(xp, x, p, d), *moved])

    def hydro(xp, x, p, d):
        v, c = volumes(xp, x, p, d), [xp.asarray(row) for row in coefficients]
        return c[0] * v**2 + c[1] * p**2 + c[2] * v * p + c[3] * v + c[4] * p + c[5]

    def loss(xp, x, p, d):
        thermal = d["demand"] - xp.sum(hydro(xp, x, p, d))
        return 5000 + 19.2 * thermal + 0.002 * thermal**2

    def inequality(xp, x, p, d):
        power = hydro(xp, x, p, d)
        thermal = d["demand"] - xp.sum(power)
        return xp.concatenate([-power, power - 500, xp.stack([500 - thermal, thermal - 2500])])

    low, high = (
        np.pad(model[f"storage.{side}"], ((0, 0), (0, 9)), constant_values=free)
        for side, free in (("min", -np.inf), ("max", np.inf))
    )
    low[-1, :4] = high[-1, :4] = model["storage.final"][0]
    return Case(
        "hydrothermal",
        loss,
        transition,
        initial_state=np.pad(model["storage.initial"][0], (0, 9)),
        guess=(model["release.min"] + model["release.max"]) / 2,
        series={"inflow": model["inflow"], "demand": demand},
        control_bounds=(model["release.min"], model["release.max"]),
        state_bounds=(low, high),
        inequality=inequality,
        optimum=925866.413,
    )


def dtoc1nc():
    i, j = np.mgrid[1:5, 1:3]
    a = 0.5 * np.eye(4) + 0.25 * np.eye(4, k=1) - 0.25 * np.eye(4, k=-1)

    def transition(xp, x, p, d):
        on_state, on_control, mixed = (xp.asarray(v) for v in (a, (i - j) / 6, (i + j) / 6))
        return on_state @ x + on_control @ p + 0.5 * xp.sum(x * (mixed @ p))

    return Case(
        "DTOC1NC",
        lambda xp, x, p, d: xp.sum((p + 0.5) ** 4) + xp.sum((x + 0.25) ** 4),
        transition,
        np.zeros(4),
        np.zeros((99, 2)),
        terminal_loss=lambda xp, x: xp.sum((x + 0.25) ** 4),
        optimum=3.4838545286,
    )


def dtoc5():
    return Case(
        "DTOC5",
        lambda xp, x, p, d: 1e-3 * xp.sum(x**2 + p**2),
        lambda xp, x, p, d: x + 1e-3 * (x**2 - p),
        np.ones(1),
        np.zeros((999, 1)),
        optimum=1.5349459912,
    )


def dtoc6():
    return Case(
        "DTOC6",
        lambda xp, x, p, d: xp.sum((x + xp.exp(p)) ** 2 + p**2) / 2,
        lambda xp, x, p, d: x + xp.exp(p),
        np.zeros(1),
        np.zeros((1000, 1)),
        optimum=17176.451441,
    )


def cart_pole(steps=50, dt=0.1, force=5.0, start=(0, 0.2, 0, -0.1)):
    goal = np.array([0, np.pi, 0, 0])

    def transition(xp, x, p, d):
        sin, cos = xp.sin(x[1]), xp.cos(x[1])
        push, torque = p[0] + 0.5 * x[3] ** 2 * sin, -4.905 * sin
        determinant = 2.75 - 0.25 * cos**2
        cart = (0.25 * push - 0.5 * cos * torque) / determinant
        pole = (11 * torque - 0.5 * cos * push) / determinant
        return x + dt * xp.stack([x[2], x[3], cart, pole])

    return Case(
        "cart-pole",
        lambda xp, x, p, d: 0.1 * xp.sum((x - xp.asarray(goal)) ** 2) + 0.01 * p[0] ** 2,
        transition,
        np.array(start, float),
        np.zeros((steps, 1)),
        control_bounds=(-force, force),
        terminal_state=goal,
    )


def block_push(force=10.0, start=(0, 0)):
    return Case(
        "block push",
        lambda xp, x, p, d: 0.01 * (p[1] + p[2]),
        lambda xp, x, p, d: x + 0.01 * xp.stack([x[1], p[0]]),
        np.array(start, float),
        np.full((100, 3), 0.01),
        control_bounds=(np.array([-force, 0, 0]), np.array([force, np.inf, np.inf])),
        equality=lambda xp, x, p, d: xp.stack([p[1] - p[2] - p[0] * x[1]]),
        terminal_loss=lambda xp, x: 500 * ((x[0] - 1) ** 2 + x[1] ** 2),
    )


CASES = {
    **{name: lambda name=name: paper(name) for name in PAPER_OPTIMA},
    **{f"HYDROEL{size}": lambda size=size: hydroel(size) for size in "SML"},
    "hydrothermal": hydrothermal,
    "DTOC1NC": dtoc1nc,
    "DTOC5": dtoc5,
    "DTOC6": dtoc6,
    "cart-pole": cart_pole,
    "block-push": block_push,
    "4x1200": lambda: paper("four-reservoir-2", 100),
    "10x1200": lambda: paper("ten-reservoir", 100),
    "4x1200-head": lambda: with_head(paper("four-reservoir-2", 100)),
    "10x120-head": lambda: with_head(paper("ten-reservoir", 10)),
}
