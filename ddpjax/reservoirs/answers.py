"""What each study of a model returns."""

import copy
import dataclasses
import functools
import os
from typing import Any

import numpy as np
import pandas as pd

import ddpjax

from ..tables.errors import ModelError
from .engine.run import Run
from .engine.trained.policy import Trained
from .results import charts, curves, files, frames, policy_files, summaries, totals
from .results.summaries import Summary
from .studies import schedule, supply, sweep
from .studies.backtest import Replayed
from .studies.ensemble import Members
from .studies.hedge import Hedged
from .studies.policy import PolicyStudy
from .system.river import River

Folder = str | os.PathLike[str]


class Answer:
    """What all have in common."""

    def _summarise(self) -> Summary:
        raise NotImplementedError

    def _list_contents(self) -> tuple[River, dict[str, pd.DataFrame], charts.Groups]:
        """The river, the tables by the names of their files, and the plots."""
        raise NotImplementedError

    @functools.cached_property
    def _summary(self) -> Summary:
        return files.plain(self._summarise())

    @property
    def status(self) -> str:
        """ "converged" or "feasible"; "violates_limits"; or a `ddpjax.Status` in lower case."""
        return self._summary["status"]

    @property
    def message(self) -> str:
        """The status in words. For a limit that cannot hold or is broken, the date and amount."""
        return self._summary["message"]

    @property
    def success(self) -> bool:
        """Whether every solve converged, and every run keeps every limit."""
        return self.status in ("converged", "feasible")

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds. A value that is not finite is None."""
        return copy.deepcopy(self._summary)

    def save(self, folder: Folder, force: bool = False) -> None:
        """Write its tables, summary.json and report.html. Nothing is overwritten unless `force`."""
        files.write(folder, self._write_files(), force)

    def _write_files(self, water_values: dict[str, totals.Rows] | None = None) -> dict[str, str]:
        from .results import report  # Only now, as it is slow to import.

        river, tables, groups = self._list_contents()
        page = report.write_page(river, self._summary, groups, water_values or {})
        written = {name: files.as_csv(table) for name, table in tables.items() if not table.empty}
        return written | {"summary.json": files.as_json(self._summary), "report.html": page}

    def _list_run(
        self, run: Run, quantiles: bool
    ) -> tuple[River, dict[str, pd.DataFrame], charts.Groups]:
        tables = {"plan.csv": frames.by_node(run).assign(status=self.status)}
        if quantiles:
            tables["quantiles.csv"] = frames.by_quantile(run).assign(status=self.status)
        if len(run.states) == 1:
            tables["parts.csv"] = frames.of_parts(run)
        return run.river, tables, charts.of_run(run)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(status={self.status!r})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Answer):
    """Made by `Model.solve` or `Model.simulate`.

    Attributes:
        model: whose plan it is.
    """

    model: Any
    run: Run  # internal, and may change in any release

    @property
    def status(self) -> str:
        """ "converged", or "feasible" for a schedule; "violates_limits"; or a solver's failure."""
        return self.run.status

    @property
    def message(self) -> str:
        """The status in words. For a limit that cannot hold or is broken, the date and amount."""
        return self.run.message

    @property
    def benefit(self) -> float:
        """The total."""
        return self.run.benefit

    @property
    def solution(self) -> ddpjax.Solution | None:
        """The solver's own result; None for a schedule."""
        return None if self.run.optimum is None else self.run.optimum.solution

    @property
    def iterations(self) -> int:
        """The solver's; 0 for a schedule."""
        return 0 if self.solution is None else int(self.solution.iterations)

    def to_frame(self) -> pd.DataFrame:
        """One row for each step and reservoir. Storage and level are those at the step's end."""
        return frames.by_node(self.run)

    def schedule(self) -> dict[str, np.ndarray]:
        """Its outflows, spills, shortages and transfers, as `Model.simulate` takes them."""
        return schedule.schedule_of(self.run)

    def figures(self) -> dict[str, Any]:
        """The report's schematic and plots, as Matplotlib figures by name."""
        from .results import plots

        return plots.figures(self.run)

    def _summarise(self) -> Summary:
        return summaries.of_plan(self.run)

    def _list_contents(self) -> Any:
        return self._list_run(self.run, quantiles=False)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Answer):
    """Made by `Model.simulate_policy` or `Model.simulate_rule`."""

    _run: Run
    _note: str
    _more: Summary

    @property
    def benefit(self) -> float:
        """The mean over the traces."""
        return self._run.benefit

    @property
    def benefits(self) -> np.ndarray:
        """One for each trace."""
        return self._run.benefits

    @property
    def storages(self) -> np.ndarray:
        """(traces, steps + 1, nodes)."""
        return self._run.states[..., : self._run.river.network.size].copy()

    def to_frame(self) -> pd.DataFrame:
        """One row for each quantile, step and reservoir."""
        return frames.by_quantile(self._run)

    def _summarise(self) -> Summary:
        return summaries.of_simulation(self._run, self._note) | self._more

    def _list_contents(self) -> Any:
        return self._list_run(self._run, quantiles=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Answer):
    """Made by `solve_traces`. In its quantiles, a trace with no plan follows the standard policy.

    Attributes:
        model: whose plans they are.
        traces: each trace's name, status, benefit and iterations.
    """

    model: Any
    traces: pd.DataFrame
    _members: Members

    def to_frame(self) -> pd.DataFrame:
        """One row for each quantile, step and reservoir."""
        return frames.by_quantile(self._members.run)

    def _summarise(self) -> Summary:
        return summaries.of_ensemble(self._members)

    def _list_contents(self) -> Any:
        run = self._members.run
        return run.river, {"quantiles.csv": self.to_frame()}, charts.of_run(run)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hedge(Answer):
    """Made by `Model.hedge`. It violates limits if any trace does, under the tree's decisions."""

    _hedged: Hedged

    @property
    def benefit(self) -> float:
        """The expected total; NaN if the solve failed."""
        return self._hedged.planned.benefit if self._hedged.tried else np.nan

    @property
    def releases(self) -> dict[str, float]:
        """Each reservoir's release in the first step. Empty if the solve failed."""
        now = summaries.list_first_decisions(self._hedged)
        return {one["reservoir"]: one["volume"] for one in now if one["action"] == "release"}

    def to_frame(self) -> pd.DataFrame:
        """One row for each quantile, step and reservoir."""
        return frames.by_quantile(self._hedged.tried or self._hedged.planned)

    def _summarise(self) -> Summary:
        return summaries.of_hedge(self._hedged)

    def _list_contents(self) -> Any:
        river, tables, groups = self._list_run(self._hedged.tried or self._hedged.planned, True)
        return river, tables, groups if self._hedged.tried else {}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(Answer):
    """Made by `Model.backtest`. It succeeds if every policy keeps every limit."""

    _replayed: Replayed

    @property
    def benefits(self) -> dict[str, float]:
        """Of each policy."""
        return {name: run.benefit for name, run in self._replayed.runs.items()}

    def to_frame(self) -> pd.DataFrame:
        """One row for each policy, step and reservoir."""
        runs = self._replayed.runs.items()
        each = (frames.by_node(run).assign(policy=name, status=run.status) for name, run in runs)
        return pd.concat(each, ignore_index=True)

    def _summarise(self) -> Summary:
        return summaries.of_backtest(self._replayed)

    def _list_contents(self) -> Any:
        return (
            self._replayed.river,
            {"plan.csv": self.to_frame()},
            curves.of_backtest(self._replayed),
        )


class _Curve(Answer):
    def to_frame(self) -> pd.DataFrame:
        """One row for each point of the curve."""
        frame = pd.DataFrame(frames.list_points(self._summary))
        return frame.set_axis(frame.index + 1).reset_index(names="run")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FirmYield(_Curve):
    """Made by `Model.firm_yield`."""

    _found: supply.Yield

    @property
    def scale(self) -> float:
        """The largest multiple of the demand that is never short; NaN if none was found."""
        return self._found.firm.scale

    def _summarise(self) -> Summary:
        return summaries.of_yield(self._found)

    def _list_contents(self) -> Any:
        return (
            self._found.supply.river,
            {"curve.csv": self.to_frame()},
            curves.of_yield(self._found),
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(_Curve):
    """Made by `Model.sweep`."""

    _found: sweep.Sweep

    def _summarise(self) -> Summary:
        return summaries.of_sweep(self._found)

    def _list_contents(self) -> Any:
        return self._found.river, {"curve.csv": self.to_frame()}, curves.of_sweep(self._summary)


@dataclasses.dataclass(frozen=True, eq=False)
class Policy(Answer):
    """What to do in any state. Made by `Model.train_policy` or `load_policy`.

    Its status is that of the runs that scored it, or "violates_limits" if a limit cannot be kept
    on some path that they did not meet. A loaded policy decides as the trained one does,
    and its score stays in the saved summary.json.
    """

    trained: Trained = dataclasses.field(repr=False)  # internal, and may change in any release
    _training: PolicyStudy | None = dataclasses.field(default=None, repr=False)

    @property
    def sees_inflow(self) -> bool:
        """Whether a step decides after its inflow is known."""
        return self.trained.sees_inflow

    @property
    def expected_benefit(self) -> float:
        """The mean over new traces from the fitted inflows; NaN if it has not been scored."""
        score = self._training and self._training.score
        return score.run.benefit if score else np.nan

    @property
    def bound(self) -> float | None:
        """No policy has a higher expected benefit on the fitted process. None if none is known."""
        return self._training and self._training.outcome.bound

    def to_frame(self) -> pd.DataFrame:
        """Water value, release and deliveries, by reservoir, step of the first year and storage."""
        river, _, _, tables = self._get_study()
        return pd.DataFrame() if tables is None else frames.of_policy(river, tables)

    def _get_study(self) -> PolicyStudy:
        if self._training is None:
            raise ModelError("a loaded policy has its score and tables in the files beside it.")
        return self._training

    def _summarise(self) -> Summary:
        return summaries.of_policy(self._get_study())

    def _list_contents(self) -> Any:
        study = self._get_study()
        return study.river, {"water_values.csv": self.to_frame()}, curves.of_policy(study)

    def _write_files(self, water_values: Any = None) -> dict[str, str]:
        stored = {files.POLICY_FILE: policy_files.as_text(self.trained)}
        if self._training is None:
            return stored
        return stored | super()._write_files(totals.tabulate_water_values(self.to_frame()))


def load_policy(source: Folder) -> Policy:
    """From a folder that `Policy.save` wrote. Raises `ModelError` if it is damaged."""
    return Policy(policy_files.read_policy(source))
