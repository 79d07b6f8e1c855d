"""`train_policy`: check a problem with noise, and train it by cuts, by a fit, or by both."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..execution.cores import use_one_blas_thread
from ..execution.processes import read_clock
from ..problem import Problem, as_arrays, positive_count
from ..status import SolveWarning
from ..storage.checkpoint import Checkpoint
from ..tracing.layout import Layout
from ..tracing.restatement import restate, with_limits_as_arrays
from ..tree import Tree
from .batches import Batches
from .fitting import FittedTrainer
from .noise import reduce_noise
from .policy import ValuePolicy
from .risk import Risk
from .smoothing import SmoothingTrainer
from .step import NoisyProblem
from .structure import examine
from .trainer import Progress

PyTree = Any

_EFFORT_A_STATE, _LEAST_EFFORT, _MOST_EFFORT = 512, 1024, 4096  # empirical
_MOST_PLANNED = 12  # outcomes of a fitted step's tree; its solve takes time in proportion


class Budget(NamedTuple):
    effort: int | None = None
    seed: int = 0
    time_limit: float | None = None
    at_once: bool = False  # for few states: a fit leaves out its early passes, and cuts most passes
    checkpoint: str | os.PathLike[str] | None = None


def train_policy(
    problem: Problem,
    guess: PyTree,
    noise: Any,
    *,
    sees_noise: bool = False,
    recourse: PyTree = False,
    discount: float = 1.0,
    periodic: bool = False,
    priorities: Callable[..., Any] | None = None,
    risk_aversion: float = 0.0,
    tail: float = 0.1,
    effort: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    callback: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ValuePolicy:
    """A policy that minimises the expected loss, where each step draws its noise independently.

    It keeps every limit on every path of the noise if any policy can, and otherwise breaks them
    least and warns. Noise that persists needs its last value in the state. Training runs outside
    `jit`. A convex problem gets cuts and a `bound`, and any other a fitted value function.

    Args:
        problem: its stage functions take params, and read that step's noise as `params["noise"]`.
            Its own `params` are a dict or None. After `with_control_change`, the policy's state is
            the pair (x, previous control).
        guess: controls with one row a step, from which each solve starts.
        noise: equally likely samples, (steps, samples, ...). One row serves for all steps.
        sees_noise: whether a step's control is chosen after its noise is known.
        recourse: if not, the controls that may still follow the noise: booleans shaped as one.
        discount: each step's loss counts this share of the step before.
        periodic: whether the horizon repeats for ever. The terminal loss is then not used.
        priorities: `(x, p, t, params) -> shortfalls`, none of them negative. The expected total of
            each is made least before the next is considered, and the loss comes last.
        risk_aversion: from 0 to 1, the weight of a step's worst outcomes (CVaR) against the mean.
        tail: the share of outcomes that count as the worst.
        effort: for each step, the solves of a fit's last pass, or a twelfth of what the cuts
            may take. By default 512 for each state, from 1,024 to 4,096.
        seed: of all that is drawn.
        time_limit: in seconds. Passes shrink or are left out, but the first is always finished.
        callback: called with a `Progress` after each step. It can keep the policy so far.
        checkpoint: a file, in which each pass is saved. If it exists, training goes on from it, and
            ends as if it had never stopped. One of another training is refused.
    """
    _check(problem, noise := np.asarray(noise, float), discount)
    if not (0 <= risk_aversion <= 1 and 0 < tail <= 1):
        raise ValueError(
            "risk_aversion must be from 0 to 1, and tail above 0 and up to 1, but they are "
            f"{risk_aversion!r} and {tail!r}."
        )
    problem = with_limits_as_arrays(restate(problem))
    each = reduce_noise(noise, np.full(noise.shape[:2], 1 / noise.shape[1]), noise.shape[1])
    outcomes, chances = (np.broadcast_to(one, (problem.steps, *one.shape[1:])) for one in each)
    follows = Layout.of(guess := as_arrays(guess), 1).broadcast(
        "recourse", recourse, bool, (), False
    )
    flags = None if sees_noise else tuple(np.asarray(follows).tolist()), bool(periodic), priorities
    risk = Risk(float(risk_aversion), float(tail))
    noisy = NoisyProblem(problem, guess, outcomes, chances, float(discount), *flags, risk)
    with jax.enable_x64(True):
        budget = Budget(effort, seed, time_limit, checkpoint=checkpoint)
        progress = train(noisy, budget, callback or (lambda _: None))[0]
    assert progress.policy is not None
    if progress.failures:
        text = f"{progress.failures:,} of {progress.solves:,} solves failed, and were left out."
        warnings.warn(text, SolveWarning, stacklevel=2)
    if not progress.policy.keeps_limits:
        text = "No policy keeps the limits on every path of the noise. This one breaks them least."
        warnings.warn(text, SolveWarning, stacklevel=2)
    return progress.policy


def train(
    noisy: NoisyProblem, budget: Budget, callback: Callable[[Progress], None]
) -> tuple[Progress, Batches]:
    """In float64. The batches keep their compiled code."""
    started, limit = read_clock(), math.inf if budget.time_limit is None else budget.time_limit
    effort = int(np.clip(_EFFORT_A_STATE * noisy.state.size, _LEAST_EFFORT, _MOST_EFFORT))
    effort = effort if budget.effort is None else positive_count("effort", budget.effort)
    policy = ValuePolicy(noisy, known := examine(noisy))
    if not known.is_convex and noisy.recourse is not None:
        planned = reduce_noise(noisy.outcomes, noisy.chances, _MOST_PLANNED)
        policy = dataclasses.replace(policy, planned=planned)
    batches, random, progress = Batches(policy), np.random.default_rng(budget.seed), Progress()
    saved = None
    if budget.checkpoint is not None:
        saved = Checkpoint(budget.checkpoint, _list_identity(noisy, effort, budget.seed))
    with use_one_blas_thread():
        if known.is_convex or known.loss_goal > 1 or len(known.rows):
            by_cuts = SmoothingTrainer(policy, batches, random, progress, callback, saved)
            policy = by_cuts.train(
                _LEAST_EFFORT // 3 if budget.at_once else effort,
                started + limit / (2 - known.is_convex),
            )
            progress = by_cuts.progress
        if not known.is_convex:
            policy = dataclasses.replace(policy, structure=known if policy.cuts else None)
            by_fit = FittedTrainer(policy, batches, random, progress, callback, saved)
            by_fit.train(effort, started + limit, budget.at_once)
            progress = by_fit.progress
    return progress, batches


def _list_identity(noisy: NoisyProblem, effort: int, seed: int) -> list[np.ndarray]:
    """Numbers that tell trainings apart. The functions are known by their values at some points."""

    def evaluate(t: Any, shifts: Any, noise: Any) -> list[Any]:
        x, p = (
            (1 + 0.1 * shift) * usual + 0.1 * shift
            for shift, usual in zip(shifts, (noisy.start, noisy.guess_control(t)), strict=True)
        )
        functions = noisy.transition, noisy.loss, noisy.shortfalls, noisy.list_limits
        return [*(function(x, p, t, noise) for function in functions), noisy.terminal_loss(x)]

    random, steps = np.random.default_rng(0), np.arange(noisy.steps)
    shifts = [random.uniform(size=(len(steps), one.size)) for one in (noisy.state, noisy.control)]
    numbers = jax.jit(jax.vmap(evaluate))(steps, shifts, noisy.outcomes[:, 0])
    numbers += [noisy.start, noisy.find_control_bounds(steps), noisy.outcomes, noisy.chances]
    settings = [effort, seed, noisy.discount, noisy.periodic, noisy.is_early, *noisy.risk]
    return [np.asarray(one, float) for one in (*numbers, *settings, noisy.recourse is None)]


def _check(problem: Problem, noise: np.ndarray, discount: float) -> None:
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
