"""Signs that a log's rows are not one job each, on one clock."""

import re
from typing import NamedTuple

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.errors import InputError
from qenv.io.text import quote_all
from qenv.traces.columns import Rows, Table
from qenv.traces.kinds import Kind, kind_of_cells

_FEWEST_ROWS = 8
_SAMPLE = 50
_NOTABLE_REPEATS = 0.01
_NOTABLE_TIES = 0.1
_RUN = re.compile(
    r"(?<![a-z])(rep|replica\w*|run|seed|trial|episode|env|iteration|day|date)(?![a-z])"
)


class RowChecks(NamedTuple):
    """The jobs of a table in the order of its rows. Other columns are sampled to explain a find."""

    table: Table
    rows: Rows
    times: Floats
    sizes: Floats

    def check_order(self, name: str, label: int | None, may_refuse: bool) -> str | None:
        """Return a warning if the times in the column `name` do not run as one clock does."""
        steps = np.diff(self.times)
        if np.count_nonzero(steps) < _FEWEST_ROWS - 1:
            return None
        falling = np.count_nonzero(steps < 0) / np.count_nonzero(steps)
        if not 0.3 < falling < 0.7:
            return self._check_restarts(name, bool(falling > 0.5), label, may_refuse)
        # In the order of departures, times fall as often, but each stays near its neighbours.
        ranks = self.times.argsort(kind="stable").argsort()
        if np.abs(np.diff(ranks)).mean() < 0.2 * len(ranks):
            return None
        return (
            f"the times in {name} are in no order, so they may be gaps between arrivals; if they"
            " are, give their running sum as the time"
        )

    def _check_restarts(
        self, name: str, is_newest_first: bool, label: int | None, may_refuse: bool
    ) -> str | None:
        times = self.times[::-1] if is_newest_first else self.times
        # Two rows on each side, since one long job may be logged far out of its turn.
        before, after = np.minimum(times[:-3], times[1:-2]), np.maximum(times[2:-1], times[3:])
        restarts = 2 + np.flatnonzero((after < before / 2) & (before - after > times.max() / 4))
        if not len(restarts):
            return None
        restarts = len(times) - restarts[::-1] if is_newest_first else restarts
        bounds = np.array([0, *restarts, len(times)])[: _SAMPLE + 1]
        firsts, lasts = self._cells(bounds[:-1]), self._cells(bounds[1:] - 1)
        is_key = (firsts == lasts).all(axis=0) & (firsts[1:] != firsts[:-1]).all(axis=0)
        keys = {self.table.names[k].strip(): firsts[0, k] for k in np.flatnonzero(is_key)}
        runs = [
            key for key in keys if _RUN.search(re.sub("(?<=[a-z])([A-Z])", r" \1", key).lower())
        ]
        if label is not None and is_key[label] and not runs:
            return None
        key = next(iter(runs or keys), None)
        where = f" with --where {key}={keys[key]}" if key else ""
        problem = (
            f"the clock in {name} restarts{f' with {key}' * bool(key)} (first at"
            f" {self._place(restarts[0])}), so {len(restarts) + 1:,} runs are laid over each other;"
            f" if their jobs did not meet, keep one{where}"
        )
        if runs and may_refuse:
            raise InputError(f"{problem}; to take the times as they are, pass --time-unit seconds")
        return problem

    def check_totals(self) -> str | None:
        """Return a warning if the last row may be a spreadsheet's row of sums."""
        others = self.sizes[:-1]
        if np.count_nonzero(others) < 3 or not np.isclose(others.sum(), self.sizes[-1], 1e-4, 0):
            return None
        return (
            f"the size on {self._place(-1)} is the sum of all the others, and counts as a job; if"
            " this is a row of totals, delete it"
        )

    def check_repeats(self, order: Ints, job_id: int | None) -> str | None:
        """Return a warning if jobs seem to have several rows. `order` sorts the rows by time."""
        is_tied = np.diff(self.times[order]) == 0
        if is_tied.sum() < _NOTABLE_REPEATS * len(order):
            return None
        tied = order[np.append(is_tied, False) | np.append(False, is_tied)]
        pairs = self._equal_pairs(tied, self.sizes)
        by_chance = self._equal_pairs(tied, np.random.default_rng(0).permutation(self.sizes))
        if len(pairs) >= max(_NOTABLE_REPEATS * len(order), 3 * len(by_chance) + 1):
            shared = "size"
        elif is_tied.mean() >= _NOTABLE_TIES:
            pairs = np.column_stack([order[:-1], order[1:]])[is_tied]
            if not (shared := self._shared_identifier(pairs)):
                return None
        else:
            return None
        sample = pairs[:: len(pairs) // _SAMPLE + 1]
        differs = (self._cells(sample[:, 0]) != self._cells(sample[:, 1])).mean(axis=0) > 0.5
        if job_id is not None and differs[job_id]:
            return None
        names = [self.table.names[k].strip() for k in np.flatnonzero(differs)]
        advice = f"keep one with --where, as they differ in {quote_all(names, 5)}"
        return (
            f"{len(pairs):,} of {len(order):,} rows repeat the time and {shared} of another (first"
            f" at {self._place(pairs[:, 1].min())}), and each counts as a job; if a job has several"
            f" rows, {advice if names else 'delete the copies'}"
        )

    def _equal_pairs(self, rows: Ints, sizes: Floats) -> Ints:
        rows = rows[np.lexsort((sizes[rows], self.times[rows]))]
        is_equal = (np.diff(self.times[rows]) == 0) & (np.diff(sizes[rows]) == 0)
        return np.column_stack([rows[:-1], rows[1:]])[is_equal]

    def _shared_identifier(self, pairs: Ints) -> str:
        """Return a column that rows of one moment share, and rows of different moments never do."""
        sample = pairs[np.unique(self.times[pairs[:, 0]], return_index=True)[1][:_SAMPLE]]
        if len(sample) < _FEWEST_ROWS:
            return ""
        ones, others = self._cells(sample[:, 0]), self._cells(sample[:, 1])
        for position, name in enumerate(self.table.names):
            cells = ones[:, position].tolist()
            # Times are shared too. A column of numbers is taken to name jobs only if it is first.
            kind = kind_of_cells(cells)
            is_name = kind is None or (kind is Kind.NUMBER and position == 0)
            is_shared = cells == others[:, position].tolist() and len(set(cells)) == len(cells)
            if is_name and is_shared and position not in self.rows.cells:
                return name.strip()
        return ""

    def _cells(self, rows: Ints) -> Array:
        return np.array(self.table.whole_rows(self.rows.numbers[rows].tolist()), object)

    def _place(self, row: int) -> str:
        return self.rows.place(self.rows.numbers[row])
