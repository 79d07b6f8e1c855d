"""The commands and their flags."""

import argparse
import math
from typing import Any

import ddpjax

_EXIT_STATUS = (
    "Exit status: 0 success, 1 not converged or a limit broken, 2 bad input, 3 out of memory, "
    "4 another process of the job is lost."
)
_COMMANDS = {
    "solve": "find the optimal plan, with perfect foresight",
    "simulate": "score a given schedule, a rule curve or a trained policy",
    "ensemble": "solve for many inflow traces, each with perfect foresight",
    "hedge": "find what to release now, on a forecast or when any of many traces may come",
    "policy": "train a policy: what to release in any state",
    "backtest": "replay a record under policies that cannot see ahead",
    "yield": "find the largest multiple of a demand that can be supplied",
    "sweep": "solve for each of several values of a number in the model",
    "check": "validate a model, and show each series as it was read",
    "init": "write a commented starter model",
    "models": "list the bundled models",
    "schema": "print the JSON Schema of model.toml, for editors",
}
_STUDIES = "solve simulate ensemble hedge policy backtest yield sweep"


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) > 1_000_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 1,000,000")
    return int(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.split(",")]


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ddpjax", description="Plan a river system from a model file.", epilog=_EXIT_STATUS
    )
    parser.add_argument("--version", action="version", version=f"ddpjax {ddpjax.__version__}")
    parser.set_defaults(device="auto")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _COMMANDS.items()
    }

    def add(names: str, flag: str, form: str | None, text: str, **more: Any) -> None:
        """With no `form`, it is a switch unless `more` says otherwise."""
        more = ({"metavar": form} if form else {"action": "store_true"}) | more
        if more.get("default"):
            text += " (default: %(default)s)"
        for name in names.split():
            commands[name].add_argument(flag, help=text, **more)

    add(f"{_STUDIES} check", "model", "MODEL", "a folder, a TOML file or a bundled name")
    add(
        f"{_STUDIES} check",
        "--set",
        "NAME.KEY=VALUE",
        "change a number of the model for this run; in a sweep, give A,B,C or FROM:TO:COUNT",
        action="append",
        default=[],
    )
    add(
        "solve",
        "--method",
        "NAME",
        "interior-point or active-set",
        choices=["interior-point", "active-set"],
        default="interior-point",
    )
    add(
        "simulate backtest",
        "--releases",
        "FILE",
        "a schedule: outflows, in a column for each reservoir",
    )

    each: Any = {"action": "append"}
    add(
        "simulate ensemble hedge",
        "--inflow",
        "RESERVOIR=FILE[:NAME]",
        "one trace in each column, or in each of that name; repeat for more reservoirs",
        **each,
    )
    add(
        "simulate ensemble hedge",
        "--record",
        "RESERVOIR=FILE[:COLUMN]",
        "a long record, each year of which is a trace; repeat for more reservoirs",
        **each,
    )
    add(
        "policy",
        "--record",
        "NAME[.KEY]=FILE[:COLUMN]",
        "a long record of a reservoir's inflow, or of a key such as lake.release.benefit; repeat "
        "for more (default: the model's own inflow)",
        **each,
    )
    add(
        "hedge backtest",
        "--forecast",
        "RESERVOIR=FILE",
        "an archive of ensemble forecasts; repeat for more reservoirs",
        **each,
    )
    add(
        "simulate ensemble hedge",
        "--weights",
        "FILE",
        "two columns: each trace, and how likely it is",
    )
    add(
        "simulate ensemble hedge policy backtest",
        "--unit",
        "UNIT",
        "of the files' flows (default: the one that they show, or the model's)",
    )
    add(
        "simulate ensemble hedge policy backtest",
        "--read",
        "KEY=VALUE",
        "a key that settles how to read the files, such as date_order=dmy or where.station=B2",
        action="append",
        default=[],
    )

    add("solve hedge", "--policy", "DIR", "a trained policy, which values the water left")
    add("simulate backtest", "--policy", "DIR", "a trained policy to operate by")
    add(
        "solve hedge simulate backtest",
        "--other-model",
        None,
        "use the policy although it was trained with other numbers",
    )
    add("simulate", "--rule", None, "operate by the model's rule curves")
    add("simulate", "--tune", None, "first fit those curves to the traces; it needs optax")
    add("policy", "--sees-inflow", None, "decide each step after its inflow is known")
    add(
        "policy",
        "--periodic",
        None,
        "repeat the first year for ever (default: over 400 steps)",
        action=argparse.BooleanOptionalAction,
    )
    add("policy", "--effort", "SOLVES", "for each step; more gives a closer policy", type=_count)
    add("policy", "--seed", "N", "of all that is drawn", type=_count, default=0)
    add("policy", "--resume", None, "go on from the last pass that was saved in --out, if any")
    add("policy", "--time-limit", "SECONDS", "of the training", type=_positive)

    add(
        "backtest",
        "--start",
        "DATE",
        "of the replay; earlier years are the first traces",
        required=True,
    )
    add(
        "hedge",
        "--start",
        "DATE",
        "with --forecast: the step to decide; earlier ones are the record",
    )
    add(
        "backtest",
        "--horizon",
        "STEPS",
        "of each plan (default: a year, or the forecast's)",
        type=_count,
    )
    add(
        "backtest policy",
        "--period",
        "STEPS",
        "in a year, for a model with no calendar",
        type=_count,
    )
    add(
        "backtest", "--only", "POLICY[,...]", "replay only these, such as forecast,standard", **each
    )
    add(
        "hedge",
        "--independent",
        "K[,K...]",
        "draw each step's inflow afresh from the traces' values, or from K that stand for them",
        nargs="?",
        type=_counts,
        const=True,
        default=False,
    )
    for name, scenarios in (("hedge", 50), ("backtest", 20)):
        add(name, "--scenarios", "K", "the most leaves of the tree", type=_count, default=scenarios)
    add(
        "hedge backtest policy",
        "--risk-aversion",
        "W",
        "the weight of the worst outcomes (CVaR), from 0 (the default) to 1",
        type=float,
        default=0.0,
    )
    add(
        "hedge backtest policy",
        "--tail",
        "SHARE",
        "of outcomes that count as the worst",
        type=float,
        default=0.1,
    )

    add(
        "yield",
        "--demand",
        "NAME",
        "the demand to scale; RESERVOIR.NAME if two share it",
        required=True,
    )
    add(
        "yield",
        "--reliability",
        "SHARE",
        "also the yield that is met in this share of the steps",
        type=_positive,
    )
    add(
        "yield",
        "--annual-reliability",
        "SHARE",
        "also the yield that is met throughout this share of the years",
        type=_positive,
    )
    add("yield", "--scale", "MULTIPLE", "also the storage that this yield needs", type=_positive)
    add("yield", "--curve", None, "also the curve of storage against yield")
    add("yield", "--reservoir", "NAME", "whose storage varies (default: all, in proportion)")
    add(
        "sweep",
        "--trade-off",
        "X,Y",
        "two outcomes to plot, such as shortage,energy; with no list in --set, their frontier",
    )

    add(
        "solve ensemble hedge backtest sweep",
        "--max-iterations",
        "K",
        "of each solve",
        type=_count,
        default=1000,
    )
    add(
        _STUDIES,
        "--device",
        "NAME",
        "cpu, gpu, or auto: a GPU only for an ensemble that is large enough to repay it",
        choices=["auto", "cpu", "gpu"],
        default="auto",
    )
    add(" ".join(_COMMANDS), "--alone", None, "under mpirun or srun, do not join the others")
    add(_STUDIES, "--json", None, "print one JSON object and nothing else")
    add(_STUDIES, "--out", "DIR", "write the results to this folder")
    add("init", "folder", "DIR", "where to write it", nargs="?", default=".")
    add("init", "--from", "NAME", "copy this bundled model instead", dest="source")
    add(f"{_STUDIES} init", "--force", None, "overwrite existing files")
    return parser
