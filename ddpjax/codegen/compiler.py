"""From C source to a library that XLA can call, through a cache on disk."""

import concurrent.futures
import ctypes
import functools
import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from ..execution import disk_cache
from ..execution.cores import count_cores
from .c.expressions import SCALAR_TYPES
from .graph import Unsupported
from .program import Definition, Program

PREFIX = "ddpjax_native_"
_SOURCES = Path(__file__).parent / "c"
_FLAGS = (
    "-fPIC -fvisibility=hidden -fno-math-errno -fno-trapping-math -ffp-contract=fast -w".split()
)
# -O2 takes half as long again to compile, and gains little. Rare code takes a third of the time at
# -Og. At -O0 it would run thirty times slower, as each vector goes through memory.
_OPTIMISED, _QUICK = ["-O1"], ["-Og"]
# In characters. Empirical: the shorter functions compile quickly, and hold the innermost loops.
_LONGEST_CHEAP = 2000
_FOR_GCC = [
    "-fexpensive-optimizations",  # It forms FMAs.
    "-fno-inline-functions-called-once",
    # gcc 12 may address a loop's store from a null base, and then drop the call that makes it.
    "-fno-delete-null-pointer-checks",
    "-fno-ipa-pure-const",
]
_building = threading.Lock()
_libraries: dict[str, bytes] = {}  # by name, all that this process has loaded


class Compiler(NamedTuple):
    command: tuple[str, ...]
    macros: str  # They tell its version, and all features of this processor that it may use.

    @property
    def lanes(self) -> int:
        return 8 if "__AVX512F__" in self.macros else 4


def find_compiler() -> Compiler:
    """`$CC`, or the system's, or that of the extra `compiler`."""
    if sys.platform == "win32":
        raise Unsupported("native code needs Linux or macOS")
    command = (
        shlex.split(os.environ.get("CC", "")) or [*filter(shutil.which, ("cc", "gcc", "clang"))][:1]
    )
    if not command and importlib.util.find_spec("ziglang"):
        command = [sys.executable, "-m", "ziglang", "cc"]
    if not command:
        raise Unsupported(
            'there is no C compiler. Install one, or run `pip install "ddpjax[compiler]"`'
        )
    return _examine(tuple(command))


@functools.cache
def _examine(command: tuple[str, ...]) -> Compiler:
    command += ("-march=native" if os.uname().machine == "x86_64" else "-mcpu=native",)
    return Compiler(
        command, "".join(sorted(_run(*command, "-dM", "-E", "-x", "c", os.devnull).splitlines()))
    )


def _run(*command: str | Path) -> str:
    try:
        return subprocess.run(
            command, check=True, capture_output=True, text=True, stdin=subprocess.DEVNULL
        ).stdout
    except OSError as error:
        raise Unsupported(f"the C compiler {command[0]} cannot be run: {error.strerror}") from None
    except subprocess.CalledProcessError as error:
        raise Unsupported(f"the C compiler {command[0]} failed: {error.stderr[:500]}") from None


def build(program: Program, compiler: Compiler) -> str:
    """The name under which XLA knows it."""
    head = "\n".join(
        [
            f"#define LANES {program.target.lanes}",
            f"#define MASK {SCALAR_TYPES[program.target.mask]}",
            (_SOURCES / "vectors.h").read_text("utf-8"),
            "typedef struct {",
            *program.fields,
            "} workspace;",
            *(f"void {function.name}(workspace *w);" for function in program.functions),
        ]
    )
    support = [(_SOURCES / name).read_text("utf-8") for name in ("vectors.c", "handler.c")]
    described = (
        compiler,
        _FLAGS,
        _OPTIMISED,
        _QUICK,
        _LONGEST_CHEAP,
        _FOR_GCC,
        jax.__version__,
        head,
        support,
        program.functions,
    )
    name = PREFIX + hashlib.sha256(repr(described).encode()).hexdigest()[:32]
    with _building:  # XLA takes each name only once.
        if name not in _libraries:
            if (library := disk_cache.read(name)) is None:
                library = _compile(compiler, head, "\n".join(support), program.functions)
                disk_cache.write(name, library)
            load(name, library)
    return name


def _compile(compiler: Compiler, head: str, support: str, functions: Sequence[Definition]) -> bytes:
    """In several files side by side, each of about the same length."""
    parts: list[list[str]] = [[support], *([] for _ in range(count_cores() - 1))]
    rare: list[str] = []
    for name, body, is_rare in sorted(functions, key=lambda one: -len(one.body)):
        is_quick = is_rare and len(body) > _LONGEST_CHEAP
        part = rare if is_quick else min(parts, key=lambda part: sum(map(len, part)))
        part.append(f"void {name}(workspace *w){{\n{body}\n}}")
    optimised = _OPTIMISED + _FOR_GCC * ("__clang__" not in compiler.macros)
    jobs = [
        (part, flags)
        for part, flags in [*((one, optimised) for one in parts), (rare, _QUICK)]
        if part
    ]
    with tempfile.TemporaryDirectory() as folder:

        def compile_part(number: int) -> Path:
            (source := Path(folder, f"{number}.c")).write_text(
                "\n".join([head, *jobs[number][0]]), "utf-8"
            )
            built = source.with_suffix(".o")
            _run(
                *compiler.command,
                *_FLAGS,
                *jobs[number][1],
                "-I",
                jax.ffi.include_dir(),
                "-c",
                source,
                "-o",
                built,
            )
            return built

        with concurrent.futures.ThreadPoolExecutor(count_cores()) as pool:
            objects = list(pool.map(compile_part, range(len(jobs))))
        _run(
            *compiler.command,
            "-shared",
            "-s",
            *objects,
            "-o",
            library := Path(folder, "library"),
            "-lm",
            "-pthread",
        )
        return library.read_bytes()


def load(name: str, library: bytes) -> None:
    """From a file of this process's own, which no other can change or remove meanwhile."""
    if name in _libraries:
        return
    with tempfile.TemporaryDirectory(dir=disk_cache.open_folder()) as folder:
        (path := Path(folder, f"{name}.so")).write_bytes(library)
        try:
            handler = ctypes.CDLL(str(path)).handler
        except OSError as error:
            raise Unsupported(f"its library cannot be loaded: {error}") from None
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    _libraries[name] = library


def find_libraries(text: str) -> dict[str, bytes]:
    """Those that a lowered program calls."""
    return {name: library for name, library in _libraries.items() if name in text}
