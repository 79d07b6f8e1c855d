"""How the outcomes of one step count against each other."""

from typing import NamedTuple

import numpy as np


class Risk(NamedTuple):
    """(1 − aversion) · the mean + aversion · the mean of the worst `tail` (CVaR).

    Applied at every step, it is the nested measure of Shapiro (2011).
    """

    aversion: float = 0.0
    tail: float = 0.1

    def reweigh(self, losses: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """The chances under which the mean of `losses` is this measure. Outcomes are last."""
        chances = np.broadcast_to(chances, losses.shape)
        order = np.argsort(-losses, axis=-1)
        within = np.minimum(np.take_along_axis(chances, order, -1).cumsum(-1) / self.tail, 1)
        worst = np.take_along_axis(np.diff(within, prepend=0), order.argsort(-1), -1)
        return (1 - self.aversion) * chances + self.aversion * worst
