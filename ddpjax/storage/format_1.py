"""Files of format 1, which were pickles, as those of today."""

import dataclasses
import hashlib
import io
import os
import pickle
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..solution import Multipliers, Solution
from ..status import Status
from ..tracing.params import Partition
from . import trees
from .portable import Portable, restore_function

MARK = b"ddpjax compiled, format "
_DIGEST_BYTES = 32
# A pickled pytree counts its children, so it needs a class with the fields of its day.
_SOLUTION_FIELDS = (
    "states controls objective status iterations history residuals costates multipliers gains "
    "fault held_params free_costates"
)
_Solution: Any = jax.tree_util.register_dataclass(
    dataclasses.make_dataclass("_Solution", _SOLUTION_FIELDS.split())
)
# What those pickles name, wherever it lies today.
_NAMES = {
    ("ddpjax.solution", "Solution"): _Solution,
    ("ddpjax.solution", "Multipliers"): Multipliers,
    ("ddpjax.tracing.params", "Partition"): Partition,
    ("ddpjax.execution.portable", "Portable"): types.SimpleNamespace,
    ("ddpjax.execution.portable", "_find_named_tuple"): trees.find_named_tuple,
    ("jaxlib._jax.pytree", "PyTreeDef"): jax.tree_util.PyTreeDef,
    ("jax._src.tree_util", "default_registry"): jax.tree_util.default_registry,
    ("jax._src.tree_util", "tracing_registry"): jax.tree_util.default_registry,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _NAMES.get((module, name)) or super().find_class(module, name)


def read(path: str | os.PathLike[str], data: bytes) -> tuple[str, Any]:
    """The kind of solver, and what was pickled."""
    line, _, rest = data.partition(b"\n")
    digest, body = rest[:_DIGEST_BYTES], rest[_DIGEST_BYTES:]
    if line != MARK + b"1" or hashlib.sha256(body).digest() != digest:
        raise ValueError(f"{path} is damaged or cut short. Save the solver again.")
    try:
        return _Unpickler(io.BytesIO(body)).load()
    except Exception as error:
        raise ValueError(
            f"{path} cannot be loaded here: {error}. It may need a class of its state or params."
        ) from error


def find_jax_version(kind: str, contents: Any) -> str:
    return (contents[-1] if kind == "Controller" else contents["_run"]).machine[0]


def migrate(kind: str, contents: Any) -> Portable:
    saved = contents[-1] if kind == "Controller" else contents["_run"]
    function = restore_function(vars(saved)["_exported"])

    def call(*arguments: Any) -> Any:
        pairs = zip(jax.tree.leaves(arguments), saved.inputs, strict=True)
        leaves = (jnp.asarray(leaf, dtype) for leaf, (_, dtype) in pairs)
        return saved.results.unflatten(function(*leaves))

    with jax.enable_x64(saved.x64):
        if kind == "Controller":
            return _migrate_controller(call, *contents[:-1])
        return _migrate_solver(call, contents)


def _migrate_controller(call: Any, plan: Any, state: Any, params: Partition) -> Portable:
    fields = "control", "status", "iterations", "violation"
    command = trees.find_named_tuple("ddpjax.control", "Command", fields)

    def step(given: dict[str, Any]) -> Any:
        old, plan = call(given["plan"], given["state"], given["params"])
        # It did not measure the violation, which is known only where it converged.
        violation = jnp.where(old.status == int(Status.CONVERGED), 0, jnp.nan)
        return command(*old, violation.astype(plan.objective.dtype)), Solution(**vars(plan))

    plan = Solution(**vars(plan))
    return Portable.compile(step, {"plan": plan, "state": state, "params": params})


def _migrate_solver(call: Any, saved: dict[str, Any]) -> Portable:
    guess, cold, params = saved["_guess"], saved["_cold"], saved["_params"]
    if isinstance(guess, _Solution):
        warm, earlier = {name: getattr(guess, name) for name in cold}, guess.held_params
    else:
        warm, earlier = cold | {"controls": guess}, params

    def solve(given: dict[str, Any]) -> Any:
        warm = dict(given["guess"])
        earlier = warm.pop("params")
        return Solution(**vars(call(given["initial_state"], given["params"], warm, earlier)))

    warm["params"] = jax.tree.map(np.asarray, earlier) if saved["_has_free"] else None
    return Portable.compile(
        solve, {"initial_state": saved["_start"], "params": params, "guess": warm}
    )
