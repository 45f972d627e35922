"""Telling from simulated runs whether they have settled, are still on their way, or never will."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.simulation.plan import Marks
from qenv.kernel.tally import Tally
from qenv.models.base import Model

Totals = dict[float, Tally]
"""Each replication's totals, by the mark at which they were read."""

SURE_T_STATISTIC = 4.5
_TREND_T_STATISTIC, _SWING_T_STATISTIC = 2.75, 3.5
_LEAST_TREND = 0.002
"""A smaller rise, as a share of the level, leaves a bias that no run is long enough to feel."""
# A queue that is unstable grows as time to the power 1. One that is stable, but far from settled,
# is at worst a random walk, and grows as the power 1/2.
_STEADY_POWER, _WALK_POWER, _SUSPECT_POWER = 0.8, 0.5, 0.25
LEAST_BACKLOG = 1000
"""A queue shorter than this is no evidence, however it grew: a policy may wait for so many."""
_RUNAWAY_SHARE = 0.02
"""A run that ends holding this share of its jobs, and far more than the others, has run away."""


def mean_jobs(totals: Totals, start: float, end: float) -> Floats:
    """Return each run's mean jobs between two marks: a column for each class, then one for all."""
    stretch = totals[end].minus(totals[start])
    jobs = stretch.job_time / np.where(stretch.time > 0, stretch.time, np.inf)[:, np.newaxis]
    return np.column_stack([jobs, jobs.sum(axis=1)])


def mean_backlog(model: Model, totals: Totals, start: float, end: float) -> Floats:
    """Return `mean_jobs` without the jobs that can be lost, and those in service at stations.

    A pool that is still filling gains jobs in proportion to time, just as an unstable queue does.
    Stations keep no busy time by class, so a class's column is a lower bound. The last is exact,
    unless the stations also serve jobs that can be lost.
    """
    stretch = totals[end].minus(totals[start])
    jobs = mean_jobs(totals, start, end)[:, model.lossless_classes]
    jobs = np.column_stack([jobs, jobs.sum(axis=1)])
    if (topology := model.topology) is None:
        return jobs
    times = np.where(stretch.time > 0, stretch.time, np.inf)[:, np.newaxis]
    busy = stretch.busy_time / times * topology.servers
    can_serve = topology.service_rates[:, model.lossless_classes] > 0
    return np.maximum(jobs - np.column_stack([busy @ can_serve, busy.sum(axis=1)]), 0)


def exceeds_zero(samples: Floats, t_statistic: float = SURE_T_STATISTIC) -> Array:
    """Return whether the mean of independent samples, on axis 0, is surely above zero."""
    return samples.mean(axis=0) * np.sqrt(len(samples)) > t_statistic * samples.std(axis=0, ddof=1)


def is_rising(totals: Totals, start: float, middle: float, end: float, costs: Floats) -> bool:
    """Return whether the replications agree that queues were shorter before `middle` than after.

    They all start empty, so their bias is shared, and shows in this comparison but not in their
    spread. `costs` weighs the classes.
    """
    if np.any(totals[start].time == totals[end].time):  # One step spanned it all.
        return True
    weights = np.column_stack([[*costs, 0], np.eye(len(costs) + 1)[-1]])
    before = mean_jobs(totals, start, middle) @ weights
    after = mean_jobs(totals, middle, end) @ weights
    rise = after - before - _LEAST_TREND * after.mean(axis=0)
    return bool(exceeds_zero(rise, _TREND_T_STATISTIC).any())


def shared_swing(totals: Totals, times: Sequence[float], costs: Floats) -> float:
    """Return by what share the mean over `times` may be off, because all runs swing together.

    A policy with a long, regular cycle keeps its replications in step. Their mean then depends on
    where in that cycle it is cut, about as much as the stretches between `times` show.
    """
    whole, start = mean_jobs(totals, times[0], times[-1])[:, :-1] @ costs, times[0]
    swing = 0.0
    for time in times[1:-1]:
        excess = mean_jobs(totals, start, time)[:, :-1] @ costs - whole
        if exceeds_zero(excess * np.sign(excess.mean()), _SWING_T_STATISTIC):
            swing = max(swing, abs(excess.mean()) * (time - start) / (times[-1] - start))
    return 2 * swing / whole.mean() if swing else 0.0


def grows_steadily(model: Model, totals: Totals, marks: Marks) -> bool:
    """Return whether some long queue, or all together, grew in proportion to time in every run.

    The stretches compared are long, and far apart, so that a backlog which swings from class to
    class as it grows is also found.
    """
    before, after, lag = _far_apart(partial(mean_backlog, model, totals), marks)
    powers = np.log((1 + after) / (1 + before)) / np.log(lag)
    is_steady = exceeds_zero(powers - _WALK_POWER) & (powers.mean(axis=0) > _STEADY_POWER)
    return bool(np.any(is_steady & (np.median(after, axis=0) > LEAST_BACKLOG)))


def still_grows(totals: Totals, marks: Marks) -> bool:
    """Return whether a queue surely grew so fast that its mean in this run means nothing."""
    before, after, lag = _far_apart(partial(mean_jobs, totals), marks)
    is_fast = after.mean(axis=0) > lag**_SUSPECT_POWER * before.mean(axis=0)
    late = after - mean_jobs(totals, marks.quarter, marks.half)
    return bool(np.any(is_fast & exceeds_zero(after - before) & exceeds_zero(late, 2)))


def _far_apart(
    mean: Callable[[float, float], Floats], marks: Marks
) -> tuple[Floats, Floats, float]:
    """Return the mean in an early and a late stretch, and the ratio of their mid-times."""
    early, late = (marks.eighth, marks.quarter), (marks.half, marks.end)
    return mean(*early), mean(*late), sum(late) / sum(early)


def count_runaways(
    model: Model, totals: Totals, marks: Marks, backlog: Floats, arrived: Floats
) -> int:
    """Return how many replications end with a backlog far beyond the others'."""
    typical = np.median(mean_backlog(model, totals, marks.half, marks.end)[:, -1])
    return int(np.sum((backlog > _RUNAWAY_SHARE * arrived) & (backlog > 50 * typical + 100)))


def piles_up(whole: Tally, waiting: Floats) -> bool:
    """Return whether a run that used up its decisions holds far more jobs than it has served."""
    return bool(np.any(waiting.sum(axis=1) > LEAST_BACKLOG + whole.served.sum(axis=1)))
