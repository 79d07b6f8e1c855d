"""Catch a series that is shorter than the horizon, which JAX would clamp in silence."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from .function import TracedFunction
from .jaxprs import inlined


class _Known(NamedTuple):
    """A value that x and u do not affect, computed only if an index needs it."""

    compute: Callable[[], Any]
    reads_time: bool = False
    reads_data: bool = False


class _Lookup(NamedTuple):
    name: str
    shape: tuple[int, ...]
    axis: int
    reads_data: bool


class IndexCheck:
    """Evaluates every index that follows from t, at every step."""

    def __init__(self, functions: dict[str, TracedFunction], horizon: int):
        self._functions, self._horizon = functions, horizon
        self._lookups: list[_Lookup] = []
        self._extremes = jax.jit(jax.vmap(self._indices, (None, None, 0)))
        self._settled = False

    def __call__(self, consts: dict[str, list[Any]], params: Sequence[Any]) -> None:
        if self._settled:
            return
        # Traced data is unknown here, and so is any index that follows from it.
        known = jax.tree.map(
            lambda leaf: None if isinstance(leaf, jax.core.Tracer) else leaf, (consts, list(params))
        )
        with jax.core.eval_context():
            extremes = self._extremes(*known, np.arange(self._horizon, dtype=np.int32))
        for position, (first, last) in extremes.items():
            lookup, first, last = self._lookups[position], np.asarray(first), np.asarray(last)
            length = lookup.shape[lookup.axis]
            outside = (first < 0) | (last >= length)
            if outside.any():
                step = int(outside.argmax())
                index = last[step] if last[step] >= length else first[step] - length
                raise ValueError(
                    f"{lookup.name} reads index {index} of an array of shape {lookup.shape} at "
                    f"t = {step}, but that axis has {length} entries: the series is too short for "
                    f"the horizon of {self._horizon}. JAX would repeat its last value in silence. "
                    "Lengthen the series, shorten the horizon, or index by t % length."
                )
        complete = len(jax.tree.leaves(known)) == len(jax.tree.leaves((consts, list(params))))
        self._settled = complete and not any(lookup.reads_data for lookup in self._lookups)

    def _indices(self, consts: Any, params: Any, t: Array) -> dict[int, tuple[Array, Array]]:
        found: dict[int, tuple[Array, Array]] = {}
        for name, function in self._functions.items():

            def note(shape: Any, axis: int, size: int, index: _Known, name: str = name) -> None:
                value = index.compute()
                found[len(self._lookups)] = value.min(), value.max() + size - 1
                self._lookups.append(_Lookup(name, shape, axis, index.reads_data))

            inputs = [_given(leaf, reads_data=True) for leaf in params]
            inputs += [None, None, _given(t, reads_time=True)]
            closed_over = [_given(leaf, reads_data=True) for leaf in consts[name]]
            _walk(function.jaxpr, closed_over, inputs, note)
        return found


def _given(value: Any, **reads: bool) -> _Known | None:
    return None if value is None else _Known(lambda: value, **reads)


def _walk(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], note: Any) -> list[Any]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atom: Any) -> _Known | None:
        return _given(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        _note_lookups(equation, operands, note)
        if (inner := inlined(equation)) is not None:
            outputs = _walk(inner.jaxpr, [_given(leaf) for leaf in inner.consts], operands, note)
            known.update(zip(equation.outvars, outputs, strict=True))
        elif None not in operands and _is_plain(equation):
            known[equation.outvars[0]] = _deferred(equation, operands)
    return [read(atom) for atom in jaxpr.outvars]


def _is_plain(equation: Any) -> bool:
    return not equation.primitive.multiple_results and not list(jaxprs_in_params(equation.params))


def _deferred(equation: Any, operands: Sequence[Any]) -> _Known:
    result: list[Any] = []

    def compute() -> Any:
        if not result:
            values = [operand.compute() for operand in operands]
            result.append(equation.primitive.bind(*values, **equation.params))
        return result[0]

    return _Known(
        compute,
        any(operand.reads_time for operand in operands),
        any(operand.reads_data for operand in operands),
    )


def _note_lookups(equation: Any, operands: Sequence[Any], note: Any) -> None:
    kind, options = equation.primitive.name, equation.params
    if kind == "dynamic_slice":
        starts = dict(enumerate(operands[1:]))
    elif kind == "gather" and options["mode"] != lax.GatherScatterMode.CLIP and operands[1]:
        if options["fill_value"] is not None and not np.isnan(options["fill_value"]):
            return  # The user chose what lies past the end.
        rows = operands[1]
        starts = {
            axis: rows._replace(compute=lambda i=i: jnp.asarray(rows.compute())[..., i])
            for i, axis in enumerate(options["dimension_numbers"].start_index_map)
        }
    else:
        return
    for axis, start in starts.items():
        if start is not None and start.reads_time and equation.outvars[0].aval.size:
            note(equation.invars[0].aval.shape, axis, options["slice_sizes"][axis], start)
