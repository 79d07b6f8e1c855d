"""One problem under many scenarios, in chunks, over all devices."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .problem import Problem, as_arrays, positive_count
from .solution import Solution
from .solve import solve
from .status import SolveWarning, is_solved

PyTree = Any

_AXIS = "scenarios"


def solve_ensemble(
    problem: Problem,
    guess: PyTree | Solution,
    params: PyTree,
    *,
    chunk_size: int = 256,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem` once for each scenario. Every field of the result gains a leading axis.

    Each member gets the result that it gets alone; one that fails harms no other. After
    `jax.distributed.initialize`, call this in every process with the same arguments: the members
    are shared among all devices, and every process gets the whole result.

    Args:
        problem: what all scenarios share.
        guess: one guess for all.
        params: the scenarios' params, with a leading axis of any length on every array. If this
            and `problem.params` are dicts, the keys left out keep the problem's values.
        chunk_size: how many members one device solves at once, which bounds its working memory.
        devices: the default is `jax.devices()`.
        options: passed to `solve`.
    """
    params = problem.replace(params=params).params
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(params)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "Every array in params needs one row for each scenario, but the shapes are "
            f"{jax.tree.map(np.shape, params)}."
        )
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
    traced = {name: options.pop(name) for name in ("method", "tol") if name in options}
    settings = positive_count("chunk_size", chunk_size), tuple(options.items())
    solutions = _spread(mesh, *settings)((problem, as_arrays(guess), traced), params)
    if not isinstance(solutions.status, jax.core.Tracer):
        _report(solutions)
    return solutions


@functools.lru_cache(maxsize=32)
def _spread(mesh: Mesh, chunk_size: int, options: tuple[Any, ...]) -> Callable[..., Solution]:
    def member(shared: Any, params: PyTree) -> Solution:
        problem, guess, traced = shared
        if isinstance(params, dict) and isinstance(problem.params, dict):
            params = {**problem.params, **params}
        return solve(problem.replace(params=params), guess, **traced, **dict(options))

    def on_one_device(shared: Any, chunks: PyTree) -> Solution:
        return lax.map(jax.vmap(functools.partial(member, shared)), chunks)

    def spread(shared: Any, params: PyTree) -> Solution:
        count = len(jax.tree.leaves(params)[0])
        chunks = mesh.size * -(-count // (mesh.size * chunk_size))
        size = -(-count // chunks)
        # Copies of the last scenario fill the last chunks.
        members = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
        solutions = jax.shard_map(
            on_one_device,
            mesh=mesh,
            in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )(shared, jax.tree.map(lambda rows: rows[members], params))
        return jax.tree.map(
            lambda rows: jnp.reshape(rows, (chunks * size, *rows.shape[2:]))[:count], solutions
        )

    return jax.jit(spread, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _report(solutions: Solution) -> None:
    status = np.asarray(solutions.status)
    failed = np.flatnonzero(~is_solved(status))
    if len(failed):
        first = jax.tree.map(lambda rows: rows[failed[0]], lax.stop_gradient(solutions))
        warnings.warn(
            f"{len(failed)} of {len(status)} scenarios failed; see `status`. The first is number "
            f"{failed[0]}. {first.message}",
            SolveWarning,
            stacklevel=3,
        )
