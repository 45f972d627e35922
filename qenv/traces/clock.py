"""The local time of a log with timestamps."""

from datetime import datetime, timedelta
from typing import NamedTuple, Self

import numpy as np

from qenv.arrays import Floats, Ints

_SHORTEST_SEASON = 28 * 86_400
"""Offsets that change back sooner are those of several places, not a change of the clocks."""


class LocalClock(NamedTuple):
    """Turns seconds since the first arrival into the time that a clock on the wall showed."""

    origin: float
    """The first arrival, in seconds since 1970 by that clock."""
    changes: tuple[tuple[float, float], ...] = ()
    """When the clocks were first seen to have changed, and by how many seconds."""

    @classmethod
    def of(cls, origin: float, times: Floats, offsets: Ints) -> Self:
        """Return the clock of arrivals at `times` after `origin`, at `offsets` seconds from UTC."""
        first = cls(origin + int(offsets[times.argmin()]))
        if not np.ptp(offsets):
            return first
        order = np.argsort(times, kind="stable")
        steps = np.diff(offsets[order])
        moments, sizes = times[order][1:][steps != 0], steps[steps != 0]
        if (np.diff(moments) < _SHORTEST_SEASON).any():
            return first
        return cls(first.origin, tuple(zip(moments.tolist(), sizes.tolist(), strict=True)))

    def from_time(self, start: float) -> Self:
        """Return the clock of the part of the log that begins at `start`."""
        later = tuple((moment - start, size) for moment, size in self.changes if moment > start)
        return type(self)(self.origin + start + float(self.shifts(np.array([start]))[0]), later)

    def shifts(self, times: Floats) -> Floats:
        """Return how far the clocks have been put forward at these times."""
        moments, sizes = np.reshape(self.changes, (-1, 2)).T
        return np.cumsum([0, *sizes])[moments.searchsorted(times, "right")]

    def spell(self, time: float) -> str:
        """Return a time as a date and a time of day."""
        seconds = round(self.from_time(time).origin, 3)
        moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
        return moment.isoformat(" ", "milliseconds").removesuffix(".000")
