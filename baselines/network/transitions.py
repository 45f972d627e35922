"""What the environment does in a batch of states: who takes which job, and what can happen next.

A state is an observation of the counts. It may have one more entry, with a bit for each station
that has chosen to idle until the next event, which no observation shows.
"""

from typing import NamedTuple

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.network.flows import exit_probabilities
from qenv.network.model import NetworkModel

IDLE = NOWHERE = -1


class Event(NamedTuple):
    """An arrival from outside, a completion with one destination, or an abandonment."""

    leaves: int
    joins: int
    rate: float
    """Of arrivals, or for each job that waits. For a completion, its share of the class's."""
    finisher: int = NOWHERE
    """The class that completes a job or, without pre-emption, the activity."""

    @property
    def is_abandonment(self) -> bool:
        return self.leaves != NOWHERE and self.finisher == NOWHERE


class Transitions:
    """One model's decisions and events. Arrays have a row for each state."""

    def __init__(self, model: NetworkModel, tracks_idling: bool) -> None:
        self.model, self.tracks_idling = model, tracks_idling
        self.classes, self.seen = model.class_count, len(model.count_names)
        self.width = self.seen + tracks_idling
        self._stations, self._job_classes = stations, classes = model.activities
        self._can_serve, self._rooms = model.rate_matrix > 0, model.room_sizes
        self._servers, self._bits = np.array(model.servers), 1 << np.arange(model.station_count)
        self.choices = [np.append(np.flatnonzero(row), IDLE) for row in self._can_serve]
        # Products of floats are many times as quick as those of integers.
        self.by_class = np.eye(self.classes)[classes]
        self.by_station = np.eye(model.station_count)[stations]
        self.rates = model.rate_matrix[stations, classes]
        self.events = self._list_events()

    def _list_events(self) -> list[Event]:
        model, routing = self.model, self.model.routing_matrix
        shares = np.column_stack([exit_probabilities(routing), routing])
        finishers = range(self.classes) if model.preemptive else self._job_classes.tolist()
        events = [Event(NOWHERE, k, rate) for k, rate in enumerate(model.arrival_rates)]
        events += [Event(k, NOWHERE, rate) for k, rate in enumerate(model.patience_rates)]
        for finisher, k in enumerate(finishers):
            events += [Event(k, to, share, finisher) for to, share in enumerate(shares[k], NOWHERE)]
        return [event for event in events if event.rate > 0]

    def in_service(self, states: Array) -> Array:
        """Return the jobs on each activity: no columns with pre-emption, where none stays on."""
        return states[:, self.classes : self.seen]

    def waiting_and_free(self, states: Array) -> tuple[Array, Array]:
        """Return the jobs that could be started, and whether each station may start one."""
        if self.model.preemptive:
            return states[:, : self.classes], np.ones((len(states), len(self.choices)), np.int64)
        in_service = self.in_service(states).astype(float)
        waiting = states[:, : self.classes] - (in_service @ self.by_class).astype(np.int64)
        free = self._servers - (in_service @ self.by_station).astype(np.int64)
        if self.tracks_idling:
            free *= (states[:, -1:] & self._bits) == 0
        return waiting, free

    def could_start(self, states: Array) -> Array:
        """Return whether each station has a free server and a job for it."""
        waiting, free = self.waiting_and_free(states)
        return (free > 0) & ((waiting > 0) @ self._can_serve.T)

    def asks(self, states: Array) -> Array:
        """Return whether a network without pre-emption needs a decision."""
        return np.asarray(self.could_start(states).any(axis=1))

    def claim(self, actions: Ints, waiting: Array, free: Array) -> Array:
        """Return the class of the job that each station takes, as the environment settles it."""
        actions, left, rows = np.atleast_2d(actions), waiting.copy(), np.arange(len(waiting))
        claimed = np.full(free.shape, IDLE, np.int8)

        def take(station: int, classes: Ints) -> None:
            is_taken = (classes != IDLE) & (left[rows, classes] > 0)
            claimed[is_taken, station] = classes[is_taken]
            left[rows[is_taken], classes[is_taken]] -= 1

        wanted = [
            np.where(free[:, s] > 0, own[actions[:, s]], IDLE) for s, own in enumerate(self.choices)
        ]
        for station, classes in enumerate(wanted):
            take(station, classes)
        for station, own in enumerate(self.choices):
            is_disappointed = (wanted[station] != IDLE) & (claimed[:, station] == IDLE)
            first = own[(left[:, own[:-1]] > 0).argmax(axis=1)]
            take(station, np.where(is_disappointed, first, IDLE))
        return claimed

    def taken(self, claimed: Array) -> Array:
        """Return whether each activity gets a job."""
        return claimed[:, self._stations] == self._job_classes

    def after_starts(self, states: Array, claimed: Array) -> Array:
        """Return the states in the same instant, once the claimed jobs are in service."""
        after = states.copy()
        self.in_service(after)[:] += self.taken(claimed)
        if self.tracks_idling:
            # A station that took no job though one is left chose to idle, now or earlier.
            after[:, -1] = 0
            after[:, -1] = (self.could_start(after) & (claimed == IDLE)) @ self._bits
        return after

    def at_rest(self, states: Array) -> Array:
        """Return the states once an instant's decisions are over, and no room is overfull."""
        rest = states.copy()
        rest[:, self.seen :] = 0
        if np.isfinite(self._rooms).any():
            excess = np.maximum(self.waiting_and_free(rest)[0] - self._rooms, 0)
            rest[:, : self.classes] -= excess.astype(np.int64)
        return rest

    def event_rates(self, states: Array, serving: Array) -> Floats:
        """Return each event's rate, one to a row, while `serving` jobs are on each activity."""
        waiting, finishing = (
            states[:, : self.classes] - serving @ self.by_class,
            serving * self.rates,
        )
        if self.model.preemptive:
            finishing = finishing @ self.by_class
        rates = np.empty((len(self.events), len(states)))
        for row, event in zip(rates, self.events, strict=True):
            row[:] = event.rate
            if event.leaves != NOWHERE:
                is_waiting = event.is_abandonment
                row *= waiting[:, event.leaves] if is_waiting else finishing[:, event.finisher]
        return rates

    def after(self, event: Event, states: Array) -> tuple[Array, Array | None]:
        """Return the states after an event, and where a job that would join is turned away."""
        after, is_turned_away = states.copy(), None
        if event.leaves != NOWHERE:
            after[:, event.leaves] -= 1
        if event.finisher != NOWHERE and not self.model.preemptive:
            after[:, self.classes + event.finisher] -= 1
        if event.joins != NOWHERE:
            after[:, event.joins] += 1
            if np.isfinite(room := self._rooms[event.joins]):
                # If the event brings any decision, the policy sees the job before it is lost.
                is_overfull = self.waiting_and_free(after)[0][:, event.joins] > room
                is_turned_away = is_overfull & ~self.asks(after)
                after[:, event.joins] -= is_turned_away
        return after, is_turned_away

    def idling_depth(self, states: Array) -> Ints:
        """Return the idle servers times the jobs that they could start, but for the longest queue.

        It is zero while at most one class is held back, which is all that most good policies do.
        """
        waiting, free = self.waiting_and_free(states)
        held = waiting * ((free > 0) @ self._can_serve)
        return (held.sum(axis=1) - held.max(axis=1)) * (free * self.could_start(states)).sum(axis=1)
