"""Join the other processes that `mpirun` or `srun` has started, so that they are one job."""

import contextlib
import io
import os
import sys
import threading
import zlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import jax

from ..execution import processes

LOST = 4  # the exit status where a process is missing
_SHARED_COMMANDS = {"ensemble", "sweep", "simulate", "policy"}
_JOINING_SECONDS = 120
_SILENT_SECONDS = 30  # after which JAX takes a process for dead, and ends the others
_PORTS = range(61_440, 65_536)  # those from which JAX chooses too
# The environment variables with the number of processes, and this one's.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("PMI_SIZE", "PMI_RANK"),  # MPICH and Intel MPI
)


@contextlib.contextmanager
def joined(options: Namespace) -> Iterator[bool]:
    """Gives whether this process has anything to do. All but the first print nothing."""
    found = (names for names in _LAUNCHERS if set(names) <= os.environ.keys())
    count, rank = next(([int(os.environ[name]) for name in names] for names in found), (1, 0))
    if options.alone or count == 1:
        yield True
        return
    _connect(count, rank)
    with processes.sharing(), contextlib.ExitStack() as stack:
        try:
            with _hiding_output():  # The library that carries the messages announces itself.
                asked = processes.exchange(repr((Path.cwd(), options)).encode(), None)
            if asked.count(asked[0]) < len(asked):  # These are separate jobs.
                processes.disconnect()
            if not processes.is_first():
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            yield options.command in _SHARED_COMMANDS or processes.leave()
        except processes.PeerLost:
            _end("another process of this job has ended, and no result was written.", LOST)
        except Exception:
            # An orderly exit would wait for the others, which wait for this one.
            stack.close()
            sys.excepthook(*sys.exc_info())
            os._exit(1)


def _connect(count: int, rank: int) -> None:
    jax.config.update("jax_enable_preemption_service", False)  # It would ignore SIGTERM.
    # The processes speak to each other directly, whatever proxy the machine has for the web.
    os.environ.setdefault("grpc_proxy", "")  # noqa: SIM112
    jax.config.update("jax_check_proxy_envs", False)
    late = (
        f"not all of the {count} processes joined within {_JOINING_SECONDS} seconds. If this one "
        "is meant to work by itself, add --alone."
    )
    (timer := threading.Timer(_JOINING_SECONDS, _end, (late, LOST))).start()
    address = _find_local_address()
    try:
        jax.distributed.initialize(
            address,
            count,
            rank,
            coordinator_bind_address=address,
            heartbeat_timeout_seconds=_SILENT_SECONDS,
        )
    except ValueError:
        _end(
            "JAX cannot find the first process under this launcher. Set JAX_COORDINATOR_ADDRESS to "
            "that process's HOST:PORT, with any free port.",
            2,
        )
    finally:
        timer.cancel()


def _find_local_address() -> str | None:
    """If Open MPI has put all processes on this machine. JAX finds only its version 4."""
    names = "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE", "PMIX_NAMESPACE"
    count, here, job = map(os.environ.get, names)
    if job is None or count is None or here != count or "JAX_COORDINATOR_ADDRESS" in os.environ:
        return None
    return f"127.0.0.1:{_PORTS[zlib.crc32(job.encode()) % len(_PORTS)]}"


@contextlib.contextmanager
def _hiding_output() -> Iterator[None]:
    kept = os.dup(1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _end(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.__stderr__, flush=True)
    os._exit(status)
