"""How a solve ended, and the words for it."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NON_FINITE = 5
    SMOOTHED = 6

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return _MESSAGES[self]


def is_solved(status: Any) -> Any:
    """Whether a solve found what was asked of it, smoothed or not."""
    return (status == int(Status.CONVERGED)) | (status == int(Status.SMOOTHED))


_MESSAGES = {
    Status.CONVERGED: "The optimality conditions hold to the tolerance.",
    Status.MAX_ITERATIONS: (
        "The iteration limit came first. Raise max_iterations, or pass this solution as the "
        "next guess."
    ),
    Status.STALLED: (
        "No step improves the plan, yet the optimality conditions do not hold. After ActiveSet, "
        "pass this solution as the guess of InteriorPoint. Otherwise check that the functions "
        "are smooth, or try another guess or a larger tol."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all hold. Relax them, or, if they are nonlinear, try a guess "
        "nearer to a feasible plan."
    ),
    Status.UNBOUNDED: (
        "The loss falls without limit. Check its sign (ddpjax minimises) and look for a missing "
        "bound."
    ),
    Status.NON_FINITE: (
        "A value or derivative is NaN or infinite. Check the data, and add bounds that keep "
        "every function inside its domain."
    ),
    Status.SMOOTHED: "The solve stopped on the central path, at the barrier value that was asked.",
}

_UNCONFIRMED = (
    "The fused solve converged, but your functions as written do not confirm its optimum. Solve "
    "with fused=False."
)

SOURCES = (
    None,
    "initial_state",
    "guess",
    "control_bounds",
    "state_bounds",
    "terminal_state",
    "transition",
    "loss",
    "inequality",
    "equality",
    "terminal_loss",
    "terminal_inequality",
    "terminal_equality",
    "free_params",
    "states",
    "fused",
)


class Fault(NamedTuple):
    """Where an `INFEASIBLE` or `NON_FINITE` solve went wrong."""

    # The source's place in SOURCES, the step, the entry, and whether bounds cross. They share one
    # array because each array returned costs a small solve about as much as an iteration.
    codes: Array

    @property
    def source(self) -> str | None:
        """The name of the field of `Problem` at fault, or "guess". For one solve, outside `jit`."""
        return SOURCES[np.asarray(self.codes)[0]]

    @property
    def step(self) -> Array:
        """t. A bound on xₜ₊₁ has step t, like the row of `state_bounds` that holds it."""
        return self.codes[..., 1]

    @property
    def entry(self) -> Array:
        """The position in the flattened state, control or constraint."""
        return self.codes[..., 2]

    @property
    def crossed(self) -> Array:
        """Whether the cause is a low bound above its high bound."""
        return self.codes[..., 3] > 0


def describe(status: Status, fault: Fault, dtype: np.dtype, residual: float) -> str:
    """`Status.message`, with all that is known of this one solve."""
    text = f"{status.name}: {status.message}"
    if fault.source == "fused":
        return f"{status.name}: {_UNCONFIRMED}"
    if fault.source is not None:
        place = fault.source
        if not place.startswith(("terminal", "initial", "free")):
            place += f" at step {int(fault.step)}"
        if status == Status.INFEASIBLE:
            text += f" The constraint most in conflict is {place}, entry {int(fault.entry)}."
        else:
            text += f" The first such value comes from {place}."
    if status in (Status.STALLED, Status.MAX_ITERATIONS):
        text += f" The largest residual is {residual:.1e}."
        if dtype == np.float32:
            text += f" {FLOAT64_ADVICE}"
    return text


FLOAT64_ADVICE = (
    "float32 holds about 7 digits. For more, call jax.config.update('jax_enable_x64', True) "
    "at start-up and pass float64 arrays."
)


class SolveWarning(RuntimeWarning):
    """A solve outside `jit` did not converge."""
