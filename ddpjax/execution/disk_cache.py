"""The cache on disk. Its entries are run as code, so only the user may write to its folder."""

import contextlib
import hashlib
import itertools
import os
from pathlib import Path

import jax

from .writing import write_files

CACHE_MEGABYTES = 500  # a few hundred models
_DIGEST_BYTES = 32


def open_folder() -> Path | None:
    """None if JAX's caching is turned off, or if there is no folder that is the user's alone."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        import platformdirs  # Only now, as `import ddpjax` has no need of it.

        folder = platformdirs.user_cache_path("ddpjax") / "compiled"
        for path in (folder.parent, folder):
            path.mkdir(0o700, parents=True, exist_ok=True)
            if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
                return None
        if folder.is_symlink():  # It may lead to a folder that is shared.
            return None
        for path in (folder.parent, folder):
            path.chmod(0o700)
    except (ImportError, OSError, RuntimeError):  # The last means that there is no home folder.
        return None
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, megabytes: float) -> None:
    """Drop the entries that were used longest ago. JAX's own cap cannot take over an old folder."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
            entries.append((path.stat(), path))
    entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
    sizes = itertools.accumulate(status.st_size for status, _ in entries)
    for size, (_, path) in zip(sizes, entries, strict=True):
        if size > megabytes * 1e6:
            path.unlink(missing_ok=True)


def read(name: str) -> bytes | None:
    """None if it is missing or damaged."""
    if (folder := open_folder()) is None:
        return None
    try:
        data = (folder / f"{name}-cache").read_bytes()
    except OSError:
        return None
    digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def write(name: str, content: bytes) -> None:
    """Whole or not at all, so that processes may write at once. A failure only costs time."""
    if (folder := open_folder()) is None:
        return
    with contextlib.suppress(OSError):
        write_files(folder, {f"{name}-cache": hashlib.sha256(content).digest() + content})
        trim(folder, CACHE_MEGABYTES)
