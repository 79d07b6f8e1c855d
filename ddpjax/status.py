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
    RELAXED = 7
    OUT_OF_RANGE = 8

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return _MESSAGES[self]


def is_solved(status: Any) -> Any:
    """Whether a solve found what was asked of it, smoothed or not."""
    return (status == int(Status.CONVERGED)) | (status == int(Status.SMOOTHED))


_MESSAGES = {
    Status.CONVERGED: "The plan is a local minimum, to within the tolerance.",
    Status.MAX_ITERATIONS: (
        "The iteration limit came first. Raise max_iterations, or pass this solution as the "
        "next guess."
    ),
    Status.STALLED: "No step improves the plan, yet the conditions of a minimum do not hold.",
    Status.INFEASIBLE: "No plan was found that meets the constraints.",
    Status.UNBOUNDED: (
        "The loss falls without limit. Check its sign (ddpjax minimises) and look for a missing "
        "bound."
    ),
    Status.NON_FINITE: (
        "A value or derivative is NaN or infinite. Check the data, and add bounds that keep "
        "every function inside its domain."
    ),
    Status.SMOOTHED: "The solve stopped on the central path, at the barrier value that was asked.",
    Status.RELAXED: (
        "No plan from this state keeps the limits. The control comes from the one that breaks "
        "them least, and `violation` says by how much."
    ),
    Status.OUT_OF_RANGE: (
        "An index is out of range, where JAX reads the nearest entry instead, so the plan solves "
        "another problem. Lengthen the array. If you mean the nearest entry, write jnp.clip."
    ),
}


class Cause(enum.IntEnum):
    """What more is known of a failure than its status says."""

    UNKNOWN = 0
    CROSSED_BOUNDS = 1
    PROVEN_CONFLICT = 2
    LOCAL_CONFLICT = 3
    UNDEFINED_DERIVATIVE = 4
    KINK = 5
    ACTIVE_SET = 6
    UNCONFIRMED = 7
    UNRESOLVED = 8


_EXPLANATIONS = {
    Cause.CROSSED_BOUNDS: "A low bound is above its high bound, in {place}, entry {entry}.",
    Cause.PROVEN_CONFLICT: (
        "The constraints cannot all hold, and that is proven. Relax them. The constraint most in "
        "conflict is {place}, entry {entry}."
    ),
    Cause.LOCAL_CONFLICT: (
        "The search ended at a local minimum of the violation. The constraints are nonlinear, so a "
        "feasible plan may lie elsewhere: try another guess, with `states` too, or relax them. The "
        "constraint most in conflict is {place}, entry {entry}."
    ),
    Cause.UNDEFINED_DERIVATIVE: (
        "A derivative is NaN or infinite, though the value is finite. The first such comes from "
        "{place}. That happens to sqrt, norm and powers at 0, and to the branch that jnp.where "
        "leaves out. Write jnp.sqrt(v @ v + 1e-12) for a norm, constrain its square, or start "
        "away from that point."
    ),
    Cause.KINK: (
        "{message} The plan lies at a kink of {place}, such as abs, maximum or a norm at 0 has. "
        "State abs by ddpjax.with_absolute_cost, a convex table by with_piecewise_linear_cost, and "
        "any other table by lookup_table. For a maximum, add a control s with v - s ≤ 0 for each v."
    ),
    Cause.ACTIVE_SET: (
        "{message} ActiveSet stops so at a saddle, and where limits on the state couple the steps. "
        "Pass this solution as the guess of InteriorPoint."
    ),
    Cause.UNCONFIRMED: (
        "The native code converged, but your functions as written do not confirm its optimum. "
        "Solve with fused=False."
    ),
    Cause.UNRESOLVED: (
        "Entry {entry} of the state lies so far from zero that rounding hides what moves it. "
        "Measure it from a nearer origin, such as its start."
    ),
}
# Empirical: a residual below ε^exponent is mostly rounding.
ROUNDING_EXPONENT = 0.4

# Saved solvers hold these places and the numbers of the causes, so add to them only at the end.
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
    """Where a failed solve went wrong, if that is known."""

    # The source's place in SOURCES, the step, the entry, and the `Cause`. They share one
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
        return self.codes[..., 3] == int(Cause.CROSSED_BOUNDS)


def describe(status: Status, fault: Fault, dtype: np.dtype, residuals: Any) -> str:
    """`Status.message`, with all that is known of this one solve, and the remedies that fit it."""
    cause, place, text = Cause(int(fault.codes[3])), fault.source, status.message
    if place is not None and not place.startswith(("terminal", "initial", "free")):
        place += f" at step {int(fault.step)}"
    if cause != Cause.UNKNOWN:
        text = _EXPLANATIONS[cause].format(message=text, place=place, entry=int(fault.entry))
    elif place is not None:
        text += f" The first such value comes from {place}."
    if status in (Status.STALLED, Status.MAX_ITERATIONS) and cause != Cause.UNCONFIRMED:
        largest = float(np.max(np.array(residuals)))
        if cause != Cause.UNRESOLVED:
            text += f" The largest residual is {largest:.1e}."
        if status == Status.STALLED and cause == Cause.UNKNOWN:
            text += f" {_advise_on_stall(float(residuals.primal), largest, dtype)}"
        if dtype == np.float32:
            text += f" {FLOAT64_ADVICE}"
    return f"{status.name}: {text}"


def _advise_on_stall(primal: float, largest: float, dtype: np.dtype) -> str:
    rounding = float(np.finfo(dtype).eps) ** ROUNDING_EXPONENT
    if largest < rounding:
        return "That is near the limit of precision, so a larger tol would accept this plan."
    if primal > rounding:
        return "The plan is not feasible. Try a guess that is nearer to one, with `states` too."
    return "Try another guess, or units that bring the variables nearer to 1."


FLOAT64_ADVICE = (
    "float32 holds about 7 digits. For more, call jax.config.update('jax_enable_x64', True) "
    "at start-up and pass float64 arrays."
)


class SolveWarning(RuntimeWarning):
    """A solve outside `jit` did not converge."""
