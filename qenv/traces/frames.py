"""Taking the cells of a log from a pandas data frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qenv.errors import InputError
from qenv.traces.columns import Rows, check_job_count

_HEAD_ROWS = 100


class FrameTable:
    """A data frame as a `Table`. A named index counts as a column, after the others."""

    separator, header_place, is_aligned = ",", "", False

    def __init__(self, frame: pd.DataFrame) -> None:
        self._index = index = frame.index
        self._series = [frame.iloc[:, position] for position in range(frame.shape[1])]
        self.names = [str(name) for name in frame.columns]
        for level, name in enumerate(index.names):
            if name is not None and str(name) not in self.names:
                self._series.append(pd.Series(index.get_level_values(level)))
                self.names.append(str(name))

    def head(self, position: int) -> list[str]:
        return _texts(self._series[position].iloc[:_HEAD_ROWS])

    def read(self, positions: Sequence[int], valued: Sequence[int], skips_bad_rows: bool) -> Rows:
        if not len(self._index):
            raise InputError("has no jobs")
        check_job_count(len(self._index))
        cells = {position: _cells(self._series[position]) for position in positions}
        numbers = np.arange(len(self._index))
        rows = Rows(self.names, cells, numbers, lambda number: f"row {self._index[number]}")
        if isinstance((times := self._series[valued[0]]).dtype, pd.DatetimeTZDtype):
            offsets = times.dt.tz_localize(None) - times.dt.tz_convert(None)
            rows.utc_offsets[valued[0]] = offsets.dt.total_seconds().fillna(0).to_numpy(int)
        return rows

    def whole_rows(self, numbers: Sequence[int]) -> list[list[str]]:
        columns = (_texts(series.iloc[list(numbers)]) for series in self._series)
        return list(map(list, zip(*columns, strict=True)))


def _cells(series: pd.Series) -> Any:
    if series.dtype.kind not in "iufmM" or series.isna().any():
        return _texts(series)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    return series.to_numpy()


def _texts(series: pd.Series) -> list[str]:
    cells = list(map(str, series.tolist()))
    for row in series.isna().to_numpy().nonzero()[0]:
        cells[row] = ""
    return cells
