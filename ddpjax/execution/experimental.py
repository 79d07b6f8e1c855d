"""The uses of JAX's experimental interfaces. Where JAX lacks one, only time is lost.

Machine code that is saved spares a later process the compilation.
"""

import contextlib
import importlib
from typing import Any

import jax

_EXECUTABLES = "jax.experimental.serialize_executable"
_OBJECT_FILE_MARKS = b"\x7fELF\x02\x01\x01", b"\xcf\xfa\xed\xfe\x0c\x00\x00\x01"  # Linux, macOS


def serialise_executable(executable: Any) -> bytes | None:
    """Of a function from leaves to a list of leaves. None where JAX cannot.

    An executable that was itself loaded, as from JAX's cache, is serialised without its kernels.
    That raises no error until it is run, so the result is searched for an object file.
    """
    with contextlib.suppress(Exception):
        serialised = importlib.import_module(_EXECUTABLES).serialize(executable)[0]
        if any(mark in serialised for mark in _OBJECT_FILE_MARKS):
            return serialised
    return None


def load_executable(serialised: bytes, inputs: int, outputs: int) -> Any:
    """None where JAX cannot."""
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    with contextlib.suppress(Exception):
        load = importlib.import_module(_EXECUTABLES).deserialize_and_load
        return load(serialised, *trees, execution_devices=jax.local_devices()[:1])
    return None


def is_exporting(context: Any) -> bool:
    """Whether a lowering rule was called by `jax.export`. If that is unknown, it may have been."""
    return getattr(getattr(context.module_context, "lowering_parameters", None), "for_export", True)
