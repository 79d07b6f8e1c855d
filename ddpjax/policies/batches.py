"""Thousands of one-step solves, from one compiled program, on every core and in every process."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ..codegen.call import call_natively
from ..execution import accelerator, interrupts, mode, processes
from ..execution.compilation import compiled_fully
from ..execution.cores import count_cores, map_on_cores
from .cuts import Cuts
from .policy import ValuePolicy
from .stage import Solved, list_stages
from .step import Decision, NoisyProblem
from .tree_step import TreeStep
from .value import ValueFunction

_TREES = 32  # in a call on a CPU: enough to hide the call's cost, and few enough to share out
# On a CPU, linear programs come in sequences, within which each starts from the last one's basis.
# They are cut in multiples of this number, so that a result does not depend on the machine.
_SEQUENCES, _LONGEST = 8, 128
_WORTH_SHARING = 5000  # solves · controls; fewer take less time than processes need to exchange
_GROWTH = 8  # of a batch on an accelerator, where each size is compiled
_THREADS_A_MEMBER = 64  # an estimate; a batch that leaves threads idle is no faster for that

Trim = Callable[[Any], Any]  # leaves out what is not needed of a result


class Batches:
    """They take the values that lie ahead as arguments, so that training compiles once."""

    def __init__(self, policy: ValuePolicy):
        self.structure, self.is_early = policy.structure, policy.noisy.is_early
        self.noisy, self.planned = jax.device_put((policy.noisy, policy.planned))
        self._x64, self._room = jax.enable_x64.value, {0: 0, -1: 0, None: 0}
        self._compile = functools.cache(self._build)
        self._held, self._width = dict[Any, int](), dict[Any, int]()
        self._evaluate_end = jax.jit(
            jax.vmap(jax.value_and_grad(NoisyProblem.terminal_loss, 1), (None, 0))
        )

    def evaluate_end(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(self._evaluate_end(self.noisy, points))

    def solve_stage(
        self,
        stage: int,
        states: np.ndarray,
        t: int,
        noise: np.ndarray,
        cuts: Cuts,
        goal: int,
        in_turn: bool,
        with_controls: bool = False,
    ) -> Solved:
        """As `Stage.solve`, for each state with its noise. The late stage is −1.

        The controls are most of a result's size, so they are left out unless they are asked for.
        """
        # A program that is compiled for more planes serves for fewer too.
        self._room[stage] = max(self._room[stage], cuts.planes.shape[-1])
        shared = (
            self.noisy,
            np.int32(t),
            cuts.with_room(self._room[stage]),
            np.int32(goal),
            np.bool_(in_turn),
        )

        def trim(found: Solved) -> Solved:
            return found if with_controls else found._replace(controls=found.controls[..., :0])

        with jax.enable_x64(self._x64), mode.python_flow():
            if accelerator.is_in_use():
                given = np.ones(len(states), np.int32), states[:, None], noise[:, None]
                found = self._solve_together(stage, shared, given, trim)
                return Solved(*(one[:, 0] for one in found))
            is_large = len(states) * len(self.is_early) >= _WORTH_SHARING
            with processes.sharing(is_large and processes.count_processes() > 1):
                return self._solve_sequences(stage, shared, states, noise, trim)

    def solve_trees(
        self, states: np.ndarray, t: int, noise: Any, after: ValueFunction, cuts: tuple[Cuts, ...]
    ) -> Decision:
        """As `TreeStep.decide`, for each state with any noise that it sees."""
        with jax.enable_x64(self._x64), mode.python_flow():
            shared = self.noisy, self.planned, *jax.device_put((np.int32(t), after, cuts))
            if accelerator.is_in_use():
                return self._solve_together(None, shared, (states, noise), lambda found: found)
            count, run = len(states), self._compile(None)
            chunks = np.minimum(np.arange(count + -count % _TREES), count - 1).reshape(-1, _TREES)
            found = map_on_cores(
                lambda rows: jax.device_get(run(shared, *_take((states, noise), rows))),
                chunks[processes.list_own(len(chunks))],
            )
            stacked = jax.tree.map(lambda *parts: np.stack(parts), *found)
            found = processes.collect(stacked, len(chunks), (states, noise, after))
        return jax.tree.map(lambda parts: np.concatenate(parts)[:count], found)

    def _solve_sequences(
        self, stage: int, shared: Any, states: np.ndarray, noise: np.ndarray, trim: Trim
    ) -> Solved:
        count = _SEQUENCES * -(-len(states) // (_SEQUENCES * _LONGEST))
        ends = np.linspace(0, len(states), count + 1).astype(np.int32)
        lengths, own = np.diff(ends), processes.list_own(count)
        rows = np.minimum(ends[:-1, None] + np.arange(_LONGEST), len(states) - 1)
        width = _SEQUENCES * -(-count_cores() // _SEQUENCES)
        spare = -len(own) % width
        given = (
            np.pad(lengths[own], (0, spare)),
            *_take((states, noise), rows[np.pad(own, (0, spare))]),
        )
        found = _solve_in_parts(self._compile(stage), shared, given, width, trim)
        found = Solved(*(one[: len(own), : lengths.max()] for one in found))
        found = processes.collect(found, count, (states, noise))
        return Solved(*(one[np.arange(lengths.max()) < lengths[:, None]] for one in found))

    def _solve_together(self, stage: int | None, shared: Any, given: Any, trim: Trim) -> Any:
        """On an accelerator: as many at once as it can hold."""
        run, count = self._compile(stage), len(given[0])
        own = processes.list_own(count)
        if (key := (stage, self._room[stage])) not in self._held:
            self._held[key] = accelerator.count_members(run.__wrapped__, shared, *_take(given, [0]))
        # A program that is compiled for more members serves for fewer too.
        least = (accelerator.get_threads() or accelerator.GPU_THREADS) // _THREADS_A_MEMBER
        wanted = max(
            _GROWTH ** math.ceil(math.log(len(own), _GROWTH)), self._width.get(stage, least)
        )
        width = self._width[stage] = min(wanted, self._held[key])
        padded = np.pad(own, (0, -len(own) % width), "edge")
        found = _solve_in_parts(run, shared, _take(given, padded), width, trim)
        return processes.collect(_take(found, slice(len(own))), count, given)

    def _build(self, stage: int | None) -> Any:
        """For sequences of this stage's linear programs, or with None for trees."""

        def solve_in_order(shared: Any, count: Any, states: Any, noise: Any) -> Solved:
            noisy, t, *rest = shared
            assert self.structure is not None and stage is not None
            own = list_stages(noisy, self.structure)[stage]

            def solve_next(i: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
                solved, *warm = own.solve(states[i], t, noise[i], *rest, *carry[1:])
                return jax.tree.map(
                    lambda every, new: every.at[i].set(new), carry[0], solved
                ), *warm

            first = own.make_blank_results(len(states)), own.make_blank_basis(states.dtype), False
            return lax.fori_loop(0, count if len(states) > 1 else 1, solve_next, first)[0]

        def solve_sequence(*given: Any) -> Solved:
            return call_natively(solve_in_order, *given)[0]

        def solve_tree(shared: Any, x: Any, seen: Any) -> Decision:
            noisy, planned, t, after, cuts = shared
            own = (seen[None], None) if planned is None else (planned[0][t], planned[1][t])
            known = self.structure if cuts else None
            return TreeStep(noisy, known, t, own[0], own[1], after, cuts).decide(x)

        def solve_batch(shared: Any, *by_member: Any) -> Any:
            solve = solve_tree if stage is None else solve_sequence
            return jax.vmap(functools.partial(solve, shared))(*by_member)

        return compiled_fully(solve_batch)

    def decide_by_cuts(
        self, states: np.ndarray, t: int, noise: np.ndarray, cuts: tuple[Cuts, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """All controls, and whether they were found. Only the late ones depend on the `noise`."""
        assert self.structure is not None
        goal, success, n = self.structure.loss_goal, True, states.shape[1]
        if self.is_early.any():
            first = self.solve_stage(0, states, t, np.zeros_like(noise), cuts[0], goal, True)
            states, success = first.next_state, first.success
        last = self.solve_stage(-1, states, t, noise, cuts[-1], goal, True, with_controls=True)
        controls = np.empty((len(states), len(self.is_early)))
        controls[:, self.is_early], controls[:, ~self.is_early] = states[:, n:], last.controls
        return controls, success & last.success


def _take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _solve_in_parts(
    run: Callable[..., Any], shared: Any, given: Any, width: int, trim: Trim
) -> Any:
    found = []
    for first in range(0, len(given[0]), width):
        part = run(shared, *_take(given, np.s_[first : first + width]))
        found.append(trim(jax.tree.map(np.asarray, part)))
        interrupts.check()
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)
