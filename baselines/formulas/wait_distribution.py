"""Waits whose whole distribution has a closed form: a tail that is a sum of exponentials."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from qenv.arrays import Floats
from qenv.models.base import Model

_BISECTIONS = 120


class Waits(Protocol):
    """The waits of one class. Only those of type `WaitDistribution` can be mixed."""

    def tail(self, time: float, /) -> Floats | float:
        """Return the share of all arrivals that have not started by then."""

    def quantiles(self, shares: Floats) -> Floats:
        """Return the least wait that each of these shares of the served jobs do not exceed."""


class WaitDistribution(NamedTuple):
    """P(wait > t) is the sum of `weights` times exp(-`rates` t). No service is interrupted."""

    weights: Floats
    rates: Floats

    def tail(self, times: Floats | float) -> Floats:
        return np.exp(-np.multiply.outer(times, self.rates)) @ self.weights

    def quantiles(self, shares: Floats) -> Floats:
        """Return the least wait that each of these shares of jobs do not exceed.

        >>> WaitDistribution(np.array([0.5]), np.array([1.0])).quantiles(np.array([0.3, 0.9]))
        array([0.        , 1.60943791])
        """
        low = np.zeros(len(shares))
        high = np.log(np.maximum(self.weights.sum() / (1 - shares), 1)) / self.rates.min()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = self.tail(middle) > 1 - shares
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return high


def mix(distributions: Sequence[Waits], flows: Floats) -> Waits:
    """Return the distribution over the jobs of several classes, which come at these rates."""
    if len(distributions) == 1:
        return distributions[0]
    sums = cast(Sequence[WaitDistribution], distributions)
    shares = zip(sums, flows / flows.sum(), strict=True)
    weights = np.concatenate([each.weights * share for each, share in shares])
    return WaitDistribution(weights, np.concatenate([each.rates for each in sums]))


def first_come_at_one_server(model: Model) -> list[WaitDistribution] | None:
    """Return each class's wait if all times are exponential, and rounding does not spoil it.

    All have the same, of phase type: P(wait > t) = r' exp(S t) 1, with loads r, service rates m
    and S = m r' - diag(m). Scaling by sqrt(r / m) makes S symmetric.
    """
    classes = [job_class for job_class in model.classes if job_class.arrival_rate > 0]
    if not (model.has_poisson_arrivals and all(c.service_shape.is_exponential for c in classes)):
        return None
    arrivals, services = np.array([(c.arrival_rate, c.service_rate) for c in classes]).T
    roots, loads = np.sqrt(arrivals), arrivals / services
    rates, vectors = np.linalg.eigh(np.diag(services) - np.outer(roots, roots))
    weights = (roots @ vectors) * (roots / services @ vectors)
    mean = (loads / services).sum() / (1 - loads.sum())  # Pollaczek-Khinchine
    if rates.min() > 0 and np.isclose((weights / rates).sum(), mean, rtol=1e-9, atol=0):
        return [WaitDistribution(weights, rates)] * model.class_count
    return None
