"""One function for each command. Each returns the exit status."""

import contextlib
import functools
import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import reservoirs
from ..execution import interrupts
from ..methods.base import UnsupportedProblem
from ..reservoirs import Ensemble, Hedge, Model, ModelError, ModelWarning, Plan, Policy, document
from ..reservoirs.errors import suggestion
from ..reservoirs.inputs import traces
from ..reservoirs.inputs.dating.calendar import Calendar
from ..reservoirs.inputs.seasons import read_record
from ..reservoirs.inputs.series import Reader
from ..reservoirs.results import curves, files, policies, reading, remarks, totals
from ..reservoirs.results.summaries import FORESIGHT
from ..reservoirs.results.totals import number
from ..reservoirs.studies.simulate import columns
from . import runtime
from .changes import read_changes


def solve(options: Namespace) -> int:
    model = _value_the_end(options, _prepare(options, files.PLAN_FILES))
    with runtime.progress("Compiling and solving") as ticker:
        try:
            plan = model.solve(
                options.method, max_iterations=options.max_iterations, verbose=ticker is not None
            )
        except UnsupportedProblem as error:
            raise ModelError(
                f"{error} On the command line that is --method interior-point."
            ) from None
    effort = f"{plan.status.capitalize()} after {plan.iterations} iterations."
    return _finish(
        options, plan, [f"{model.name}: {plan.status}", *_describe(plan), "", FORESIGHT, effort]
    )


def simulate(options: Namespace) -> int:
    if options.policy is not None or options.rule or options.tune:
        return _simulate_policy(options)
    if options.inflow or options.record:
        raise ModelError("traces need a policy to operate them. Add --policy DIR or --rule.")
    model = _prepare(options, files.PLAN_FILES)
    outflows = _schedule(options, model, model.river.calendar)
    with runtime.progress("Simulating"):
        plan = model.simulate(outflows)
    return _finish(
        options, plan, [f"{model.name}: {plan.status.replace('_', ' ')}", *_describe(plan)]
    )


def _simulate_policy(options: Namespace) -> int:
    if options.releases or (options.policy and (options.rule or options.tune)):
        raise ModelError("give one of --releases, --policy and --rule.")
    model = _prepare(options, files.HEDGE_FILES)
    operate = functools.partial(model.simulate_rule, tune=options.tune)
    if options.policy:
        operate = functools.partial(model.simulate_policy, reservoirs.load_policy(options.policy))
    inflows, names, weights = (
        _traces(options, model) if options.inflow or options.record else (None,) * 3
    )
    with _running("Simulating") as show:
        result = operate(inflows, names, weights=weights, progress=show)
    if not result.success:
        _warn("Some traces break hard limits.")
    return _finish(options, result, _describe_policy(model, result.summary()))


def policy(options: Namespace) -> int:
    model = _prepare(options, files.POLICY_FILES)
    record: dict[str, Any] = dict(zip(model.names, model.river.params["inflow"].T, strict=True))
    if options.record:
        record = _read_records(options, model)
    if options.out is None:
        _warn("The policy will not be kept. To keep it, add --out DIR.")
    names = "sees_inflow", "periodic", "period", "seed", "time_limit"
    with _running("Training") as show:
        result = model.train_policy(
            record,
            effort=options.effort or None,
            progress=show,
            **{name: getattr(options, name) for name in names},
        )
    return _finish(options, result, _describe_policy(model, result.summary()))


def ensemble(options: Namespace) -> int:
    runtime.use_every_core()
    model = _prepare(options, files.ENSEMBLE_FILES)
    inflows, names, weights = _traces(options, model)
    with runtime.progress(f"Compiling and solving {len(names)} traces"):
        result = reservoirs.solve_traces(
            model, inflows, names, weights=weights, max_iterations=options.max_iterations
        )
    summary = result.summary()
    failed = [
        f'"{row["trace"]}": {row["status"]}'
        for row in summary["traces"]
        if row["status"] != "converged"
    ]
    if failed:
        _warn(f"The quantiles leave out {len(failed)} failed traces: {', '.join(failed[:10])}")
    rows = [
        [f"{float(q):.0%}", number(value, 9)] for q, value in summary["benefit_quantiles"].items()
    ]
    lines = [f"{model.name}: {summary['converged']} of {len(names)} traces converged"]
    return _finish(
        options, result, [*lines, *_table([["quantile", "benefit"], *rows]), "", FORESIGHT]
    )


def hedge(options: Namespace) -> int:
    model = _prepare(options, files.HEDGE_FILES)
    if options.forecast:
        result = _hedge_on_forecast(options, model)
    elif options.start is not None:
        raise ModelError("--start goes with --forecast. Otherwise a hedge starts at time.start.")
    else:
        inflows, names, weights = _traces(options, model := _value_the_end(options, model))
        with runtime.progress(f"Hedging over {len(names)} traces"):
            result = model.hedge(
                inflows,
                names,
                weights=weights,
                independent=options.independent,
                **_hedging(options),
            )
    summary = result.summary()
    names = summary["traces"]
    lines = [
        f"{model.name}: {result.status} on {summary['scenarios']} scenarios from {len(names)} "
        "traces"
    ]
    if result.success:
        tables = totals.of_hedge(summary)
        lines += [
            "",
            f"For {summary['time']['start'] or 'step 1'}:",
            *_table(tables["now"])[1:],
            *_volumes(model),
        ]
        lines += [
            *_table(tables["expected"]),
            *_table(tables["shortages"]),
            *_table(tables["broken"]),
            "",
            summary["note"],
        ]
    return _finish(options, result, lines)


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
    with _running("Hedging on the forecast") as show:
        if options.record:
            record = _read_records(options, model)
            trained = model.train_policy(record, progress=show)
        archives = traces.by_reservoir(options.forecast, "--forecast")
        return model.hedge_on_forecast(
            archives,
            options.start or 0,
            policy=trained,
            unit=options.unit,
            progress=show,
            **_hedging(options),
        )


def backtest(options: Namespace) -> int:
    model = _prepare(options, files.PLAN_FILES)
    calendar, start = model.river.calendar, options.start
    if start.isdecimal() and calendar.edges is None:
        start = int(start)
    first = calendar.step_at(start)
    given = (
        _schedule(options, model, calendar.window(first, calendar.steps - first))
        if 0 < first < calendar.steps
        else {}
    )
    with _running("Replaying") as show:
        result = model.backtest(
            first,
            horizon=options.horizon,
            period=options.period,
            schedule=given or None,
            forecast=options.forecast and traces.by_reservoir(options.forecast, "--forecast"),
            unit=options.unit,
            policy=options.policy and reservoirs.load_policy(options.policy),
            only=options.only and [name.strip() for name in ",".join(options.only).split(",")],
            progress=show,
            **_hedging(options),
        )
    summary = result.summary()
    for name, policy in summary["policies"].items():
        if policy["status"] not in ("converged", "feasible"):
            _warn(f"{name}: {policy['message']}")
    policies, demands = totals.of_policies(summary)
    lines = [f"{model.name}: {summary['time']['steps']} steps from {calendar.label(first)}"]
    return _finish(
        options,
        result,
        [*lines, *_table(policies), *_table(demands), *_volumes(model), "", summary["note"]],
    )


def firm_yield(options: Namespace) -> int:
    model = _prepare(options, files.CURVE_FILES)
    asked = {
        name: getattr(options, name) for name in ("reliability", "scale", "curve", "reservoir")
    }
    with _running("Finding the yield"):
        result = model.firm_yield(options.demand, **asked)
    return _finish(options, result, _describe_curve(model, result.summary()))


def sweep(options: Namespace) -> int:
    model, changes = _prepare(options, files.CURVE_FILES), read_changes(options.set)
    axes = options.trade_off and [name.strip() for name in options.trade_off.split(",")]
    # A list of one is a sweep too, unless something else varies.
    lists = {key: values for key, values in changes.items() if len(values) > 1} or (
        {} if axes else changes
    )
    with _running("Sweeping") as show:
        result = model.sweep(
            lists, trade_off=axes, progress=show, max_iterations=options.max_iterations
        )
    return _finish(options, result, _describe_curve(model, result.summary()))


def check(options: Namespace) -> int:
    model = _load(options)
    river = model.river
    calendar, inflow, unit = river.calendar, river.params["inflow"], river.units.volume
    span = f", {calendar.label(0)} to {calendar.label(calendar.steps - 1)}" if calendar.step else ""
    print(f"{model.name}: valid, {calendar.steps} steps{span}")
    for note in river.notes:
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
    print(*_table([["reservoir", *figures], *rows])[1:], sep="\n")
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


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


@contextlib.contextmanager
def _running(activity: str) -> Iterator[Callable[[str], None] | None]:
    """Shows the progress of a study, and then what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        with runtime.progress(activity) as ticker:
            yield None if ticker is None else ticker.show
    for one in caught:
        _warn(str(one.message))


def _value_the_end(options: Namespace, model: Model) -> Model:
    if options.policy is None:
        return model
    with _running("Reading the policy"):
        return model.with_end_value(reservoirs.load_policy(options.policy))


def _describe_policy(model: Model, summary: dict[str, Any]) -> list[str]:
    tables = [line for rows in policies.list_tables(summary).values() for line in _table(rows)]
    return [f"{model.name}: {policies.headline(summary)}", *tables, "", summary["note"]]


def _describe_curve(model: Model, summary: dict[str, Any]) -> list[str]:
    first, *more = curves.describe(summary)
    return [f"{model.name}: {first}", *more, *_table(curves.tabulate(summary)), "", summary["note"]]


def _load(options: Namespace) -> Model:
    changes = read_changes(options.set)
    fixed = {key: values[0] for key, values in changes.items() if len(values) == 1}
    if options.command != "sweep" and (lists := changes.keys() - fixed.keys()):
        raise ModelError(f"--set {min(lists)} has several values, which need `ddpjax sweep`.")
    model = reservoirs.load(options.model, fixed)
    for text in model.warnings:
        _warn(text)
    return model


def _prepare(options: Namespace, names: tuple[str, ...]) -> Model:
    """Whatever can be refused is refused before the solve."""
    if options.out is not None:
        files.check_free(options.out, names, options.force)
    return _load(options)


@contextlib.contextmanager
def _reader(model: Model, calendar: Calendar) -> Iterator[Reader]:
    reader = Reader(Path(), calendar, model.river.units)
    try:
        yield reader
    finally:
        for text in dict.fromkeys(reader.warnings):
            _warn(text)


def _schedule(options: Namespace, model: Model, calendar: Calendar) -> dict[str, np.ndarray]:
    if not options.releases:
        return {}
    with _reader(model, calendar) as reader:
        outflows = reading.read_schedule(
            options.releases, model.river, calendar, reader.warnings.append
        )
        if outflows is None:
            outflows = traces.schedule(reader, options.releases, options.unit, columns(model.river))
    for name in (name for name in model.names if name not in outflows):
        _warn(
            f'The schedule has no column for "{name}", which follows its guess or passes on its '
            "inflow."
        )
    return outflows


def _traces(
    options: Namespace, model: Model
) -> tuple[dict[str, np.ndarray], list[str], np.ndarray | None]:
    if bool(options.inflow) == bool(options.record):
        raise ModelError("give the traces by one of --inflow and --record.")
    with _reader(model, model.river.calendar) as reader:
        inflows, names = traces.together(
            reader, options.inflow or options.record, options.unit, bool(options.record)
        )
        return (
            inflows,
            names,
            traces.weights(reader, options.weights, names) if options.weights else None,
        )


def _read_records(options: Namespace, model: Model) -> dict[str, Any]:
    sources = traces.by_reservoir(options.record, "--record")
    with _reader(model, model.river.calendar) as reader:
        return {name: read_record(reader, path, options.unit) for name, path in sources.items()}


def _hedging(options: Namespace) -> dict:
    return {
        name: getattr(options, name)
        for name in ("scenarios", "risk_aversion", "tail", "max_iterations")
    }


def _volumes(model: Model) -> list[str]:
    return [f"Volumes are in {unit}."] if (unit := model.river.units.volume) else []


def _describe(plan: Plan) -> list[str]:
    if plan.status in ("infeasible", "unbounded", "non_finite"):
        return []
    summary = plan.summary()
    return [
        *filter(None, [totals.headline(summary)]),
        f"benefit {number(plan.benefit, 9)}",
        *_table(totals.of_outcome(summary)["short"]),
        *_table(totals.of_nodes(plan.results)),
        *_volumes(plan.model),
    ]


def _table(rows: totals.Rows) -> list[str]:
    """After an empty line; nothing if it has only a header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return ["", *lines] if len(rows) > 1 else []


def _finish(options: Namespace, result: Any, lines: list[str]) -> int:
    interrupts.check()
    if options.out is not None:
        with runtime.progress("Writing the results"):
            result.save(options.out, options.force)
        main = "quantiles.csv" if isinstance(result, Ensemble) else "report.html"
        lines.append(f"Results are in {options.out}; open {Path(options.out) / main}.")
    print(
        files.as_json(result.summary()).rstrip() if options.json else "\n".join(lines), flush=True
    )
    if isinstance(result, Plan | Hedge) and not result.success:
        print(result.message, file=sys.stderr)
    return 0 if isinstance(result, Policy) or result.success else 1


_NAMED = solve, simulate, ensemble, hedge, policy, backtest, sweep, check, init, models, schema
COMMANDS = {function.__name__: function for function in _NAMED} | {"yield": firm_yield}
