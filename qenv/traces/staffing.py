"""How many servers a log needs, from first-come replays, and what its jobs waited in fact."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from qenv.arrays import Floats

SERVICE_LEVELS = (0.8, 0.9, 0.95, 0.99, 1.0)
"""The targets for which the fewest servers are sought."""
PERCENTILES = (90, 95)


class Staffing(NamedTuple):
    """The waits of a log's jobs at some number of first-come servers, or as they were logged."""

    servers: int | None
    """None for the logged waits."""
    mean_wait: float
    service_level: float
    """The share of the jobs that start within the time that was asked."""
    wait_percentiles: dict[str, float]
    fewest_for: tuple[float, ...] = ()
    """The service levels that no fewer servers reach."""


def describe_waits(waits: Floats, within: float, servers: int | None = None) -> Staffing:
    """Return the mean, the service level and the percentiles of some waits."""
    percentiles = np.percentile(waits, PERCENTILES, method="inverted_cdf").tolist()
    by_name = dict(zip(map(str, PERCENTILES), percentiles, strict=True))
    return Staffing(servers, float(waits.mean()), float(np.mean(waits <= within)), by_name)


class Replays:
    """Replays of some jobs, in order of arrival, at any number of first-come servers."""

    def __init__(self, times: Floats, sizes: Floats, within: float = 0.0) -> None:
        from qenv.traces.first_come import job_waits

        @cache
        def at(servers: int) -> Staffing:
            return describe_waits(job_waits(times, sizes, servers), within, servers)

        self.at = at

    def fewest_for(self, service_level: float) -> int:
        """Return the fewest servers that reach a service level."""
        return self._fewest(lambda replay: replay.service_level >= service_level)

    def nearest_to(self, mean_wait: float) -> Staffing:
        """Return the replay whose mean wait is nearest to this one."""
        enough = self._fewest(lambda replay: replay.mean_wait <= mean_wait)
        replays = self.at(enough), self.at(max(enough - 1, 1))
        return min(replays, key=lambda replay: abs(replay.mean_wait - mean_wait))

    def advice(self, servers: int) -> tuple[Staffing, ...]:
        """Return `servers`, the fewest for each of `SERVICE_LEVELS`, and one too few for any."""
        fewest = {level: self.fewest_for(level) for level in SERVICE_LEVELS}
        counts = sorted({servers, max(min(fewest.values()) - 1, 1), *fewest.values()})
        return tuple(
            self.at(count)._replace(fewest_for=tuple(k for k in fewest if fewest[k] == count))
            for count in counts
        )

    def _fewest(self, is_enough: Callable[[Staffing], bool]) -> int:
        """Under first come, first served, no job waits longer for there being one more server."""
        most = 1
        while not is_enough(self.at(most)):
            most *= 2
        counts = range(most // 2 + 1, most + 1)
        return counts[bisect_left(counts, True, key=lambda count: is_enough(self.at(count)))]


def most_in_service(starts: Floats, sizes: Floats) -> int:
    """Return the most jobs that are in service at once, if none is interrupted."""
    starts, ends = np.sort(starts), np.sort((starts + sizes) * (1 - 1e-12))
    return int((np.arange(len(starts)) + 1 - ends.searchsorted(starts, "right")).max(initial=1))


def found_in_service(times: Floats, sizes: Floats) -> float:
    """Return the mean number of jobs that an arrival finds in service, if none ever waits.

    Unlike the mean over time, it takes no account of the hours in which nobody comes.
    """
    ended = np.sort(times + sizes).searchsorted(times, "right")
    return float(np.maximum(np.arange(len(times)) - ended, 0).mean())
