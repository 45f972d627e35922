"""A network with pre-emption as a chain on the job counts, with one step for each event."""

import math
from functools import cached_property, partial
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains, require_counts_only
from qenv.baselines.exact.lattice import Lattice, Levels, jumps
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Metrics
from qenv.network.flows import exit_probabilities, mean_visits
from qenv.network.model import NetworkModel

MAX_STATES, MAX_STEPS, MAX_ACTIONS = 1_000_000, 4_000_000, 512
"""A step is a pair of a state and a joint action."""
IDLE = -1
_FIRST_DECAYS, _NEEDED_DECAYS = 3, 8
"""How many times a queue's tail falls by e within the first and the last truncation."""
_PROBE_STATES = 40_000


class NetworkChains(Chains):
    """The actions are the stations' joint ones. A deterministic policy has only its own."""

    model: NetworkModel

    def __init__(self, model: NetworkModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        require_counts_only(policy)
        if model.leaving_classes:
            raise NotApplicableError("a network that loses jobs has no exact chain here")
        if not model.preemptive:
            raise NotApplicableError("without pre-emption, a network has no exact chain here")
        if not all(shape.is_exponential for shape in model.service_shapes):
            raise NotApplicableError("jobs can be pre-empted and their sizes are not exponential")
        self._policy, self._rates = policy, model.rate_matrix
        self._choices = [np.append(np.flatnonzero(row), IDLE) for row in self._rates]
        self.extrapolates = model.class_count > 2
        self.tolerance = 4e-4 if self.extrapolates else 2e-4
        # Policies that are all but tied for the optimum split its cost in different ways.
        self.holds_parts = policy is not None
        self._spare = max(1 - model.load, 1e-12)
        self.first_levels = self._guess_levels(_FIRST_DECAYS)
        self.least_levels = self._guess_levels(_NEEDED_DECAYS)
        if not model.is_overloaded:
            self.require_room(self.least_levels)
            self.probe_levels = self._probe_levels()

    @cached_property
    def _joint_actions(self) -> Ints:
        """All of them for a policy; for the optimum, all but swaps of identical stations."""
        groups: dict[object, list[int]] = {}
        for station, row in enumerate(self.model.service_rates):
            groups.setdefault(station if self._policy else row, []).append(station)
        shapes = [(len(self._choices[group[0]]), len(group)) for group in groups.values()]
        if math.prod(math.comb(size + count - 1, count) for size, count in shapes) > MAX_ACTIONS:
            raise TooLargeError(f"the stations have more than {MAX_ACTIONS} joint actions")
        each = (combinations_with_replacement(range(size), count) for size, count in shapes)
        actions = np.array([np.concatenate(entries) for entries in product(*each)])
        return actions[:, np.argsort(np.concatenate(list(groups.values())))]

    @property
    def _has_one_action(self) -> bool:
        return self._policy is not None and not self._policy.randomises

    def require_room(self, levels: Levels) -> None:
        self._lattice(levels)

    def action_probabilities(self, chain: Chain, policy: Policy) -> Floats:
        if self._has_one_action:
            return np.ones((1, chain.size))
        by_entry = decide(self.model, policy, chain.observations).values.T
        return by_entry[self._joint_actions + self.model.action_set.starts].prod(axis=1)

    def to_actions(self, indexes: Ints) -> Ints:
        return self._joint_actions[indexes]

    def safe_actions(self, observations: Array) -> Ints:
        """Apply max-pressure, with every cost above zero so that no queue is forgotten."""
        counts, costs = observations[:, : self.model.class_count], self.model.cost_weights
        weighted = counts * np.maximum(costs, 1e-3 * costs.max() or 1)
        pressures = weighted - weighted @ self.model.routing_matrix.T
        served = (self._service_rates(self._assign(each, counts)) for each in self._joint_actions)
        return np.argmax([np.einsum("sk,sk->s", rates, pressures) for rates in served], axis=0)

    def build(self, levels: Levels) -> Chain:
        lattice, model = self._lattice(levels), self.model
        cells = lattice.cells
        if self._policy is not None and self._has_one_action:
            assignments = self._assign(decide(model, self._policy, cells).values, cells)[np.newaxis]
        else:
            assignments = np.array([self._assign(each, cells) for each in self._joint_actions])
        completions = [self._completions(lattice, k) for k in range(model.class_count)]
        durations, moves, exits = [], [], []
        for assignment in assignments:
            rates = self._service_rates(assignment)
            duration = 1 / (lattice.total_rate + rates.sum(axis=1))
            odds = np.column_stack([rates, np.full(lattice.size, lattice.total_rate)]).T * duration
            events = list(zip(odds, [*completions, (lattice.arrival, lattice.exits)], strict=True))
            durations.append(duration)
            moves.append(sum(sparse.diags_array(p) @ move for p, (move, _) in events))
            exits.append(sum(p[:, np.newaxis] * leaving for p, (_, leaving) in events))
        times, leaving = np.array(durations), np.array(exits)
        if self._policy is None:
            # The optimum can avoid a full class by idling, so its wish to enter counts as a flow.
            fastest = self._rates.sum(axis=0)
            wishes = sum(
                rate * each[:, :-1] for rate, (_, each) in zip(fastest, completions, strict=True)
            )
            leaving[..., :-1] = times[..., np.newaxis] * (
                wishes + lattice.total_rate * lattice.exits[:, :-1]
            )
        return Chain(
            levels,
            cells,
            work=lattice.work,
            durations=times,
            accruals=times[..., np.newaxis] * cells,
            moves=sparse.vstack(moves, format="csr"),
            exits=leaving[..., :-1],
            exit_work=leaving[..., -1],
            excursion=self._excursion(lattice),
            grid=cells if model.class_count > 2 else None,
            measure=partial(self._measure, assignments, cells),
            least_parts=1.0 * (model.throughputs == 0),
        )

    def _assign(self, actions: Ints, counts: Array) -> Array:
        """Return the class on which each station ends up working, as the environment settles it."""
        actions, left = np.atleast_2d(actions), counts.copy()
        assigned = np.full((len(counts), len(self._choices)), IDLE, np.int8)
        rows = np.arange(len(counts))

        def claim(station: int, classes: Ints) -> None:
            is_claimed = (classes != IDLE) & (left[rows, classes] > 0)
            assigned[is_claimed, station] = classes[is_claimed]
            left[rows[is_claimed], classes[is_claimed]] -= 1

        wanted = [
            np.broadcast_to(own[actions[:, s]], len(rows)) for s, own in enumerate(self._choices)
        ]
        for station, classes in enumerate(wanted):
            claim(station, classes)
        for station, own in enumerate(self._choices):
            is_disappointed = (wanted[station] != IDLE) & (assigned[:, station] == IDLE)
            claim(
                station,
                np.where(is_disappointed, own[(left[:, own[:-1]] > 0).argmax(axis=1)], IDLE),
            )
        return assigned

    def _service_rates(self, assigned: Ints) -> Floats:
        """Return the rate at which jobs of each class finish."""
        # The row that `IDLE` picks is all zeros.
        return np.sum(
            [
                np.pad(np.diag(row), [(0, 1), (0, 0)])[assigned[:, s]]
                for s, row in enumerate(self._rates)
            ],
            axis=0,
        )

    def _completions(self, lattice: Lattice, job_class: int) -> tuple[sparse.csr_array, Floats]:
        """Return where a finished job takes each cell, and its exits in the lattice's layout."""
        without, routing = lattice.neighbours(job_class, -1), self.model.routing_matrix
        moves = exit_probabilities(routing)[job_class] * jumps(without, lattice.size)
        exits = np.zeros_like(lattice.exits)
        for destination in np.flatnonzero(routing[job_class]).tolist():
            share = routing[job_class, destination]
            targets = np.where(without >= 0, lattice.neighbours(destination, 1)[without], -1)
            moves += share * jumps(targets, lattice.size)
            is_full = (without >= 0) & (targets < 0)
            exits[is_full, destination] += share
            exits[is_full, -1] += share * lattice.work[is_full]
        return moves, exits

    def _measure(self, assignments: Ints, cells: Ints, time_shares: Floats) -> Metrics:
        model = self.model
        shares = np.array(
            [
                np.bincount(own.ravel() + 1, time_shares.ravel(), model.class_count + 1)[1:]
                for own in np.moveaxis(assignments, 2, 0)
            ]
        )
        averages = model.averages_from_parts(time_shares.sum(axis=0) @ cells)
        flows = np.where(model.throughputs > 0, model.throughputs, np.nan)
        waits = np.maximum(averages.jobs - shares.sum(axis=0), 0) / flows
        return model.metrics(averages._replace(waits=waits, utilisations=shares.sum(axis=1)))

    def _excursion(self, lattice: Lattice) -> Floats:
        """Return the job-time of draining a full truncation at the pace of its slowest station."""
        can_serve = self._rates > 0
        needs = can_serve / self._rates.sum(axis=0)
        work = (mean_visits(self.model.routing_matrix) @ needs.T).max()
        jobs = lattice.work.max() + 1
        return (self.model.throughputs > 0) * jobs**2 * work / self._spare

    def _lattice(self, levels: Levels) -> Lattice:
        if math.prod(level + 2 for level in levels[:-1]) > 2**62:
            raise TooLargeError(f"the chain would have {self.model.class_count} dimensions")
        actions = 1 if self._has_one_action else len(self._joint_actions)
        most = min(MAX_STATES, MAX_STEPS // actions)
        return Lattice(self.model, levels, most, sizes=np.ones(self.model.class_count))

    def _guess_levels(self, decays: float) -> Levels:
        """Guess that each class's tail is geometric in the load of the stations that serve it."""
        model = self.model
        loads = model.averages_from_parts(np.zeros(model.class_count)).utilisations
        own = np.max((self._rates.T > 0) * np.nan_to_num(loads, nan=model.load), axis=1)
        servers = (self._rates > 0).sum(axis=0)
        levels = decays / -np.log(np.clip(own, 0.05, 1 - 1e-9)) + servers + 2
        total = levels.max() + math.sqrt(model.class_count) * decays / 3
        return tuple(math.ceil(level) for level in (*levels, total))

    def _probe_levels(self) -> tuple[Levels, ...]:
        """Return two truncations on the total alone, the second as large as is quick to solve."""
        classes, total = self.model.class_count, 2 * self.least_levels[-1]
        while math.comb(total + classes, classes) > 4 * _PROBE_STATES:
            total -= 1
        return tuple((level,) * (classes + 1) for level in (total // 2, total))


CHAINS = NetworkChains
