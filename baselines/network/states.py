"""The states of a network's chain: how far its queues must reach, and which states can occur.

A truncation has a level for each class's queue, then one for the depth of idling, and a last one
for all the queues together. Without pre-emption, a queue does not count the jobs in service.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from qenv.arrays import Array, Ints
from qenv.baselines.exact.lattice import NO_LEVEL, Lattice, Levels
from qenv.baselines.network.transitions import IDLE, Transitions
from qenv.errors import TooLargeError
from qenv.network.model import NetworkModel

_LIKELY_LOAD = 0.9
"""The load that a lossless class is guessed to meet where other classes must lose jobs."""
_LENGTHS = np.unique(np.geomspace(1, 2**24, 800).round())


def guess_levels(model: NetworkModel, decays: float, depth: int) -> Levels:
    """Return levels within which each queue's tail should fall by e so many times."""
    can_serve, flows = model.rate_matrix > 0, model.throughputs
    loads = model.averages_from_parts(np.zeros(model.part_count)).utilisations
    offered = np.max(can_serve.T * np.nan_to_num(loads, nan=model.offered_load), axis=1)
    own = np.minimum(offered, max(model.load, _LIKELY_LOAD))
    lengths = decays / -np.log(np.clip(own, 0.05, 1 - 1e-9))
    for k in model.leaving_classes:
        # A birth-death chain: the whole station's, or that of the class if it is never served.
        leaving = _LENGTHS * model.patience_rates[k]
        falls = np.maximum(1 / max(offered[k], 0.05) + leaving / flows.sum(), 1)
        falls = np.maximum(falls, leaving / (flows[k] or 1))
        fallen = np.cumsum(np.log(falls) * np.diff(_LENGTHS, prepend=0))
        lengths[k] = _LENGTHS[np.searchsorted(fallen[:-1], decays)]
    levels = np.minimum(lengths + model.preemptive * can_serve.sum(axis=0), model.room_sizes) + 2
    total = levels.max() + math.sqrt(model.class_count) * decays / 3
    if not model.preemptive and np.count_nonzero(levels < model.room_sizes + 2) == 1:
        levels[np.isinf(model.room_sizes)] = NO_LEVEL  # The level of the total does its work.
    return (*np.ceil(levels).astype(int).tolist(), depth, math.ceil(total))


def with_cheap_rooms(model: NetworkModel, levels: Levels) -> Levels:
    """Widen levels to each room that may be worth keeping full, so as to turn jobs away.

    Nothing in a shorter truncation would hint at that.
    """
    *lengths, depth, total = levels
    busy_cost = model.class_costs @ (
        model.throughputs * model.mean_sizes + np.minimum(lengths, total)
    )
    for k, room in enumerate(model.room_sizes):
        if (
            room < math.inf
            and not model.patience_rates[k]
            and model.class_costs[k] * room <= busy_cost
        ):
            lengths[k], total = int(room) + 2, total + int(room)
    return (*lengths, depth, total)


def list_queues(model: NetworkModel, levels: Levels, most: int) -> Ints:
    """Return the vectors of queue lengths within a truncation, or raise `TooLargeError`."""
    lengths = np.minimum(levels[:-2], model.room_sizes).astype(int).tolist()
    _strides(model, levels)
    return Lattice(model, (*lengths, levels[-1]), most, sizes=np.ones(model.class_count)).cells


def count_states(model: NetworkModel, levels: Levels, most: int) -> int:
    """Return about how many states a truncation has, or more than `most`, without a search."""
    served = [] if model.preemptive else (model.rate_matrix > 0).sum(axis=1).tolist()
    patterns = math.prod(math.comb(c + m, m) for c, m in zip(model.servers, served, strict=False))
    if patterns > most:
        return patterns
    busy, holding = patterns, 0
    if len(served) == 1 and levels[-2] < NO_LEVEL:
        (servers,), (classes,) = model.servers, served
        busy -= math.comb(max(servers - 1 - levels[-2] + classes, 0), classes)
        holding = classes * int(np.minimum(levels[:-2], model.room_sizes).sum() + 1)
    try:
        queues = len(list_queues(model, levels, most // busy))
    except TooLargeError:
        return most + 1
    return busy * queues + (patterns - busy) * min(holding, 2 * queues)


def _strides(model: NetworkModel, levels: Levels, extra: int = 0) -> Ints:
    """Return the place values that number states in lexicographic order, with room to spare."""
    in_service = 0 if model.preemptive else model.servers @ (model.rate_matrix > 0)
    jobs = np.minimum(levels[:-2], levels[-1]) + in_service
    spans = [int(most) + 2 for most in (*jobs, *model.count_limits[model.class_count :])]
    spans += [2**model.station_count] * extra
    if math.prod(spans) > 2**62:
        raise TooLargeError(f"the chain would have {len(spans)} dimensions")
    return np.append(np.cumprod(spans[:0:-1], dtype=np.int64)[::-1], 1)


class States:
    """The states within a truncation, in lexicographic order."""

    def __init__(self, transitions: Transitions, levels: Levels) -> None:
        self._transitions, self._levels = transitions, levels
        self._strides = _strides(transitions.model, levels, transitions.tracks_idling)
        self.keep(np.zeros((1, transitions.width), np.int64))

    def keep(self, states: Ints) -> None:
        codes = states @ self._strides
        order = np.argsort(codes, kind="stable")
        self.rows, self._codes = states[order], codes[order]

    def find(self, states: Ints) -> Ints:
        """Return the index of states that are at most one job from the truncation, or -1."""
        codes = states @ self._strides
        found = np.minimum(np.searchsorted(self._codes, codes), len(self._codes) - 1)
        return np.where(self._codes[found] == codes, found, -1)

    def boundaries_passed(self, states: Ints, margin: int = 0) -> Ints:
        """Return the first level that each state's queues exceed, if longer by `margin`, or -1."""
        waiting = self._transitions.waiting_and_free(states)[0]
        is_over = waiting + margin > self._levels[:-2]
        is_over_total = waiting.sum(axis=1) + margin > self._levels[-1]
        by_total = np.where(is_over_total, len(self._levels) - 1, -1)
        return np.where(is_over.any(axis=1), is_over.argmax(axis=1), by_total)

    def search(self, choose: Callable[[Ints], Iterable[tuple[Array, Ints]]], most: int) -> None:
        """Keep all that can follow from an empty network without pre-emption, breadth first.

        `choose` takes states that need a decision, and gives pairs: some of their rows, and an
        action for those. A pool has a great many states, but few in which jobs wait beside free
        servers can be reached.
        """
        found, seen = [self.rows], set(self._codes.tolist())
        while len(found[-1]):
            following = np.concatenate(self._following(found[-1], choose))
            codes, rows = np.unique(following @ self._strides, return_index=True)
            is_new = np.array([code not in seen for code in codes.tolist()], bool)
            new = following[rows[is_new]]
            seen.update(codes[is_new].tolist())
            found.append(new[self.boundaries_passed(new) < 0])
            if sum(map(len, found)) > most:
                raise TooLargeError(f"the chain needs more than {most:,} states")
        self.keep(np.concatenate(found))

    def _following(
        self, states: Ints, choose: Callable[[Ints], Iterable[tuple[Array, Ints]]]
    ) -> list[Ints]:
        transitions, following = self._transitions, []
        is_asked = transitions.asks(states)
        asked, rests = states[is_asked], np.zeros(is_asked.sum(), bool)
        for rows, actions in choose(asked) if len(asked) else ():
            claimed = transitions.claim(actions, *transitions.waiting_and_free(asked[rows]))
            starts = (claimed != IDLE).any(axis=1)
            following.append(transitions.after_starts(asked[rows][starts], claimed[starts]))
            rests[rows] |= ~starts
        rest = transitions.at_rest(np.concatenate([states[~is_asked], asked[rests]]))
        if self._levels[-2] < NO_LEVEL:
            rest = rest[transitions.idling_depth(rest) <= self._levels[-2]]
        rates = transitions.event_rates(rest, transitions.in_service(rest))
        events = zip(transitions.events, rates, strict=True)
        return following + [transitions.after(event, rest[rate > 0])[0] for event, rate in events]
