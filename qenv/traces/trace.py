"""A log of jobs, ready to replay."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.errors import InputError
from qenv.traces.clock import LocalClock
from qenv.traces.differences import Numbers, from_earliest


@dataclass(frozen=True, eq=False)
class Trace:
    """Jobs in order of arrival, with the clock at zero when the first one comes."""

    times: Floats
    """When each job arrives; in seconds if the log has timestamps."""
    classes: Ints
    """Each job's class, as an index into the model's classes."""
    sizes: Floats
    """Each job's service time at full speed; NaN for a lost job, if the log does not have it."""
    labels: tuple[str | None, ...]
    """The log's label for each of the model's classes, or None for one that it lacks."""
    source: str = "trace"
    """The log's name in messages."""
    mapping: str = ""
    """A line for the user that says which label became which class, and by what rule."""
    left_out: Mapping[str, int] = field(default_factory=dict)
    """How many rows of the log were left out, for each reason."""
    notes: tuple[str, ...] = ()
    """What the user should know of how the log was read, such as the rows left out."""
    start: float = 0.0
    """For a later part of a log, the time from the log's first arrival to its own. A cycle's phase
    counts from the former."""
    repeats: bool = False
    """Whether an environment plays the log round and round from a random job, as training needs."""
    warnings: tuple[str, ...] = ()
    """Signs that the log was misread, such as rows that repeat."""
    waits: Floats | None = None
    """Each job's wait as logged, or NaN where that is unknown; None if the log has no waits."""
    unit: str | None = None
    """The unit of its times, sizes and waits, such as "seconds", if the log or an option says."""
    clock: LocalClock | None = None
    """The local date and time, if the log has timestamps."""
    first_rows: tuple[Mapping[str, Any], ...] = ()
    """The first rows that are jobs, as they were understood."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The keywords with which `read_trace` reads such a log, for a fitted scenario to keep."""
    lost: Array | None = None
    """Whether each job left unserved; None if the log does not say."""

    def __len__(self) -> int:
        return len(self.times)

    @property
    def abandoned(self) -> Array:
        """Whether each job was lost after a wait. One that was lost at once was turned away."""
        if self.lost is None:
            return np.zeros(len(self), bool)
        return self.lost if self.waits is None else self.lost & (self.waits != 0)

    @property
    def likely_sizes(self) -> Floats:
        """The sizes, with those of a class's other jobs standing in for any that are unknown."""
        if not (is_unknown := np.isnan(self.sizes)).any():
            return self.sizes
        sizes, random = self.sizes.copy(), np.random.default_rng(0)
        for job_class in np.unique(self.classes[is_unknown]):
            own = self.classes == job_class
            known = self.sizes[~is_unknown & (own if (own & ~is_unknown).any() else True)]
            sizes[own & is_unknown] = (
                random.choice(known, (own & is_unknown).sum()) if len(known) else 0
            )
        return sizes

    @property
    def lap(self) -> float:
        """The time from the first arrival to its repeat, which comes a mean gap after the last."""
        return float(self.times[-1]) * len(self) / max(len(self) - 1, 1)

    def repeated(self) -> Self:
        """Return this log as one that `repeats`."""
        if self.times[-1] == self.times[0]:
            raise InputError(f"{self.source}: needs jobs at two different times or more to repeat")
        return replace(self, repeats=True)

    def split(self, share: float) -> tuple[Self, Self]:
        """Return the first `share` of the jobs and the rest. Jobs of one moment stay together.

        >>> log = Trace(np.array([0, 1, 100.2, 100.3]), np.zeros(4, int), np.ones(4), ("a",))
        >>> first, rest = log.split(0.5)
        >>> first.times.tolist(), rest.times.tolist(), rest.start
        ([0.0, 1.0], [0.0, 0.1], 100.2)
        """
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) < 1:
            raise InputError(f"the share of a log should be between 0 and 1, got {share!r}")
        wanted = round(share * len(self))
        cut = int(self.times.searchsorted(self.times[wanted - 1], "right")) if wanted else 0
        if not 0 < cut < len(self):
            raise InputError(
                f"{self.source}: {share:g} of its {len(self):,} jobs leaves one part empty"
            )
        return self._part(slice(cut)), self._part(slice(cut, None))

    def _part(self, jobs: slice) -> Self:
        times = self.times[jobs].astype(float)
        return replace(
            self,
            times=from_earliest(Numbers(times)),
            classes=self.classes[jobs],
            sizes=self.sizes[jobs],
            waits=None if self.waits is None else self.waits[jobs],
            lost=None if self.lost is None else self.lost[jobs],
            clock=self.clock and self.clock.from_time(float(times[0])),
            start=self.start + float(times[0]),
        )
