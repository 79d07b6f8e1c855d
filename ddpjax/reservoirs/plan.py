"""A solved or simulated plan, in the engineer's terms."""

import dataclasses
import functools
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

import ddpjax

from . import output
from .limits import costly_limits
from .units import Kind
from .water_values import water_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .model import Model

FORESIGHT = (
    "An optimal plan has perfect foresight of every inflow and price. Its benefit is an upper "
    "bound on what real operation can reach."
)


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

    model: "Model"
    status: str
    message: str
    benefit: float
    solution: ddpjax.Solution | None = dataclasses.field(repr=False)
    _states: np.ndarray = dataclasses.field(repr=False)
    _controls: np.ndarray = dataclasses.field(repr=False)

    @classmethod
    def of(
        cls, model: "Model", states: Any, controls: Any, status: str, message: str, run: Any
    ) -> "Plan":
        solution = run if isinstance(run, ddpjax.Solution) else None
        return cls(
            model,
            status,
            message,
            0.0 - float(run.objective),
            solution,
            np.asarray(states),
            np.asarray(controls),
        )

    @property
    def success(self) -> bool:
        return self.status in ("converged", "feasible")

    @property
    def iterations(self) -> int:
        return 0 if self.solution is None else int(self.solution.iterations)

    @functools.cached_property
    def _series(self) -> dict[str, np.ndarray]:
        return series_of(
            self.model, self._states, self._controls, self.solution, self.model._system.params
        )

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds. A value that is not finite is None."""
        history, limits, network = [self.benefit], [], self.model._system.network
        if self.solution is not None:
            history = list(-np.asarray(self.solution.history.objective)[: self.iterations + 1])
            limits = costly_limits(self.model, self.solution) if self.success else []
        reservoirs: dict[str, dict[str, Any]] = {
            name: {column: values[:, i] for column, values in self._series.items()}
            | {"storage": self._states[:, i]}
            for i, name in enumerate(network.names)
        }
        for j, part in enumerate(network.controls):
            if part.key == "demand":
                shortages = reservoirs[network.names[part.node]].setdefault("demand_shortage", {})
                shortages[part.name] = self._controls[:, j]
        return output.plain(
            header(self.model)
            | {
                "status": self.status,
                "message": self.message,
                "benefit": self.benefit,
                "iterations": self.iterations,
                "history": history,
                "costly_limits": limits,
                "reservoirs": reservoirs,
            }
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each step and reservoir. Storage and level are those at the step's end."""
        return frame_of(self.model, self._series)

    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures of the network, storage, flows, water values and convergence."""
        from . import plots

        return plots.figures(self)

    def save(self, folder: str | os.PathLike[str], force: bool = False) -> None:
        """Write plan.csv, summary.json and report.html. Nothing is overwritten unless `force`."""
        from . import report

        output.check_free(folder, output.PLAN_FILES, force)
        summary = self.summary()
        contents = (
            output.as_csv(self.to_frame().assign(status=self.status)),
            output.as_json(summary),
            report.render(self, summary),
        )
        output.write(folder, dict(zip(output.PLAN_FILES, contents, strict=True)), force)


def header(model: "Model") -> dict[str, Any]:
    calendar = model._calendar
    return {
        "format": output.FORMAT,
        "ddpjax": ddpjax.__version__,
        "name": model.name,
        "time": {
            "steps": calendar.steps,
            "step": calendar.step,
            "start": calendar.step and calendar.label(0),
        },
        "units": {"volume": model._units.volume, "level": model._units.level, "energy": "MWh"},
        "warnings": list(model.warnings),
        "note": FORESIGHT,
    }


def series_of(
    model: "Model",
    states: np.ndarray,
    controls: np.ndarray,
    solution: ddpjax.Solution | None,
    params: Any,
) -> dict[str, np.ndarray]:
    """Each result as (steps, nodes). A quantity that no node has is left out."""
    network = model._system.network
    size, kinds = network.size, {part.key for part in network.controls}
    series = {
        "storage": states[1:, :size],
        "inflow": params["inflow"],
        "release": controls[:, :size],
    }
    if "spill" in kinds:
        series["spill"] = controls @ network.summed("spill").T
    if "demand" in kinds:
        # Net of any water that returns, so that every node's balance closes.
        is_demand = network.summed("demand").sum(0)
        series["diverted"] = (
            params.get("withdrawn", 0) - controls @ (network.moves[:size] * is_demand).T
        )
    if kinds & {"demand", "outflow.target"}:
        series["shortage"] = controls @ network.summed("demand", "outflow.target").T
    if network.has:
        with jax.enable_x64(True):
            step, level = _physics(network, states, controls, params)
        if "level" in network.has:
            metres = model._units.conversion(Kind.LEVEL, model._units.level or None).factor
            series["level"] = np.where(
                np.isin(np.arange(size), network.has["level"]), np.asarray(level) / metres, np.nan
            )
        for name, part in (("evaporation", "area"), ("energy", "plant")):
            if part in network.has:
                series[name] = np.asarray(getattr(step, name))
    if solution is not None:
        series["water_value"] = water_values(model.problem.replace(params=params), solution)
    return series


@functools.partial(jax.jit, static_argnums=0)
def _physics(network: Any, states: Any, controls: Any, params: Any) -> Any:
    steps = jax.vmap(network.step, (0, 0, 0, None))(
        states[:-1], controls, np.arange(len(controls)), params
    )
    return steps, jax.vmap(network.level, (0, None))(states[1:, : network.size], params)


def frame_of(model: "Model", series: dict[str, np.ndarray]) -> pd.DataFrame:
    calendar, size = model._calendar, len(model.names)
    columns: dict[str, Any] = {"step": np.repeat(np.arange(1, calendar.steps + 1), size)}
    if calendar.edges is not None:
        columns["date"] = np.repeat(calendar.edges[:-1], size)
    columns["reservoir"] = np.tile(np.array(model.names, object), calendar.steps)
    columns |= {name: values.ravel() for name, values in series.items()}
    units = {"volume_unit": model._units.volume}
    units |= {
        f"{name}_unit": unit
        for name, unit in (("level", model._units.level), ("energy", "MWh"))
        if name in series
    }
    return pd.DataFrame(columns | {name: unit for name, unit in units.items() if unit})
