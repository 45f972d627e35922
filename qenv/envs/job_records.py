"""What each job went through, as a data frame and as the lines of a CSV file."""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from qenv.arrays import Array, Ints
from qenv.kernel.batch import with_own_arrays
from qenv.kernel.records import BUFFER_ROWS, NOT_STARTED, OUTCOMES, ROW, RecordReader
from qenv.models.base import Model

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("class", "arrival", "start", "end", "size", "wait", "outcome")
_TIMES = COLUMNS[1:-1]
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_WORDS_WITH_A_VALUE = re.compile(rf"(true|false)\s*$|({_MONTH})[a-z]*[\s,./-]*\d", re.IGNORECASE)


class KeptRecords(RecordReader):
    """Keeps the records of each env's present episode."""

    def __init__(self, size: int) -> None:
        self._rows, self._count = np.zeros(0, ROW), 0
        self._episode_starts = np.zeros(size, np.int64)
        """For each env, the place before which its rows are of earlier episodes."""

    def read(self, rows: Array) -> None:
        if self._count + len(rows) > len(self._rows):
            kept = self.rows()
            self._rows, self._count = np.zeros(2 * (len(kept) + len(rows)), ROW), len(kept)
            self._rows[: len(kept)], self._episode_starts[:] = kept, 0
        self._rows[self._count : self._count + len(rows)] = rows
        self._count += len(rows)

    def forget(self, envs: Ints) -> None:
        self._episode_starts[envs] = self._count

    def rows(self) -> Array:
        """Return a copy of the rows, each env's in order of leaving."""
        rows = self._rows[: self._count]
        return rows[np.arange(len(rows)) >= self._episode_starts[rows["env"].astype(np.int64)]]

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(with_own_arrays(state))


def by_arrival(rows: Array) -> Array:
    """Return rows env by env in order of arrival. Jobs of one moment are in order of starting."""
    return rows[np.lexsort((rows["start"], rows["arrival"], rows["env"]))]


def to_frame(model: Model, rows: Array) -> "pd.DataFrame":
    """Return rows as a table with the column `env`, then `COLUMNS`."""
    import pandas as pd

    def labels(field: str, names: list[str]) -> Any:
        return pd.Categorical.from_codes(rows[field].astype(np.int64), pd.Index(names))

    times = {name: np.where(rows[name] == NOT_STARTED, np.nan, rows[name]) for name in _TIMES}
    classes = labels("job_class", [job_class.name for job_class in model.classes])
    ends = {"outcome": labels("outcome", list(OUTCOMES))}
    return pd.DataFrame({"env": rows["env"].astype(np.int64), "class": classes, **times, **ends})


def csv_header(model: Model) -> str:
    """Return the first line. Without a byte order mark, a spreadsheet reads only ASCII rightly."""
    is_ascii = all(job_class.name.isascii() for job_class in model.classes)
    return "\ufeff" * (not is_ascii) + ",".join(COLUMNS) + "\n"


def csv_lines(model: Model, rows: Array) -> Iterator[str]:
    """Yield a line for each row, with every digit of its times."""
    names = [as_text_cell(job_class.name) for job_class in model.classes]
    for first in range(0, len(rows), BUFFER_ROWS):
        some = rows[first : first + BUFFER_ROWS].tolist()
        for _, job_class, arrival, start, end, size, wait, outcome in some:
            yield (
                f"{names[int(job_class)]},{arrival},{start if math.isfinite(start) else ''},{end},"
                f"{size},{wait},{OUTCOMES[int(outcome)]}\n"
            )


def as_text_cell(name: str) -> str:
    """Return a CSV cell that no spreadsheet takes for a formula, a number, a date or a truth value.

    >>> print(*map(as_text_cell, ["sales", "=1+1", "007", "Mar 1", "'tis", 'a,"b"']))
    sales '=1+1 '007 'Mar 1 ''tis "a,""b\"""
    """
    if not name[0].isalpha() or _WORDS_WITH_A_VALUE.match(name):
        name = f"'{name}"
    return '"' + name.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', name) else name
