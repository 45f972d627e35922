"""Tests of a rule's stability that need only a network's structure and loads."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.network.closed_forms import find_pools
from qenv.network.model import NetworkModel


class Holds(NamedTuple):
    """By class: the servers of its station that a start must leave free, and the most served."""

    reserves: Floats
    caps: Floats

    @classmethod
    def of(
        cls, model: NetworkModel, reserves: Sequence[int] = (0,), caps: Sequence[int] | None = None
    ) -> Self:
        most = sum(model.servers)
        given = ([min(count, most) for count in each] for each in (reserves, caps or [most]))
        return cls(*(np.full(model.class_count, counts, float) for counts in given))

    def binds(self, model: NetworkModel) -> bool:
        return bool(self.reserves.any() or any(self.caps < model.servers @ (model.rate_matrix > 0)))


def starves_a_class(model: NetworkModel, holds: Holds) -> bool:
    """Return whether a lossless class is never given as many servers as its jobs need."""
    rates, needed = model.rate_matrix, model.required_flows
    usable = np.maximum(np.subtract.outer(model.servers, holds.reserves), 0)
    capacity = np.minimum((usable * rates).sum(axis=0), holds.caps * rates.max(axis=0))
    return bool(np.any((needed > 0) & (needed >= capacity * (1 - 1e-12))))


def conserves_work(model: NetworkModel) -> bool:
    """Return whether every rule that never idles is stable. Losses can only take work away."""
    return model.offered_load < 1 - 1e-12 and is_feed_forward(model)


def is_feed_forward(model: NetworkModel) -> bool:
    """Return whether each class has one pool, and no job comes back to a pool that it has left.

    Each pool then conserves the work that earlier ones send it, so no rule that never idles can be
    unstable below a load of one. A pool of several servers must not feed itself.
    """
    if (pools := find_pools(model)) is None:
        return False
    feeders: dict[int, set[int]] = {}
    for source, destination in zip(*np.nonzero(model.routing_matrix), strict=True):
        before, after = pools.of_class[source], pools.of_class[destination]
        if before != after or pools.servers[before] > 1:
            feeders.setdefault(after, set()).add(before)
    try:
        TopologicalSorter(feeders).prepare()
    except CycleError:
        return False
    return True


def has_overloaded_virtual_station(model: NetworkModel, ranks: Floats | None) -> bool:
    """Return whether two classes that are never served together need all of the time or more.

    Suppose that jobs reach class a only from classes that b pre-empts, and b only from classes that
    a pre-empts. While one holds a job the other gets none, so they act as one station.
    """
    can_serve = model.rate_matrix > 0
    if ranks is None or not model.preemptive or model.leaving_classes:
        return False
    is_dedicated, stations = can_serve.sum(axis=0) == 1, can_serve.argmax(axis=0)
    rank = ranks[stations, np.arange(model.class_count)]
    feeds, loads = model.routing_matrix.T > 0, model.throughputs * model.mean_sizes

    def starves(high: int, other: int) -> bool:
        is_preempted = (
            is_dedicated & (stations == stations[high]) & (rank < rank[high] * (1 - 1e-9))
        )
        return not model.arrival_rates[other] and bool(is_preempted[feeds[other]].all())

    return any(
        loads[a] + loads[b] > 1 + 1e-12 and starves(a, b) and starves(b, a)
        for a, b in combinations(np.flatnonzero(is_dedicated).tolist(), 2)
    )
