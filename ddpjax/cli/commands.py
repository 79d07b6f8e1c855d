"""One function for each command. Each returns the exit status."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from .. import reservoirs
from ..reservoirs import Ensemble, Model, ModelError, Plan, output, schema
from ..reservoirs.errors import suggestion
from ..reservoirs.flow_tables import read_flows, read_schedule
from ..reservoirs.plan import FORESIGHT
from ..reservoirs.totals import number, totals
from . import runtime


def solve(options: Namespace) -> int:
    model = _prepare(options, output.PLAN_FILES)
    with runtime.progress("Compiling and solving"):
        try:
            plan = model.solve(options.method, max_iterations=options.max_iterations)
        except ValueError as error:
            if "ActiveSet cannot" not in str(error):
                raise
            raise ModelError(
                f"{error} On the command line that is --method interior-point."
            ) from None
    outcome = f"{plan.status} after {plan.iterations} iterations"
    return _finish(options, plan, [f"{model.name}: {outcome}", *_describe(plan), "", FORESIGHT])


def simulate(options: Namespace) -> int:
    model = _prepare(options, output.PLAN_FILES)
    outflows = (
        read_schedule(model, options.releases, options.unit, _warn) if options.releases else {}
    )
    for name in model.names if outflows else ():
        if name not in outflows:
            _warn(
                f'The schedule has no column for "{name}", which follows its guess or passes on '
                "its inflow."
            )
    with runtime.progress("Simulating"):
        plan = model.simulate(outflows)
    return _finish(
        options, plan, [f"{model.name}: {plan.status.replace('_', ' ')}", *_describe(plan)]
    )


def ensemble(options: Namespace) -> int:
    runtime.use_every_core()
    model = _prepare(options, output.ENSEMBLE_FILES)
    files = {}
    for entry in options.inflow:
        name, _, path = entry.partition("=")
        if not path or name in files:
            raise ModelError(
                f"--inflow needs RESERVOIR=FILE, once for each reservoir, but got {entry}."
            )
        files[name] = read_flows(model, path, options.unit, _warn)
    names = list(next(iter(files.values())))
    for name, traces in files.items():
        if odd := set(traces) ^ set(names):
            raise ModelError(f'the trace "{min(odd)}" is not in every file; see that of "{name}".')
    inflows = {name: np.array([traces[trace] for trace in names]) for name, traces in files.items()}
    with runtime.progress(f"Compiling and solving {len(names)} traces"):
        result = reservoirs.solve_traces(
            model, inflows, names, max_iterations=options.max_iterations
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
    lines = [f"{model.name}: {summary['converged']} of {len(names)} traces converged", ""]
    return _finish(
        options, result, [*lines, *_aligned([["quantile", "benefit"], *rows]), "", FORESIGHT]
    )


def check(options: Namespace) -> int:
    model = _load(options.model)
    calendar, inflow, unit = model._calendar, model.problem.params["inflow"], model._units.volume
    span = f", {calendar.label(0)} to {calendar.label(calendar.steps - 1)}" if calendar.step else ""
    print(f"{model.name}: valid, {calendar.steps} steps{span}")
    print(f"\nInflow for each step{f', in {unit}' if unit else ''}:")
    figures = {
        "first": inflow[0],
        "least": inflow.min(0),
        "mean": inflow.mean(0),
        "most": inflow.max(0),
        "last": inflow[-1],
    }
    rows = [
        [name, *map(number, row)]
        for name, row in zip(model.names, np.transpose(list(figures.values())), strict=True)
    ]
    print(*_aligned([["reservoir", *figures], *rows]), sep="\n")
    return 0


def init(options: Namespace) -> int:
    choices = reservoirs.bundled()
    if options.source is not None and options.source not in choices:
        raise ModelError(
            f'there is no bundled model "{options.source}". {suggestion(options.source, choices)}'
        )
    source = choices[options.source] if options.source else Path(__file__).parent / "starter"
    contents = {path.name: path.read_text("utf-8") for path in sorted(source.iterdir())}
    output.write(options.folder, contents, options.force)
    print(f"Wrote {', '.join(contents)} in {options.folder}.")
    print(f"Next: ddpjax solve {options.folder} --out {Path(options.folder) / 'results'}")
    return 0


def models(options: Namespace) -> int:
    for name, folder in reservoirs.bundled().items():
        print(f"{name:22}{schema.read(folder / 'model.toml').name}")
    return 0


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _load(source: str) -> Model:
    model = reservoirs.load(source)
    for text in model.warnings:
        _warn(text)
    return model


def _prepare(options: Namespace, files: tuple[str, ...]) -> Model:
    """Whatever can be refused is refused before the solve."""
    if options.out is not None:
        output.check_free(options.out, files, options.force)
    runtime.use_compilation_cache()
    return _load(options.model)


def _describe(plan: Plan) -> list[str]:
    if plan.status in ("infeasible", "unbounded", "non_finite"):
        return []
    unit = plan.model._units.volume
    return [
        f"benefit {number(plan.benefit, 9)}",
        "",
        *_aligned(totals(plan)),
        *([f"Volumes are in {unit}."] if unit else []),
    ]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _finish(options: Namespace, result: Plan | Ensemble, lines: list[str]) -> int:
    if options.out is not None:
        with runtime.progress("Writing the results"):
            result.save(options.out, options.force)
        main = "report.html" if isinstance(result, Plan) else "quantiles.csv"
        lines.append(f"Results are in {options.out}; open {Path(options.out) / main}.")
    print(
        output.as_json(result.summary()).rstrip() if options.json else "\n".join(lines), flush=True
    )
    if isinstance(result, Plan) and not result.success:
        print(result.message, file=sys.stderr)
    return 0 if result.success else 1
