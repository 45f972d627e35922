"""The rates of a system's events, estimated from steps."""

import numpy as np

from qenv.agents.npg.choices import IDLE, Choices, structure_of
from qenv.agents.npg.rollout import Events
from qenv.arrays import Array, Floats, Ints
from qenv.models.base import Model

_PROFILE_BINS = 168
"""The parts of a cycle that have a rate of their own: enough for the hours of a week."""


class Rates:
    """Counts of events over the time in which they could happen, summed over all steps so far."""

    def __init__(self, model: Model, choices: Choices) -> None:
        self._structure, self._has_phase = structure_of(model), model.cycle is not None
        self._preemptive = choices.preemptive
        classes, columns = choices.classes, len(choices.job_class)
        self._of_class = (choices.job_class[:, np.newaxis] == np.arange(classes)).astype(np.float32)
        self._is_service = choices.job_class != IDLE
        self._finished, self._busy_time = np.zeros((2, columns))
        self._joined, self._updates = np.zeros(classes), 0
        self._squares, self._products = (
            np.zeros((classes + 1, classes + 1)),
            np.zeros((classes + 1, classes)),
        )
        self._time = np.zeros(1)
        self._arrivals_by_bin, self._time_by_bin = np.zeros((2, _PROFILE_BINS))
        self.service = 1.0 * self._is_service
        """By column: completions per unit of a server's time."""
        self.routing, self.arrival = np.zeros((classes, classes)), np.zeros(classes)

    def update(self, steps: Events) -> None:
        ones = np.ones(len(steps.durations), np.float32)
        # Later steps count for more, since a shared class's jobs are credited by the estimates.
        self._updates += 1
        for sums in (self._finished, self._busy_time, self._joined, self._time):
            sums *= 1 - 1 / self._updates
        self._time += steps.durations.sum(dtype=float)
        self._finished += _total(ones, steps.finished)
        self._busy_time += _total(steps.durations, steps.busy)
        self._joined += _total(ones, steps.joined)
        # One imagined completion at the mean pace keeps a rate that is seldom tried above zero.
        pace = max(self._busy_time.sum(), 1e-300) / max(self._finished.sum(), 1)
        self.service = self._is_service * (self._finished + 1) / (self._busy_time + pace)
        if self._structure.can_follow.any():
            self._update_routing(steps.pick(slice(len(ones) // 4)))
        outside = self._joined - self._finished @ self._of_class @ self.routing
        self.arrival = self._structure.has_arrivals * outside.clip(min=0) / self._time
        if self._has_phase:
            bins = self.phase_bins(steps)
            self._time_by_bin += np.bincount(bins, steps.durations, _PROFILE_BINS)
            routed = steps.finished @ (self._of_class @ self.routing.sum(axis=1))
            self._arrivals_by_bin += np.bincount(
                bins, steps.joined.sum(axis=1) - routed, _PROFILE_BINS
            )

    def _update_routing(self, steps: Events) -> None:
        """Regress the jobs that joined each class on those that finished, and on the time.

        Without pre-emption a step may run on until a job comes, which would then seem to have been
        routed. The choices are made before that, so they serve as instruments.
        """
        finished = steps.finished @ self._of_class
        time = steps.durations * self.arrival_factors(steps)
        if self._preemptive:
            causes = instruments = np.column_stack([finished, time * finished.any(axis=1)])
        else:
            causes = np.column_stack([finished, time])
            instruments = np.column_stack([steps.chosen @ self._of_class, np.ones(len(time))])
        self._squares += instruments.T @ causes
        self._products += instruments.T @ steps.joined
        for k in np.flatnonzero(self._structure.can_follow.any(axis=0)):
            used = np.append(self._structure.can_follow[:, k], self._structure.has_arrivals[k])
            sizes = np.sqrt(self._squares.diagonal()[used]).clip(min=1e-300)
            squares = self._squares[np.ix_(used, used)] / sizes / sizes[:, np.newaxis]
            found = np.zeros(len(used))
            found[used] = np.linalg.lstsq(squares, self._products[used, k] / sizes)[0] / sizes
            self.routing[:, k] = found[:-1].clip(0, 1)
        self.routing /= self.routing.sum(axis=1, keepdims=True).clip(min=1)

    def arrival_factors(self, steps: Events) -> Floats:
        """Return the factor by which the cycle multiplies the arrival rates in each step."""
        if not self._has_phase:
            return np.ones(len(steps.durations))
        times, mean = self._time_by_bin, max(self.arrival.sum(), 1e-300)
        factors = (self._arrivals_by_bin.clip(min=0) + 1) / (mean * times + 1)
        return factors[self.phase_bins(steps)]

    def phase_bins(self, steps: Events) -> Ints:
        """Return the part of the cycle in which each step began."""
        if not self._has_phase:
            return np.zeros(len(steps.durations), np.int64)
        return (steps.observations[:, -1] * _PROFILE_BINS).astype(np.int64) % _PROFILE_BINS


def _total(weights: Array, columns: Array) -> Floats:
    """Return `weights @ columns` in blocks, since a long sum in single precision drifts."""
    blocks = (slice(start, start + 8192) for start in range(0, len(weights), 8192))
    return np.sum([weights[block] @ columns[block] for block in blocks], axis=0, dtype=float)
