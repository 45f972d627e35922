"""The job records that `qenv evaluate --records` writes, as a log."""

from itertools import compress

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.io.text import quote_all
from qenv.models.base import Model
from qenv.traces.columns import Rows
from qenv.traces.expressions import Selection
from qenv.traces.schedulers import Dialect

RECORD_FIELDS = frozenset({"class", "arrival", "start", "end", "size", "wait", "outcome"})

_LOST = ("blocked", "abandoned", "flushed")
_ROUTED_SHARE, _COARSE_TICK = 0.01, 1e-3


class Records(Dialect):
    """A row for each visit of a job to a class. A lost job is an arrival like any other."""

    title, has_missing_labels = "qenv's job records", False

    @property
    def default_columns(self) -> dict[str, str]:
        return {"time": "arrival"}

    def choose_columns(self, selection: Selection) -> list[int]:
        return self._present("class", "outcome", "arrival", "end")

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

    def check_arrivals(
        self, rows: Rows, times: Floats, classes: Ints, model: Model | None
    ) -> str | None:
        if model is not None:
            is_routed = ~np.isclose(model.throughputs, model.mean_arrival_rates, atol=0)
            if names := [model.classes[k].name for k in np.unique(classes) if is_routed[k]]:
                return (
                    f"the scenario routes jobs to {quote_all(names)}, but their recorded visits"
                    " count as arrivals from outside too; leave them out with --where"
                )
        count = int(self._follows_a_visit(rows, times).sum())
        if count < _ROUTED_SHARE * len(times):
            return None
        return (
            f"{count:,} of {len(times):,} visits begin just as another ends, so these seem to be"
            " the records of a network with routing; every visit counts as an arrival from"
            " outside, and no routing is fitted"
        )

    def _follows_a_visit(self, rows: Rows, times: Floats) -> Array:
        """Return which visits begin as another is served. On a coarse clock that is no evidence."""
        arrivals, ends = (rows.column(self._at[key]).texts for key in ("arrival", "end"))
        served = compress(zip(arrivals, ends, strict=True), ~self._is_lost(rows))
        departures = {end for arrival, end in served if end != arrival}
        ticks = (times - times.min()) / _COARSE_TICK
        is_fine = np.abs(ticks - np.round(ticks)) > 1e-3
        return is_fine & np.array([arrival in departures for arrival in arrivals])
