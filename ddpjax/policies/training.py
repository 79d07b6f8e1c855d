"""`train_policy`: check a problem with noise, and hand it to a `Trainer`."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..problem import Problem, as_arrays
from ..status import SolveWarning
from ..tracing.layout import Layout
from ..tree import Tree
from .batches import build_step_solver
from .noise import reduce_noise
from .policy import ValuePolicy
from .trainer import Progress, Trainer
from .value import ValueFunction

PyTree = Any


def train_policy(
    problem: Problem,
    guess: PyTree,
    noise: Any,
    *,
    sees_noise: bool = False,
    recourse: PyTree = False,
    discount: float = 1.0,
    periodic: bool = False,
    effort: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    callback: Callable[[Progress], None] | None = None,
) -> ValuePolicy:
    """A policy that minimises the expected loss, where each step draws its noise independently.

    Noise that persists needs its last value in the state. Training runs outside `jit`.

    Args:
        problem: its stage functions take params, and read that step's noise as `params["noise"]`.
            Its own `params` are a dict or None. It may have no terminal constraints.
        guess: controls with one row a step, from which each solve starts.
        noise: equally likely samples, (steps, samples, ...). One row serves for all steps.
        sees_noise: whether a step's control is chosen after its noise is known.
        recourse: if not, the controls that may still follow the noise: booleans shaped as one.
        discount: each step's loss counts this share of the step before.
        periodic: whether the horizon repeats for ever. The terminal loss is then not used.
        effort: the solves for each step in the last pass. By default 512 for each state, from
            1,024 to 4,096.
        seed: of all that is drawn.
        time_limit: in seconds. Passes shrink to fit, but the first is always finished.
        callback: called with a `Progress` after each step. It can keep the policy so far.
    """
    started = time.monotonic()
    policy, noise = build_untrained(problem, guess, noise, sees_noise, recourse, discount, periodic)
    trainer = Trainer(policy, noise, build_step_solver(policy), seed, callback)
    policy = trainer.train(effort, None if time_limit is None else started + time_limit)
    if failures := trainer.progress.failures:
        text = f"{failures:,} of {trainer.progress.solves:,} solves failed, and were left out."
        warnings.warn(text, SolveWarning, stacklevel=2)
    return policy


def build_untrained(
    problem: Problem,
    guess: PyTree,
    noise: Any,
    sees_noise: bool,
    recourse: PyTree,
    discount: float,
    periodic: bool,
) -> tuple[ValuePolicy, np.ndarray]:
    """The policy whose values are all zero, and the noise with a row for each step."""
    _check(problem, noise := np.asarray(noise, float), discount)
    noise = np.broadcast_to(noise, (problem.steps, *noise.shape[1:]))
    control = Layout.of(guess := as_arrays(guess), skip=1)
    zero = ValueFunction.zero(Layout.of(problem.initial_state).size)
    follows = control.broadcast("recourse", True if sees_noise else recourse, bool, (), False)
    values = ValueFunction(*(np.stack([part] * (problem.steps + 1)) for part in zero))
    outcomes, chances = (None, None) if sees_noise else reduce_noise(noise)
    flags = tuple(np.asarray(follows).tolist()), bool(periodic)
    return ValuePolicy(problem, guess, values, outcomes, chances, float(discount), *flags), noise


def _check(problem: Problem, noise: np.ndarray, discount: float) -> None:
    ends = "terminal_state", "terminal_inequality", "terminal_equality"
    if stated := [name for name in ends if getattr(problem, name) is not None]:
        raise ValueError(
            f"Under noise, no policy can promise {stated[0]}. Put a price on it in terminal_loss."
        )
    if isinstance(problem.horizon, Tree) or problem.free_params or callable(problem.initial_state):
        raise ValueError("A policy needs a number of steps, a given start, and no free_params.")
    if not isinstance(problem.params, dict | None):
        raise TypeError(f'params must be a dict, to take "noise", but are {problem.params!r}.')
    if noise.ndim < 2 or len(noise) not in (1, problem.steps) or not noise.size:
        raise ValueError(
            f"noise has shape {noise.shape}, but needs ({problem.steps}, samples, ...). For the "
            "same samples at every step, pass samples[None]."
        )
    if not np.isfinite(noise).all():
        raise ValueError("noise has values that are not finite.")
    if not 0 < discount <= 1:
        raise ValueError(f"discount must be above 0 and at most 1, but got {discount!r}.")
