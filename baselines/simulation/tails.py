"""What rare, long times hide from a run: infinite means, and times that were never drawn.

A mean queue grows with a moment of each random time: the second for one that holds up other jobs,
and the first otherwise. A run that happens to draw none of the rarest times is both too low and too
sure of itself, which no test on the run can show. The distributions themselves tell by how much.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammaincc, gammainccinv, ndtr, ndtri

from qenv.arrays import Actions, PolicyFunction
from qenv.models import distributions
from qenv.models.base import Model
from qenv.models.distributions import Shape

_UNSURE_DRAWS = 2
"""Times so long that a run expects only this many of them may well be missing from it."""


class RandomTime(NamedTuple):
    """A source of random times, and the order of its moment on which the mean queues depend."""

    name: str
    shape: Shape
    order: float
    rate: float
    mean: float

    @property
    def has_infinite_moment(self) -> bool:
        return getattr(self.shape, "index", math.inf) <= self.order

    def unseen_share(self, duration: float) -> float:
        """Return the share of that moment which a run of this duration may miss."""
        draws = self.rate * duration
        if self.has_infinite_moment or draws <= _UNSURE_DRAWS:
            return 1.0
        return tail_share(self.shape, self.order, _UNSURE_DRAWS / draws)


def random_times(model: Model, actions: Actions, ask: PolicyFunction | None) -> list[RandomTime]:
    """List all the model's random times. `ask` is as for `Model.long_jobs_to_stall`."""
    orders, times = 1 + 1 / model.long_jobs_to_stall(actions, ask), []
    flows = zip(model.mean_arrival_rates, model.throughputs, model.mean_sizes, strict=True)
    for job_class, order, (rate, flow, size) in zip(model.classes, orders, flows, strict=True):
        name = job_class.name
        times.append(
            RandomTime(f"gaps between {name} jobs", job_class.arrival_shape, 1, rate, size)
        )
        times.append(
            RandomTime(f"sizes of {name} jobs", job_class.service_shape, order, flow, size)
        )
        if job_class.patience_rate:
            shape, mean = job_class.patience_shape, 1 / job_class.patience_rate
            times.append(RandomTime(f"patience of {name} jobs", shape, 1, flow, mean))
    for field, mean in model.other_means.items():
        # These fill at most the time that the jobs leave free.
        rate = min((1 - model.load) / mean, model.queued_arrival_rate)
        times.append(RandomTime(field, model.other_shapes[field], 2, rate, mean))
    return [time for time in times if time.rate > 0]


def possible_shortfall(model: Model, times: list[RandomTime], duration: float) -> float:
    """Return by what share of itself a mean queue may be too low, after a run of this duration."""
    if any(time.has_infinite_moment for time in times):
        return math.inf
    stalling = [time for time in times if time.order == 2]
    # As in the Pollaczek-Khinchine formula, each adds its rate times its second moment.
    residuals = [time.rate * time.mean**2 * time.shape.moment(2) for time in stalling]
    shares = [time.unseen_share(duration) for time in stalling]
    missed = float(np.average(shares, weights=residuals)) if stalling else 0.0
    missed_load = sum(
        min(time.rate * time.mean, 1) * time.unseen_share(duration)
        for time in times
        if time.order < 2
    )
    return missed / max(1 - missed, 1e-9) + missed_load / (1 - model.load)


def tail_share(shape: Shape, order: float, tail: float) -> float:
    """Return the share of E[X^order] that comes from the longest `tail` of all times.

    >>> round(tail_share(distributions.Pareto(index=2.2), 2, 1e-6), 2)
    0.28
    """
    match shape:
        case distributions.Pareto(index=index):
            share = tail ** (1 - order / index)
        case distributions.Lomax(index=index):
            share = betainc(index - order, 1 + order, tail ** (1 / index))
        case distributions.Lognormal(sigma=sigma):
            share = ndtr(order * sigma + ndtri(tail))
        case distributions.Weibull(power=power):
            share = gammaincc(1 + order / power, -math.log(tail))
        case distributions.Gamma(scv=scv):
            share = gammaincc(1 / scv + order, gammainccinv(1 / scv, tail))
        case distributions.Hyperexponential() | distributions.DegenerateHyperexponential():
            # The long branch holds nearly all of the moment, and is drawn about this often.
            long_share = (1 if shape.kind == "hyperexponential" else 4) / (2 * shape.scv + 2)
            share = gammaincc(1 + order, max(math.log(long_share / tail), 0))
        case distributions.Empirical(points=points):
            powers = np.sort(points)[::-1] ** order
            totals = np.cumsum([0, *powers]) / powers.sum()
            share = np.interp(tail * len(points), np.arange(len(totals)), totals)
        case _:  # The others have no longer a tail than the exponential distribution.
            share = gammaincc(1 + order, -math.log(tail)) if shape.variability > 0 else tail
    return float(share)
