"""Fitting a class's patience and waiting room to a log that says which jobs were lost."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from qenv.arrays import Array, Floats
from qenv.errors import InputError
from qenv.io.text import quote
from qenv.models.base import JobClass
from qenv.models.distributions import EXPONENTIAL
from qenv.traces.shape_fitting import rounded
from qenv.traces.trace import Trace
from qenv.traces.wording import figure

FEW_ABANDONMENTS = 30
_UNEVEN_RATIO, _BEYOND_CHANCE = 1.5, 1e-5


def fit_losses(log: Trace, index: int, job_class: JobClass) -> tuple[JobClass, list[str]]:
    """Return the class with the patience and the room that its jobs show, and any warnings.

    A served job's wait is a censored patience. So the most likely exponential rate is the jobs that
    abandoned over the time waited by all.
    """
    assert log.lost is not None
    own, name = log.classes == index, quote(job_class.name)
    lost, abandoned = log.lost[own], log.abandoned[own]
    waits = np.full(len(lost), np.nan) if log.waits is None else log.waits[own]
    is_known = ~np.isnan(waits)
    if lost.any() and not (is_known[lost].any() and (is_known[~lost].any() or lost.all())):
        if job_class.waiting_room == 0:
            return job_class, []
        raise InputError(
            f"--lost: the patience of class {name} needs the waits of its lost jobs and of its"
            " served ones; name their column with --columns wait=NAME"
        )
    if (is_turned_away := lost & ~abandoned).any() and math.isinf(job_class.waiting_room):
        room = _room_found_full(log.times[own][is_known], waits[is_known], is_turned_away[is_known])
        job_class = replace(job_class, waiting_room=room)
    job_class = replace(job_class, patience_rate=0.0, patience_shape=EXPONENTIAL)
    if not (abandoned & is_known).any():
        return job_class, []
    # A wait that is not logged is taken to be like those of the jobs that ended in the same way.
    groups = (group for group in (abandoned, ~lost) if group.any())
    waited = sum(waits[group & is_known].mean() * group.sum() for group in groups)
    fitted = replace(job_class, patience_rate=rounded(abandoned.sum() / waited, 6))
    if abandoned.sum() < FEW_ABANDONMENTS:
        return fitted, [
            f"only {abandoned.sum()} jobs of class {name} abandon, so its patience is rough"
        ]
    return fitted, _check_steady_rate(name, waits[is_known], abandoned[is_known])


def _room_found_full(times: Floats, waits: Floats, is_turned_away: Array) -> float:
    """Return how many jobs were waiting when a typical one was turned away."""
    moments, waiters = times[is_turned_away], waits > 0
    left = np.sort((times + waits)[waiters]).searchsorted(moments, "right")
    return float(np.ceil(np.median(times[waiters].searchsorted(moments, "right") - left)))


def _check_steady_rate(name: str, waits: Floats, abandoned: Array) -> list[str]:
    """Warn if jobs abandon at another rate early in their waits than late."""
    middle = np.median(waits[abandoned])
    times = np.minimum(waits, middle).sum(), np.maximum(waits - middle, 0).sum()
    early, count = int((waits[abandoned] <= middle).sum()), int(abandoned.sum())
    share = times[0] / sum(times)
    chance = min(bdtr(early, count, share), bdtr(count - early, count, 1 - share))
    slower, faster = sorted((early * times[1], (count - early) * times[0]))
    if times[1] and (chance > _BEYOND_CHANCE or faster < _UNEVEN_RATIO * slower):
        return []
    how = "less" if early / count > share else "more"
    return [
        f"jobs of class {name} abandon {how} readily after a wait of {figure(middle, 3)} than"
        " before, so their patience is not exponential, and the fitted rate holds only for waits"
        " like these"
    ]
