"""What each study of a model returns."""

import copy
import dataclasses
import functools
import os
from typing import Any

import numpy as np
import pandas as pd

import ddpjax

from .results import chances, files, frames, summaries
from .studies import simulate
from .studies.backtest import Replayed
from .studies.ensemble import Members
from .studies.hedge import Hedged
from .studies.outcome import Results

Folder = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Made by `Model.solve` or `Model.simulate`.

    Attributes:
        model: whose plan it is.
        status: a `ddpjax.Status` in lower case; for a schedule, "feasible" or "violates_limits".
        message: the status in words. For an infeasible model, the limit, date and amount.
        benefit: the total.
        solution: the solver's own result; None for a schedule.
    """

    model: Any
    status: str
    message: str
    benefit: float
    solution: ddpjax.Solution | None = dataclasses.field(repr=False)
    results: Results = dataclasses.field(repr=False)  # internal, and may change in any release

    @property
    def success(self) -> bool:
        """Whether it converged, or as a schedule keeps every limit."""
        return self.results.success

    @property
    def iterations(self) -> int:
        """The solver's; 0 for a schedule."""
        return self.results.iterations

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds. A value that is not finite is None."""
        return copy.deepcopy(self._summary)

    @functools.cached_property
    def _summary(self) -> dict[str, Any]:
        """Kept, since the costs of limits take solves of their own."""
        return summaries.of_plan(self.results)

    def to_frame(self) -> pd.DataFrame:
        """One row for each step and reservoir. Storage and level are those at the step's end."""
        return frames.by_node(self.results.river, self.results.steps.columns)

    def schedule(self) -> dict[str, np.ndarray]:
        """Its outflows, spills, shortages and transfers, as `Model.simulate` takes them."""
        return simulate.schedule_of(self.results)

    def figures(self) -> dict[str, Any]:
        """The report's schematic and plots, as Matplotlib figures by name."""
        from .results import plots

        return plots.figures(self.results)

    def save(self, folder: Folder, force: bool = False) -> None:
        """Write plan.csv, summary.json and report.html; and parts.csv for transfers and buses.

        Nothing is overwritten unless `force`.
        """
        from .results import report

        files.check_free(folder, files.PLAN_FILES, force)
        summary, parts = self.summary(), frames.of_parts(self.results)
        table = files.as_csv(self.to_frame().assign(status=self.status))
        contents = table, files.as_json(summary), report.of_plan(self.results, summary)
        more = {} if parts.empty else {files.PARTS_FILE: files.as_csv(parts)}
        files.write(folder, dict(zip(files.PLAN_FILES, contents, strict=True)) | more, force)


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Made by `solve_traces`. Quantiles are over the traces that converged.

    Attributes:
        model: whose plans they are.
        traces: each trace's name, status, benefit and iterations.
    """

    model: Any
    traces: pd.DataFrame
    _members: Members = dataclasses.field(repr=False)

    @property
    def success(self) -> bool:
        """Whether every trace converged."""
        return bool((self.traces["status"] == "converged").all())

    def to_frame(self) -> pd.DataFrame:
        """One row for each quantile, step and reservoir."""
        river, _, columns, weights = self._members
        levels = {name: chances.quantiles(values, weights) for name, values in columns.items()}
        return frames.by_quantile(river, levels)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds."""
        return summaries.of_ensemble(self._members)

    def save(self, folder: Folder, force: bool = False) -> None:
        """Write quantiles.csv and summary.json. Nothing is overwritten unless `force`."""
        contents = files.as_csv(self.to_frame()), files.as_json(self.summary())
        files.write(folder, dict(zip(files.ENSEMBLE_FILES, contents, strict=True)), force)


@dataclasses.dataclass(frozen=True, eq=False)
class Hedge:
    """Made by `Model.hedge`.

    Attributes:
        status: a `ddpjax.Status` in lower case.
        message: the status in words. For an infeasible model, the limit, date and branch.
        benefit: the expected total; NaN if the solve failed.
    """

    status: str
    message: str
    benefit: float
    _hedged: Hedged = dataclasses.field(repr=False)

    @property
    def success(self) -> bool:
        """Whether it converged."""
        return self._hedged.results.success

    @property
    def releases(self) -> dict[str, float]:
        """Each reservoir's release in the first step. Empty if the solve failed."""
        now = chances.decisions(self._hedged)
        return {one["reservoir"]: one["volume"] for one in now if one["action"] == "release"}

    def to_frame(self) -> pd.DataFrame:
        """One row for each quantile, step and reservoir."""
        return frames.by_quantile(self._hedged.river, chances.fans(self._hedged))

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds."""
        return summaries.of_hedge(self._hedged)

    def save(self, folder: Folder, force: bool = False) -> None:
        """Write quantiles.csv, summary.json and report.html; over old ones only if `force`."""
        from .results import report

        summary, table = self.summary(), files.as_csv(self.to_frame().assign(status=self.status))
        contents = table, files.as_json(summary), report.of_hedge(self._hedged, summary)
        files.write(folder, dict(zip(files.HEDGE_FILES, contents, strict=True)), force)


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """Made by `Model.backtest`."""

    _replayed: Replayed = dataclasses.field(repr=False)

    @property
    def benefits(self) -> dict[str, float]:
        """Of each policy."""
        return {name: results.benefit for name, results in self._replayed.policies.items()}

    @property
    def success(self) -> bool:
        """Whether perfect foresight converged. The other policies are scored whatever they do."""
        bound = self._replayed.policies.get("perfect foresight")
        return bound is None or bound.success

    def to_frame(self) -> pd.DataFrame:
        """One row for each policy, step and reservoir."""
        each = (
            frames.by_node(results.river, results.steps.columns).assign(
                policy=name, status=results.status
            )
            for name, results in self._replayed.policies.items()
        )
        return pd.concat(each, ignore_index=True)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds."""
        return summaries.of_backtest(self._replayed)

    def save(self, folder: Folder, force: bool = False) -> None:
        """Write plan.csv, summary.json and report.html. Nothing is overwritten unless `force`."""
        from .results import report

        summary = self.summary()
        contents = (
            files.as_csv(self.to_frame()),
            files.as_json(summary),
            report.of_backtest(self._replayed, summary),
        )
        files.write(folder, dict(zip(files.PLAN_FILES, contents, strict=True)), force)
