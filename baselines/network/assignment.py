"""The compiled rule behind every index policy: the assignment with the greatest sum of indices.

The index of an activity is its weight times its class's level, and a level is linear in the job
counts. Ties go to the first assignment in lexicographic order, with idling last. A class at its
cap has no job to offer, and the index is negative at a station that is down to the class's reserve.

Stations compete only within a connected component of the graph that joins each station to the
classes it can serve. Each component is assigned by itself.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.network.stability import Holds
from qenv.kernel.jit import inlined, keep_out_of_line, out_of_line
from qenv.kernel.rules import advance, as_index
from qenv.network.model import NetworkModel

_IDLE, _TIE, _HEADER = -1, 1e-12, 7


class _Problem(NamedTuple):
    """Pointers into the settings. `indices` and those after it are room to work in."""

    classes: int
    stations: int
    components: int
    first_station: Floats
    station_at: Floats
    """The stations, component by component. `first_station` has the place where each starts."""
    first_class: Floats
    class_at: Floats
    contest: Floats
    """By station: its component's bit, or 0 if only identical stations share its classes, so that
    each can take its best."""
    first_activity: Floats
    servers: Floats
    earlier_twin: Floats
    """The last station before this one with the same rates, or -1."""
    job_class: Floats
    weight: Floats
    reserve: Floats
    cap: Floats
    constant: Floats
    first_term: Floats
    term_class: Floats
    term_factor: Floats
    indices: Floats
    level: Floats
    waiting: Floats
    room: Floats
    relief: Floats
    """What the other stations' indices gain, at best, by leaving a job of this class free."""
    mover: Floats
    move_to: Floats
    free: Floats
    chosen: Floats


def pack_problem(
    model: NetworkModel,
    weights: Floats,
    constants: Floats,
    factors: Floats,
    may_idle: bool,
    holds: Holds,
) -> Floats:
    """Return the settings for the index `weights[s, k] * (constants + factors @ counts)[k]`."""
    (stations, classes), rows = model.activities, model.service_rates
    owners, terms = np.nonzero(factors)
    twins = [max((t for t in range(s) if rows[t] == row), default=-1) for s, row in enumerate(rows)]
    count, of_station, of_class = _find_components(model.rate_matrix > 0)
    is_greedy = [len({rows[s] for s in np.flatnonzero(of_station == c)}) == 1 for c in range(count)]
    if holds.reserves.any():  # Identical stations may then differ in what they can start.
        is_greedy = list(np.bincount(of_station) == 1)
    sizes = model.class_count, model.station_count, len(classes), len(terms)
    return np.concatenate(
        [
            [*sizes, model.preemptive, may_idle, count],
            *_list_members(of_station, count),
            *_list_members(of_class, count),
            np.where(np.array(is_greedy)[of_station], 0, 2.0**of_station),
            np.searchsorted(stations, np.arange(model.station_count + 1)),
            model.servers,
            twins,
            classes,
            weights[stations, classes],
            *holds,
            constants,
            np.searchsorted(owners, np.arange(model.class_count + 1)),
            terms,
            factors[owners, terms],
            np.zeros(len(classes) + 6 * model.class_count + 2 * model.station_count),
        ]
    )


def _find_components(can_serve: Array) -> tuple[int, Ints, Ints]:
    """Return the number of components, and the component of each station and of each class."""
    count, of_station = connected_components(can_serve @ can_serve.T, directed=False)
    return count, of_station, of_station[can_serve.argmax(axis=0)]


def _list_members(components: Ints, count: int) -> tuple[Ints, Ints]:
    order = np.argsort(components, kind="stable")
    return np.searchsorted(components[order], np.arange(count + 1)), order


@inlined
def _unpack(settings: Array) -> _Problem:
    classes, stations = int(settings[0]), int(settings[1])
    activities, terms, components = int(settings[2]), int(settings[3]), int(settings[6])
    first_station = advance(settings, _HEADER)
    station_at = advance(first_station, components + 1)
    first_class = advance(station_at, stations)
    class_at = advance(first_class, components + 1)
    contest = advance(class_at, classes)
    first_activity = advance(contest, stations)
    servers = advance(first_activity, stations + 1)
    earlier_twin = advance(servers, stations)
    job_class = advance(earlier_twin, stations)
    weight = advance(job_class, activities)
    reserve = advance(weight, activities)
    cap = advance(reserve, classes)
    constant = advance(cap, classes)
    first_term = advance(constant, classes)
    term_class = advance(first_term, classes + 1)
    term_factor = advance(term_class, terms)
    indices = advance(term_factor, terms)
    level = advance(indices, activities)
    waiting = advance(level, classes)
    room = advance(waiting, classes)
    relief = advance(room, classes)
    mover = advance(relief, classes)
    move_to = advance(mover, classes)
    free = advance(move_to, classes)
    chosen = advance(free, stations)
    # fmt: off
    return _Problem(
        classes, stations, components, first_station, station_at, first_class, class_at, contest,
        first_activity, servers, earlier_twin, job_class, weight, reserve, cap, constant,
        first_term, term_class, term_factor, indices, level, waiting, room, relief, mover, move_to,
        free, chosen,
    )
    # fmt: on


def assign(settings: Array, counts: Array, ages: Array, memory: Array, answer: Array) -> int:
    """The rule: write each station's entry of the action."""
    problem, may_idle = _unpack(settings), settings[5] > 0
    _read_state(problem, counts, settings[4] > 0)
    contested = _assign_in_turn(problem, may_idle)
    for component in range(problem.components if contested else 0):
        if contested >> component & 1:
            _assign_jointly(settings, component, may_idle)
    for station in range(problem.stations):
        chosen, stop = problem.chosen[station], problem.first_activity[station + 1]
        answer[station] = (stop if chosen == _IDLE else chosen) - problem.first_activity[station]
    return 0


@inlined
def _read_state(problem: _Problem, counts: Array, is_preemptive: bool) -> None:
    classes = problem.classes
    for k in range(classes):
        level, size = problem.constant[k], 0.0
        for term in range(as_index(problem.first_term[k]), as_index(problem.first_term[k + 1])):
            part = problem.term_factor[term] * counts[as_index(problem.term_class[term])]
            level, size = level + part, size + abs(part)
        problem.level[k] = level if abs(level) > _TIE * size else 0.0
        problem.waiting[k] = problem.room[k] = min(counts[k], problem.cap[k])
    for station in range(problem.stations):
        problem.free[station] = problem.servers[station]
        if not is_preemptive:
            for activity in _activities(problem, station):
                k = as_index(problem.job_class[activity])
                problem.free[station] -= counts[classes + activity]
                problem.room[k] -= counts[classes + activity]
                problem.waiting[k] = problem.room[k]


@inlined
def _activities(problem: _Problem, station: int) -> range:
    return _places(problem.first_activity, station)


@inlined
def _places(starts: Floats, entry: int) -> range:
    return range(as_index(starts[entry]), as_index(starts[entry + 1]))


@inlined
def _assign_in_turn(problem: _Problem, may_idle: bool) -> int:
    """Give each station its best class that has a job left.

    Return a bit for each component in which that may not be optimal.
    """
    contested = 0
    for station in range(problem.stations):
        chosen, bar, is_unhindered = _IDLE, -1e-300 if may_idle else -math.inf, True
        for activity in _activities(problem, station):
            k = as_index(problem.job_class[activity])
            index = problem.weight[activity] * problem.level[k]
            is_kept_back = problem.free[station] <= problem.reserve[k]
            index = problem.indices[activity] = -index if is_kept_back else index
            is_better = (problem.room[k] > 0) & (index > bar)
            is_unhindered &= (problem.room[k] > 0) | (problem.waiting[k] <= 0)
            chosen = int(np.int64(activity)) if is_better else chosen
            bar = index + _TIE * abs(index) if is_better else bar
        contested |= 0 if is_unhindered else int(problem.contest[station])
        problem.chosen[station] = chosen if problem.free[station] > 0 else _IDLE
        if problem.chosen[station] != _IDLE:
            problem.room[as_index(problem.job_class[chosen])] -= 1
            if problem.earlier_twin[station] >= 0 and problem.contest[station] == 0:
                _sort_twins(problem, station)
    return contested


@inlined
def _sort_twins(problem: _Problem, station: int) -> None:
    """Let identical stations take their classes in rising order, which breaks the tie."""
    twin = int(problem.earlier_twin[station])
    while twin >= 0:
        if problem.chosen[twin] != _IDLE:
            shift = problem.first_activity[station] - problem.first_activity[twin]
            ours, theirs = problem.chosen[station] - shift, problem.chosen[twin]
            if theirs <= ours:
                return
            problem.chosen[twin], problem.chosen[station], station = ours, theirs + shift, twin
        twin = int(problem.earlier_twin[twin])


@out_of_line
def _assign_jointly(settings: Array, component: int, may_idle: bool) -> None:
    """Solve the transportation problem by successive shortest paths, once for each station.

    The station that is added last gets its first best choice, so it is fixed and the rest go again.
    """
    keep_out_of_line()
    problem, scale = _unpack(settings), 1e-300
    first, stop = int(problem.first_station[component]), int(problem.first_station[component + 1])
    for place in range(first, stop):
        for activity in _activities(problem, int(problem.station_at[place])):
            if problem.waiting[as_index(problem.job_class[activity])] > 0:
                scale = max(scale, abs(problem.indices[activity]))
    bonus = (2 * (stop - first) + 1) * scale  # With this, one more busy server always wins.
    for place in range(first, first if may_idle else stop):
        for activity in _activities(problem, int(problem.station_at[place])):
            problem.indices[activity] += bonus
    for fixed in range(first, stop):
        for entry in _places(problem.first_class, component):
            k = as_index(problem.class_at[entry])
            problem.room[k] = problem.waiting[k]
        for place in range(stop - 1, fixed - 1, -1):
            _find_relief(problem, component, place + 1, stop, _TIE * scale)
            _add_station(problem, int(problem.station_at[place]), _TIE * scale)
        chosen = problem.chosen[as_index(problem.station_at[fixed])]
        if chosen != _IDLE:
            problem.waiting[as_index(problem.job_class[as_index(chosen)])] -= 1


@inlined
def _best_move(problem: _Problem, station: int, tie: float) -> tuple[int, float]:
    """Return the station's first best activity, or idling, and what all stations gain by it."""
    chosen, gain = _IDLE, -2 * tie
    for activity in _activities(problem, station):
        value = problem.indices[activity] + problem.relief[as_index(problem.job_class[activity])]
        if value > gain + tie:
            chosen, gain = int(np.int64(activity)), value
    return chosen, 0.0 if chosen == _IDLE else gain


@inlined
def _find_relief(problem: _Problem, component: int, first: int, stop: int, tie: float) -> None:
    """Run Bellman-Ford over the classes, moving only the stations from the place `first` on."""
    for entry in _places(problem.first_class, component):
        k = as_index(problem.class_at[entry])
        problem.relief[k] = 0.0 if problem.room[k] > 0 else -math.inf
    for _ in range(first, stop):
        has_changed = False
        for place in range(first, stop):
            station = int(problem.station_at[place])
            if problem.chosen[station] == _IDLE:
                continue
            activity = as_index(problem.chosen[station])
            k = as_index(problem.job_class[activity])
            move, gain = _best_move(problem, station, tie)
            if (
                problem.room[k] <= 0
                and gain - problem.indices[activity] > problem.relief[k] + 4 * tie
            ):
                problem.relief[k], has_changed = gain - problem.indices[activity], True
                problem.mover[k], problem.move_to[k] = station, move
        if not has_changed:
            return


@inlined
def _add_station(problem: _Problem, station: int, tie: float) -> None:
    move = _best_move(problem, station, tie)[0] if problem.free[station] > 0 else _IDLE
    for _ in range(problem.stations):
        problem.chosen[station] = move
        if move == _IDLE:
            return
        k = as_index(problem.job_class[move])
        if problem.room[k] > 0:
            problem.room[k] -= 1
            return
        station, move = int(problem.mover[k]), int(problem.move_to[k])


def copy_first_come(
    settings: Array, counts: Array, ages: Array, memory: Array, answer: Array
) -> int:
    """The rule of `fcfs`, whose action the environment works out from the order of arrival."""
    for station in range(int(settings[0])):
        answer[station] = memory[station]
    return 0
