"""Taking the cells of a log from a pandas data frame."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from qenv.errors import InputError, TooLargeError
from qenv.traces.columns import ROLES, Column, Log, locate_columns
from qenv.traces.table import MAX_JOBS


def read_frame(frame: pd.DataFrame, names: Sequence[str]) -> Log:
    """Return the columns of these `names`. A named index counts as a column."""
    index = frame.index
    if any(name is not None and name not in frame.columns for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    positions = locate_columns([str(name) for name in frame.columns], names)
    if frame.empty:
        raise InputError("has no jobs")
    if len(frame) > MAX_JOBS:
        raise TooLargeError(f"has more than the limit of {MAX_JOBS:,} jobs")
    time, label, size = (
        Column(role, _cells(frame.iloc[:, position], role), lambda row: f"row {index[row]}")
        for role, position in zip(ROLES, positions, strict=True)
    )
    return Log(time, label, size)


def _cells(series: pd.Series, role: str) -> Any:
    is_missing = series.isna().to_numpy()
    if role != "class" and not is_missing.any():
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            series = series.dt.tz_convert(None)
        if series.dtype.kind in ("iufmM" if role == "time" else "iufm"):
            return series.to_numpy()
    cells = list(map(str, series.tolist()))
    for row in is_missing.nonzero()[0]:
        cells[row] = ""
    return cells
