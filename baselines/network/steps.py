"""The steps of a network's chain: their times, what they accrue, and where they lead."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.lattice import NO_LEVEL, Levels, jumps
from qenv.baselines.network.states import States
from qenv.baselines.network.transitions import IDLE, NOWHERE, Transitions

_DEPTH = -2
"""The place of the depth of idling among the levels."""


class ActionSteps(NamedTuple):
    """One action's share of a `Chain`, with the jobs on each activity while time passes."""

    durations: Floats
    accruals: Floats
    moves: sparse.csr_array
    exits: Floats
    exit_work: Floats
    serving: Array


class Steps:
    """The steps on one truncation. No action changes where an event leads, only its rate."""

    def __init__(
        self, transitions: Transitions, states: States, levels: Levels, is_optimised: bool
    ) -> None:
        self._transitions, self._states, self._levels = transitions, states, levels
        self._is_optimised, self._size = is_optimised, len(states.rows)
        self._waiting_and_free = transitions.waiting_and_free(states.rows)
        self._rest, classes = transitions.at_rest(states.rows), transitions.classes
        self._targets = np.empty((len(transitions.events), self._size), np.int32)
        self._turned_away: list[Array | None] = []
        self._crossings: list[tuple[Ints, Ints, Ints]] = []
        for targets, event in zip(self._targets, transitions.events, strict=True):
            after, is_turned_away = transitions.after(event, self._rest)
            targets[:] = states.find(after)
            rows = np.flatnonzero((targets < 0) & (after >= 0).all(axis=1))
            rows = rows[states.boundaries_passed(after[rows]) >= 0]
            sides, jobs = states.boundaries_passed(after[rows]), after[rows, :classes].sum(axis=1)
            self._crossings.append((rows, sides, jobs))
            self._turned_away.append(is_turned_away)
        self._depths = np.zeros(self._size, np.int64)
        if levels[_DEPTH] < NO_LEVEL:
            self._depths = transitions.idling_depth(self._rest)

    def under(self, actions: Ints) -> ActionSteps:
        """Return the steps of one action, or of one for each state."""
        transitions, rows = self._transitions, self._states.rows
        claimed = transitions.claim(actions, *self._waiting_and_free)
        if transitions.model.preemptive:
            serving, starts = transitions.taken(claimed), np.zeros(self._size, bool)
        else:
            serving, starts = transitions.in_service(rows), (claimed != IDLE).any(axis=1)
        rates = transitions.event_rates(self._rest, serving)
        durations = ~starts / rates.sum(axis=0)
        is_too_deep = ~starts & (self._depths > self._levels[_DEPTH])
        odds = rates * (durations * ~is_too_deep)
        events, origins = np.nonzero((odds > 0) & (self._targets >= 0))
        entries = odds[events, origins], (origins.astype(np.int32), self._targets[events, origins])
        moves = sparse.csr_array(entries, (self._size, self._size))
        if starts.any():
            started = self._states.find(transitions.after_starts(rows, claimed))
            moves += jumps(np.where(starts, started, -1), self._size)
        exits, exit_work = self._exits(odds)
        if self._is_optimised:
            exit_work[is_too_deep] = rows[:, : transitions.classes].sum(axis=1).max()
            exits = self._wishes(durations, starts)
        accruals = self._accruals(durations, odds)
        return ActionSteps(durations, accruals, moves, exits, exit_work, serving)

    def _accruals(self, durations: Floats, odds: Floats) -> Floats:
        """Return each class's job-time, and then the mean losses of those that have any."""
        transitions, classes = self._transitions, self._transitions.classes
        job_times = durations[:, np.newaxis] * self._rest[:, :classes]
        if not (leaving := list(transitions.model.leaving_classes)):
            return job_times
        losses = (self._states.rows - self._rest)[:, :classes] * (1.0 * (durations > 0))[:, None]
        for event, chance, is_lost in zip(transitions.events, odds, self._turned_away, strict=True):
            if event.is_abandonment:
                losses[:, event.leaves] += chance
            elif is_lost is not None:
                losses[:, event.joins] += chance * is_lost
        return np.column_stack([job_times, losses[:, leaving]])

    def _exits(self, odds: Floats) -> tuple[Floats, Floats]:
        exits, exit_work = np.zeros((self._size, len(self._levels))), np.zeros(self._size)
        for chance, (rows, sides, jobs) in zip(odds, self._crossings, strict=True):
            exits[rows, sides] += chance[rows]
            exit_work[rows] += chance[rows] * jobs
        return exits, exit_work

    def _wishes(self, durations: Floats, starts: Array) -> Floats:
        """Return the optimum's flow over each boundary, with the crossings that it steers clear of.

        It can avoid a full class by idling upstream, or by starting a job that would better wait.
        And it cannot idle deeper than its level, so idling nearly as deep counts.
        """
        transitions, model = self._transitions, self._transitions.model
        fastest = model.servers @ model.rate_matrix
        rates = [
            event.rate * (1 if event.leaves == NOWHERE else fastest[event.leaves])
            for event in transitions.events
        ]
        exits = self._exits(np.outer(rates, durations))[0]
        rows = np.flatnonzero(starts)
        sides = self._states.boundaries_passed(self._states.rows[rows], margin=1)
        exits[rows[sides >= 0], sides[sides >= 0]] = 1
        exits[:, _DEPTH] = ~starts & (2 * self._depths > self._levels[_DEPTH])
        return exits
