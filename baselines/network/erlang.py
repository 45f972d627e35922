"""One class at a pool, first come, first served: Erlang's queues B, C and, with patience, A."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.optimize import brentq
from scipy.special import betainc, gammainc

from qenv.arrays import Floats
from qenv.baselines.formulas.arguments import checked
from qenv.errors import NotApplicableError
from qenv.models.base import Averages
from qenv.models.classes import JobClass
from qenv.models.validation import Count, NonNegative
from qenv.network.model import MAX_SERVERS

_Servers = Annotated[Count, Field(ge=1, le=MAX_SERVERS)]
_MOST_WAITING = 4_000_000
_DECAYS = 72
"""The queue's tail is followed until it has fallen by e so many times."""


@checked
def erlang_b(servers: _Servers, offered_load: NonNegative) -> float:
    """Return the probability that a job is turned away from a pool with no waiting room.

    Args:
        servers: The size of the pool.
        offered_load: The arrival rate over one server's service rate.

    Examples:
        >>> round(erlang_b(10, 9), 4)
        0.168
    """
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = offered_load * blocking / (count + offered_load * blocking)
    return blocking


@checked
def erlang_c(servers: _Servers, offered_load: NonNegative) -> float:
    """Return the probability that a job must wait in an M/M/c queue; 1 if it is overloaded.

    Args:
        servers: c, the size of the pool.
        offered_load: The arrival rate over one server's service rate.

    Examples:
        >>> round(erlang_c(2, 1.5), 4)
        0.6429
    """
    if offered_load >= servers:
        return 1.0
    blocking = erlang_b(servers, offered_load)
    return blocking / (1 - offered_load / servers * (1 - blocking))


class ErlangA:
    """The birth-death chain of a class with exponential patience, a finite room, or both.

    A job that finds k waiting is served with probability c mu / (c mu + (k + 1) theta). Its wait is
    then a sum of exponentials of rates c mu + j theta, for j from 1 to k + 1.
    """

    def __init__(self, jobs: JobClass, servers: int) -> None:
        has_room = jobs.waiting_room > 0
        if has_room and not jobs.service_shape.is_exponential:
            raise NotApplicableError("Erlang A assumes exponential sizes")
        if has_room and jobs.patience_rate and not jobs.patience_shape.is_exponential:
            raise NotApplicableError("Erlang A assumes exponential patience")
        self._jobs, self._servers, self._capacity = jobs, servers, servers * jobs.service_rate
        counts = np.arange(servers + self._longest_queue() + 1)
        self._busy, self._waiting = np.minimum(counts, servers), np.maximum(counts - servers, 0)
        leaving = self._busy * jobs.service_rate + self._waiting * jobs.patience_rate
        logs = np.append(0, np.cumsum(np.log(jobs.arrival_rate / leaving[1:])))
        self.law = np.exp(logs - logs.max())
        """The probability of each number of jobs."""
        self.law /= self.law.sum()
        served = self.law[servers:-1] * self._capacity / leaving[servers + 1 :]
        self._prompt = self.law[:servers].sum()
        self._served = self._prompt + served.sum()
        self._mean_wait = served @ np.cumsum(1 / leaving[servers + 1 :]) / self._served
        ahead = np.flatnonzero(served > 1e-20 * self._served)
        self._stages, self._delayed = ahead + 1, served[ahead]

    def _longest_queue(self) -> int:
        arrivals, patience = self._jobs.arrival_rate, self._jobs.patience_rate
        longest = self._jobs.waiting_room
        if arrivals < self._capacity:
            longest = min(longest, _DECAYS / math.log(self._capacity / arrivals))
        if patience:  # Beyond its mode, the tail falls at least as fast as a Poisson's.
            mode = max(arrivals - self._capacity, 0) / patience
            longest = min(longest, mode + math.sqrt(2 * _DECAYS * arrivals / patience) + _DECAYS)
        if longest > _MOST_WAITING:
            raise NotApplicableError(f"Erlang A is summed for at most {_MOST_WAITING:,} waiting")
        return math.ceil(longest)

    def averages(self) -> Averages:
        jobs, busy, waiting = self._jobs, self.law @ self._busy, self.law @ self._waiting
        is_full = self._waiting[-1] == jobs.waiting_room
        lost = jobs.patience_rate * waiting + jobs.arrival_rate * self.law[-1] * is_full
        sojourn, share = self._mean_wait + 1 / jobs.service_rate, lost / jobs.arrival_rate
        figures = busy + waiting, sojourn, self._mean_wait, share, busy / self._servers, lost
        return Averages(*np.array(figures)[:, np.newaxis])

    def tail(self, time: float) -> float:
        """Return the share of all arrivals that have not started by then, the lost among them."""
        return max(1 - self._started_by(time), 0.0)

    def quantiles(self, shares: Floats) -> Floats:
        """Return the least wait that each of these shares of the served jobs do not exceed."""
        return np.array([self._time_to_start(share * self._served) for share in shares])

    def _started_by(self, time: float) -> float:
        if patience := self._jobs.patience_rate:  # exp(-theta wait) has a beta distribution.
            odds = betainc(self._stages, self._capacity / patience + 1, -np.expm1(-patience * time))
        else:
            odds = gammainc(self._stages, self._capacity * time)
        return float(self._prompt + self._delayed @ odds)

    def _time_to_start(self, share: float) -> float:
        share = min(share, self._started_by(math.inf))
        if share <= self._prompt:
            return 0.0
        high = self._mean_wait
        while self._started_by(high) < share:
            high *= 2
        return float(brentq(lambda time: self._started_by(time) - share, 0, high, xtol=1e-300))
