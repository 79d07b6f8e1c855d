"""Pytrees as JSON, with a number for each leaf. It names none of our modules."""

import base64
import collections
import dataclasses
import functools
import pickle
import sys
from typing import Any, TypeVar

import jax

from ..solution import History, Multipliers, Residuals, Solution
from ..status import Fault
from ..tracing.params import Partition
from ..tracing.restatement import Remembered, Softened

PyTree = Any
Record = TypeVar("Record", bound=type)

# Ours, by their names in a file. Their keys there are the attributes that users see.
_RECORDS: dict[str, type] = {
    "Solution": Solution,
    "Multipliers": Multipliers,
    "History": History,
    "Residuals": Residuals,
    "Fault": Fault,
    "Remembered": Remembered,
    "Softened": Softened,
}
_ATTRIBUTES = {"params": "held_params"}  # of a `Solution`, where they are not its keys


def register_record(kind: Record) -> Record:
    """For a named tuple of ours whose name and fields are public."""
    _RECORDS[kind.__name__] = kind
    return kind


def number_leaves(tree: PyTree) -> PyTree:
    structure: Any = jax.tree.structure(tree)
    return structure.unflatten(range(structure.num_leaves))


def encode(node: PyTree) -> Any:
    """A tree from `number_leaves`."""
    kind = type(node)
    if node is None or kind in (int, str):
        return node
    if kind in (list, tuple):
        return {kind.__name__: [encode(item) for item in node]}
    if kind is dict:
        return {"dict": [[encode(key), encode(value)] for key, value in node.items()]}
    if kind is Partition:
        return {"params": encode(node.joined())}
    if (name := next((name for name, one in _RECORDS.items() if one is kind), None)) is not None:
        return {"record": name, "fields": _encode_fields(node)}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        module = None if kind.__module__ == __name__ else kind.__module__
        return {"named_tuple": kind.__name__, "module": module, "fields": _encode_fields(node)}
    # A class of the user's. Only its own shell is pickled, and not what it holds.
    shell: Any
    children, shell = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if jax.tree_util.all_leaves([node]):
        return {"object": _pickle(node)}
    numbered = shell.unflatten(range(len(children)))
    return {"object": _pickle(numbered), "children": [encode(child) for child in children]}


def _encode_fields(record: Any) -> dict[str, Any]:
    if isinstance(record, Solution):
        keys = {attribute: key for key, attribute in _ATTRIBUTES.items()}
        names = (field.name for field in dataclasses.fields(record))
        record = {keys.get(name, name): getattr(record, name) for name in names}
    fields = record if isinstance(record, dict) else record._asdict()
    return {key: encode(value) for key, value in fields.items()}


def _pickle(value: Any) -> str:
    try:
        return base64.b64encode(pickle.dumps(value)).decode()
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "The solver cannot be saved, since its state, control or params hold something that "
            f"another process could not rebuild. Use arrays, dicts and named tuples. {error}"
        ) from error


def decode(stored: Any) -> PyTree:
    match stored:
        case {"list": items}:
            return [decode(item) for item in items]
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": pairs}:
            return {decode(key): decode(value) for key, value in pairs}
        case {"params": tree}:
            return Partition.of(decode(tree))
        case {"record": name, "fields": fields}:
            renamed = _ATTRIBUTES if name == "Solution" else {}
            return _RECORDS[name](**{renamed.get(key, key): decode(fields[key]) for key in fields})
        case {"named_tuple": name, "module": module, "fields": fields}:
            return find_named_tuple(module, name, tuple(fields))(*map(decode, fields.values()))
        case {"object": text, "children": children}:
            shell = pickle.loads(base64.b64decode(text))
            return jax.tree.map(lambda number: decode(children[number]), shell)
        case {"object": text}:
            return pickle.loads(base64.b64decode(text))
    return stored


@functools.cache
def find_named_tuple(module: str | None, name: str, fields: tuple[str, ...]) -> type:
    """The class itself if this process has it, or else one with its name and fields."""
    is_ours = (module or "").startswith("ddpjax.")
    found: Any = (
        _RECORDS.get(name) if is_ours else getattr(sys.modules.get(module or ""), name, None)
    )
    is_same = isinstance(found, type) and getattr(found, "_fields", None) == fields
    return found if is_same else collections.namedtuple(name, fields)
