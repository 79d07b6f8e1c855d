"""A step whose future loss is a fitted function, as a tree with one node for each outcome.

The controls that the nodes share are free params. Where earlier goals have a say, their linear
programs are solved first, and each node may then do no worse in any of them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.small import matvec
from ..problem import Problem
from ..solve import solve
from ..status import is_solved
from ..tree import Tree
from .cuts import Cuts
from .stage import decide_by_cuts, find_discounts
from .step import Decision, NoisyProblem
from .structure import Structure, list_losses
from .value import ValueFunction

_MOST_ITERATIONS = 100  # a step takes 10 to 20
_SLACK = 1e-9  # of a goal's or a limit's size, for rounding
_MISSED = 1e-6  # of a goal's size: beyond it, the tree has passed a cut that it was not given


class _Allowed(NamedTuple):
    """To each node, by the earlier goals."""

    state_bounds: Array  # (nodes, 2, n)
    inequality: Array
    equality: Array
    planes: Array  # (nodes, goals, n + 1, the nearest cuts)
    budgets: Array  # (nodes, goals)


@dataclasses.dataclass(frozen=True, eq=False)
class TreeStep:
    noisy: NoisyProblem
    structure: Structure | None  # None where no earlier goal has a say
    t: Any
    outcomes: Array
    chances: Any  # None for one outcome, which is seen
    after: ValueFunction
    cuts: tuple[Cuts, ...]  # that follow each stage

    def decide(self, x: Array) -> Decision:
        if self.structure is None and not callable(self.noisy.problem.control_bounds):
            return self._solve(x, None)
        # The costates would miss how the limits move with the state.
        slope, found = jax.grad(lambda x: ((one := self._decide(x)).value, one), has_aux=True)(x)
        return found._replace(slope=slope)

    def _decide(self, x: Array) -> Decision:
        if (known := self.structure) is None:
            return self._solve(x, None)
        first = decide_by_cuts(self.noisy, known, x, self.t, self.outcomes, self.chances, self.cuts)
        allowed = jax.vmap(self._allow, (None, 0, 0))(x, first.controls, self.outcomes)
        found = self._solve(x, allowed)
        reached = jax.vmap(self._allow, (None, 0, 0))(x, found.controls, self.outcomes).budgets
        missed = reached - allowed.budgets > _MISSED * known.goal_size[None, : known.loss_goal]
        totals = jax.vmap(self._add_up, (None, 0, 0))(x, first.controls, self.outcomes)
        first = first._replace(value=totals[0] if self.chances is None else self._weigh(totals))
        found = found._replace(violation=first.violation)
        is_kept = found.success & ~missed.any()
        return jax.tree.map(lambda own, other: jnp.where(is_kept, own, other), found, first)

    def _weigh(self, totals: Array) -> Array:
        """The risk measure, by the formula of Rockafellar and Uryasev (2000)."""
        aversion, tail = self.noisy.risk
        worst = (
            totals + jnp.maximum(totals[None] - totals[:, None], 0) @ self.chances / tail
        ).min()
        return (1 - aversion) * self.chances @ totals + aversion * worst

    def _look_ahead(self, x: Array) -> Array:
        noisy = self.noisy
        return noisy.discount * jnp.where(
            noisy.is_last(self.t), noisy.terminal_loss(x), self.after(x)
        )

    def _add_up(self, x: Array, p: Array, noise: Array) -> Array:
        at = x, p, self.t, noise
        return self.noisy.loss(*at)[0] + self._look_ahead(self.noisy.transition(*at))

    def _measure_goals(self, x: Array, p: Array, noise: Array, planes: Array) -> Array:
        """(earlier goals, cuts): each one's loss from here on, by each of its planes."""
        assert (known := self.structure) is not None
        at, count = (x, p, self.t, noise), known.loss_goal
        now = known.weights[:count, 1:].astype(x.dtype) @ list_losses(self.noisy, *at)
        later = jnp.append(self.noisy.transition(*at), 1) @ planes
        return now[:, None] + find_discounts(self.noisy, known)[:count, None] * later

    def _allow(self, x: Array, p: Array, noise: Array) -> _Allowed:
        """As much as these controls take."""
        assert (known := self.structure) is not None
        noisy, at, count = self.noisy, (x, p, self.t, noise), known.loss_goal
        reached, (low, high) = noisy.transition(*at), noisy.stack_state_bounds()[:, self.t]
        beyond = reached - jnp.clip(reached, low, high)
        beyond *= jnp.abs(beyond) > _SLACK * known.state_size
        planes = self.cuts[-1].planes[:count]
        is_used = np.arange(planes.shape[2])[None] < self.cuts[-1].counts[:count, None]
        values = jnp.where(is_used, jnp.append(reached, 1) @ planes, -jnp.inf)
        highest = jnp.maximum(values.max(1), 0)
        steepness = jnp.abs(planes[:, :-1] * known.state_size[None, :, None]).sum(1) + _SLACK**2
        nearest = lax.top_k(
            lax.stop_gradient(values / steepness), min(len(x) + 1, values.shape[1])
        )[1]
        # A goal's future is never below 0, which is one more plane, and stands in for those unused.
        chosen = jnp.take_along_axis(planes * is_used[:, None], nearest[:, None], 2)
        level = jnp.zeros_like(chosen[..., :1])
        return _Allowed(
            jnp.stack([low, high]) + beyond[None],
            jnp.maximum(noisy.inequality(*at), 0),
            noisy.equality(*at),
            jnp.concatenate([chosen, level], 2),
            self._measure_goals(x, p, noise, level.at[:, -1, 0].set(highest))[:, 0],
        )

    def _solve(self, x: Array, allowed: _Allowed | None) -> Decision:
        noisy, t, count, m = self.noisy, self.t, len(self.outcomes), self.noisy.control.size
        is_shared = noisy.is_early
        aversion, tail = noisy.risk if self.chances is not None else (0.0, 1.0)
        selection = np.eye(m, dtype=x.dtype)[:, is_shared]

        def complete(p: Array, params: Any) -> Array:
            own = p[:m]
            return (
                own + matvec(jnp.asarray(selection), params["shared"]) if is_shared.any() else own
            )

        def at_node(function: Callable[..., Array]) -> Callable[..., Array]:
            return lambda x, p, k, params: function(x, complete(p, params), t, self.outcomes[k])

        def loss(x: Array, p: Array, k: Array, params: Any) -> Array:
            own = at_node(noisy.loss)(x, p, k, params)[0]
            return (
                (1 - aversion) * own + aversion * (params["level"] + p[m] / tail)
                if aversion
                else own
            )

        def inequality(x: Array, p: Array, k: Any, params: Any) -> Array:
            at = x, complete(p, params), self.outcomes[k]
            rows = at_node(noisy.inequality)(x, p, k, params)
            if allowed is not None and self.structure is not None:
                excess = self._measure_goals(*at, allowed.planes[k]) - allowed.budgets[k, :, None]
                excess = excess / self.structure.goal_size[: len(excess), None] - _SLACK
                # No control moves the breach by way of a level plane.
                is_idle = (np.arange(len(excess)) == 0)[:, None] & ~allowed.planes[k].any(1)
                rows = jnp.append(rows - allowed.inequality[k], jnp.where(is_idle, -1, excess))
            return (
                jnp.append(rows, self._add_up(*at) - params["level"] - p[m]) if aversion else rows
            )

        def equality(x: Array, p: Array, k: Array, params: Any) -> Array:
            rows = at_node(noisy.equality)(x, p, k, params)
            return rows if allowed is None else rows - allowed.equality[k]

        limits, guess = noisy.find_control_bounds(t, x), noisy.guess_control(t)
        own, first = jnp.where(is_shared[None], 0, limits), guess * ~is_shared
        params = {"shared": guess[is_shared]}
        free: dict[str, Any] = {"shared": tuple(limits[:, is_shared])} if is_shared.any() else {}
        if aversion:
            own, first = jnp.c_[own, jnp.array([0, jnp.inf])], jnp.append(first, 0)
            params["level"], free["level"] = self._add_up(x, guess, self.outcomes[0]), None
        bounds = (
            noisy.stack_state_bounds()[:, t]
            if allowed is None
            else allowed.state_bounds.swapaxes(0, 1)
        )
        has_rows = len(inequality(x, first, 0, params))
        step = Problem(
            loss,
            at_node(noisy.transition),
            x,
            1 if self.chances is None else Tree(np.full(count, -1), self.chances),
            terminal_loss=lambda x, params: (1 - aversion) * self._look_ahead(x),
            control_bounds=tuple(own),
            state_bounds=None if noisy.problem.state_bounds is None else tuple(bounds),
            inequality=inequality if has_rows else None,
            equality=equality if noisy.problem.equality else None,
            params=params,
            free_params=free,
        )
        found = solve(
            step,
            jnp.tile(first, (count, 1)),
            max_iterations=_MOST_ITERATIONS,
            failed_derivative="nan" if allowed is None else "zero",
        )
        controls = jax.vmap(complete, (0, None))(found.controls, found.params)
        figures = found.objective, found.costates[0], is_solved(found.status)
        return Decision(controls, found.states[1:], *figures, jnp.zeros((), x.dtype))
