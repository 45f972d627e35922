"""The polling system as a chain on (jobs at each queue, position, jobs served this visit)."""

import math
from itertools import product

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Ints
from qenv.baselines.exact.chain import Chain, Chains, Limits, require_counts_only
from qenv.baselines.exact.lattice import (
    Activities,
    Activity,
    Lattice,
    jumps,
    require_finite_variance,
    residual_work,
)
from qenv.baselines.policy import Policy
from qenv.polling.model import POSITION, STAY, SWITCH, PollingModel, serve_exhaustively

MAX_STATES = 400_000
_PROBE_JOBS = 144
_NEEDED_DECAYS = 12
"""How many times the tail of the work must fall by e before the edge of the box."""


class PollingChains(Chains):
    """States lie in layers, one for each position and count of jobs served this visit.

    That count is kept only for a policy that declares a `visit_cap`, and only up to the cap.
    """

    model: PollingModel
    tolerance = 1e-5

    def __init__(self, model: PollingModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        require_finite_variance([*model.service_shapes, model.switch_shape])
        self._visit_cap = getattr(policy, "visit_cap", 0)
        if not self._visit_cap:
            require_counts_only(policy)
        self._layer_count = 2 * (self._visit_cap + 1)
        rates, sizes = model.mean_arrival_rates, model.mean_sizes
        spare_capacity = max(1 - model.load, 1e-12)
        cycle_time = sum(model.switch_times) / spare_capacity
        jobs = 16 + 3 * rates * np.maximum(1 - rates * sizes, 0) * cycle_time
        rare_work = _NEEDED_DECAYS * residual_work(model) / spare_capacity
        self.least_limits = _box(model, jobs + 2 * rare_work * rates / model.load)
        self.first_limits = _box(model, jobs)
        probe = np.maximum(_PROBE_JOBS, 2 * jobs)
        self.probe_limits = (_box(model, probe), _box(model, 2 * probe))

    def require_room(self, limits: Limits) -> None:
        self._lattice(limits)

    def safe_actions(self, observations: Array) -> Ints:
        return serve_exhaustively(observations)

    def build(self, limits: Limits) -> Chain:
        model, lattice = self.model, self._lattice(limits)
        services = [
            Activity(lattice, size, shape)
            for size, shape in zip(model.mean_sizes, model.service_shapes, strict=True)
        ]
        switches = [Activity(lattice, time, model.switch_shape) for time in model.switch_times]
        visit = self._visit_cap + 1
        layers = list(product(range(2), range(visit)))
        # A service starts from its own layer's entry; the two switches come last.
        ends = [(services[at], at * visit + min(served + 1, visit - 1)) for at, served in layers]
        ends += [(switches[at], (1 - at) * visit) for at in range(2)]
        shape, cells = (2, len(layers), lattice.size), np.arange(lattice.size)
        durations, accruals, exits = np.zeros(shape), np.zeros((*shape, 2)), np.zeros((*shape, 4))
        starts, idle_moves = np.zeros(shape, dtype=np.int64), []
        for layer, (at, _) in enumerate(layers):
            remaining = lattice.neighbours(at, -1)
            for action, activity, entry, cell in (
                (STAY, services[at], layer, remaining),
                (SWITCH, switches[at], len(layers) + at, cells),
            ):
                durations[action, layer] = activity.mean
                accruals[action, layer] = activity.job_times()
                exits[action, layer] = activity.exits[cell]
                starts[action, layer] = (len(layers) + entry) * lattice.size + cell
            idle = remaining < 0
            durations[STAY, layer, idle] = 1 / lattice.total_rate
            accruals[STAY, layer, idle] = lattice.cells[idle] / lattice.total_rate
            exits[STAY, layer, idle], starts[STAY, layer, idle] = lattice.exits[idle], -1
            idle_moves.append(sparse.diags_array(1.0 * idle) @ lattice.arrival)
        moves = jumps(starts.ravel(), (len(layers) + len(ends)) * lattice.size)
        idling = sparse.block_diag(idle_moves, format="csr")
        idling.resize(moves.shape)
        exits = exits.reshape(2, -1, 4)
        return Chain(
            limits,
            np.vstack([self._observations(lattice, at, served) for at, served in layers]),
            work=np.tile(lattice.work, len(layers)),
            durations=durations.reshape(2, -1),
            accruals=accruals.reshape(2, -1, 2),
            moves=moves + idling,
            exits=exits[..., :-1],
            exit_work=exits[..., -1],
            excursion=lattice.excursion(1 - model.load, delay=sum(model.switch_times)),
            activities=Activities(ends, len(layers)),
        )

    def _lattice(self, limits: Limits) -> Lattice:
        return Lattice(self.model, limits, MAX_STATES // self._layer_count)

    def _observations(self, lattice: Lattice, position: int, served: int) -> Ints:
        width = len(self.model.observation_names("full" if self._visit_cap else "counts"))
        observations = np.zeros((lattice.size, width), dtype=np.int64)
        observations[:, :POSITION], observations[:, POSITION] = lattice.cells, position
        if self._visit_cap:
            observations[:, len(self.model.observation_names("ages"))] = served
        return observations


def _box(model: PollingModel, jobs: Array) -> Limits:
    """Return the box that holds either queue's `jobs`, but not the work of both."""
    work = np.max(jobs * model.mean_sizes) / model.mean_sizes.max()
    return tuple(math.ceil(min(limit, 1e9) - 1e-9) for limit in (*jobs, work))


CHAINS = PollingChains
