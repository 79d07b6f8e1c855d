"""Thousands of one-step solves, from one compiled program, on every core."""

import concurrent.futures
import contextvars
import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from ..codegen.call import call_natively
from ..execution import interrupts, mode
from ..execution.compilation import compiled_fully
from ..execution.cores import count_cores
from .cuts import Cuts
from .policy import ValuePolicy
from .stage import Solved, list_stages
from .step import Decision, NoisyProblem
from .tree_step import TreeStep
from .value import ValueFunction

_TREES = 32  # in a call: enough to hide the call's cost, and few enough to share out
# A call of linear programs has this many sequences, within which each starts from the last one's
# basis. Their number is fixed, so that a result does not depend on the number of cores.
_SEQUENCES, _LONGEST = 8, 128


class Batches:
    """They take the values that lie ahead as arguments, so that training compiles once."""

    def __init__(self, policy: ValuePolicy):
        self.structure, self.is_early = policy.structure, policy.noisy.is_early
        self.noisy, self.planned = jax.device_put((policy.noisy, policy.planned))
        self._x64, self._room = jax.enable_x64.value, {0: 0, -1: 0}
        self._compile_stage = functools.cache(self._build_stage)
        self._solve_trees = compiled_fully(self._build_trees())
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
    ) -> Solved:
        """As `Stage.solve`, for each state with its noise. The late stage is −1."""
        run, found = self._compile_stage(stage), []
        # A program that is compiled for more planes serves for fewer too.
        self._room[stage] = max(self._room[stage], cuts.planes.shape[-1])
        shared = (
            self.noisy,
            np.int32(t),
            cuts.with_room(self._room[stage]),
            np.int32(goal),
            np.bool_(in_turn),
        )
        calls = -(-len(states) // (_SEQUENCES * _LONGEST))
        ends = np.linspace(0, len(states), calls * _SEQUENCES + 1).astype(np.int32)
        with jax.enable_x64(self._x64), mode.python_flow():
            for first, counts in zip(
                *(one.reshape(calls, -1) for one in (ends[:-1], np.diff(ends))), strict=True
            ):
                rows = np.minimum(first[:, None] + np.arange(_LONGEST), len(states) - 1)
                is_used = np.arange(_LONGEST) < counts[:, None]
                found.append(
                    [
                        np.asarray(one)[is_used]
                        for one in run(shared, counts, states[rows], noise[rows])
                    ]
                )
                interrupts.check()
        return Solved(*map(np.concatenate, zip(*found, strict=True)))

    def _build_stage(self, number: int) -> Any:
        def solve_in_order(shared: Any, count: Any, states: Any, noise: Any) -> Solved:
            noisy, t, *rest = shared
            assert self.structure is not None
            stage = list_stages(noisy, self.structure)[number]

            def solve_next(i: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
                solved, *warm = stage.solve(states[i], t, noise[i], *rest, *carry[1:])
                return jax.tree.map(
                    lambda every, own: every.at[i].set(own), carry[0], solved
                ), *warm

            first = stage.make_blank_results(_LONGEST), stage.make_blank_basis(states.dtype), False
            return lax.fori_loop(0, count, solve_next, first)[0]

        def solve_sequences(shared: Any, *by_sequence: Any) -> Solved:
            return jax.vmap(lambda *own: call_natively(solve_in_order, shared, *own)[0])(
                *by_sequence
            )

        return compiled_fully(solve_sequences)

    def _build_trees(self) -> Any:
        def solve_chunk(shared: Any, states: Any, noise: Any) -> Decision:
            noisy, planned, t, after, cuts = shared

            def solve_one(x: Any, seen: Any) -> Decision:
                own = (seen[None], None) if planned is None else (planned[0][t], planned[1][t])
                known = self.structure if cuts else None
                return TreeStep(noisy, known, t, own[0], own[1], after, cuts).decide(x)

            return jax.vmap(solve_one)(states, noise)

        return solve_chunk

    def solve_trees(
        self, states: np.ndarray, t: int, noise: Any, after: ValueFunction, cuts: tuple[Cuts, ...]
    ) -> Decision:
        """As `TreeStep.decide`, for each state with any noise that it sees."""
        count = len(states)
        shared = self.noisy, self.planned, *jax.device_put((np.int32(t), after, cuts))

        def run(first: int) -> Decision:
            rows = np.minimum(first + np.arange(_TREES), count - 1)
            with jax.enable_x64(self._x64):
                own = states[rows], None if noise is None else noise[rows]
                return jax.device_get(self._solve_trees(shared, *own))

        with mode.python_flow(), concurrent.futures.ThreadPoolExecutor(count_cores()) as pool:
            # The first call may compile, which the main thread does so that it hears Ctrl-C.
            found = [run(0)]
            calls = [
                pool.submit(contextvars.copy_context().run, run, first)
                for first in range(_TREES, count, _TREES)
            ]
            try:
                found += [call.result() for call in calls]
            finally:
                pool.shutdown(cancel_futures=True)
            interrupts.check()
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

    def decide_by_cuts(
        self, states: np.ndarray, t: int, noise: np.ndarray, cuts: tuple[Cuts, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """All controls, and whether they were found. Only the late ones depend on the `noise`."""
        assert self.structure is not None
        goal, success, n = self.structure.loss_goal, True, states.shape[1]
        if self.is_early.any():
            first = self.solve_stage(0, states, t, np.zeros_like(noise), cuts[0], goal, True)
            states, success = first.next_state, first.success
        last = self.solve_stage(-1, states, t, noise, cuts[-1], goal, True)
        controls = np.empty((len(states), len(self.is_early)))
        controls[:, self.is_early], controls[:, ~self.is_early] = states[:, n:], last.controls
        return controls, success & last.success
