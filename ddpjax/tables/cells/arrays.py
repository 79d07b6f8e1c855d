"""Formats whose columns have types: a DataFrame, Parquet, and NetCDF by the CF conventions."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ModelError
from .sheet import Cells, Sheet, check_size

# The header for each standard name of CF, or for a name that Delft-FEWS uses.
_HEADERS = {
    "time": "date",
    "forecast_reference_time": "issued",
    "analysis_time": "issued",
    "realization": "member",
    "station_id": "station",
    "stations": "station",
}


def read_frame(frame: pd.DataFrame) -> Sheet:
    """An index is a column too, unless it only numbers the rows."""
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.empty((len(frame) + 1, frame.shape[1]), object)
    for i, (header, column) in enumerate(frame.items()):
        if pd.api.types.is_timedelta64_dtype(column):
            header, column = "lead_hours", column / pd.Timedelta(hours=1)
        codes, distinct = pd.factorize(column)
        cells[0, i] = str(header)
        cells[1:, i] = np.array([*map(_write_cell, distinct), ""], object)[codes]
    return Sheet(Cells(cells), np.arange(len(cells)) + 1, header_rows=1)


def _write_cell(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def _need_extra(path: Path, extra: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise ModelError(f'{path.name} needs an extra. Run pip install "ddpjax[{extra}]".')


def read_parquet(path: Path) -> Sheet:
    _need_extra(path, "parquet", "pyarrow")
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(path)
        check_size(about.num_rows, about.num_columns, path.name)
        return read_frame(pd.read_parquet(path))
    except (OSError, pyarrow.ArrowException) as error:
        raise ModelError(f"{path.name} is not a readable Parquet file: {error}.") from None


def read_netcdf(path: Path) -> dict[str, Sheet]:
    """A sheet for each variable, with a row for each of its values."""
    _need_extra(path, "netcdf", "xarray", "netCDF4")
    import xarray

    try:
        with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=True) as data:
            numeric = [one for one in data.data_vars.values() if one.dtype.kind in "fiu"]
            times = {name for name in data.dims if name in data and data[name].dtype.kind in "MmO"}
            series = [one for one in numeric if times & set(one.dims)] or numeric
            check_size(sum(one.size for one in series), 1, path.name)
            return {str(one.name): _read_variable(data, one) for one in series if one.dims}
    except (OSError, ValueError, OverflowError) as error:
        raise ModelError(f"{path.name} is not a readable NetCDF file: {error}") from None


def _read_variable(data: Any, variable: Any) -> Sheet:
    labels = {}
    for name, one in data.variables.items():
        header = _HEADERS.get(one.attrs.get("standard_name"), _HEADERS.get(name))
        header = "station" if one.attrs.get("cf_role") == "timeseries_id" else header
        if header == "issued" and one.size == 1:
            labels[header] = data[name].squeeze(drop=True)
        elif set(one.dims) <= set(variable.dims) and (
            header or name in variable.dims or (one.dims and one.dtype.kind in "SUO")
        ):
            # A period that has bounds is dated at its start.
            bounds = data.get(one.attrs.get("bounds")) if header == "date" else None
            labels[header or name] = data[name] if bounds is None else bounds[..., 0]
    for name in variable.dims:
        if not any(one.dims == (name,) for one in labels.values()):
            labels[_HEADERS.get(name, name)] = data[name]
    frame = pd.DataFrame(
        {
            header: one.variable.set_dims(dict(variable.sizes)).values.ravel()
            for header, one in labels.items()
        }
    )
    for header, times in frame.select_dtypes("datetime").items():
        # CF's times are in UTC. Midnights alone stand for dates.
        if (times := times.dt.round("s")).ne(times.dt.normalize()).any():
            times = times.dt.tz_localize("UTC")
        frame[header] = times
    frame[variable.name] = variable.values.ravel()
    sheet, unit = read_frame(frame), variable.attrs.get("units")
    units = [""] * (frame.shape[1] - 1) + [f"[{unit}]" if unit else ""]
    return Sheet(Cells(np.insert(sheet.cells[:], 1, units, 0)), np.r_[1, sheet.rows], header_rows=2)
