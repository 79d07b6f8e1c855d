"""Notice when a function's surroundings change, so that an old trace is not reused."""

import functools
import types
from typing import Any

import jax
import numpy as np

_DEPTH = 4
_LARGEST_RECORD = 64
_VALUES = (float, np.ndarray, np.floating, jax.Array, jax.core.Tracer)


def surroundings(functions: list[Any]) -> list[Any]:
    """The floats, arrays and helper functions that `functions` can reach by name.

    Integers and lists are left out: they are often counters and logs, which tracing itself moves.
    """
    found: list[Any] = []
    seen: set[int] = set()

    def visit(value: Any, depth: int) -> None:
        cls: Any = type(value)
        kind = _kind(cls)
        if kind == "value":
            found.append(value)
        elif kind and depth < _DEPTH and id(value) not in seen:
            seen.add(id(value))
            if kind == "function":
                found.append(value)
            for part in _parts(kind, value):
                visit(part, depth + 1)

    for function in functions:
        visit(function, 0)
    return found


@functools.lru_cache(maxsize=512)
def _kind(cls: Any) -> str | None:
    for kind, classes in (
        ("value", _VALUES),
        ("function", types.FunctionType),
        ("method", types.MethodType),
        ("partial", functools.partial),
        ("dict", dict),
        ("tuple", tuple),
    ):
        if issubclass(cls, classes):
            return kind
    return None if cls.__module__.partition(".")[0] in _LIBRARIES else "object"


_LIBRARIES = frozenset({"builtins", "jax", "jaxlib", "numpy", "pandas"})


def _parts(kind: str, value: Any) -> Any:
    if kind == "function":
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return ()
        scope = value.__globals__
        parts = [scope[name] for name in _names(value.__code__) if name in scope]
        for cell in value.__closure__ or ():
            try:
                parts.append(cell.cell_contents)
            except ValueError:  # The name is not bound yet.
                continue
        return parts
    if kind == "method":
        return value.__self__, value.__func__
    if kind == "partial":
        return value.func, *value.args, *value.keywords.values()
    if kind != "tuple":
        value = (value if kind == "dict" else getattr(value, "__dict__", {})).values()
    return value if len(value) <= _LARGEST_RECORD else ()


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return sum(inner, code.co_names)
