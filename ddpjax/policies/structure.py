"""What the cuts need to know of a problem: whether it is convex, and how large its numbers are.

It counts as convex if its transition, limits and terminal loss are affine, and each loss is affine
but for squares of single controls and next states, whose factors are never negative. The degrees
are read from the text of the traced functions, and the factors are checked at every outcome.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..execution.compilation import compiled_lightly
from ..tracing.function import ARITHMETIC
from ..tracing.jaxprs import dependence, primitives_after
from .step import NoisyProblem

# Empirical. In training, a goal's future pays this many of its own dearest prices for a unit of any
# goal before it. Decisions need no price, since they take the goals in turn.
_PENALTY = 1e3
_ROUNDING = 1e-6  # of the largest curvature
_POLYNOMIAL = ARITHMETIC | {"integer_pow", "square"}

Function = Callable[[Array, Array, Any, Any], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The goals are: the breach of the limits, each priority, and then the loss.

    Where that loss is ranked or averse to risk, one more goal is its plain mean, for the bound.
    """

    is_convex: bool
    has_affine_limits: bool
    keeps_slopes: bool  # whether the noise and the state leave all slopes in the controls alone
    rows: np.ndarray  # the places of the limits that are ever finite
    other_rows: int  # those that are not the bounds of a state, with each equality once
    squared: np.ndarray  # (squares, n + m): the linear forms in (x, p) whose squares are in a loss
    is_squared: np.ndarray  # by loss, which are the priorities' and then the problem's
    is_early_square: np.ndarray  # whether it is settled before the noise
    state_size: np.ndarray
    control_size: np.ndarray
    row_size: np.ndarray
    goal_size: np.ndarray
    loss_reach: float  # that no step's loss goes beyond, either way
    weights: np.ndarray  # (goals, 1 + losses): of the breach and each loss, in each goal

    @property
    def goals(self) -> int:
        return len(self.weights)

    @property
    def price(self) -> float:
        """The steepest slope of the loss, for a unit of a limit."""
        return float(self.weights[self.loss_goal, 0] / _PENALTY)

    @property
    def loss_goal(self) -> int:
        return len(self.is_squared)


def list_losses(noisy: NoisyProblem, *at: Any) -> Array:
    return jnp.append(noisy.shortfalls(*at), noisy.loss(*at))


def measure_squares(noisy: NoisyProblem, squared: np.ndarray, *at: Any) -> Array:
    """(losses, squares): h, if each loss is affine but for Σ h · (squared · (x, p))² / 2."""
    along = jax.vmap(functools.partial(_measure_curvature, noisy, at), out_axes=1)
    forms = squared.astype(at[0].dtype)
    return along(forms) @ np.linalg.pinv((squared @ squared.T) ** 2).astype(forms.dtype)


def _measure_curvature(noisy: NoisyProblem, at: tuple[Any, ...], direction: Any) -> Array:
    (x, p, *rest), along = at, tuple(jnp.split(direction, [len(at[0])]))

    def slope(x: Array, p: Array) -> Array:
        return jax.jvp(lambda x, p: list_losses(noisy, x, p, *rest), (x, p), along)[1]

    return jax.jvp(slope, (x, p), along)[1]


def examine(noisy: NoisyProblem) -> Structure:
    def reads(function: Function, order: int, moved: str = "xp") -> frozenset[str]:
        return _find_reads(noisy, function, order, moved)

    limits = noisy.transition, noisy.list_limits
    is_affine = not any(reads(one, 1) & {"x", "p"} for one in limits)
    values, slopes, bounds = _measure_everywhere(noisy)
    n, ranks = noisy.state.size, len(values[2]) - 1
    curved = [reads(one, 1) & {"x", "p"} for one in (noisy.shortfalls, noisy.loss)]
    quadratic = [not reads(one, 2) & {"x", "p"} for one in (noisy.shortfalls, noisy.loss)]
    squared, curvature = np.zeros((0, slopes[0].shape[1])), np.zeros((ranks + 1, 0))
    is_squared, is_early = np.repeat(quadratic, [ranks, 1]), np.zeros(0, bool)
    if any(map(np.logical_and, map(bool, curved), quadratic)):
        squared, curvature, is_squared, is_early = _find_squares(noisy, is_squared)
    has_affine_end = not reads(lambda x, *_: noisy.terminal_loss(x), 1) & {"x", "p"}
    functions = *limits, noisy.shortfalls, noisy.loss
    keeps_slopes = not any(reads(one, 1, "p") & {"noise"} for one in functions)

    rows = np.flatnonzero(np.isfinite(values[1])).astype(np.int32)  # to serve in either precision
    effects = np.r_[slopes[0], slopes[1][rows]]
    state, control, row = _find_sizes(noisy, np.r_[values[0], values[1][rows]], effects, bounds)
    sizes, moved = np.r_[state, control], effects.max(0)
    steepest = slopes[2] + (curvature * (np.abs(squared) @ sizes)) @ np.abs(squared)
    steepest[-1, :n] += slopes[3]
    prices = np.r_[1, (steepest / np.where(moved > 0, moved, np.inf)).max(1)]
    goal_size = np.r_[np.median(np.r_[row, state]), (steepest * sizes).max(1)]
    prices, goal_size = (
        np.where(prices > 0, prices, 1),
        np.where(goal_size > 0, goal_size, goal_size[0]),
    )
    weights = np.eye(ranks + 2) + _PENALTY * np.tril(prices[:, None] / prices[None], -1)
    is_convex = bool(is_affine and has_affine_end and is_squared.all())
    if is_convex and (ranks or noisy.risk.aversion):
        weights = np.r_[weights, weights[-1:] * np.r_[1, np.zeros(ranks), 1]]
        goal_size = np.r_[goal_size, goal_size[-1]]
    return Structure(
        is_convex,
        is_affine,
        keeps_slopes and is_convex,
        rows,
        int((rows >= 2 * n).sum()) - jax.eval_shape(noisy.equality, *_make_arguments(noisy)).size,
        squared,
        is_squared,
        is_early,
        state,
        control,
        row,
        goal_size,
        float(values[2][-1] + 2 * steepest[-1] @ sizes),
        weights,
    )


def _make_arguments(noisy: NoisyProblem) -> tuple[Any, ...]:
    return noisy.start, noisy.guess_control(0), np.int32(0), noisy.outcomes[0, 0]


def _find_reads(noisy: NoisyProblem, function: Function, order: int, moved: str) -> frozenset[str]:
    """Which of "x", "p" and "noise" its derivative of this order may depend on."""
    at = _make_arguments(noisy)
    if not primitives_after(jax.make_jaxpr(function)(*at).jaxpr, (0, 1)) <= _POLYNOMIAL:
        return frozenset(("x", "p", "noise"))

    def differentiate(order: int, x: Array, p: Array, t: Any, noise: Any, *along: Array) -> Array:
        if not order:
            return function(x, p, t, noise)
        if moved == "p":
            return jax.jvp(lambda p: function(x, p, t, noise), (p,), along[1:])[1]
        return jax.jvp(
            lambda x, p: differentiate(order - 1, x, p, t, noise, *along), (x, p), along
        )[1]

    jaxpr = jax.make_jaxpr(functools.partial(differentiate, order))(*at, *at[:2]).jaxpr
    labels = [frozenset(names) for names in (["x"], ["p"], [], ["noise"], [], [])]
    return frozenset().union(*dependence(jaxpr, labels))


def _over_outcomes(noisy: NoisyProblem, function: Callable[..., Any], reduce: Any) -> Any:
    """`function(x, p, t, noise)` at the start and the guess; each step's outcomes are reduced."""

    def at_step(t: Array) -> Any:
        at = noisy.start, jnp.clip(noisy.guess_control(t), *noisy.find_control_bounds(t)), t
        return reduce(jax.vmap(functools.partial(function, *at))(jnp.asarray(noisy.outcomes)[t]))

    return jax.device_get(
        compiled_lightly(lambda steps: lax.map(at_step, steps))(np.arange(noisy.steps))
    )


def _measure_everywhere(noisy: NoisyProblem) -> tuple[Any, Any, np.ndarray]:
    """The largest sizes of the next state, limits, losses and terminal loss, and of their slopes.

    And of each control's bounds. A limit that is never finite has the size −inf.
    """

    def measure(x: Array, p: Array, t: Array, noise: Any) -> Any:
        def evaluate(point: Array) -> list[Array]:
            at = point[: len(x)], point[len(x) :], t, noise
            found = noisy.transition(*at), noisy.list_limits(*at), list_losses(noisy, *at)
            return [*found, noisy.terminal_loss(at[0])]

        *slopes, of_end = jax.jacfwd(evaluate)(point := jnp.append(x, p))
        found = evaluate(point), [*slopes, of_end[: len(x)]]
        found = jax.tree.map(
            lambda one: jnp.where(jnp.isfinite(one), jnp.abs(one), -jnp.inf), found
        )
        return *found, jnp.abs(noisy.find_control_bounds(t, x)).max(0)

    by_step = _over_outcomes(
        noisy, measure, functools.partial(jax.tree.map, lambda one: one.max(0))
    )
    values, slopes, bounds = jax.tree.map(lambda one: one.max(0), by_step)
    return values, [np.maximum(one, 0) for one in slopes], bounds


def _find_sizes(
    noisy: NoisyProblem, values: np.ndarray, effects: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Of the states, controls and rows. They need be right only to a factor of a hundred or so."""
    n, limits = noisy.state.size, np.abs(np.asarray(noisy.stack_state_bounds()))
    reached = np.maximum(np.abs(np.asarray(noisy.start)), values[:n])
    # A huge bound stands for none.
    is_near = limits <= _PENALTY * noisy.steps * (reached.max() or np.finfo(float).max ** 0.5)
    state = np.maximum(reached, np.where(is_near, limits, 0).max((0, 1)))
    state = np.where(state > 0, state, state.max() or 1)
    outputs = np.r_[state, np.where(effects[n:, :n].any(1), effects[n:, :n] @ state, values[n:])]
    reach = (outputs[:, None] / np.where(effects[:, n:] > 0, effects[:, n:], np.inf)).max(0)
    control = np.where((bounds > 0) & ((bounds < reach) | (reach == 0)), bounds, reach)
    control = np.where((control > 0) & np.isfinite(control), control, 1)
    rows = (effects[n:] * np.r_[state, control]).max(1, initial=0)
    return state, control, np.where(rows > 0, rows, 1)


def _find_squares(noisy: NoisyProblem, is_quadratic: np.ndarray) -> tuple[np.ndarray, ...]:
    """The forms that are in use, their largest factors, and `is_squared` and `is_early_square`."""
    n, m = noisy.state.size, noisy.control.size
    at = _make_arguments(noisy)
    forms = np.r_[np.eye(m, n + m, n), np.hstack(jax.jacfwd(noisy.transition, (0, 1))(*at))]
    forms = forms[np.r_[[True] * m, np.count_nonzero(forms[m:], axis=1) > 1]]
    probes = np.random.default_rng(0).normal(size=(2, n + m))

    def measure(*at: Any) -> tuple[Array, Array]:
        factors = measure_squares(noisy, forms, *at)
        true = jax.vmap(functools.partial(_measure_curvature, noisy, at), out_axes=1)(probes)
        return factors, jnp.abs(true - factors @ (forms @ probes.T) ** 2).max(1)

    factors, errors = _over_outcomes(noisy, measure, lambda found: found)
    slight = _ROUNDING * np.abs(factors).max((0, 1, 3))
    is_squared = is_quadratic & (errors.max((0, 1)) <= slight) & (factors.min((0, 1, 3)) >= -slight)
    largest = np.where(is_squared[:, None], factors.max((0, 1)), 0)
    used = (largest > _ROUNDING**2 * largest.max(1, keepdims=True)).any(0)
    is_certain = (np.ptp(factors, 1)[:, is_squared] <= _ROUNDING * largest[is_squared]).all((0, 1))
    is_early = is_certain & ~forms[:, np.r_[[True] * n, ~noisy.is_early]].any(1)
    return forms[used], largest[:, used], is_squared, is_early[used]
