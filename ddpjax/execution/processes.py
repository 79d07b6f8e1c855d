"""One job on several processes, which `jax.distributed` has joined.

Every process runs the same program with the same random draws. Only a batch of solves is divided:
each process takes its own rows, and then all get the whole result. So the answer does not depend on
their number. They exchange plain bytes, and never anything that is run as code.
"""

import contextlib
import contextvars
import functools
import json
import math
import time
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_FIRST_BLOCK = 2**16  # bytes; a message that fits needs only one exchange
_LARGEST_BLOCK = 2**22  # A longer message goes in pieces, which stay in the caches.
_HEADER = np.dtype([("length", "<i8"), ("checksum", "<u4"), ("status", "<i4")])

_is_sharing = contextvars.ContextVar("is_sharing", default=False)


class JobFailed(Exception):
    """Every process has learnt of this failure. `status` is the command's exit status."""

    def __init__(self, message: str, status: int):
        super().__init__(message)
        self.status = status


class PeerLost(Exception):
    """Another process has gone."""


@contextlib.contextmanager
def sharing(wanted: bool = True) -> Iterator[None]:
    """Outside it, each process works alone, even if JAX has joined several."""
    token = _is_sharing.set(wanted)
    try:
        yield
    finally:
        _is_sharing.reset(token)


def count_processes() -> int:
    return jax.process_count("cpu") if _is_sharing.get() else 1


def is_first() -> bool:
    """The first process alone prints and writes."""
    return not _is_sharing.get() or jax.process_index("cpu") == 0


def leave() -> bool:
    """Wait for all, and go on alone. Returns whether this process was the first."""
    was_first = is_first()
    if _is_sharing.get():
        check_same("the end")
        disconnect()
    return was_first


def disconnect() -> None:
    if _is_sharing.get():
        _is_sharing.set(False)
        jax.distributed.shutdown()


def list_own(count: int) -> np.ndarray:
    """This process's rows of a batch. All have equally many, so the last may be repeated."""
    if (size := count_processes()) == 1 or count <= 1:
        return np.arange(count)
    return np.minimum(np.arange(0, count, size) + jax.process_index("cpu"), count - 1)


def collect(own: Any, count: int, given: Any) -> Any:
    """All rows of a pytree, from those of `list_own`. What was `given` must be the same in all."""
    if count_processes() == 1 or count <= 1:
        return own
    leaves, structure = jax.tree.flatten(jax.device_get(own))
    messages, start, whole = exchange(b"".join(leaf.tobytes() for leaf in leaves), given), 0, []
    for leaf in leaves:
        parts = [np.frombuffer(one, leaf.dtype, leaf.size, start) for one in messages]
        rows = np.stack([part.reshape(leaf.shape) for part in parts], 1)
        whole.append(rows.reshape(len(leaf) * len(parts), *leaf.shape[1:])[:count])
        start += leaf.nbytes
    return jax.tree.unflatten(structure, whole)


def collect_records(own: list[Any], count: int, given: Any) -> list[Any]:
    """As `collect`, for a list of anything that JSON can hold."""
    if count_processes() == 1 or count <= 1:
        return own
    lists = map(json.loads, exchange(json.dumps(own).encode(), given))
    return [record for row in zip(*lists, strict=True) for record in row][:count]


def check_same(given: Any) -> None:
    exchange(b"", given)


def read_clock() -> float:
    """The first process's, so that all decide alike by it."""
    return float(exchange(repr(time.monotonic()).encode(), "the time")[0])


def announce_failure(message: str, status: int) -> JobFailed:
    """The others learn of it at their next exchange. Returns the failure that all report."""
    try:
        exchange(message.encode(errors="backslashreplace"), None, status)
    except JobFailed as failure:
        return failure
    return JobFailed(message, status)


def exchange(message: bytes, given: Any, status: int = 0) -> list[bytearray]:
    """Each process's message. It checks that all are at the same place, with the same data."""
    if count_processes() == 1:
        return [bytearray(message)]
    header = np.array((len(message), _compute_checksum(given), status), _HEADER)
    room = _FIRST_BLOCK - _HEADER.itemsize
    blocks = _gather(header.tobytes() + message[:room], _FIRST_BLOCK)
    headers = np.frombuffer(blocks[:, : _HEADER.itemsize].tobytes(), _HEADER)
    found = [bytearray(row[_HEADER.itemsize :]) for row in blocks]
    for start in range(room, longest := int(headers["length"].max()), _LARGEST_BLOCK):
        # Each size is compiled once, so there are few.
        size = 2 ** math.ceil(math.log2(np.clip(longest - start, _FIRST_BLOCK, _LARGEST_BLOCK)))
        for whole, row in zip(found, _gather(message[start : start + size], size), strict=True):
            whole += row.data
    for whole, length in zip(found, headers["length"], strict=True):
        del whole[length:]
    for number in np.flatnonzero(headers["status"])[:1]:
        place = f"in process {number}: " if number else ""
        raise JobFailed(place + found[number].decode(), int(headers["status"][number]))
    if len(set(headers["checksum"])) > 1:
        raise JobFailed(
            "the processes do not have the same numbers. Each needs the same files, the same "
            "versions of the packages, and the same kind of processor.",
            2,
        )
    return found


def _compute_checksum(tree: Any) -> int:
    total = 0
    for leaf in jax.tree.leaves(tree):
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        total = zlib.crc32(np.asarray(leaf).tobytes() if is_array else repr(leaf).encode(), total)
    return total


def _gather(block: bytes, size: int) -> np.ndarray:
    """(processes, size)"""
    own = np.frombuffer(block.ljust(size, b"\0"), np.uint8)[None]
    divided, device, replicate = _prepare_gathering()
    shape, parts = (count_processes(), size), [jax.device_put(own, device)]
    rows = jax.make_array_from_single_device_arrays(shape, divided, parts)
    try:
        return np.asarray(replicate(rows))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise PeerLost(str(error)) from None


@functools.cache
def _prepare_gathering() -> tuple[NamedSharding, Any, Any]:
    devices = [jax.local_devices(number, "cpu")[0] for number in range(count_processes())]
    mesh = Mesh(np.array(devices), ("processes",))
    replicate = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    own = devices[jax.process_index("cpu")]
    return NamedSharding(mesh, PartitionSpec("processes")), own, replicate
