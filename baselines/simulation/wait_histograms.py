"""Service levels and percentiles from replications, in memory that does not grow with the run.

Waits are counted in bins by the leading bits of their floats. The bins reach from the length of the
run down to its clock's rounding, so they suit any unit of time.
"""

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.scoring.waits import WaitQuery, ranks
from qenv.baselines.simulation.intervals import half_width
from qenv.baselines.simulation.plan import Plan
from qenv.kernel.jit import entry_point
from qenv.kernel.records import CLOCK_ROUNDING, SERVED, RecordReader
from qenv.models.base import Metrics, Model

_FRACTION_BITS, _OCTAVES = 6, 50
_SHIFT, _BINS = 52 - _FRACTION_BITS, _OCTAVES << _FRACTION_BITS
_LOST = _BINS
"""One more bin holds the jobs that were lost, and bin 0 those that did not wait at all."""
_LEAST_JOBS_BEYOND = 10
"""A percentile with fewer jobs on one side of it has no interval."""


class WaitHistograms(RecordReader):
    """Counts by replication and class, for each stretch that may be left after the warm-up."""

    def __init__(self, model: Model, query: WaitQuery, plan: Plan) -> None:
        self._model, self._query = model, query
        ends = (marks.end for marks in plan.stages)
        self._edges = np.array(sorted({plan.stages[0].sixth, plan.stages[-1].half, *ends}))
        self._first_bin = int(self._edges[-1:].view(np.int64)[0] >> _SHIFT) - _BINS + 1
        stretches, classes = len(self._edges) - 1, model.class_count
        self._counts = np.zeros((stretches, plan.replications, classes, _BINS + 1), np.int64)
        self._prompt = np.zeros((stretches, plan.replications, classes), np.int64)
        """The jobs that started in time."""
        self._extremes = np.full((stretches, classes, _BINS + 1, 2), np.inf)
        """Each bin's least wait, and minus its greatest, so that a fixed wait comes out exactly."""

    def read(self, rows: Array) -> None:
        totals = self._counts, self._prompt, self._extremes
        _count(rows, self._edges, self._query.within or 0.0, self._first_bin, *totals)

    def estimate(self, start: float, end: float) -> tuple[Metrics, Metrics]:
        """Return the metrics of the jobs that left between two marks, and their half-widths."""
        stretches = slice(*np.searchsorted(self._edges, [start, end]))
        extremes = self._extremes[stretches].min(axis=0)
        used = np.flatnonzero(np.isfinite(extremes[:, :_LOST, 0]).any(axis=0))
        counts, extremes = self._counts[stretches][..., used].sum(axis=0), extremes[:, used]
        prompt = self._prompt[stretches].sum(axis=0)
        lost = self._counts[stretches][..., _LOST].sum(axis=0)
        (levels, quantiles), (level_errors, errors) = (
            self._query.blank_figures(self._model) for _ in range(2)
        )
        for row in range(len(levels)):
            own = slice(row, row + 1) if row < self._model.class_count else slice(None)
            served = counts[:, own].sum(axis=1)
            if (left := lost[:, own].sum(axis=1) + served.sum(axis=1)).any():
                levels[row], error = _share(prompt[:, own].sum(axis=1, keepdims=True), left)[:, 0]
                level_errors[row] = max(error, min(3 / left.sum(), 1))  # If all were alike.
            if served.any():
                histogram = served, extremes[own].min(axis=0)
                quantiles[row], errors[row] = _quantiles(*histogram, self._query.shares)
        return self._query.metrics(levels, quantiles), self._query.metrics(level_errors, errors)


def _share(parts: Ints, wholes: Ints) -> Floats:
    """Return each column's pooled share of the replications' `wholes`, and its half-width."""
    share = parts.sum(axis=0) / wholes.sum()
    return np.array([share, half_width(parts - np.outer(wholes, share)) / wholes.mean()])


def _quantiles(counts: Ints, extremes: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return quantiles, and half-widths by Woodruff's method: invert the interval of the share."""
    pooled = counts.sum(axis=0)
    through, least, greatest = pooled.cumsum(), extremes[:, 0], -extremes[:, 1]

    def invert(wanted: Floats) -> tuple[Floats, Ints]:
        rank = ranks(wanted, through[-1])
        bins = np.searchsorted(through, rank)
        above = (through[bins] - rank) / np.maximum(pooled[bins] - 1, 1)
        return greatest[bins] - above * (greatest[bins] - least[bins]), bins

    values, bins = invert(shares)
    _, errors = _share(counts.cumsum(axis=1)[:, bins], counts.sum(axis=1))
    reach = np.maximum(invert(shares + errors)[0] - values, values - invert(shares - errors)[0])
    # A bin far fuller than its neighbours holds a fixed wait, which may be anywhere in it.
    beside = np.pad(pooled, 1)
    is_lumpy = pooled[bins] > beside[bins] + beside[bins + 2]
    reach = np.maximum(reach, is_lumpy * (greatest[bins] - least[bins]))
    is_known = np.minimum(shares, 1 - shares) * through[-1] >= _LEAST_JOBS_BEYOND
    return values, np.where(is_known, reach, np.inf)


# fmt: off
@entry_point
def _count(
    rows: Array, edges: Floats, within: float, first_bin: int, counts: Ints, prompt: Ints,
    extremes: Floats,
) -> None:
    index = np.uint64(0)
    while index < len(rows):
        env, stretch = rows[index].env, 0
        while stretch < len(edges) and rows[index].end > edges[stretch]:
            stretch += 1
        if not 0 < stretch < len(edges):
            index += np.uint64(1)
            continue
        # Rows come in long runs of one env and one stretch, so their arrays are found once.
        own_counts, own_prompt = counts[stretch - 1, int(env)], prompt[stretch - 1, int(env)]
        own_extremes, end = extremes[stretch - 1], edges[stretch]
        while index < len(rows) and rows[index].env == env and rows[index].end <= end:
            row = rows[index]
            index += np.uint64(1)
            job_class, wait = np.uint32(np.int32(row.job_class)), np.float64(row.wait)
            own_prompt[job_class] += row.start - row.arrival <= within + CLOCK_ROUNDING * row.end
            leading = max((wait.view(np.int64) >> _SHIFT) - first_bin, np.int64(wait > 0))
            place = np.uint32(max(leading, _LOST * (row.outcome != SERVED)))
            own_counts[job_class, place] += 1
            if wait < own_extremes[job_class, place, 0]:
                own_extremes[job_class, place, 0] = wait
            if -wait < own_extremes[job_class, place, 1]:
                own_extremes[job_class, place, 1] = -wait
# fmt: on
