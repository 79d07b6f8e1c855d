"""Whether a command runs on the CPU or on a GPU."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax

from ..execution import processes, slots
from ..execution.accelerator import GPU_THREADS
from ..execution.cores import count_cores
from ..reservoirs import Model, ModelError
from ..reservoirs.engine.priorities import needs_turns

# One core solves about this many steps · (n + m)² in a second. That a GPU must save minutes to
# repay its slower compilation is an estimate, since none has been timed.
_WORK_A_SECOND, _WORTHWHILE_SECONDS = 3e6, 300


def configure(options: Namespace) -> None:
    """Before JAX starts. Even an unused GPU would take seconds to start, and give up its memory."""
    is_ensemble = options.command == "ensemble"
    if options.device == "cpu" or (options.device == "auto" and not is_ensemble):
        jax.config.update("jax_platforms", "cpu")
    elif (named := jax.config.values["jax_platforms"]) and "cpu" not in named:
        jax.config.update("jax_platforms", f"{named},cpu")
    if options.device == "auto":
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # With a CPU device for each core, an ensemble uses them all even without native code.
    if is_ensemble and jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):  # JAX is running already, and keeps its devices.
            jax.config.update("jax_num_cpu_devices", count_cores())


@contextlib.contextmanager
def in_use(options: Namespace) -> Iterator[None]:
    if options.device == "gpu" and not _list_gpus():
        raise ModelError(
            "--device gpu needs a GPU, but JAX finds none. Install JAX with CUDA or ROCm, as in: "
            'pip install "jax[cuda13]"'
        )
    platform = "gpu" if options.device == "gpu" else "cpu"
    with jax.default_device(None if platform == jax.default_backend() else platform):
        yield


@contextlib.contextmanager
def chosen_for_ensemble(options: Namespace, model: Model, traces: int) -> Iterator[list[Any]]:
    """Gives this process's devices."""
    own = len(processes.list_own(traces))
    is_wanted = options.device == "gpu" or (options.device == "auto" and gpu_pays(model, own))
    gpus = _list_gpus() if is_wanted else []
    with jax.default_device("gpu" if gpus else jax.default_device.value):
        yield gpus or jax.local_devices(backend="cpu")


def gpu_pays(model: Model, traces: int) -> bool:
    """If the traces make one batch that fills it, and would keep the CPU busy for minutes."""
    if needs_turns(model.river):
        return False
    steps, controls = model.river.guess.shape
    width = len(model.river.initial_state) + controls
    seconds = traces * steps * width**2 / (_WORK_A_SECOND * count_cores())
    return traces >= slots.count_slots(GPU_THREADS, width) and seconds >= _WORTHWHILE_SECONDS


def _list_gpus() -> list[Any]:
    try:
        return jax.local_devices(backend="gpu")
    except RuntimeError:
        return []
