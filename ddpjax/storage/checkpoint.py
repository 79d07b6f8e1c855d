"""The state of an unfinished training, in a file of plain arrays."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..execution import processes, writing

_SAME = 1e-9  # as a share of a number: another processor rounds it differently


class CheckpointError(ValueError):
    """A file cannot be resumed from."""


class Checkpoint:
    """It holds lists of arrays by name. The first process alone reads and writes the file."""

    def __init__(self, path: str | os.PathLike[str], identity: list[np.ndarray]):
        """`identity` has numbers that tell this training from any other."""
        self.path, self.arrays = Path(path), {"identity": identity}
        content = self.path.read_bytes() if processes.is_first() and self.path.exists() else b""
        if not (content := bytes(processes.exchange(content, "a checkpoint")[0])):
            return
        try:
            with np.load(io.BytesIO(content)) as file:
                version, counts = json.loads(str(file["contents"]))
                self.arrays = {
                    name: [file[f"{name}.{i}"] for i in range(count)]
                    for name, count in counts.items()
                }
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise CheckpointError(f"{path} is damaged, or is no checkpoint of ddpjax.") from None
        if version != __version__:
            raise CheckpointError(
                f"{path} can be resumed only by ddpjax {version}, which wrote it."
            )
        stored = self.arrays["identity"]
        if len(stored) != len(identity) or not all(map(_is_same, stored, identity)):
            raise CheckpointError(
                f"{path} is of another training: the problem, the noise or a setting differs."
            )

    def save(self, name: str, arrays: list[Any]) -> None:
        """Whatever was saved after `name` rests on its old state, and is dropped."""
        names = [*self.arrays, name]
        self.arrays = {own: self.arrays[own] for own in names[: names.index(name)]}
        self.arrays[name] = [np.array(one) for one in arrays]
        if not processes.is_first():
            return
        counts = {own: len(parts) for own, parts in self.arrays.items()}
        flat: dict[str, Any] = {
            f"{own}.{i}": one for own, parts in self.arrays.items() for i, one in enumerate(parts)
        }
        np.savez(stream := io.BytesIO(), contents=json.dumps([__version__, counts]), **flat)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with writing.locked(self.path.parent):
            writing.clear_leftovers(self.path.parent, {self.path.name})
            writing.write_files(self.path.parent, {self.path.name: stream.getvalue()})


def _is_same(old: np.ndarray, new: np.ndarray) -> bool:
    size = np.abs(new[np.isfinite(new)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, _SAME, _SAME**1.5 * size, True)
