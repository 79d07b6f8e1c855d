"""Under nonlinear constraints, a minimum of the violation may be only local. Try other paths.

The first restart joins the first and last states by a straight line, which is the guess that Betts
(2010) and Kelly (2017) advise for a fixed end. The second takes the user's guess again, with hard
end conditions and plain Newton steps, as IPOPT would. Both are nudged, to break any symmetry.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....flat.program import Point
from ....numerics.irregular import irregular
from ....numerics.newton import Jacobian
from ....numerics.shapes import Count, Flag, Scalar, Variables
from ... import scaling
from ..iteration import Setup

# δ_c, as shares of the violation (stabilised SQP: Wright 1998). Far from a plan that reaches its
# end conditions, their linearisation is nearly singular, and hard ones give absurd steps. A step's
# own equalities yield only enough to survive redundancy: made soft, problems with contact fail.
_SOFT, _HARD = 1e-3, 1e-7
_NUDGE = 1e-2  # of each variable's room
_FRACTION = 0.9  # of the way to a bound, the most that a new start may move


class Strategy(NamedTuple):
    straight_line: bool
    end_softness: float
    rolls_out: bool


STRATEGIES = (
    Strategy(False, _SOFT, True),
    Strategy(True, _SOFT, True),
    Strategy(False, _HARD, False),
)


def _look_up(field: str, restarts: Count) -> Scalar:
    return jnp.asarray(np.array([getattr(strategy, field) for strategy in STRATEGIES]))[restarts]


def may_roll_out(restarts: Count) -> Flag:
    return _look_up("rolls_out", restarts)


def softness(jacobian: Jacobian, w: Variables, restarts: Count) -> Variables:
    """Of each fixed variable: a pinned state, or the slack of an equality."""
    steps, (stage, column) = len(w) - jacobian.topology.ends, np.ogrid[: len(w), : w.shape[1]]
    within_step = (stage < steps) & (column >= sum(jacobian.sizes))
    return jnp.where(within_step, _HARD, _look_up("end_softness", restarts).astype(w.dtype))


def choose_start(setup: Setup, jacobian: Jacobian, restarts: Count, end: Array) -> Point:
    """`end` is the last row of the plan that has come nearest to the end conditions."""
    box, (w, y, _) = setup.box, setup.first.point
    signs = irregular(w.shape, w.dtype) * (1 - 2 * (restarts - 1)).astype(w.dtype)
    move = _NUDGE * scaling.room(box, setup.first.scale) * signs
    is_free = jacobian.find_free_columns(w.shape[1])
    if jacobian.topology.branches is None:
        line = jnp.linspace(w[0], end, len(w), dtype=w.dtype)
        is_state = np.arange(w.shape[1])[None] < jacobian.sizes[0]
        move += jnp.where(_look_up("straight_line", restarts) & is_state, line - w, 0)
    w += jnp.clip(jnp.where(is_free, 0, move), *(_FRACTION * (box.bounds - w[None])))
    return Point(w, y, box.central(setup.first.barrier, box.distances(w)))
