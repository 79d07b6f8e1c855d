"""Compiled pieces on disk, found by their arguments' structure, so that nothing is traced again.

JAX's own cache is keyed on the traced program, and tracing is half of a repeated command. Only the
command line turns this on: there, the package's source and the blueprint settle all that is traced.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import math
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

_DIGEST_BYTES = 32
_LEAST_CACHED = "jax_persistent_cache_min_compile_time_secs"
_in_use = contextvars.ContextVar("in_use", default=False)


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Keep pieces in the folder of JAX's compilation cache, if it has one."""
    token = _in_use.set(True)
    try:
        yield
    finally:
        _in_use.reset(token)


def loaded_or(compiled: Callable[[Any], Any], function: Any, arguments: Any, signature: Any) -> Any:
    """The executable of a jitted `function` from an earlier run; or else `compiled(function)`."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    wanted = _in_use.get() and folder and jax.config.values["jax_enable_compilation_cache"]
    # A local function may close over anything.
    if not wanted or "<locals>" in function.__qualname__:
        return compiled(function)
    name = function.__module__, function.__qualname__
    structure, known = jax.tree.structure((arguments, {})), dict[str, Any]()
    key = _pickled((name, structure, repr(signature), _surroundings()), known)
    path = Path(folder) / f"piece-{hashlib.sha256(key).hexdigest()}-cache"
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        if (content := _read(path)) is not None:
            code, results = _unpickled(content, known)
            return serialize_executable.deserialize_and_load(
                code, structure, results, execution_devices=jax.devices()[:1]
            )
    executable = _afresh(compiled, function)
    # Some pieces cannot be kept, such as one that prints. They are compiled in every run.
    with contextlib.suppress(Exception):
        code, _, results = serialize_executable.serialize(executable)
        _write(path, _pickled((code, results), known))
    return executable


def _afresh(compiled: Callable[[Any], Any], function: Any) -> Any:
    """Past JAX's cache, since an executable from there lacks its code when it is saved again.

    That cache goes by the function's name too, and never gets an entry of this name.
    """

    def stored_piece(*arguments: Any) -> Any:
        return function.__wrapped__(*arguments)

    usual = jax.config.values[_LEAST_CACHED]
    jax.config.update(_LEAST_CACHED, math.inf)
    try:
        return compiled(jax.jit(stored_piece))
    finally:
        jax.config.update(_LEAST_CACHED, usual)


@functools.cache
def _sources() -> list[tuple[str, int, int]]:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [(str(path), (status := path.stat()).st_size, status.st_mtime_ns) for path in files]


def _surroundings() -> str:
    """All else that a piece depends on."""
    processor = platform.node(), platform.machine(), np.show_config("dicts")["SIMD Extensions"]
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return repr((_sources(), jax.__version__, jax.devices(), processor, settings))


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


def _pickled(value: Any, known: dict[str, Any]) -> bytes:
    pickler = _Pickler(stream := io.BytesIO())
    pickler.known, pickler.fast = known, True  # With no memo, equal values give equal bytes.
    pickler.dump(value)
    return stream.getvalue()


def _unpickled(content: bytes, known: dict[str, Any]) -> Any:
    unpickler = _Unpickler(io.BytesIO(content))
    unpickler.known = known
    return unpickler.load()


def _read(path: Path) -> bytes | None:
    """None if it is damaged."""
    data = path.read_bytes()
    digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def _write(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix="-cache", delete=False) as file:
        file.write(hashlib.sha256(content).digest() + content)
    Path(file.name).replace(path)
