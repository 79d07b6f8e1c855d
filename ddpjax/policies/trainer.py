"""What both ways of training share. Their arrays are NumPy's, and only the solves are JAX's."""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..storage.checkpoint import Checkpoint
from .batches import Batches
from .policy import ValuePolicy


class NoFeasibleStep(ValueError):
    def __init__(self, step: int):
        super().__init__(
            f"At step {step}, the solve failed from nearly every state. Check that the functions "
            "are finite there, and that the bounds keep the loss from falling without limit."
        )
        self.step = step


class Progress(NamedTuple):
    """What `train_policy` tells its `callback` after each step's update."""

    passes: int = 0  # that are complete
    step: int = 0
    solves: int = 0
    failures: int = 0  # of those solves
    policy: ValuePolicy | None = None  # after the last complete pass


class Trainer:
    kept: tuple[str, ...]  # the attributes that one pass hands to the next

    def __init__(
        self,
        policy: ValuePolicy,
        batches: Batches,
        random: np.random.Generator,
        progress: Progress,
        callback: Callable[[Progress], None],
        checkpoint: Checkpoint | None,
    ):
        self.policy, self.batches, self.random = policy, batches, random
        self.progress, self.callback, self.checkpoint = progress, callback, checkpoint
        self.noisy, self.steps = policy.noisy, policy.noisy.steps
        self.outcomes, self.chances = self.noisy.outcomes, self.noisy.chances
        self.starts = np.array(self.noisy.start)[None]
        self.n = self.starts.shape[1]
        # Those of the state before each step. The first is given, so it borrows the next one's.
        bounds = np.asarray(self.noisy.stack_state_bounds(), float)
        first = bounds[:, -1:] if self.noisy.periodic else bounds[:, :1]
        self.bounds = np.concatenate([first, bounds], 1)

    def _number_passes(self, phase: str, count: int) -> Iterator[int]:
        """`range(count)`, less those that the checkpoint has. Each that is finished is saved."""
        if (checkpoint := self.checkpoint) is None:
            yield from range(count)
            return
        first = self._restore(*checkpoint.arrays[phase]) if phase in checkpoint.arrays else 0
        for number in range(first, count):
            yield number
            counts = json.dumps([number + 1, self.random.bit_generator.state, self.progress[:-1]])
            leaves = jax.tree.leaves([getattr(self, name) for name in self.kept])
            checkpoint.save(phase, [counts, *leaves])

    def _restore(self, counts: np.ndarray, *leaves: np.ndarray) -> int:
        """Returns the number of the next pass."""
        first, self.random.bit_generator.state, progress = json.loads(str(counts))
        structure = jax.tree.structure([getattr(self, name) for name in self.kept])
        values = jax.tree.unflatten(
            structure, [one.copy() if one.ndim else one.item() for one in leaves]
        )
        vars(self).update(zip(self.kept, values, strict=True))
        self.progress = Progress._make([*progress, self._make_usable_policy()])
        self.callback(self.progress)
        return first

    def _make_usable_policy(self) -> ValuePolicy | None:
        """After a pass."""
        raise NotImplementedError

    def _evaluate_end(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terminal loss and its slopes."""
        if self.noisy.problem.terminal_loss is None:
            return np.zeros(len(points)), np.zeros_like(points)
        return self.batches.evaluate_end(points)

    def _count(self, success: np.ndarray) -> None:
        solves, failures = self.progress.solves + success.size, self.progress.failures
        self.progress = self.progress._replace(
            solves=solves, failures=failures + int((~success).sum())
        )

    def _finish_pass(self, policy: ValuePolicy) -> None:
        self._tell(passes=self.progress.passes + 1, policy=policy)

    def _tell(self, **news: Any) -> None:
        self.progress = self.progress._replace(**news)
        self.callback(self.progress)
