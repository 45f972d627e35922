"""The polling system as a chain on (jobs at each queue, position, jobs served this visit)."""

import math
from functools import cache, cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import MOST_ELIMINATED, Chain, Chains, require_counts_only
from qenv.baselines.exact.lattice import (
    Activities,
    Activity,
    Lattice,
    Levels,
    jumps,
    long_time,
    require_finite_variance,
    residual_work,
)
from qenv.baselines.policies.base import Policy
from qenv.baselines.polling.sweep import CycleSweep, Lines
from qenv.polling.model import POSITION, PollingModel, serve_exhaustively

MAX_STATES = 1_000_000
_PROBE_JOBS = 144
_NEEDED_DECAYS = 12
"""How many times the tail of the work must fall by e before the boundary of the truncation."""


class PollingChains(Chains):
    """States lie in layers, one for each position and count of jobs served this visit.

    That count is kept only for a policy that declares a `visit_cap`, and only up to the cap.
    """

    model: PollingModel
    safe_rule = "exhaustive service"
    tolerance = 1e-5

    def __init__(self, model: PollingModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        require_finite_variance([*model.service_shapes, model.switch_shape])
        self._visit_cap = getattr(policy, "visit_cap", 0)
        if not self._visit_cap:
            require_counts_only(policy)
        jobs = _usual_jobs(model)
        self.least_levels = _guess_levels(model, jobs + _rare_jobs(model))
        self.first_levels = _guess_levels(model, jobs)
        probe = np.maximum(_PROBE_JOBS, 2 * jobs)
        self.probe_levels = (_guess_levels(model, probe), _guess_levels(model, 2 * probe))

    def require_room(self, levels: Levels) -> None:
        self._lattice(levels)

    def safe_actions(self, observations: Array) -> Ints:
        return serve_exhaustively(observations)

    def build(self, levels: Levels) -> Chain:
        model, lattice = self.model, self._lattice(levels)
        activities, layers = self._activities(lattice), self._layers
        staying = [_stay(activities, layer, at) for layer, (at, _) in enumerate(layers)]
        switching = [
            _begin(activities, len(layers) + at, np.arange(lattice.size)) for at, _ in layers
        ]
        durations, accruals, exits, moves = zip(*staying, *switching, strict=True)
        all_exits = np.reshape(exits, (2, len(layers) * lattice.size, -1))
        return Chain(
            levels,
            np.vstack([self._observations(lattice, at, served) for at, served in layers]),
            work=np.tile(lattice.work, len(layers)),
            durations=np.reshape(durations, (2, -1)),
            accruals=np.reshape(accruals, (2, -1, model.class_count)),
            moves=sparse.vstack(moves, format="csr"),
            exits=all_exits[..., :-1],
            exit_work=all_exits[..., -1],
            excursion=lattice.excursion(1 - model.load, delay=sum(model.switch_times)),
            activities=activities,
            split=None if self._visit_cap else _cycle_sweeps(activities),
        )

    def _activities(self, lattice: Lattice) -> Activities:
        """Return the service that starts from each layer, then the switch away from each queue."""
        model, cap = self.model, self._visit_cap
        activity = cache(partial(Activity, lattice))  # Equal times share their factors.
        services = list(map(activity, model.mean_sizes, model.service_shapes))
        switches = [activity(time, model.switch_shape) for time in model.switch_times]
        layer_of = {layer: index for index, layer in enumerate(self._layers)}
        ends = [(services[at], layer_of[at, min(served + 1, cap)]) for at, served in self._layers]
        ends += [(switches[at], layer_of[1 - at, 0]) for at in range(2)]
        return Activities(ends, len(self._layers))

    @cached_property
    def _layers(self) -> list[tuple[int, int]]:
        return list(product(range(2), range(self._visit_cap + 1)))

    def _lattice(self, levels: Levels) -> Lattice:
        most = MOST_ELIMINATED if self._visit_cap else MAX_STATES
        return Lattice(self.model, levels, most // (2 * self._visit_cap + 2))

    def _observations(self, lattice: Lattice, position: int, served: int) -> Ints:
        width = len(self.model.observation_names("full" if self._visit_cap else "counts"))
        observations = np.zeros((lattice.size, width), dtype=np.int64)
        observations[:, :POSITION], observations[:, POSITION] = lattice.cells, position
        if self._visit_cap:
            observations[:, len(self.model.observation_names("ages"))] = served
        return observations


class _Steps(NamedTuple):
    """One action's steps from each cell of one layer."""

    durations: Floats
    accruals: Floats
    exits: Floats
    moves: sparse.csr_array


def _begin(activities: Activities, entry: int, cells: Ints) -> _Steps:
    """Begin an activity, with its arrivals joining `cells`; a negative cell begins nothing."""
    activity, size = activities.layers[entry][0], len(cells)
    starts = np.where(cells < 0, -1, (activities.state_layers + entry) * size + cells)
    moves = jumps(starts, (activities.state_layers + len(activities.layers)) * size)
    return _Steps(np.full(size, activity.mean), activity.job_times(), activity.exits[cells], moves)


def _stay(activities: Activities, layer: int, position: int) -> _Steps:
    """Serve a job, or wait for the next arrival if there is none."""
    lattice = activities.lattice
    remaining = lattice.neighbours(position, -1)
    steps, idle = _begin(activities, layer, remaining), remaining < 0
    steps.durations[idle] = 1 / lattice.total_rate
    steps.accruals[idle] = lattice.cells[idle] / lattice.total_rate
    steps.exits[idle] = lattice.exits[idle]
    in_layer = jumps(layer * lattice.size + np.arange(lattice.size), steps.moves.shape[1])
    idling = sparse.diags_array(1.0 * idle) @ lattice.arrival @ in_layer
    return steps._replace(moves=steps.moves + idling)


def _cycle_sweeps(activities: Activities) -> "partial[CycleSweep]":
    *services, away, back = (activity for activity, _ in activities.layers)
    lines = [Lines(service, queue) for queue, service in enumerate(services)]
    return partial(CycleSweep, lines, (away, back))


def _usual_jobs(model: PollingModel) -> Floats:
    """Return a few times the longest queues of a fluid that is served exhaustively."""
    rates = model.mean_arrival_rates
    cycle_time = sum(model.switch_times) / max(1 - model.load, 1e-12)
    return 16 + 3 * rates * np.maximum(1 - rates * model.mean_sizes, 0) * cycle_time


def _rare_jobs(model: PollingModel) -> Floats:
    """Return the further jobs that a run of bad luck brings, or one very long service or switch."""
    rare_work = _NEEDED_DECAYS * residual_work(model) / max(1 - model.load, 1e-12)
    services = model.mean_sizes * [long_time(shape) for shape in model.service_shapes]
    switch = max(model.switch_times) * long_time(model.switch_shape)
    return model.mean_arrival_rates * max(2 * rare_work / model.load, *services, switch)


def _guess_levels(model: PollingModel, jobs: Array) -> Levels:
    """Return the truncation that holds either queue's `jobs`, but not the work of both."""
    work = np.max(jobs * model.mean_sizes) / model.mean_sizes.max()
    return tuple(math.ceil(min(level, 1e9) - 1e-9) for level in (*jobs, work))


CHAINS = PollingChains
