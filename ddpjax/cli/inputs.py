"""What the options name: the model, its changes, and the files beside it."""

import contextlib
import itertools
import re
from argparse import Namespace
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import reservoirs
from ..execution import processes
from ..reservoirs import Model, ModelError
from ..reservoirs.results import files, reading
from ..reservoirs.studies.schedule import columns
from ..reservoirs.studies.sweep import MOST_RUNS
from ..reservoirs.system import traces
from ..reservoirs.system.changes import read_value
from ..reservoirs.system.series import Reader
from ..tables import words
from ..tables.dates.calendar import Calendar
from ..tables.errors import suggestion
from ..tables.keys import Ensemble
from ..tables.units import Kind
from .changes import read_changes
from .outputs import running, warn


def load_model(options: Namespace) -> Model:
    changes = read_changes(options.set)
    fixed = {key: values[0] for key, values in changes.items() if len(values) == 1}
    if options.command != "sweep" and (lists := changes.keys() - fixed.keys()):
        raise ModelError(f"--set {min(lists)} has several values, which need `ddpjax sweep`.")
    # A sweep's single values may be valid only together with one of its lists.
    runs = itertools.islice(itertools.product(*changes.values()), MOST_RUNS)
    errors = []
    for own in itertools.chain([fixed], (dict(zip(changes, run, strict=True)) for run in runs)):
        try:
            model = reservoirs.load(options.model, own)
            break
        except ModelError as error:
            errors.append(error)
    else:
        raise errors[0]
    for text in model.warnings:
        warn(text)
    return model


def prepare(options: Namespace, names: tuple[str, ...]) -> Model:
    """Whatever can be refused is refused before the solve."""
    if options.out is not None and processes.is_first():
        files.check_free(options.out, names, options.force)
    model = load_model(options)
    river = model.river
    processes.check_same((list(river.statement.values.values()), river.params, river.initial_state))
    return model


@contextlib.contextmanager
def _open_reader(model: Model, calendar: Calendar) -> Iterator[Reader]:
    reader = Reader(Path(), calendar, model.river.units)
    try:
        with naming_flag_for_keys():
            yield reader
    finally:
        for text in dict.fromkeys(reader.warnings):
            warn(text)


def _describe_file(options: Namespace, source: str) -> dict[str, Any]:
    """The keys for FILE or FILE:COLUMN, with those of --unit and --read."""
    path, _, column = source.rpartition(":")
    is_plain = not path or Path(source).exists()
    keys: dict[str, Any] = (
        {"file": source} if is_plain else {"file": path, "column": column or None}
    )
    for entry in options.read:
        key, _, text = (part.strip() for part in entry.partition("="))
        if key.startswith("where."):
            keys.setdefault("where", {})[key.removeprefix("where.")] = text.split(",")
        elif key in ("members", "missing"):
            values = [one for one in text.strip("[]").split(",") if one]
            keys[key] = values if key == "members" else list(map(read_value, values))
        else:
            keys[key] = (
                read_value(text) if key in ("first_year", "first_row", "scale") else text.strip('"')
            )
    return {"unit": options.unit} | keys


def list_files(options: Namespace, flag: str) -> dict[str, dict[str, Any]]:
    """From entries like NAME=FILE: the keys that read each file."""
    found = {}
    for entry in getattr(options, flag):
        name, _, source = entry.partition("=")
        if not source or name in found:
            raise ModelError(
                f"--{flag} needs RESERVOIR=FILE, once for each reservoir, but got {entry}."
            )
        found[name] = _describe_file(options, source)
    return found


@contextlib.contextmanager
def naming_flag_for_keys() -> Iterator[None]:
    """An error may ask for a key, which a file on the command line gets by a flag."""
    try:
        yield
    except ModelError as error:
        key = re.search(r"\b([a-z_]+) = |`([a-z_]+)`", str(error))
        if key is None or (name := key[1] or key[2]) not in Ensemble.model_fields:
            raise
        form = {"unit": "--unit UNIT", "where": "--read where.COLUMN=VALUE"}.get(
            name, f"--read {name}=VALUE"
        )
        raise ModelError(f"{error} On the command line, that is {form}.") from None


def read_schedule(options: Namespace, model: Model, calendar: Calendar) -> dict[str, np.ndarray]:
    if not options.releases:
        return {}
    with _open_reader(model, calendar) as reader:
        spec = traces.describe_file(_describe_file(options, options.releases))
        outflows = reading.read_schedule(reader.table(spec), model.river, calendar)
        if outflows is None:
            outflows = _match_names(traces.read_schedule(reader, spec), columns(model.river))
    for name in (name for name in model.names if name not in outflows):
        warn(
            f'The schedule has no column for "{name}", which follows its guess or passes on its '
            "inflow."
        )
    return outflows


def _match_names(flows: dict[str, np.ndarray], names: Collection[str]) -> dict[str, np.ndarray]:
    """In whatever letter case."""
    spelt = {words.key(name): name for name in names}
    if odd := [column for column in flows if words.key(column) not in spelt]:
        raise ModelError(f'the column "{odd[0]}" names no reservoir. {suggestion(odd[0], names)}')
    return {name if name in names else spelt[words.key(name)]: one for name, one in flows.items()}


def read_traces(
    options: Namespace, model: Model
) -> tuple[dict[str, np.ndarray], list[str], np.ndarray | None]:
    """Each reservoir's (traces, steps), the traces' names, and their weights."""
    if bool(options.inflow) == bool(options.record):
        raise ModelError("give the traces by one of --inflow and --record.")
    read = traces.read_traces if options.inflow else traces.read_years
    with _open_reader(model, model.river.calendar) as reader:
        sources = list_files(options, "inflow" if options.inflow else "record")
        found = {
            name: read(reader, *_describe_series(model, name, keys))
            for name, keys in sources.items()
        }
        names = list(next(iter(found.values())))
        for name, own in found.items():
            if options.inflow and (odd := set(own) ^ set(names)):
                raise ModelError(
                    f'the trace "{min(odd)}" is not in every file; see that of "{name}".'
                )
            if not (names := [one for one in names if one in own]):
                raise ModelError(f'the record of "{name}" has no year in common with the others.')
        weights = None
        if options.weights:
            spec = traces.describe_file(_describe_file(options, options.weights))
            weights = traces.read_weights(reader, spec.model_copy(update={"column": None}), names)
    return (
        {name: np.array([own[one] for one in names]) for name, own in found.items()},
        names,
        weights,
    )


def _describe_series(model: Model, name: str, keys: dict[str, Any]) -> tuple[Ensemble, Kind]:
    kind = model.find_series(name)[1]
    # --unit is that of flows.
    return traces.describe_file(keys if kind is Kind.FLOW else keys | {"unit": None}), kind


def read_records(options: Namespace, model: Model) -> dict[str, Any]:
    with _open_reader(model, model.river.calendar) as reader:
        sources = list_files(options, "record").items()
        return {
            name: traces.read_record(reader, *_describe_series(model, name, keys))
            for name, keys in sources
        }


def collect_hedging(options: Namespace) -> dict:
    return {
        name: getattr(options, name)
        for name in ("scenarios", "risk_aversion", "tail", "max_iterations")
    }


def value_the_end(options: Namespace, model: Model) -> Model:
    if options.policy is None:
        return model
    with running("Reading the policy"):
        return model.with_end_value(reservoirs.load_policy(options.policy), options.other_model)
