"""Estimating a network. Who can serve what, and which routes exist, is known."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.identification.estimator import (
    UNSEEN,
    Estimator,
    Trial,
    shape_of,
    shortfall,
    tidy,
)
from qenv.baselines.identification.history import History
from qenv.baselines.network.transitions import IDLE, Transitions
from qenv.models.distributions import EXPONENTIAL
from qenv.network.model import NetworkModel

_EM_ROUNDS = 300
_UNSEEN_ROUTE = 0.1


class NetworkEstimator(Estimator):
    """With pre-emption a pool is written as equal rows, so such stations share their estimates."""

    blank: NetworkModel
    least_holding_cost = 0.0

    def erase_others(self, model: NetworkModel) -> NetworkModel:
        rows, can_follow = model.service_rates, model.structure.can_follow
        firsts = [rows.index(row) if model.preemptive else s for s, row in enumerate(rows)]
        self._pools = np.array(firsts)
        """For each station, the first of its pool."""
        # The rows of the blank are equal only within a pool.
        speeds = 1 + self._pools[:, np.newaxis] / len(rows)
        return model.replace(
            service_rates=(model.structure.can_serve * speeds).tolist(),
            routing=(can_follow / (can_follow.sum(axis=1, keepdims=True) + 1)).tolist(),
            loss_costs=[0.0] * model.class_count,
        )

    def fit_others(self, model: NetworkModel, history: History) -> NetworkModel:
        routing, from_outside = self._follow_routes(history)
        served = np.array([each.served.sum() for each in history.visits])
        arrivals = np.maximum(history.joined - served @ routing, UNSEEN) / history.times[-1]
        rates = self._can_serve / model.mean_sizes
        shapes = list(model.service_shapes)
        for k, pools, finished, time in self._shared_work(history):
            # One job of the class's mean size stands in for what a pool has not shown.
            by_pool = (finished + 1) / (time + model.mean_sizes[k])
            rates[:, k] = self._can_serve[:, k] * ((self._pools[:, np.newaxis] == pools) @ by_pool)
            shapes[k] = EXPONENTIAL  # The records mix the times of faster and slower stations.
        patience = [
            (each.abandoned.sum() + UNSEEN) / (each.waits.sum() + mean_size)
            for each, mean_size in zip(history.visits, model.mean_sizes, strict=True)
        ]
        return model.replace(
            arrival_rates=[*map(tidy, arrivals * self.blank.structure.has_arrivals)],
            arrival_shapes=[shape_of(np.diff(times)) for times in from_outside],
            service_rates=[[*map(tidy, row)] for row in rates],
            service_shapes=shapes,
            routing=routing.tolist(),
            patience_rates=[*map(tidy, np.multiply(patience, self.blank.patience_rates))],
        )

    def trials(self, history: History) -> Iterator[Trial]:
        """A policy may keep a station off a class that others can serve, or that can be lost."""
        finished = {
            (int(self._pools[self._can_serve[:, k].argmax()]), k): history.visits[k].served.sum()
            for k in self.blank.leaving_classes
        }
        for k, pools, counts, _ in self._shared_work(history):
            finished |= {(s, k): count for s, count in zip(pools.tolist(), counts, strict=True)}
        for (station, k), count in finished.items():
            yield Trial(shortfall(history, count), partial(self._try, station, k))

    @cached_property
    def _can_serve(self) -> Array:
        return self.blank.structure.can_serve

    @cached_property
    def _transitions(self) -> Transitions:
        return Transitions(self.blank, tracks_idling=False)

    def _try(self, station: int, job_class: int, counts: Ints, planned: Ints) -> Ints | None:
        """Put a station on a class, and idle any earlier one that would take the job first."""
        (waiting,), (free,) = self._transitions.waiting_and_free(counts[np.newaxis])
        if not (waiting[job_class] and free[station]):
            return None
        action, choices = planned.copy(), self._transitions.choices
        action[station] = choices[station].tolist().index(job_class)
        rivals = [s for s in range(station) if free[s] and choices[s][action[s]] == job_class]
        for rival in rivals[waiting[job_class] - 1 :]:
            action[rival] = len(choices[rival]) - 1
        return action

    def _follow_routes(self, history: History) -> tuple[Floats, list[Floats]]:
        """Return the routing, and each class's times of arrival from outside.

        A routed job joins its next class at the very time at which it leaves the last.
        """
        can_follow = self.blank.structure.can_follow
        jobs = [history.complete(k) for k in range(len(can_follow))]
        ends = [each.ends[each.served & (each.ends <= history.complete_until)] for each in jobs]
        moves, from_outside = np.zeros(can_follow.shape), [each.arrivals for each in jobs]
        for source, target in np.argwhere(can_follow):
            is_routed = np.isin(from_outside[target], ends[source])
            moves[source, target] = is_routed.sum() + _UNSEEN_ROUTE
            from_outside[target] = from_outside[target][~is_routed]
        totals = [*map(len, ends)] + _UNSEEN_ROUTE * can_follow.sum(axis=1)
        totals = np.maximum(totals, moves.sum(axis=1)) + _UNSEEN_ROUTE
        return moves / totals[:, np.newaxis], from_outside

    def _shared_work(self, history: History) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Yield each class that several pools serve, those pools, and their jobs and time on it.

        No record says who served a job, so that is worked out from the actions.
        """
        pools = [np.unique(self._pools[column]) for column in self._can_serve.T]
        if not (shared := [k for k, own in enumerate(pools) if len(own) > 1]):
            return
        wanted, claimed = self._claims(history)
        for k in shared:
            if self.blank.preemptive:
                busy = (claimed == k) @ (1.0 * (self._pools[:, np.newaxis] == pools[k]))
                yield k, pools[k], *_share_completions(history, k, busy)
                continue
            # Jobs start in order of arrival. A station that found its own class empty comes last.
            steps, stations = np.nonzero(claimed == k)
            stations = stations[np.lexsort((wanted[steps, stations] != k, steps))]
            jobs = history.complete(k)
            times = jobs.work[jobs.served][: len(stations)]
            is_theirs = stations[: len(times), np.newaxis] == pools[k]
            yield k, pools[k], is_theirs.sum(axis=0), times @ is_theirs

    def _claims(self, history: History) -> tuple[Ints, Ints]:
        """Return the class that each station chose in each step, and the one that it took."""
        transitions, actions = self._transitions, history.actions
        wanted = np.column_stack([own[actions[:, s]] for s, own in enumerate(transitions.choices)])
        waiting, free = transitions.waiting_and_free(history.counts[:-1])
        if not self.blank.preemptive:
            # A station that idles does so for the rest of that instant's decisions.
            steps = np.arange(history.steps)[:, np.newaxis]
            instants = np.append(0, (history.durations[:-1] > 0).cumsum())[:, np.newaxis]
            idled = np.maximum.accumulate(np.where(wanted == IDLE, steps, -1))
            free = free * ((idled < 0) | (instants[idled, 0] < instants))
        return wanted, transitions.claim(actions, waiting, free)


def _share_completions(history: History, job_class: int, busy: Floats) -> tuple[Floats, Floats]:
    """Return each pool's likeliest share of a class's completions, by EM, and its time on it.

    `busy` has each pool's servers on the class in each step. Any of them may have finished a job.
    """
    jobs, time = history.visits[job_class], history.durations @ busy
    at_completions = busy[history.step_at(jobs.ends[jobs.served])]
    patterns, counts = np.unique(at_completions[at_completions.any(1)], axis=0, return_counts=True)
    finished = np.ones(len(time))
    for _ in range(_EM_ROUNDS):
        rates = finished / np.where(time > 0, time, 1)
        finished = rates * (counts / (patterns @ rates) @ patterns)
    return finished, time


ESTIMATOR = NetworkEstimator
