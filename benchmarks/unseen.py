"""Ten published problems that no constant of the solver was tuned on, beside IPOPT.

python -m benchmarks.unseen

Both get the same Runge-Kutta steps and the same guess. The equations follow the sources that are
named, and the grids and guesses are ours. To keep this a blind test, tune nothing on it.
"""

import dataclasses
import warnings
from collections.abc import Callable

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

import ddpjax

from .case import runge_kutta_step
from .peers import CASADI

INF = np.inf


@dataclasses.dataclass
class Statement:
    """`rates`, `running` and `path` take (xp, x, u, time, q), and `final` and `end` (xp, x, q)."""

    steps: int
    rates: Callable
    start: list | Callable
    guess: list
    free: dict  # name: (low, guess, high). "T" is the end time, which is fixed if they are equal.
    controls: tuple = (-INF, INF)
    states: tuple = (-INF, INF)
    running: Callable | None = None
    path: Callable | None = None  # at most 0
    final: Callable | None = None
    end: Callable | None = None  # 0
    line: np.ndarray | None = None  # a guess for the states

    def begin(self, xp, q):
        return xp.stack(self.start(q)) if callable(self.start) else xp.asarray(self.start)

    def call(self, function, xp, x, u, k, q):
        return function(xp, x, u, k * q["T"] / self.steps, q)

    def step(self, xp, x, u, k, q):
        def rates(x):
            return xp.stack(self.call(self.rates, xp, x, u, k, q))

        return runge_kutta_step(rates, x, q["T"] / self.steps)

    def loss(self, xp, x, u, k, q):
        return (
            q["T"] / self.steps * self.call(self.running, xp, x, u, k, q) if self.running else 0.0
        )


def alp_rider():
    """Betts (2010)."""

    def rates(xp, x, u, time, q):
        return [
            -10 * x[0] + u[0] + u[1],
            -2 * x[1] + u[0] + 2 * u[1],
            -3 * x[2] + 5 * x[3] + u[0] - u[1],
            5 * x[2] - 3 * x[3] + u[0] + 3 * u[1],
        ]

    def path(xp, x, u, time, q):
        peaks = (3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)
        return [0.01 + sum(h * xp.exp(-b * (time - a) ** 2) for h, a, b in peaks) - xp.sum(x**2)]

    return Statement(
        400,
        rates,
        [2.0, 1, 2, 1],
        [0.0, 0],
        {"T": (20, 20, 20)},
        running=lambda xp, x, u, time, q: 100 * xp.sum(x**2) + 0.01 * xp.sum(u**2),
        path=path,
        end=lambda xp, x, q: [x[0] - 2, x[1] - 3, x[2] - 1, x[3] + 2],
        line=np.linspace([2, 1, 2, 1], [2, 3, 1, -2], 401),
    )


def tumour():
    """Ledzewicz and Schättler (2008), on therapy against the growth of blood vessels."""
    most = ((5.85 - 0.02) / 0.00873) ** 1.5

    def rates(xp, x, u, time, q):
        growth = 5.85 - 0.02 - 0.00873 * x[0] ** (2 / 3) - 0.15 * u[0]
        return [-0.084 * x[0] * xp.log(x[0] / x[1]), x[1] * growth, u[0]]

    return Statement(
        100,
        rates,
        [most / 2, most / 4, 0],
        [10.0],
        {"T": (0.1, 1, 5)},
        (0, 75),
        ([0.1, 0.1, 0], [most, most, 15]),
        final=lambda xp, x, q: x[0],
    )


def secreted_protein():
    """Park and Ramirez (1988)."""

    def rates(xp, x, u, time, q):
        growth, dilution = 21.87 * x[3] / ((x[3] + 0.4) * (x[3] + 62.5)), u[0] / x[4]
        return [
            4.75 * growth / (0.12 + growth) * (x[1] - x[0]) - dilution * x[0],
            x[3] * xp.exp(-5 * x[3]) / (0.1 + x[3]) * x[2] - dilution * x[1],
            (growth - dilution) * x[2],
            dilution * (20 - x[3]) - 7.3 * growth * x[2],
            u[0],
        ]

    return Statement(
        300,
        rates,
        [0.0, 0, 1, 5, 1],
        [0.5],
        {"T": (15, 15, 15)},
        (0, 2),
        (0, INF),
        final=lambda xp, x, q: -x[0] * x[4],
    )


def dynamic_soaring():
    """Zhao (2004): the least wind shear that keeps a glider on a closed loop. In feet and slugs."""
    mass, gravity = 5.6, 32.2

    def press(x):
        return 0.5 * 0.002378 * 45.09703 * x[3] ** 2

    def rates(xp, x, u, time, q):
        speed, lift, drag = x[3], press(x) * u[0], press(x) * (0.00873 + 0.045 * u[0] ** 2)
        rise, level, east, north = xp.sin(x[4]), xp.cos(x[4]), xp.sin(x[5]), xp.cos(x[5])
        gust = q["shear"] * speed * rise
        return [
            speed * level * east + q["shear"] * x[2],
            speed * level * north,
            speed * rise,
            -drag / mass - gravity * rise - gust * level * east,
            (lift * xp.cos(u[1]) / mass - gravity * level + gust * rise * east) / speed,
            (lift * xp.sin(u[1]) / mass - gust * north) / (speed * level),
        ]

    turn, most = np.linspace(0, 2 * np.pi, 81), np.radians(75)
    line = [500 * np.cos(turn) - 500, 300 * np.sin(turn), 400 - 400 * np.cos(turn)]
    line += [120 + 80 * np.cos(turn), np.pi / 6 * np.sin(turn), -1 - turn]
    free = {"T": (1, 24, 30), "shear": (0.005, 0.08, 0.15), "speed": (10, 200, 350)}
    free |= {"rise": (-most, 0, most), "heading": (-3 * np.pi, -1, np.pi / 2)}
    return Statement(
        80,
        rates,
        lambda q: [0.0, 0.0, 0.0, q["speed"], q["rise"], q["heading"]],
        [0.5, -1],
        free,
        ([0, -most], [1.5, most]),
        ([-1500, -1000, 0, 10, -most, -3 * np.pi], [1500, 1000, 1000, 350, most, np.pi / 2]),
        path=lambda xp, x, u, time, q: [press(x) * u[0] / (mass * gravity) - 5],
        final=lambda xp, x, q: q["shear"],
        end=lambda xp, x, q: [
            x[0],
            x[1],
            x[2],
            x[3] - q["speed"],
            x[4] - q["rise"],
            x[5] + 2 * np.pi - q["heading"],
        ],
        line=np.stack(line, 1),
    )


def f8_aircraft():
    """Garrard and Jordan (1977), in the least time as in Kaya and Noakes (2003)."""

    def rates(xp, x, u, time, q):
        a, pitch, spin, w = x[0], x[1], x[2], u[0]
        attack = -0.877 * a + spin - 0.088 * a * spin + 0.47 * a**2 - 0.019 * pitch**2
        attack += 3.846 * a**3 - a**2 * spin - 0.215 * w + 0.28 * a**2 * w + 0.47 * a * w**2
        turn = -4.208 * a - 0.396 * spin - 0.47 * a**2 - 3.564 * a**3 - 20.967 * w
        return [attack + 0.63 * w**3, spin, turn + 6.265 * a**2 * w + 46 * a * w**2 + 61.4 * w**3]

    return Statement(
        100,
        rates,
        [0.4655, 0, 0],
        [0.0],
        {"T": (1, 5, 10)},
        (-0.05236, 0.05236),
        final=lambda xp, x, q: q["T"],
        end=lambda xp, x, q: [x[0], x[1], x[2]],
        line=np.linspace([0.4655, 0, 0], [0, 0, 0], 101),
    )


def fuller():
    """Fuller (1963), whose control chatters."""
    return Statement(
        200,
        lambda xp, x, u, time, q: [x[1], u[0]],
        [0.01, 0],
        [0.0],
        {"T": (1, 1, 1)},
        (-1, 1),
        running=lambda xp, x, u, time, q: x[0] ** 2,
        end=lambda xp, x, q: [x[0] - 0.01, x[1]],
    )


def double_tank():
    """Axelsson, Wardi, Egerstedt and Verriest (2008), with the switch relaxed."""
    return Statement(
        100,
        lambda xp, x, u, time, q: [u[0] - xp.sqrt(x[0]), xp.sqrt(x[0]) - xp.sqrt(x[1])],
        [2.0, 2],
        [1.5],
        {"T": (10, 10, 10)},
        (1, 2),
        running=lambda xp, x, u, time, q: 2 * (x[1] - 3) ** 2,
    )


def switched_system():
    """Egerstedt, Wardi and Axelsson (2006), with the three modes relaxed."""

    def rates(xp, x, u, time, q):
        a, b, third = x[0], x[1], 1 - u[0] - u[1]
        return [
            -a * u[0] + (a + b) * u[1] + (a - b) * third,
            (a + 2 * b) * u[0] + (a - 2 * b) * u[1] + (a + b) * third,
        ]

    return Statement(
        100,
        rates,
        [0.5, 0.5],
        [0.3, 0.3],
        {"T": (1, 1, 1)},
        (0, 1),
        ([-INF, 0.4], INF),
        running=lambda xp, x, u, time, q: xp.sum(x**2),
        path=lambda xp, x, u, time, q: [u[0] + u[1] - 1],
    )


def oil_shale():
    """Wen and Yen (1977), with a free end time as in Luus (2000)."""
    logs, energies = (
        (8.86, 24.25, 23.67, 18.75, 20.7),
        (10215.4, 18820.5, 17008.9, 14190.8, 15599.8),
    )

    def rates(xp, x, u, time, q):
        k = [xp.exp(log - energy / u[0]) for log, energy in zip(logs, energies, strict=True)]
        both = x[0] * x[1]
        return [-k[0] * x[0] - sum(k[2:]) * both, k[0] * x[0] - k[1] * x[1] + k[2] * both]

    return Statement(
        100,
        rates,
        [1.0, 0],
        [720.0],
        {"T": (1, 10, 20)},
        (698.15, 748.15),
        final=lambda xp, x, q: -x[1],
    )


def earth_to_mars():
    """The least time under low thrust, as in Kopp and McGill (1964)."""

    def rates(xp, x, u, time, q):
        radius, out, along, push = x[0], x[1], x[2], 0.1405 / x[3]
        return [
            out,
            along**2 / radius - 1 / radius**2 + push * xp.sin(u[0]),
            push * xp.cos(u[0]) - out * along / radius,
            -0.0749,
        ]

    return Statement(
        80,
        rates,
        [1.0, 0, 1, 1],
        [0.0],
        {"T": (1, 3, 10)},
        final=lambda xp, x, q: q["T"],
        end=lambda xp, x, q: [x[0] - 1.525, x[1], x[2] - 1.525**-0.5],
    )


def state_problem(s):
    def as_array(function):
        return lambda *at: jnp.array(function(*at))

    return ddpjax.Problem(
        lambda *at: s.loss(jnp, *at),
        lambda *at: s.step(jnp, *at),
        lambda q: s.begin(jnp, q) * 1.0,
        s.steps,
        control_bounds=s.controls,
        state_bounds=s.states,
        inequality=s.path and as_array(lambda *at: s.call(s.path, jnp, *at)),
        terminal_loss=s.final and (lambda *at: s.final(jnp, *at)),
        terminal_equality=s.end and as_array(lambda *at: s.end(jnp, *at)),
        params={name: float(guess) for name, (_, guess, _) in s.free.items()},
        free_params={name: (low, high) for name, (low, _, high) in s.free.items() if low < high},
    )


def run_ipopt(s, states, controls):
    """Whether it solves the problem, its objective, and its iterations."""
    shapes = states.shape[::-1], controls.shape[::-1], (len(s.free), 1)
    x, u, free = (ca.SX.sym("w", *shape) for shape in shapes)
    q = dict(zip(s.free, ca.vertsplit(free), strict=True))
    at = [(CASADI, x[:, k], u[:, k], k, q) for k in range(s.steps)]
    equal = [x[:, 0] - s.begin(CASADI, q), *(s.step(*one) - x[:, one[3] + 1] for one in at)]
    equal = ca.vertcat(*equal, *(s.end(CASADI, x[:, -1], q) if s.end else []))
    below = ca.vcat([row for one in at for row in s.call(s.path, *one)] if s.path else [])
    loss = sum(s.loss(*one) for one in at) + (s.final(CASADI, x[:, -1], q) if s.final else 0)
    nlp = {"x": ca.veccat(x, u, free), "f": loss, "g": ca.vertcat(equal, below)}
    options = {"print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("peer", "ipopt", nlp, options | {"ipopt": {"print_level": 0, "sb": "yes"}})
    low, first, high = np.array([*s.free.values()], float).T
    lowest, highest = (
        np.r_[
            np.full(states.shape[1], far),
            np.broadcast_to(s.states[side], states[1:].shape).ravel(),
            np.broadcast_to(s.controls[side], controls.shape).ravel(),
            own,
        ]
        for side, (far, own) in enumerate(((-INF, low), (INF, high)))
    )
    least = np.r_[np.zeros(equal.numel()), np.full(below.numel(), -INF)]
    guess = np.r_[states.ravel(), controls.ravel(), first]
    found = solver(x0=guess, lbx=lowest, ubx=highest, lbg=least, ubg=0)
    return solver.stats()["success"], float(found["f"]), solver.stats()["iter_count"]


PROBLEMS = (
    alp_rider,
    tumour,
    secreted_protein,
    dynamic_soaring,
    f8_aircraft,
    fuller,
    double_tank,
    switched_system,
    oil_shale,
    earth_to_mars,
)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ddpjax.SolveWarning)
    print("| Problem | ddpjax | Iterations | IPOPT | Iterations |")
    for build in PROBLEMS:
        problem = state_problem(s := build())
        controls = np.tile(np.array(s.guess, float), (s.steps, 1))
        ours = ddpjax.solve(problem, controls, states=s.line)
        states = np.array(ddpjax.simulate(problem, controls).states if s.line is None else s.line)
        solved, objective, iterations = run_ipopt(s, states, controls)
        own = f"{ours.objective:.6g}" if ours.success else ddpjax.Status(int(ours.status)).name
        theirs = f"{objective:.6g}" if solved else "fails"
        print(
            f"| {build.__name__} | {own} | {ours.iterations} | {theirs} | {iterations} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
