"""What a learner has seen of one path from an empty system: its steps, and its job records."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qenv.arrays import Array, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-12
"""How far a sum of durations may be from the records' clock, as a share of its reading."""


class Visits(NamedTuple):
    """The records of one class, in order of arrival."""

    arrivals: Floats
    starts: Floats
    ends: Floats
    waits: Floats
    served: Array
    abandoned: Array
    blocked: Array

    @property
    def work(self) -> Floats:
        """The service that each job got. No real system would know the size of a lost job."""
        return np.maximum(self.ends - self.arrivals - self.waits, 0)


@dataclass(frozen=True, eq=False)
class History:
    """`counts` has a row for the start of each step, and one for the end of the last."""

    counts: Ints
    actions: Ints
    costs: Floats
    durations: Floats
    records: "pd.DataFrame"

    @property
    def steps(self) -> int:
        return len(self.durations)

    @cached_property
    def times(self) -> Floats:
        """The time of each row of `counts`, rounded up so that its own events come before it."""
        return np.append(0, self.durations.cumsum()) * (1 + _ROUNDING)

    @cached_property
    def visits(self) -> list[Visits]:
        """The records of each class."""
        return [
            Visits(
                *(rows[name].to_numpy() for name in ("arrival", "start", "end", "wait")),
                *((rows["outcome"] == o).to_numpy() for o in ("served", "abandoned", "blocked")),
            )
            for _, rows in self.records.groupby("class", observed=False)
        ]

    @cached_property
    def joined(self) -> Ints:
        """How many jobs have come to each class. Those still there have no record."""
        recorded = np.array([len(each.ends) for each in self.visits], np.int64)
        return recorded + self.counts[-1, : len(recorded)]

    @cached_property
    def is_complete(self) -> Array:
        """Whether all the jobs of each row of `counts` have since left, and so have records."""
        is_complete = np.ones(len(self.times), bool)
        for counts, visits in zip(self.counts.T, self.visits, strict=False):
            present = count_by(self.times, visits.arrivals) - count_by(self.times, visits.ends)
            is_complete &= present == counts
        return is_complete

    @cached_property
    def complete_until(self) -> float:
        """A time before which no arrival lacks its record."""
        return float(self.times[self.is_complete].max(initial=0))

    def complete(self, job_class: int) -> Visits:
        """Return the records of the jobs that came to a class by `complete_until`."""
        visits = self.visits[job_class]
        count = visits.arrivals.searchsorted(self.complete_until, side="right")
        return Visits(*(column[:count] for column in visits))

    def step_at(self, events: Floats) -> Ints:
        """Return the step during which, or at whose end, each event came."""
        return np.clip(self.times.searchsorted(events) - 1, 0, self.steps - 1)


def count_by(times: Floats, events: Floats) -> Ints:
    """Return how many of the events have come by each time."""
    return np.sort(events).searchsorted(times, side="right")
