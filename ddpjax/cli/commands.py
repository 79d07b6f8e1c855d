"""One function for each command. Each returns the exit status."""

import functools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import reservoirs
from ..execution import processes
from ..methods.base import UnsupportedProblem
from ..reservoirs import Hedge, Model, ModelError
from ..reservoirs.results import files, remarks
from ..reservoirs.results.totals import number
from ..reservoirs.system import document
from ..tables.errors import suggestion
from . import devices, runtime
from .changes import read_changes
from .inputs import (
    collect_hedging,
    list_files,
    load_model,
    naming_flag_for_keys,
    prepare,
    read_records,
    read_schedule,
    read_traces,
    value_the_end,
)
from .outputs import finish, format_table, running, warn


def solve(options: Namespace) -> int:
    model = value_the_end(options, prepare(options, files.PLAN_FILES))
    with runtime.progress("Compiling and solving"):
        try:
            plan = model.solve(options.method, max_iterations=options.max_iterations)
        except UnsupportedProblem as error:
            raise ModelError(
                f"{error} On the command line that is --method interior-point."
            ) from None
    return finish(options, plan)


def simulate(options: Namespace) -> int:
    if options.policy is not None or options.rule or options.tune:
        return _simulate_policy(options)
    if options.inflow or options.record:
        raise ModelError("traces need a policy to operate them. Add --policy DIR or --rule.")
    model = prepare(options, files.PLAN_FILES)
    outflows = read_schedule(options, model, model.river.calendar)
    with runtime.progress("Simulating"):
        plan = model.simulate(outflows)
    return finish(options, plan)


def _simulate_policy(options: Namespace) -> int:
    if options.releases or (options.policy and (options.rule or options.tune)):
        raise ModelError("give one of --releases, --policy and --rule.")
    model = prepare(options, files.TRACE_FILES)
    operate = functools.partial(model.simulate_rule, tune=options.tune)
    if options.policy:
        trained = reservoirs.load_policy(options.policy)
        operate = functools.partial(model.simulate_policy, trained, other_model=options.other_model)
    inflows, names, weights = (
        read_traces(options, model) if options.inflow or options.record else (None,) * 3
    )
    with running("Simulating") as show:
        result = operate(inflows, names, weights=weights, progress=show)
    return finish(options, result)


def policy(options: Namespace) -> int:
    model = prepare(options, files.POLICY_FILES)
    record: dict[str, Any] = dict(zip(model.names, model.river.inflow.T, strict=True))
    if options.record:
        record = read_records(options, model)
    if options.out is None:
        warn("The policy will not be kept. To keep it, add --out DIR.")
    names = "sees_inflow", "periodic", "period", "risk_aversion", "tail", "seed", "time_limit"
    checkpoint = _find_checkpoint(options)
    with running("Training") as show:
        result = model.train_policy(
            record,
            checkpoint=checkpoint,
            effort=options.effort or None,
            progress=show,
            **{name: getattr(options, name) for name in names},
        )
    is_first, status = processes.is_first(), finish(options, result)
    if checkpoint and is_first and result.status != "interrupted":
        checkpoint.unlink(missing_ok=True)
    return status


def _find_checkpoint(options: Namespace) -> Path | None:
    if options.out is None:
        if options.resume:
            raise ModelError("--resume needs the --out folder of the unfinished training.")
        return None
    path = Path(options.out) / files.CHECKPOINT_FILE
    if processes.is_first() and path.exists() and not options.resume:
        if not options.force:
            raise ModelError(
                f"{path} holds an unfinished training. Go on with --resume, or start again with "
                "--force."
            )
        path.unlink()
    return path


def ensemble(options: Namespace) -> int:
    model = prepare(options, files.TRACE_FILES)
    inflows, names, weights = read_traces(options, model)
    with (
        devices.chosen_for_ensemble(options, model, len(names)) as chosen,
        runtime.progress(f"Compiling and solving {len(names)} traces"),
    ):
        result = reservoirs.solve_traces(
            model,
            inflows,
            names,
            weights=weights,
            max_iterations=options.max_iterations,
            devices=chosen,
        )
    return finish(options, result)


def hedge(options: Namespace) -> int:
    model = prepare(options, files.TRACE_FILES)
    if options.forecast:
        result = _hedge_on_forecast(options, model)
    elif options.start is not None:
        raise ModelError("--start goes with --forecast. Otherwise a hedge starts at time.start.")
    else:
        inflows, names, weights = read_traces(options, model := value_the_end(options, model))
        with runtime.progress(f"Hedging over {len(names)} traces"):
            result = model.hedge(
                inflows,
                names,
                weights=weights,
                independent=options.independent,
                **collect_hedging(options),
            )
    return finish(options, result)


def _hedge_on_forecast(options: Namespace, model: Model) -> Hedge:
    if (
        options.inflow
        or options.weights
        or options.independent
        or (options.record and options.policy)
    ):
        raise ModelError(
            "--forecast goes with one of --policy and --record, and with no other traces."
        )
    trained = options.policy and reservoirs.load_policy(options.policy)
    with running("Hedging on the forecast") as show, naming_flag_for_keys():
        if options.record:
            record = read_records(options, model)
            if (trained := model.train_policy(record, progress=show)).status == "interrupted":
                raise KeyboardInterrupt
        archives = list_files(options, "forecast")
        return model.hedge_on_forecast(
            archives,
            options.start or 0,
            policy=trained,
            other_model=options.other_model,
            unit=options.unit,
            progress=show,
            **collect_hedging(options),
        )


def backtest(options: Namespace) -> int:
    model = prepare(options, files.PLAN_FILES)
    calendar, start = model.river.calendar, options.start
    if start.isdecimal() and calendar.edges is None:
        start = int(start)
    first = calendar.step_at(start)
    given = (
        read_schedule(options, model, calendar.window(first, calendar.steps - first))
        if 0 < first < calendar.steps
        else {}
    )
    with running("Replaying") as show, naming_flag_for_keys():
        result = model.backtest(
            first,
            horizon=options.horizon,
            period=options.period,
            schedule=given or None,
            forecast=options.forecast and list_files(options, "forecast"),
            unit=options.unit,
            policy=options.policy and reservoirs.load_policy(options.policy),
            other_model=options.other_model,
            only=options.only and [name.strip() for name in ",".join(options.only).split(",")],
            progress=show,
            **collect_hedging(options),
        )
    return finish(options, result)


def firm_yield(options: Namespace) -> int:
    model = prepare(options, files.CURVE_FILES)
    asked = {
        name: getattr(options, name)
        for name in ("reliability", "annual_reliability", "scale", "curve", "reservoir")
    }
    with running("Finding the yield"):
        result = model.firm_yield(options.demand, **asked)
    return finish(options, result)


def sweep(options: Namespace) -> int:
    model, changes = prepare(options, files.CURVE_FILES), read_changes(options.set)
    axes = options.trade_off and [name.strip() for name in options.trade_off.split(",")]
    # A list of one is a sweep too, unless something else varies.
    lists = {key: values for key, values in changes.items() if len(values) > 1} or (
        {} if axes else changes
    )
    with running("Sweeping") as show:
        result = model.sweep(
            lists, trade_off=axes, progress=show, max_iterations=options.max_iterations
        )
    return finish(options, result)


def check(options: Namespace) -> int:
    model = load_model(options)
    river = model.river
    calendar, inflow, unit = river.calendar, river.inflow, river.units.volume
    span = f", {calendar.label(0)} to {calendar.label(calendar.steps - 1)}" if calendar.step else ""
    print(f"{model.name}: valid, {calendar.steps} steps{span}")
    for note in river.statement.reader.notes:
        column = f', column "{note.column}"' if note.column else ""
        print(f"\n{note.subject}: {note.file}{column}{f', in {note.unit}' if note.unit else ''}")
        print(f"  {note.period}, {note.filled} gaps filled")
        print(f"  mean {number(note.mean)}, from {number(note.least)} to {number(note.most)}")
    print(f"\nInflow for each step{f', in {unit}' if unit else ''}:")
    figures = {
        "first": inflow[0],
        "least": inflow.min(0),
        "mean": inflow.mean(0),
        "most": inflow.max(0),
        "last": inflow[-1],
        "capacity": remarks.capacities(river),
    }
    rows = [
        [name, *map(number, row)]
        for name, row in zip(model.names, np.transpose(list(figures.values())), strict=True)
    ]
    print(*format_table([["reservoir", *figures], *rows])[1:], sep="\n")
    for remark in remarks.remarks(river):
        print(f"\nremark: {remark}")
    return 0


def init(options: Namespace) -> int:
    choices = reservoirs.bundled()
    if options.source is not None and options.source not in choices:
        raise ModelError(
            f'there is no bundled model "{options.source}". {suggestion(options.source, choices)}'
        )
    source = choices[options.source] if options.source else Path(__file__).parent / "starter"
    contents = {path.name: path.read_text("utf-8") for path in sorted(source.iterdir())}
    files.write(options.folder, contents, options.force)
    print(f"Wrote {', '.join(contents)} in {options.folder}.")
    print(f"Next: ddpjax solve {options.folder} --out {Path(options.folder) / 'results'}")
    return 0


def models(options: Namespace) -> int:
    for name, folder in reservoirs.bundled().items():
        print(f"{name:22}{document.read(folder / 'model.toml').name}")
    return 0


def schema(options: Namespace) -> int:
    print(json.dumps(document.json_schema(), indent=1))
    return 0


_NAMED = solve, simulate, ensemble, hedge, policy, backtest, sweep, check, init, models, schema
COMMANDS = {function.__name__: function for function in _NAMED} | {"yield": firm_yield}
