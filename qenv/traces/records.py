"""The job records that `qenv evaluate --records` writes, as a log."""

import numpy as np

from qenv.arrays import Array, Ints
from qenv.io.text import quote_all
from qenv.models.base import Model
from qenv.traces.columns import Rows
from qenv.traces.expressions import Selection
from qenv.traces.schedulers import Dialect

RECORD_FIELDS = frozenset({"class", "arrival", "start", "end", "size", "wait", "outcome"})

_LOST = ("blocked", "abandoned", "flushed")


class Records(Dialect):
    """A row for each visit of a job to a class. A lost job is an arrival like any other."""

    title, has_missing_labels = "qenv's job records", False

    @property
    def default_columns(self) -> dict[str, str]:
        return {"time": "arrival"}

    def choose_columns(self, selection: Selection) -> list[int]:
        return self._present("class", "outcome")

    def leave_out_others(self, rows: Rows) -> list[str]:
        if self._table.header_place:
            # In a file, an apostrophe keeps a spreadsheet from taking a name for something else.
            position = self._at["class"]
            rows.cells[position] = [name.removeprefix("'") for name in rows.cells[position]]
        lost = int(self._is_lost(rows).sum())
        return [f"{lost:,} rows are of jobs that were lost, which count as arrivals"] * bool(lost)

    def find_lost(self, rows: Rows) -> Array | None:
        return is_lost if (is_lost := self._is_lost(rows)).any() else None

    def _is_lost(self, rows: Rows) -> Array:
        return rows.column(self._at["outcome"]).test(_LOST.__contains__)

    def check_against(self, model: Model, classes: Ints) -> str | None:
        is_routed = ~np.isclose(model.throughputs, model.mean_arrival_rates, atol=0)
        if not (names := [model.classes[k].name for k in np.unique(classes) if is_routed[k]]):
            return None
        return (
            f"the scenario routes jobs to {quote_all(names)}, but their recorded visits count as"
            " arrivals from outside too; leave them out with --where"
        )
