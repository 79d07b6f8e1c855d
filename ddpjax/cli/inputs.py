"""What the options name: the model, its changes, and the files beside it."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import reservoirs
from ..reservoirs import Model, ModelError
from ..reservoirs.inputs import traces
from ..reservoirs.inputs.dating.calendar import Calendar
from ..reservoirs.inputs.seasons import read_record
from ..reservoirs.inputs.series import Reader
from ..reservoirs.results import files, reading
from ..reservoirs.studies.simulate import columns
from .changes import read_changes
from .outputs import running, warn


def load_model(options: Namespace) -> Model:
    changes = read_changes(options.set)
    fixed = {key: values[0] for key, values in changes.items() if len(values) == 1}
    if options.command != "sweep" and (lists := changes.keys() - fixed.keys()):
        raise ModelError(f"--set {min(lists)} has several values, which need `ddpjax sweep`.")
    model = reservoirs.load(options.model, fixed)
    for text in model.warnings:
        warn(text)
    return model


def prepare(options: Namespace, names: tuple[str, ...]) -> Model:
    """Whatever can be refused is refused before the solve."""
    if options.out is not None:
        files.check_free(options.out, names, options.force)
    return load_model(options)


@contextlib.contextmanager
def _open_reader(model: Model, calendar: Calendar) -> Iterator[Reader]:
    reader = Reader(Path(), calendar, model.river.units)
    try:
        yield reader
    finally:
        for text in dict.fromkeys(reader.warnings):
            warn(text)


def read_schedule(options: Namespace, model: Model, calendar: Calendar) -> dict[str, np.ndarray]:
    if not options.releases:
        return {}
    with _open_reader(model, calendar) as reader:
        outflows = reading.read_schedule(
            options.releases, model.river, calendar, reader.warnings.append
        )
        if outflows is None:
            outflows = traces.schedule(reader, options.releases, options.unit, columns(model.river))
    for name in (name for name in model.names if name not in outflows):
        warn(
            f'The schedule has no column for "{name}", which follows its guess or passes on its '
            "inflow."
        )
    return outflows


def read_traces(
    options: Namespace, model: Model
) -> tuple[dict[str, np.ndarray], list[str], np.ndarray | None]:
    if bool(options.inflow) == bool(options.record):
        raise ModelError("give the traces by one of --inflow and --record.")
    with _open_reader(model, model.river.calendar) as reader:
        inflows, names = traces.together(
            reader, options.inflow or options.record, options.unit, bool(options.record)
        )
        return (
            inflows,
            names,
            traces.weights(reader, options.weights, names) if options.weights else None,
        )


def read_records(options: Namespace, model: Model) -> dict[str, Any]:
    sources = traces.by_reservoir(options.record, "--record")
    with _open_reader(model, model.river.calendar) as reader:
        return {name: read_record(reader, path, options.unit) for name, path in sources.items()}


def collect_hedging(options: Namespace) -> dict:
    return {
        name: getattr(options, name)
        for name in ("scenarios", "risk_aversion", "tail", "max_iterations")
    }


def value_the_end(options: Namespace, model: Model) -> Model:
    if options.policy is None:
        return model
    with running("Reading the policy"):
        return model.with_end_value(reservoirs.load_policy(options.policy))
