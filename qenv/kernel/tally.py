"""Totals measured over a stretch of simulated time, and the metrics that they give."""

import math
from typing import NamedTuple

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.kernel.jit import entry_point
from qenv.models.base import Averages, Model


class Tally(NamedTuple):
    """Totals with a row for each run and a column for each class, unless noted."""

    time: Floats
    """With no columns."""
    job_time: Floats
    arrived: Floats
    lost: Floats
    served: Floats
    sojourn_total: Floats
    size_total: Floats
    busy_time: Floats
    """Of a mean server, with a column for each station if the system has stations."""

    def minus(self, other: "Tally") -> "Tally":
        return Tally(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    def pooled(self) -> "Tally":
        """Return the totals of all the runs together, as one run."""
        return Tally(*(total.sum(axis=0, keepdims=True) for total in self))


class Meter:
    """Turns tallies into a model's cost per unit time and its metrics.

    Job counts are time averages. Waits and sojourns are those of the jobs that were served, and
    NaN for a class with none.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._weights = model, model.class_costs
        self._loss_costs = np.array([job_class.loss_cost for job_class in model.classes])
        self._lossy = np.array([job_class.lossy for job_class in model.classes])

    def measure(self, tally: Tally, chosen: Ints | None = None) -> dict[str, Floats]:
        """Return each figure for every run; zero for those not `chosen`."""
        runs = len(tally.time)
        costs, averages = np.zeros(runs), np.zeros((5, *tally.served.shape))
        busy = np.zeros(tally.busy_time.shape)
        chosen = np.arange(runs) if chosen is None else chosen
        _average(
            *tally, self._weights, self._loss_costs, self._lossy, chosen, costs, averages, busy
        )
        jobs, sojourns, waits, loss_shares, loss_rates = averages
        found = Averages(jobs, sojourns, waits, loss_shares, busy, loss_rates)
        return {"cost": costs, **self._model.pick_metrics(found)}


# Compiled, because a large vector environment ends some episode on most of its steps.
# fmt: off
@entry_point
def _average(
    time: Floats, job_time: Floats, arrived: Floats, lost: Floats, served: Floats,
    sojourn_total: Floats, size_total: Floats, busy_time: Floats, weights: Floats,
    loss_costs: Floats, lossy: Array, chosen: Ints, costs: Floats, averages: Floats, busy: Floats,
) -> None:
    for run in chosen:
        for station in range(busy.shape[1] if time[run] > 0 else 0):
            busy[run, station] = busy_time[run, station] / time[run]
        for job_class in range(len(weights)):
            at = run, job_class
            jobs = job_time[at] / time[run] if time[run] > 0 else 0.0
            leavers = served[at] if served[at] > 0 else math.nan
            loss_share = lost[at] / max(arrived[at], 1)
            averages[0][at] = jobs
            averages[1][at] = sojourn_total[at] / leavers
            averages[2][at] = max(sojourn_total[at] - size_total[at], 0) / leavers
            averages[3][at] = loss_share
            costs[run] += weights[job_class] * (loss_share if lossy[job_class] else jobs)
            averages[4][at] = lost[at] / time[run] if time[run] > 0 else 0.0
            costs[run] += loss_costs[job_class] * averages[4][at]
# fmt: on
