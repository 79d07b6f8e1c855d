"""One model under many inflow traces."""

import dataclasses
import operator
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

import ddpjax

from . import output, spills
from .errors import ModelError
from .model import Model
from .plan import frame_of, header, series_of

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Made by `solve_traces`. Quantiles are over the traces that converged.

    Attributes:
        model: whose plans they are.
        traces: each trace's name, status, benefit and iterations.
    """

    model: Model
    traces: pd.DataFrame
    _series: list[dict[str, np.ndarray]] = dataclasses.field(repr=False)

    @property
    def success(self) -> bool:
        """Whether every trace converged."""
        return bool((self.traces["status"] == "converged").all())

    def to_frame(self) -> pd.DataFrame:
        """One row for each quantile, step and reservoir."""
        names = self._series[0] if self._series else {}
        levels = {
            name: np.quantile([one[name] for one in self._series], QUANTILES, axis=0)
            for name in names
        }
        frames = (
            frame_of(self.model, {name: values[i] for name, values in levels.items()}).assign(
                quantile=q
            )
            for i, q in enumerate(QUANTILES)
        )
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> dict[str, Any]:
        benefits = self.traces["benefit"].dropna()
        return output.plain(
            header(self.model)
            | {
                "converged": len(benefits),
                "benefit_quantiles": {str(q): float(benefits.quantile(q)) for q in QUANTILES},
                "traces": self.traces.to_dict("records"),
            }
        )

    def save(self, folder: str | os.PathLike[str], force: bool = False) -> None:
        """Write quantiles.csv and summary.json. Nothing is overwritten unless `force`."""
        contents = output.as_csv(self.to_frame()), output.as_json(self.summary())
        output.write(folder, dict(zip(output.ENSEMBLE_FILES, contents, strict=True)), force)


def solve_traces(
    model: Model,
    inflows: Mapping[str, ArrayLike],
    names: Sequence[str] | None = None,
    **options: Any,
) -> Ensemble:
    """Solve `model` for each trace, with perfect foresight of that trace.

    Args:
        model: the system. Reservoirs that `inflows` leaves out keep their own inflow.
        inflows: by reservoir, (traces, steps) volumes for each step.
        names: of the traces; by default their numbers.
        options: passed to `ddpjax.solve_ensemble`.
    """
    system, given = model._system, model._by_node(inflows, 2)
    counts = {len(values) for values in given.values()}
    if len(counts) != 1 or 0 in counts:
        raise ModelError(
            f"every reservoir needs the same number of traces, but got {sorted(counts)}."
        )
    inflow = np.tile(system.params["inflow"], (counts.pop(), 1, 1))
    for node, values in given.items():
        inflow[:, :, node] = values
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", ddpjax.SolveWarning)

        def run(problem: ddpjax.Problem) -> ddpjax.Solution:
            return jax.device_get(
                ddpjax.solve_ensemble(problem, system.guess, {"inflow": inflow}, **options)
            )

        found = run(model.problem)
        states, controls = spills.postponed(model, found, run)
    status = [ddpjax.Status(code).name.lower() for code in found.status.tolist()]
    solved = np.asarray(found.status) == ddpjax.Status.CONVERGED
    table = {
        "trace": [str(i + 1) for i in range(len(inflow))] if names is None else list(names),
        "status": status,
        "benefit": np.where(solved, -found.objective, np.nan),
        "iterations": found.iterations,
    }
    series = [
        series_of(
            model,
            states[i],
            controls[i],
            jax.tree.map(operator.itemgetter(i), found),
            {**system.params, "inflow": inflow[i]},
        )
        for i in np.flatnonzero(solved)
    ]
    if not solved.all():
        text = (
            f"{(~solved).sum()} of {len(solved)} traces failed, and the quantiles leave them out."
        )
        warnings.warn(text, ddpjax.SolveWarning, stacklevel=2)
    return Ensemble(model, pd.DataFrame(table), series)
