"""Estimating an eager/tolerant system.

What a sub-policy does is known: its kind, its places and whom it admits. How its eager jobs
respond, by balking or by giving up, is estimated.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.identification.estimator import UNSEEN, Estimator, Trial, shortfall, tidy
from qenv.baselines.identification.history import History, Visits, count_by
from qenv.eager_tolerant.model import EAGER, EagerTolerantModel, SubPolicy


class EagerTolerantEstimator(Estimator):
    """In the blank, a patience rate of 1 or a balking entry of 0.5 marks a number to estimate."""

    blank: EagerTolerantModel

    def erase_others(self, model: EagerTolerantModel) -> EagerTolerantModel:
        menu = [
            entry.model_copy(
                update={
                    "patience_rate": float(entry.patience_rate > 0),
                    "balking": (0.5,) * len(entry.balking) if _balks(entry) else (1.0,),
                }
            )
            for entry in model.sub_policies
        ]
        return model.replace(sub_policies=menu)

    def fit_others(self, model: EagerTolerantModel, history: History) -> EagerTolerantModel:
        menu, jobs = [], history.complete(EAGER)
        for action, entry in enumerate(model.sub_policies):
            fitted: dict[str, object] = {}
            if entry.patience_rate:
                waited = _time_waited(history, jobs, action, entry)
                gave_up = _under(history, action, jobs.ends[jobs.abandoned]).sum()
                fitted["patience_rate"] = tidy(
                    (gave_up + UNSEEN) / (waited + model.mean_sizes[EAGER])
                )
            if _balks(entry):
                joined, offered = _offers(history, jobs, action, entry)
                shares = np.minimum((joined + 1) / (entry.admit * offered + 1), 1)
                fitted["balking"] = tuple(map(tidy, shares))
            menu.append(entry.model_copy(update=fitted))
        return model.replace(sub_policies=menu)

    def trials(self, history: History) -> Iterator[Trial]:
        menu, jobs = self.blank.sub_policies, history.complete(EAGER)
        steps_per_job = max(history.steps / max(history.joined[EAGER], 1), 1)
        most_open = int(np.argmax([entry.admit for entry in menu]))
        if menu[most_open].admit:
            unserved = shortfall(history, history.visits[EAGER].served.sum())
            yield Trial(unserved * steps_per_job, partial(_try, most_open, range(1)))
        for action, entry in enumerate(menu):
            if entry.patience_rate:
                gave_up = _under(history, action, jobs.ends[jobs.abandoned]).sum()
                first = entry.servers + (not entry.waiting_room)
                full = range(first, self.blank.max_eager_jobs + 1)
                yield Trial(shortfall(history, gave_up), partial(_try, action, full))
            if _balks(entry) and entry.admit:
                offered = _offers(history, jobs, action, entry)[1][: entry.places]
                for found, offers in enumerate(offered.tolist()):
                    at = range(found, entry.places if found == len(offered) - 1 else found + 1)
                    yield Trial(shortfall(history, offers), partial(_try, action, at))


def _balks(entry: SubPolicy) -> bool:
    return min(entry.balking) < 1


def _try(action: int, eager_jobs: range, counts: Ints, planned: int) -> int | None:
    return action if int(counts[EAGER]) in eager_jobs else None


def _under(history: History, action: int, events: Floats) -> Ints:
    """Return a mask of the events that came while a sub-policy was in force."""
    return history.actions[history.step_at(events)] == action


def _present(jobs: Visits, times: Floats) -> Ints:
    """Return the eager jobs present just after each time."""
    return count_by(times, jobs.arrivals) - count_by(times, jobs.ends)


def _time_waited(history: History, jobs: Visits, action: int, entry: SubPolicy) -> float:
    """Return the time for which eager jobs have waited under a sub-policy, over all of them."""
    changes = np.sort(np.concatenate([history.times, jobs.arrivals, jobs.ends]))
    waiting = np.maximum(_present(jobs, changes[:-1]) - entry.servers, 0)
    return float(np.diff(changes) @ (waiting * _under(history, action, changes[1:])))


def _offers(history: History, jobs: Visits, action: int, entry: SubPolicy) -> tuple[Ints, Ints]:
    """Return the arrivals that joined, and all that found a place, for each entry of `balking`."""
    found = _present(jobs, np.nextafter(jobs.arrivals, 0))
    is_offered = _under(history, action, jobs.arrivals) & (found < entry.places)
    entries, size = np.minimum(found, len(entry.balking) - 1), len(entry.balking)
    joined = np.bincount(entries[is_offered & ~jobs.blocked], minlength=size)
    return joined, np.bincount(entries[is_offered], minlength=size)


ESTIMATOR = EagerTolerantEstimator
