"""The polytope of the mean waits that policies blind to sizes can reach.

A set of classes is a bit mask. Its *queued work* is the sum of load times mean wait over its
classes, which is least when the set has priority over the rest. With at most 16 classes, a table
of all the sets takes under a millisecond; the orders, up to 16! of them, are never listed.
"""

from itertools import accumulate

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.multiclass.classical import priority_waits
from qenv.baselines.multiclass.traffic import Traffic
from qenv.errors import NotApplicableError

TOLERANCE = 1e-9

Order = tuple[int, ...]


def require_conservation(traffic: Traffic) -> None:
    """Raise unless the conservation law holds, and with it the polytope and the c-mu rule."""
    if traffic.preemptive and not traffic.has_exponential_sizes:
        raise NotApplicableError(
            "with pre-emption, the conservation law and the optimality of c-mu assume"
            " exponential sizes"
        )
    traffic.size_moments(2)


def set_sums(values: Floats) -> Floats:
    """Return the sum of `values` over each set of classes.

    >>> set_sums(np.array([1.0, 10.0])).tolist()
    [0.0, 1.0, 10.0, 11.0]
    """
    sums = np.zeros(1)
    for value in values:
        sums = np.append(sums, sums + value)
    return sums


def members(classes: int) -> list[int]:
    """Return the classes in a set."""
    return [job_class for job_class in range(classes.bit_length()) if classes >> job_class & 1]


class Polytope:
    """The least queued work of each set of classes. For the set of all, it is the only value."""

    def __init__(self, traffic: Traffic) -> None:
        require_conservation(traffic)
        self.traffic = traffic
        loads = set_sums(traffic.loads)
        residuals = set_sums(traffic.residuals) if traffic.preemptive else traffic.residual
        self.bounds = loads * residuals / (1 - loads)
        self.conserved = float(self.bounds[-1])

    def slack(self, waits: Floats) -> Floats:
        """Return how far each set's queued work is above its least."""
        return set_sums(self.traffic.loads * waits) - self.bounds

    def find_violation(self, waits: Floats, tolerance: float = TOLERANCE) -> str | None:
        """Say why no policy has these mean waits, or return None if one has."""
        slack, margin = self.slack(waits), tolerance * self.conserved
        if abs(slack[-1]) > margin:
            return (
                f"the sum of load times wait is {self.conserved:.12g} under every policy,"
                f" not {self.conserved + slack[-1]:.12g}"
            )
        worst = int(np.argmin(slack))
        if slack[worst] < -margin:
            return (
                f"the sum of load times wait over the classes {members(worst)} is at least"
                f" {self.bounds[worst]:.12g}, not {self.bounds[worst] + slack[worst]:.12g}"
            )
        return None

    def tight_classes(self, waits: Floats) -> list[int]:
        """Return a set of classes that must have strict priority to get these waits, if any."""
        margins = TOLERANCE * np.minimum(self.bounds, self.conserved - self.bounds)
        tight = 1 + np.flatnonzero((self.slack(waits) <= margins)[1:-1])
        return members(int(tight[0])) if len(tight) else []

    def decompose(self, waits: Floats) -> dict[Order, float]:
        """Write a point of the polytope as a mix of at most as many orders as there are classes.

        Each round takes as much as it can of one vertex of the face that the rest of the point
        lies on. That makes another set tight, which splits one tier of classes in two.
        """
        slack, unspent = self.slack(waits), 1.0
        tiers = [[int(job_class) for job_class in np.argsort(waits, kind="stable")]]
        mix: dict[Order, float] = {}
        while unspent > TOLERANCE / 1000:
            order = tuple(job_class for tier in tiers for job_class in tier)
            vertex_slack = self.slack(priority_waits(self.traffic, order))
            sets = _unsettled_sets(tiers)
            sets = sets[vertex_slack[sets] > 0]
            limits = np.maximum(slack[sets], 0) / vertex_slack[sets]
            share = float(limits.min(initial=unspent))
            if share > TOLERANCE / 1000:
                mix[order] = share
            if share < unspent:
                tiers = _split_tiers(tiers, members(int(sets[np.argmin(limits)])))
            slack, unspent = slack - share * vertex_slack, unspent - share
        return {order: share / sum(mix.values()) for order, share in sorted(mix.items())}


def _unsettled_sets(tiers: list[list[int]]) -> Ints:
    """Return the sets made of some tiers and a part of the next, but for the order's prefixes."""
    sets, above = [], 0
    for tier in tiers:
        bits = [1 << job_class for job_class in tier]
        prefixes = list(accumulate((1 << place for place in range(len(tier))), initial=0))
        sets.append(above + np.delete(set_sums(np.array(bits)), prefixes))
        above += sum(bits)
    return np.concatenate(sets).astype(np.int64)


def _split_tiers(tiers: list[list[int]], first: list[int]) -> list[list[int]]:
    halves = [
        [job_class for job_class in tier if (job_class in first) == is_first]
        for tier in tiers
        for is_first in (True, False)
    ]
    return [half for half in halves if half]
