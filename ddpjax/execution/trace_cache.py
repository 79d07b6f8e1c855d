"""Traced functions on disk, found by their arguments' structure, so that none is traced twice.

JAX's own cache is keyed on the traced program, and tracing is half of a repeated command. Only the
command line turns this on: there, the package's source and the blueprint settle all that is traced.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from . import accelerator, disk_cache

_is_in_use = contextvars.ContextVar("is_in_use", default=False)


@contextlib.contextmanager
def in_use(wanted: bool = True) -> Iterator[None]:
    token = _is_in_use.set(wanted)
    try:
        yield
    finally:
        _is_in_use.reset(token)


def load_or_trace(function: Any, arguments: Any, signature: Any) -> Any:
    """A jitted `function` for these arguments, from the trace of an earlier run if there is one."""
    # A local function may close over anything.
    if not _is_in_use.get() or "<locals>" in function.__qualname__:
        return function
    name, known = (function.__module__, function.__qualname__), dict[str, Any]()
    described = name, jax.tree.structure(arguments), repr(signature), _describe_environment()
    try:
        key = _pickle(described, known)
    except (TypeError, AttributeError, pickle.PicklingError):  # such as an ensemble's devices
        return function
    entry = f"traced-{hashlib.sha256(key).hexdigest()}"
    if (content := disk_cache.read(entry)) is None:
        disk_cache.write(entry, content := _pickle(_export(function, arguments), known))
    code, results = _unpickle(content, known)
    call = jax.export.deserialize(code).call
    return jax.jit(lambda *arguments: results.unflatten(call(*jax.tree.leaves(arguments))))


def _export(function: Any, arguments: Any) -> tuple[bytearray, Any]:
    """Its code, from leaves to leaves, and the structure of its results."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    found = []

    def flat_function(*leaves: Any) -> list[Any]:
        results, shape = jax.tree.flatten(function.__wrapped__(*structure.unflatten(leaves)))
        found.append(shape)
        return results

    return jax.export.export(jax.jit(flat_function))(*leaves).serialize(), found[0]


@functools.cache
def _sources() -> list[tuple[str, int, int]]:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [(str(path), (status := path.stat()).st_size, status.st_mtime_ns) for path in files]


def _describe_environment() -> str:
    """All else that a trace depends on."""
    settings = sorted(jax.config.values.items())
    return repr((_sources(), jax.__version__, accelerator.find_device().platform, settings))


class _Pickler(pickle.Pickler):
    """Writes a `digest` in place of what has one, since jaxprs cannot be pickled."""

    known: dict[str, Any]

    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(digest := getattr(value, "digest", None), str):
            return None
        self.known[digest] = value
        return digest


class _Unpickler(pickle.Unpickler):
    known: dict[str, Any]

    def persistent_load(self, name: str) -> Any:
        return self.known[name]


def _pickle(value: Any, known: dict[str, Any]) -> bytes:
    pickler = _Pickler(stream := io.BytesIO())
    pickler.known, pickler.fast = known, True  # With no memo, equal values give equal bytes.
    pickler.dump(value)
    return stream.getvalue()


def _unpickle(content: bytes, known: dict[str, Any]) -> Any:
    unpickler = _Unpickler(io.BytesIO(content))
    unpickler.known = known
    return unpickler.load()
