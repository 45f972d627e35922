"""The relative values of one class at one pool that never idles: a birth-death process."""

import numpy as np
from scipy.linalg import solve_banded

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.values import ValueFunction
from qenv.models.base import Model
from qenv.network.model import NetworkModel

_MOST_JOBS = 2**21
_DECAYS = 40
"""How many times the odds of a count fall by e between any that is answered for and the last."""


class PoolValues(ValueFunction):
    """For any number of servers, with or without patience, and a room of zero or without limit."""

    model: NetworkModel

    def __init__(self, model: NetworkModel) -> None:
        super().__init__(model)
        (self._class,), (self._servers,) = model.classes, model.servers

    @property
    def actions(self) -> Ints:
        return np.array([[0], [1]])

    def of_states(self, counts: Ints) -> Floats:
        jobs, lost = self._kept_and_lost(counts)
        values = np.append(0, np.cumsum(self._rises(jobs.max(initial=0))))
        return values.take(jobs, mode="clip") + self._class.loss_cost * lost

    def of_every_action(self, counts: Ints) -> Floats:
        own, (jobs, _), busy = self._class, self._kept_and_lost(counts), counts[:, 1]
        rises, unused = self._rises(jobs.max(initial=0)), np.minimum(jobs, self._servers) - busy
        if own.waiting_room == 0:  # A job that is not started is lost at once.
            values = np.append(0, np.cumsum(rises))
            idling = own.loss_cost * unused - (values[jobs] - values[busy])
        else:
            sooner = (own.service_rate - own.patience_rate) * rises.take(jobs - 1, mode="clip")
            events = own.arrival_rate + own.service_rate * busy + own.patience_rate * (jobs - busy)
            idling = unused * (sooner + own.patience_rate * own.loss_cost) / events
        return np.column_stack([np.zeros(len(counts)), np.maximum(idling, 0)])

    def of_actions(self, counts: Ints, actions: Array, equipped: Model) -> Floats:
        chosen = self.model.action_set.check(actions, len(counts))[:, 0]
        return self.of_every_action(counts)[np.arange(len(counts)), chosen]

    def _kept_and_lost(self, counts: Ints) -> tuple[Ints, Ints]:
        kept = np.minimum(counts[:, 0], self._servers + self._class.waiting_room).astype(np.int64)
        return kept, counts[:, 0] - kept

    def _rises(self, most: int) -> Floats:
        """Return what one more job adds to each count's value, ending in NaN where not known."""
        own, servers = self._class, self._servers
        last = servers if own.waiting_room == 0 else min(2 * max(most, servers), _MOST_JOBS)
        while True:
            jobs = np.arange(last + 1)
            abandoning = own.patience_rate * np.maximum(jobs - servers, 0)
            leaving = own.service_rate * np.minimum(jobs, servers) + abandoning
            logs = np.append(0, np.cumsum(np.log(own.arrival_rate / leaving[1:])))
            mode = int(logs.argmax())
            is_exact = own.waiting_room == 0
            is_known = is_exact | (logs[np.maximum(jobs, mode)] - logs[-1] > _DECAYS)
            if is_known[min(most, last)] or last == _MOST_JOBS:
                break
            last = min(2 * last, _MOST_JOBS)
        costs = own.cost * jobs + own.loss_cost * abandoning
        costs[-1] += own.loss_cost * own.arrival_rate
        excess = costs - np.average(costs, weights=np.exp(logs - logs[mode]))
        # Each count's balance gives one rise from its neighbour's, stably only towards the mode.
        bands, is_below = np.zeros((3, last)), jobs[:-1] < mode
        bands[1] = np.where(is_below, -own.arrival_rate, leaving[1:])
        bands[0, 1:] = -own.arrival_rate * ~is_below[:-1]
        bands[2, :-1] = leaving[1:-1] * is_below[1:]
        rises = solve_banded((1, 1), bands, np.where(is_below, excess[:-1], excess[1:]))
        return np.append(np.where(is_known[1:], rises, np.nan), np.nan)
