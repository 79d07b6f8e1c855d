"""What a yield and a sweep return."""

import copy
import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from .results import curves, files
from .river import River


@dataclasses.dataclass(frozen=True, eq=False)
class _Curve:
    _river: River = dataclasses.field(repr=False)
    _summary: dict[str, Any] = dataclasses.field(repr=False)
    _states: np.ndarray | None = dataclasses.field(default=None, repr=False)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds."""
        return copy.deepcopy(self._summary)

    def to_frame(self) -> pd.DataFrame:
        """One row for each point of the curve."""
        return curves.as_frame(self._summary)

    def save(self, folder: str | os.PathLike[str], force: bool = False) -> None:
        """Write curve.csv, summary.json and report.html. Nothing is overwritten unless `force`."""
        page = curves.write_report(self._river, self._summary, self._states)
        contents = files.as_csv(self.to_frame()), files.as_json(self._summary), page
        files.write(folder, dict(zip(files.CURVE_FILES, contents, strict=True)), force)


class FirmYield(_Curve):
    """Made by `Model.firm_yield`."""

    @property
    def scale(self) -> float:
        """The largest multiple of the demand that is never short; NaN if none was found."""
        return self._summary["scale"] if self.success else np.nan

    @property
    def success(self) -> bool:
        """Whether it was found."""
        return self._summary["scale"] is not None


class Sweep(_Curve):
    """Made by `Model.sweep`."""

    @property
    def success(self) -> bool:
        """Whether every run converged."""
        return all(run["status"] == "converged" for run in self._summary["runs"])
