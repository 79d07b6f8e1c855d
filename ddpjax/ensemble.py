"""One problem under many scenarios, in chunks, over all devices."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .execution import accelerator, mode
from .execution.compilation import compiled
from .problem import Problem, positive_count
from .request import Request, build_request
from .solution import Solution
from .solve import solve_as_one_program
from .status import SolveWarning, is_solved

PyTree = Any

_AXIS = "scenarios"
_CPU_CHUNK = 256  # enough to keep every core busy


def solve_ensemble(
    problem: Problem,
    guess: PyTree | Solution,
    params: PyTree,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem` once for each scenario. Every field of the result gains a leading axis.

    Each member gets the result that it gets alone, but with no `history`. One that fails harms no
    other. After `jax.distributed.initialize`, call this in every process with the same arguments:
    the members are shared among all devices, and every process gets the whole result.

    Args:
        problem: what all scenarios share.
        guess: one guess for all.
        params: the scenarios' params, with a leading axis of any length on every array. If this
            and `problem.params` are dicts, the keys left out keep the problem's values.
        chunk_size: how many members one device solves at once, which bounds its working memory.
            The default is 256 on a CPU, and as many as half of its memory holds on an accelerator.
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

    if isinstance(params, dict) and isinstance(problem.params, dict):
        _check_keys(problem, guess, params.keys() - problem.params.keys())

    def request_of(own: PyTree) -> Request:
        if isinstance(own, dict) and isinstance(problem.params, dict):
            own = {**problem.params, **own}
        return build_request(problem.replace(params=own), guess, **options)

    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
    layout, shared, own = _split_requests(request_of, params)
    batch = _Batch(mesh, _CPU_CHUNK, *layout)
    if chunk_size is None and accelerator.is_in_use(device := mesh.local_devices[0]):
        one = jax.tree.map(lambda rows: rows[0], own)
        chunk_size = accelerator.count_members(_solve_member, batch, shared, one, device=device)
    if chunk_size is not None:
        batch = dataclasses.replace(batch, chunk_size=positive_count("chunk_size", chunk_size))
    arguments = batch, shared, own
    with mode.lax_flow() if mode.is_traced(arguments) else mode.python_flow():
        solutions = _solve_sharded(*arguments)
    if not isinstance(solutions.status, jax.core.Tracer):
        with mode.without_debugging():
            _report_failures(jax.block_until_ready(solutions))
    return solutions


def _check_keys(problem: Problem, guess: PyTree | Solution, unknown: set[Any]) -> None:
    """A key that the problem lacks is a mistake, unless its functions cannot do without it."""
    if not unknown:
        return
    try:
        build_request(problem, guess)
    except KeyError as error:
        if unknown.issuperset(error.args):
            return
    raise ValueError(
        f"params has {', '.join(sorted(map(repr, unknown)))}, but the problem's params has only "
        f"{', '.join(map(repr, problem.params))}. Correct the key, or add it to the problem."
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Batch:
    mesh: Mesh
    chunk_size: int
    count: int
    structure: Any  # of a `Request`
    limit: int | None


def _split_requests(request_of: Callable[[PyTree], Request], params: PyTree) -> Any:
    """The static part of the members' requests, the leaves that they share, and their own."""
    found: list[Any] = []

    def leaves_of(member: PyTree, number: Any) -> dict[int, Array]:
        request = request_of(member)
        leaves, structure = jax.tree.flatten(request)
        # Only what the scenario reaches is batched, and so traced as its number is.
        own = {i: leaf for i, leaf in enumerate(leaves) if type(leaf) is type(number)}
        shared = {i: leaf for i, leaf in enumerate(leaves) if i not in own}
        found.extend([(count, structure, request.limit), shared])
        return own

    count = len(jax.tree.leaves(params)[0])
    own = jax.vmap(leaves_of)(params, np.arange(count))
    return *found, own


def _solve_member(batch: _Batch, shared: dict[int, Array], own: dict[int, Array]) -> Solution:
    request = batch.structure.unflatten([leaf for _, leaf in sorted((shared | own).items())])
    solution = solve_as_one_program(request._replace(limit=batch.limit))
    # Padded to the limit on iterations, it would be most of a small member's size.
    return dataclasses.replace(solution, history=None)


@compiled
def _solve_sharded(batch: _Batch, shared: dict[int, Array], own: dict[int, Array]) -> Solution:
    mesh, count = batch.mesh, batch.count

    def on_one_device(shared: Any, chunks: PyTree) -> Solution:
        return lax.map(jax.vmap(functools.partial(_solve_member, batch, shared)), chunks)

    chunks = mesh.size * -(-count // (mesh.size * batch.chunk_size))
    size = -(-count // chunks)
    # Copies of the last scenario fill the last chunks.
    members = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    solutions = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(shared, jax.tree.map(lambda rows: rows[members], own))
    solutions = jax.tree.map(
        lambda rows: jnp.reshape(rows, (chunks * size, *rows.shape[2:]))[:count], solutions
    )
    return lax.with_sharding_constraint(solutions, NamedSharding(mesh, PartitionSpec()))


def _report_failures(solutions: Solution) -> None:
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
