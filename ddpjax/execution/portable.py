"""A function compiled for fixed shapes, which can be saved and then loaded without its source.

A file holds the function twice: as StableHLO, which any later JAX can compile, and as machine code,
which is used only with the same JAX on the same kind of processor.
"""

import collections
import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from . import experimental, mode
from .compilation import Level, compile_lowered

FORMAT = 1
_MARK = b"ddpjax compiled, format "
_DIGEST_BYTES = 32


class Portable:
    """Arguments are pytrees of arrays, shaped as the `example`'s."""

    def __init__(self, function: Callable[..., Any], example: tuple[Any, ...], level: Level):
        structure: Any
        self.results: Any  # their structure
        leaves, structure = jax.tree.flatten(example)
        self.x64, self.level = jax.enable_x64.value, level
        self.inputs = [(np.shape(leaf), np.dtype(jnp.result_type(leaf))) for leaf in leaves]

        def flat_function(*leaves: Any) -> list[Any]:
            results, self.results = jax.tree.flatten(function(*structure.unflatten(leaves)))
            return results

        self._function: Any = jax.jit(flat_function)
        self._exported: bytes | None = None
        self._code: Any = None  # the executable, serialised
        self._executable = self._compile(self._function)

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        with jax.enable_x64(self.x64):
            pairs = zip(leaves, self.inputs, strict=True)
            leaves = [convert(leaf, dtype) for leaf, (_, dtype) in pairs]
            is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            return self.results.unflatten(
                (self._traceable if is_traced else self._executable)(*leaves)
            )

    @property
    def _traceable(self) -> Any:
        if self._function is None:
            self._function = _restore_function(self._exported or b"")
        return self._function

    @property
    def _shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*one) for one in self.inputs]

    def _compile(self, function: Any) -> Any:
        with jax.enable_x64(self.x64), mode.lax_flow():
            return compile_lowered(function.lower(*self._shapes), self.level)

    def _serialise_code(self) -> Any:
        """Code from JAX's cache cannot be serialised. Under a new name, it is compiled afresh."""
        code = experimental.serialise_executable(self._executable)
        if code is None and jax.config.values["jax_compilation_cache_dir"]:

            def renamed(*leaves: Any) -> Any:
                return self._traceable(*leaves)

            renamed.__name__ = f"saved_{uuid.uuid4().hex}"
            code = experimental.serialise_executable(self._compile(jax.jit(renamed)))
        return code

    def __getstate__(self) -> dict[str, Any]:
        if self._exported is None:
            try:
                with jax.enable_x64(self.x64), mode.lax_flow():
                    self._exported = bytes(
                        jax.export.export(self._function)(*self._shapes).serialize()
                    )
            except (NotImplementedError, ValueError) as error:
                raise ValueError(
                    "This solver cannot be saved, since it calls code outside JAX, as verbose=True "
                    f"and callbacks do. {error}"
                ) from error
        own = {name: vars(self)[name] for name in ("x64", "level", "inputs", "results")}
        code = self._code = self._code or self._serialise_code()
        return own | {"_exported": self._exported, "machine": _describe_machine(), "code": code}

    def __setstate__(self, state: dict[str, Any]) -> None:
        machine, code = state.pop("machine"), state.pop("code")
        vars(self).update(state, _function=None, _executable=None, _code=code)
        if code is not None and machine == _describe_machine():
            if b"lapack_" in state["_exported"]:
                # JAX connects LAPACK when it first lowers a call to it. Without that, one crashes.
                jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype="float32"))
            self._executable = experimental.load_executable(code)
        if self._executable is None:
            self._code, self._executable = None, self._compile(self._traceable)


def _restore_function(exported: bytes) -> Any:
    """JAX has no rule to batch it, so `vmap` takes the members in turn."""
    function = jax.custom_jvp(sequential_vmap(jax.export.deserialize(bytearray(exported)).call))

    @function.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError("A loaded solver has no derivatives. Build it from its Problem instead.")

    return jax.jit(function)


def convert(leaf: Any, dtype: np.dtype) -> Any:
    """Python's numbers too, since JAX compiles apart for their weak types."""
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, dtype)
    return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)


@functools.cache
def _describe_machine() -> tuple[Any, ...]:
    """Machine code may use any feature of its processor. If those are unknown, the host counts."""
    import jaxlib

    features = [platform.node(), platform.processor()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = (
            sorted({one for one in lines if one.startswith(("flags", "Features"))}) or features
        )
    devices = [device.device_kind for device in jax.devices()]
    return jax.__version__, jaxlib.__version__, sys.platform, platform.machine(), features, devices


class _Pickler(pickle.Pickler):
    """The user's named tuples go by their fields, since the loading process may lack them."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
            return _find_named_tuple, (value.__module__, value.__name__, value._fields)
        return NotImplemented


@functools.cache
def _find_named_tuple(module: str, name: str, fields: tuple[str, ...]) -> type:
    found: Any = getattr(sys.modules.get(module), name, None)
    is_same = isinstance(found, type) and getattr(found, "_fields", None) == fields
    return found if is_same else collections.namedtuple(name, fields)


def save(path: str | os.PathLike[str], kind: str, contents: Any, force: bool) -> None:
    """Whole or not at all."""
    if os.path.lexists(path := Path(path)) and not force and not _is_ours(path):
        raise FileExistsError(
            f"{path} exists, and is no saved solver. To overwrite it, pass force=True."
        )
    try:
        _Pickler(stream := io.BytesIO()).dump((kind, contents))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "The solver cannot be saved, since its state, control or params hold something that "
            f"another process could not rebuild. Use arrays, dicts and named tuples. {error}"
        ) from error
    if path.is_dir() or not path.parent.is_dir():
        raise OSError(f"{path} must name a file in a folder that exists.")
    head = b"%s%d\n%s" % (_MARK, FORMAT, hashlib.sha256(stream.getvalue()).digest())
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (written := Path(scratch) / "solver").write_bytes(head + stream.getvalue())
        written.replace(path)


def _is_ours(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK
    return False


def load(path: str | os.PathLike[str], kind: str) -> Any:
    line, _, rest = Path(path).read_bytes().partition(b"\n")
    if not line.startswith(_MARK) or not (version := line.removeprefix(_MARK)).isdigit():
        raise ValueError(f"{path} is not a solver that ddpjax saved.")
    if int(version) != FORMAT:
        raise ValueError(
            f"{path} has format {int(version)}, but this ddpjax reads {FORMAT}. Upgrade it."
        )
    if hashlib.sha256(body := rest[_DIGEST_BYTES:]).digest() != rest[:_DIGEST_BYTES]:
        raise ValueError(f"{path} is damaged or cut short. Save the solver again.")
    try:
        found, contents = pickle.loads(body)
    except Exception as error:
        raise ValueError(
            f"{path} cannot be loaded here: {error}. It may need a class of its state or params, "
            "another kind of device, or a later JAX. Save the solver again on this machine."
        ) from error
    if found != kind:
        raise ValueError(f"{path} holds a {found}. Load it with ddpjax.{found}.load.")
    return contents
