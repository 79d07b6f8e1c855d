"""A test problem, written once so that both ddpjax and CasADi can evaluate it."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import ddpjax

STAGE_FUNCTIONS = ("loss", "transition", "inequality", "equality")
TERMINAL_FUNCTIONS = ("terminal_loss", "terminal_inequality", "terminal_equality")


def runge_kutta_step(rates, x, h):
    """Classical, and by arithmetic alone, so that CasADi can take it too."""
    a = rates(x)
    b = rates(x + h / 2 * a)
    c = rates(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c))


@dataclasses.dataclass(eq=False)
class Case:
    """Stage functions are `(xp, x, p, d)` and terminal ones `(xp, x)`.

    `xp` is `jax.numpy` or its CasADi stand-in, and `d` holds this step's row of each `series`.
    """

    name: str
    loss: Callable
    transition: Callable
    initial_state: np.ndarray
    guess: np.ndarray
    series: dict = dataclasses.field(default_factory=dict)
    control_bounds: tuple | None = None
    state_bounds: tuple | None = None
    terminal_state: np.ndarray | None = None
    inequality: Callable | None = None
    equality: Callable | None = None
    terminal_loss: Callable | None = None
    terminal_inequality: Callable | None = None
    terminal_equality: Callable | None = None
    linear: bool = False
    optimum: float | None = None
    tree: ddpjax.Tree | None = None
    states: np.ndarray | None = None  # a guess; by default the controls are simulated

    @property
    def sizes(self):
        """N, n and m."""
        return len(self.guess), len(self.initial_state), self.guess.shape[1]

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def limits(self, name):
        """Both sides of "control_bounds" or "state_bounds", with a row for each step."""
        horizon, n, m = self.sizes
        shape = horizon, (n if name == "state_bounds" else m)
        pair = getattr(self, name) or (-np.inf, np.inf)
        return [np.broadcast_to(side, shape).astype(float) for side in pair]

    def problem(self, dtype=float):
        """The `ddpjax.Problem`, with the series as its params."""

        def stage(function, x, p, t, series):
            return function(jnp, x, p, {name: rows[t] for name, rows in series.items()})

        def terminal(function, x, series):
            return function(jnp, x)

        def array(values):
            return None if values is None else jnp.asarray(values, dtype)

        functions = {
            name: functools.partial(wrapper, getattr(self, name))
            for wrapper, names in ((stage, STAGE_FUNCTIONS), (terminal, TERMINAL_FUNCTIONS))
            for name in names
            if getattr(self, name)
        }
        return ddpjax.Problem(
            **functions,
            initial_state=array(self.initial_state),
            horizon=self.tree or len(self.guess),
            control_bounds=self.control_bounds and tuple(map(array, self.control_bounds)),
            state_bounds=self.state_bounds and tuple(map(array, self.state_bounds)),
            terminal_state=array(self.terminal_state),
            params={name: array(rows) for name, rows in self.series.items()},
        )

    def solve(self, dtype=float, **options):
        options.setdefault("states", self.states)
        return ddpjax.solve(self.problem(dtype), jnp.asarray(self.guess, dtype), **options)
