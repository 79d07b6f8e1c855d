"""The command's cache on disk: JAX's compiled code, and our traces.

Only our own folder is ever trimmed or mended. One that the user names to JAX may be shared with
other programs, so JAX alone adds to it, by its own settings.
"""

import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ..execution import trace_cache

CACHE_MEGABYTES = 500  # a few hundred models
_DAMAGED = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w*)")


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """With caching turned off, or with no private folder, every run traces and compiles."""
    folder = _open_private_folder() if jax.config.values["jax_enable_compilation_cache"] else None
    with contextlib.ExitStack() as stack:
        stack.enter_context(trace_cache.kept_in(folder))
        if folder and jax.config.values["jax_compilation_cache_dir"] in (None, str(folder)):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            stack.enter_context(_delete_damaged_entries(folder))
        yield


def _open_private_folder() -> Path | None:
    """Its entries are run as code, so a folder that is another user's is not used."""
    try:
        folder = platformdirs.user_cache_path("ddpjax") / "compiled"
        for path in (folder.parent, folder):
            path.mkdir(0o700, parents=True, exist_ok=True)
            if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
                return None
        if folder.is_symlink():  # It may lead to a folder that is shared.
            return None
        for path in (folder.parent, folder):
            path.chmod(0o700)
        trim(folder, CACHE_MEGABYTES)
    except (OSError, RuntimeError):  # The second means that there is no home folder.
        return None
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, megabytes: float) -> None:
    """Drop the entries that were used longest ago. JAX's own cap cannot take over an old folder."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another command may be trimming too.
            entries.append((path.stat(), path))
    entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
    sizes = itertools.accumulate(status.st_size for status, _ in entries)
    for size, (_, path) in zip(sizes, entries, strict=True):
        if size > megabytes * 1e6:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def _delete_damaged_entries(folder: Path) -> Iterator[None]:
    """JAX only warns of an entry that it cannot read, and never writes it again."""
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *more: Any) -> None:
        if not (damaged := _DAMAGED.match(str(message))):
            return show(message, *more)
        # The warning names the function, but not which of its entries.
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{damaged[2]}-*-cache"):
                path.unlink(missing_ok=True)
        return None

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _DAMAGED.pattern)
        warnings.showwarning = delete_or_show  # type: ignore[assignment]
        yield
