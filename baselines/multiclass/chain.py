"""The multiclass queue as a chain on the job counts.

With pre-emption a step is one event. Without, it is one whole service, so sizes may have any shape.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains, require_counts_only
from qenv.baselines.exact.lattice import (
    Activities,
    Activity,
    Lattice,
    Levels,
    jumps,
    require_finite_variance,
    residual_work,
)
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import Decisions
from qenv.errors import NotApplicableError
from qenv.multiclass.model import MulticlassModel, serve_in_order

MAX_STEPS = 1_200_000
"""The most pairs of a state and a class."""
_FIRST_DECAYS, _NEEDED_DECAYS = 5, 9
"""How many times the tail of the work falls by e within the first and the last truncation."""


class _Steps(NamedTuple):
    """The steps by class and cell. Each ends at the next arrival, or else moves by `serving`."""

    durations: Floats
    accruals: Floats
    arrival_first: Floats
    serving: sparse.csr_array
    exits: Floats | float = 0.0
    """What leaves the truncation during a service."""
    activities: Activities | None = None


class MulticlassChains(Chains):
    """Every policy keeps the server busy, so all are stable and all conserve work."""

    model: MulticlassModel
    safe_rule = "c-mu"
    tolerance = 1e-4

    def __init__(self, model: MulticlassModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        require_counts_only(policy)
        require_finite_variance(model.service_shapes)
        if model.preemptive and not all(shape.is_exponential for shape in model.service_shapes):
            raise NotApplicableError("jobs can be pre-empted and their sizes are not exponential")
        self._sizes, self._loads = model.mean_sizes, model.mean_arrival_rates * model.mean_sizes
        self._residual_work = residual_work(model)
        self._indices = model.cost_weights / self._sizes
        self._order = np.argsort(-self._indices, kind="stable")
        self.first_levels, self.least_levels = (
            self._guess_levels(_FIRST_DECAYS),
            self._guess_levels(_NEEDED_DECAYS),
        )

    def require_room(self, levels: Levels) -> None:
        self._lattice(levels)

    def safe_actions(self, observations: Array) -> Ints:
        return serve_in_order(self._order, observations)

    def conservation_law(self) -> tuple[Floats, float]:
        load = self._loads.sum()
        waiting = self._residual_work * load / (1 - load)
        in_service = self._loads @ self._sizes
        return self._sizes, float(waiting + in_service)

    def as_probabilities(self, decisions: Decisions, observations: Array) -> Floats:
        if decisions.kind != "weights":
            probabilities = super().as_probabilities(decisions, observations)
            lowest = np.eye(observations.shape[1])[np.argmax(observations > 0, axis=1)]
            misplaced = np.sum(probabilities * (observations == 0), axis=1, keepdims=True)
            return probabilities * (observations > 0) + misplaced * lowest
        shares = decisions.values * observations
        shares = np.where(shares.any(axis=1, keepdims=True), shares, observations)
        if self.model.preemptive:
            # Sharing the server is like drawing a class for each event, with a probability that
            # makes up for the class's shorter or longer step.
            shares = shares * (self.model.mean_arrival_rates.sum() + 1 / self._sizes)
        return shares / shares.sum(axis=1, keepdims=True)

    def build(self, levels: Levels) -> Chain:
        lattice = self._lattice(levels)
        served, cells = _served_classes(lattice.cells), np.arange(lattice.size)
        remaining = np.array([lattice.neighbours(k, -1) for k in range(len(served))])[served, cells]
        list_steps = self._events if self.model.preemptive else self._services
        steps = list_steps(lattice, served, remaining)
        arriving = sparse.vstack(
            [
                sparse.diags_array(probabilities) @ lattice.arrival
                for probabilities in steps.arrival_first
            ]
        )
        arriving.resize(steps.serving.shape)
        exits = steps.exits + steps.arrival_first[..., np.newaxis] * lattice.exits
        return Chain(
            levels,
            lattice.cells,
            work=lattice.work,
            durations=steps.durations,
            accruals=steps.accruals,
            moves=sparse.csr_array(steps.serving + arriving),
            exits=exits[..., :-1],
            exit_work=exits[..., -1],
            excursion=lattice.excursion(1 - self.model.load),
            activities=steps.activities,
            decides=cells > 0,
            grid=lattice.cells if len(served) > 2 else None,
        )

    def _events(self, lattice: Lattice, served: Ints, remaining: Ints) -> _Steps:
        service_rates = (remaining >= 0) / self._sizes[served]
        durations = 1 / (lattice.total_rate + service_rates)
        leaving = (durations * service_rates).reshape(-1, 1)
        return _Steps(
            durations,
            accruals=durations[..., np.newaxis] * lattice.cells,
            arrival_first=lattice.total_rate * durations,
            serving=jumps(remaining.ravel(), lattice.size) * leaving,
        )

    def _services(self, lattice: Lattice, served: Ints, remaining: Ints) -> _Steps:
        shapes = zip(self._sizes, self.model.service_shapes, strict=True)
        services = [Activity(lattice, size, shape) for size, shape in shapes]
        job_times = np.array([service.job_times() for service in services])
        exits = np.array([service.exits for service in services])
        is_busy = remaining >= 0
        starts = np.where(is_busy, (1 + served) * lattice.size + remaining, -1)
        return _Steps(
            durations=np.where(is_busy, self._sizes[served], 1 / lattice.total_rate),
            accruals=job_times[served, np.arange(lattice.size)] * is_busy[..., np.newaxis],
            arrival_first=np.where(is_busy, 0.0, 1.0),
            serving=jumps(starts.ravel(), (1 + len(services)) * lattice.size),
            exits=exits[served, remaining] * is_busy[..., np.newaxis],
            activities=Activities([(service, 0) for service in services], 1),
        )

    def _lattice(self, levels: Levels) -> Lattice:
        return Lattice(self.model, levels, MAX_STEPS // self.model.class_count)

    def _guess_levels(self, decays: float) -> Levels:
        """Guess levels from the heavy-traffic tail of the work, shared out as if first come."""
        load = self._loads.sum()
        work = decays * self._residual_work / max(1 - load, 1e-12)
        jobs = work * self.model.mean_arrival_rates / load
        spread = np.sqrt(decays * jobs) + decays / 4
        levels = np.append(jobs + spread, work / self._sizes.max() + decays / 2)
        return tuple(math.ceil(min(level, 1e9) - 1e-9) for level in levels)


def _served_classes(cells: Ints) -> Ints:
    """Return the class that each action serves in each cell: its own, or the lowest with jobs."""
    return np.where(cells.T > 0, np.arange(cells.shape[1])[:, np.newaxis], np.argmax(cells > 0, 1))


CHAINS = MulticlassChains
