"""What the user gets back."""

import dataclasses
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .status import Fault, Status, describe
from .tracing.params import Partition

PyTree = Any


class Residuals(NamedTuple):
    """Largest relative errors in the optimality conditions; `CONVERGED` puts all below `tol`."""

    primal: Array
    dual: Array
    complementarity: Array


class History(NamedTuple):
    """Entry k describes iterate k, and entry 0 the start. Entries past `iterations` are NaN."""

    objective: Array
    primal: Array
    dual: Array
    complementarity: Array


class Multipliers(dict[str, Any]):
    """Multipliers under the names that `Problem` gives the constraints, as keys or attributes.

    They belong to the Lagrangian

        objective + Σ costateₜ₊₁·(T − xₜ₊₁) + Σ ν·g + Σ η·h + ζ·(x_N − terminal_state)
                  + Σ z_low·(low − w) + Σ z_high·(w − high).

    Each pair of bounds has a pair `(z_low, z_high)`. Those and ν are never negative.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The problem has no {name}. It has: {', '.join(self)}.")
        return self[name]


jax.tree_util.register_pytree_node(
    Multipliers,
    lambda held: ([held[name] for name in sorted(held)], tuple(sorted(held))),
    lambda names, values: Multipliers(zip(names, values, strict=True)),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`; an immutable pytree. Check `success` before using the plan.

    Attributes:
        states: (N+1, n), or the pytree of `initial_state` with that leading axis.
        controls: (N, m), or the pytree of the guess.
        objective: the total loss.
        status: a `Status`, as an integer array.
        iterations: how many were taken.
        history: objective and residuals by iteration; None in an ensemble or a controller's plan.
        residuals: the final optimality residuals.
        costates: (N+1, n). Row 0 is d objective / d initial_state, and row t+1 the derivative
            with respect to an amount added to the transition at step t.
        multipliers: of every bound and constraint.
        gains: (N, m, n) feedback ∂pₜ/∂xₜ, between flattened controls and states. Where the change
            of the control counts, m further columns are for pₜ₋₁.
        fault: where a failed solve went wrong, if that is known.
        params: all of the problem's `params`, with the free entries at their optimum.
        previous_control: in a controller's plan, its last command, if the change from that counts.

    On a tree, N is the number of nodes. Costates and multipliers are then conditional on their
    node, and those of terminal constraints have a row for each leaf.
    """

    states: PyTree
    controls: PyTree
    objective: Array
    status: Array
    iterations: Array
    history: History | Any
    residuals: Residuals
    costates: PyTree
    multipliers: Multipliers
    gains: Array
    fault: Fault
    held_params: Partition | None = dataclasses.field(default=None, repr=False)
    free_costates: Array | None = dataclasses.field(default=None, repr=False)  # for warm starts
    previous_control: PyTree = None

    @property
    def params(self) -> PyTree:
        """All of the problem's `params`, with the free entries at their optimum."""
        return None if self.held_params is None else self.held_params.joined()

    @property
    def success(self) -> Array:
        """`status == Status.CONVERGED`."""
        return jnp.equal(self.status, int(Status.CONVERGED))

    @property
    def message(self) -> str:
        """The status in words, with its cause and a remedy. For one solve, outside `jit`."""
        return describe(Status(int(self.status)), self.fault, self.objective.dtype, self.residuals)


def _register_for_export() -> None:
    """So that a function that returns a `Solution` can go through `jax.export`, and be saved."""
    for kind in (Residuals, History, Fault):
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"ddpjax.{kind.__name__}"
        )
    for node in (Solution, Multipliers, Partition):
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"ddpjax.{node.__name__}",
            serialize_auxdata=pickle.dumps,
            deserialize_auxdata=pickle.loads,
            # By position, so that an export opens after a field has been added.
            from_children=(lambda _, fields: Solution(*fields)) if node is Solution else None,
        )


_register_for_export()
