"""A network with exponential times as a chain on its counts, with one step for each event.

Without pre-emption, a decision that starts a job is a step too, which takes no time.
"""

import math
from bisect import bisect
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains, require_counts_only
from qenv.baselines.exact.lattice import NO_LEVEL, Levels
from qenv.baselines.network.states import (
    States,
    count_states,
    guess_levels,
    list_queues,
    with_cheap_rooms,
)
from qenv.baselines.network.steps import Steps
from qenv.baselines.network.transitions import IDLE, Transitions
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Metrics
from qenv.network.flows import mean_visits
from qenv.network.model import NetworkModel

MAX_STATES, MAX_STEPS, MAX_ACTIONS = 1_000_000, 4_000_000, 512
"""A step is a pair of a state and a joint action."""
_MOST_NEEDED_BY_A_PAIR, _MOST_NEEDED = 500_000, 150_000
"""Without pre-emption: the states that a good policy may seem to need, in a pool of up to two
classes and otherwise. A chain that starts larger would be slow, and often refused late."""
_MOST_SERVERS = 500
"""The search for states takes two rounds for each."""
_FIRST_DECAYS, _NEEDED_DECAYS = 3, 8
"""How many times a queue's tail falls by e within the first and the last truncation."""
_PROBE_STATES, _FEW_STATES = 160_000, 20_000
_LEAST_LOSS_SHARE = 1e-4


class NetworkChains(Chains):
    """The actions are the stations' joint ones. A deterministic policy has only its own."""

    model: NetworkModel
    safe_rule = "max-pressure"

    def __init__(self, model: NetworkModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        require_counts_only(policy)
        if not all(shape.is_exponential for shape in model.service_shapes):
            cause = "jobs can be pre-empted and their" if model.preemptive else "a network's job"
            raise NotApplicableError(f"{cause} sizes are not exponential")
        if any(c.patience_rate and not c.patience_shape.is_exponential for c in model.classes):
            raise NotApplicableError("patience is not exponential")
        self._policy, self._rates = policy, model.rate_matrix
        self._has_later_decisions = not model.preemptive and model.station_count > 1
        self._transitions = Transitions(model, self._has_later_decisions and policy is not None)
        self.extrapolates = model.class_count > 2
        self.tolerance = 4e-4 if self.extrapolates else 2e-4
        # Policies that are all but tied for the optimum split its cost in different ways.
        self.holds_parts = policy is not None
        self.first_levels = self._guess_levels(_FIRST_DECAYS)
        self.least_levels = self._guess_levels(_NEEDED_DECAYS)
        if not model.is_overloaded:
            is_pair = model.station_count == 1 and model.class_count <= 2
            needed = _MOST_NEEDED_BY_A_PAIR if is_pair else _MOST_NEEDED
            if model.rate_matrix.size > 1:  # One queue's optimum may need no chain.
                self._require_within(self.least_levels, MAX_STATES if model.preemptive else needed)
            self.probe_levels = self._probe_levels() if model.lossless_classes else ()

    @cached_property
    def _joint_actions(self) -> Ints:
        """All of them; for the optimum with pre-emption, all but swaps of identical stations."""
        groups: dict[object, list[int]] = {}
        for station, row in enumerate(self.model.service_rates):
            is_symmetric = self.model.preemptive and not self._policy
            groups.setdefault(row if is_symmetric else station, []).append(station)
        choices = self._transitions.choices
        shapes = [(len(choices[group[0]]), len(group)) for group in groups.values()]
        if math.prod(math.comb(size + count - 1, count) for size, count in shapes) > MAX_ACTIONS:
            raise TooLargeError(f"the chain would have more than {MAX_ACTIONS} joint actions")
        each = (combinations_with_replacement(range(size), count) for size, count in shapes)
        actions = np.array([np.concatenate(entries) for entries in product(*each)])
        return actions[:, np.argsort(np.concatenate(list(groups.values())))]

    @property
    def _has_one_action(self) -> bool:
        return self._policy is not None and not self._policy.randomises

    @property
    def _most_states(self) -> int:
        actions = 1 if self._has_one_action else len(self._joint_actions)
        return min(MAX_STATES, MAX_STEPS // actions)

    def require_room(self, levels: Levels) -> None:
        if sum(self.model.servers) > _MOST_SERVERS:
            raise TooLargeError(f"a chain has at most {_MOST_SERVERS:,} servers")
        self._require_within(levels, MAX_STATES)

    def _require_within(self, levels: Levels, most: int) -> None:
        if self._count_states(levels, most := min(most, self._most_states)) > most:
            raise TooLargeError(f"the chain needs more than {most:,} states")

    def _count_states(self, levels: Levels, most: int) -> int:
        # A policy's chain has only the states that it reaches, and most policies seldom idle.
        return count_states(
            self.model, (*levels[:-2], 0, levels[-1]) if self._policy else levels, most
        )

    def action_probabilities(self, chain: Chain, policy: Policy) -> Floats:
        if self._has_one_action:
            return np.ones((1, chain.size))
        probabilities = np.zeros(chain.durations.shape)
        probabilities[0] = 1
        probabilities[:, chain.asked] = self._joint_odds(policy, chain.observations[chain.asked])
        return probabilities

    def _joint_odds(self, policy: Policy, states: Ints) -> Floats:
        by_entry = self._ask(policy, states).T
        return by_entry[self._joint_actions + self.model.action_set.starts].prod(axis=1)

    def _ask(self, policy: Policy, states: Ints) -> Array:
        return decide(self.model, policy, states[:, : self._transitions.seen]).values

    def to_actions(self, indexes: Ints) -> Ints:
        return self._joint_actions[indexes]

    def safe_actions(self, observations: Array) -> Ints:
        """Apply max-pressure, with every cost above zero so that no queue is forgotten."""
        transitions, costs = self._transitions, self.model.class_costs
        waiting, free = transitions.waiting_and_free(observations.astype(np.int64))
        weighted = waiting * np.maximum(costs, 1e-3 * costs.max() or 1)
        pressures = weighted - weighted @ self.model.routing_matrix.T
        gains = pressures @ transitions.by_class.T * transitions.rates
        taken = (
            transitions.taken(transitions.claim(a, waiting, free)) for a in self._joint_actions
        )
        return np.argmax([np.einsum("sa,sa->s", each, gains) for each in taken], axis=0)

    def playable(self, chain: Chain, actions: Ints) -> Ints:
        """Let a station start at once what it would start later in the same instant.

        The environment keeps a station idle until the next event; the optimum's chain does not.
        """
        if not self._has_later_decisions:
            return actions
        transitions, actions = self._transitions, actions.copy()
        waiting, free = transitions.waiting_and_free(chain.observations)
        while True:
            claimed = transitions.claim(self._joint_actions[actions], waiting, free)
            rows = np.flatnonzero((claimed != IDLE).any(axis=1))
            following = chain.moves.indices[chain.moves.indptr[actions[rows] * chain.size + rows]]
            sooner = np.where(claimed[rows] == IDLE, claimed[following], claimed[rows])
            if not (is_late := (sooner != claimed[rows]).any(axis=1)).any():
                return actions
            entries = [
                (classes[:, np.newaxis] == own).argmax(axis=1)
                for classes, own in zip(sooner[is_late].T, transitions.choices, strict=True)
            ]
            actions[rows[is_late]] = np.ravel_multi_index(entries, self.model.action_set.sizes)

    def forced_to_idle(self, chain: Chain) -> Array | None:
        """Once all that could start a job have chosen to idle, no station is asked again."""
        if not self._has_later_decisions:
            return None
        transitions, is_forced = self._transitions, []
        waiting, free = transitions.waiting_and_free(chain.observations)
        for action, durations in zip(self._joint_actions, chain.durations, strict=True):
            claimed = transitions.claim(action, waiting, free)
            could = transitions.could_start(transitions.after_starts(chain.observations, claimed))
            is_asked = (could & (action != self._idling)).any(axis=1)
            is_forced.append((durations == 0) & ~is_asked)
        return np.array(is_forced)

    def as_obeyed(self, states: Ints, actions: Ints) -> Ints:
        if not self._transitions.tracks_idling:
            return actions
        has_idled = states[:, -1:] >> np.arange(self.model.station_count) & 1
        return np.where(has_idled, self._idling, actions)

    @property
    def _idling(self) -> Ints:
        """The action with which every station idles."""
        return np.array(self.model.action_set.sizes) - 1

    def extents(self, chain: Chain) -> Floats:
        """A queue whose whole room is within the truncation is never near its boundary."""
        waiting = self._transitions.waiting_and_free(chain.observations)[0]
        waiting = waiting * (self.model.room_sizes + 2 > chain.levels[:-2])
        return np.column_stack([waiting, waiting.sum(axis=1)]).astype(float)

    def build(self, levels: Levels) -> Chain:
        self.require_room(levels)
        model, transitions = self.model, self._transitions
        states = States(transitions, levels)
        if model.preemptive:
            states.keep(list_queues(model, levels, self._most_states))
        else:
            states.search(self._choose, self._most_states)
        rows = states.rows
        decides = None if model.preemptive else transitions.asks(rows)
        steps = Steps(transitions, states, levels, is_optimised=self._policy is None)
        each = [steps.under(actions) for actions in self._actions_in(rows, decides)]
        durations, accruals, moves, exits, exit_work, serving = zip(*each, strict=True)
        jobs = rows[:, : model.class_count].sum(axis=1).astype(float)
        flows, leaving = model.throughputs, list(model.leaving_classes)
        return Chain(
            levels,
            rows,
            work=jobs,
            durations=np.array(durations),
            accruals=np.array(accruals),
            moves=sparse.vstack(moves, format="csr"),
            exits=np.array(exits),
            exit_work=np.array(exit_work),
            excursion=self._excursion(jobs.max() + 1),
            decides=decides,
            grid=self._grid(rows),
            measure=partial(self._measure, serving),
            least_parts=np.append(flows == 0, _LEAST_LOSS_SHARE * flows[leaving]),
        )

    def _choose(self, states: Ints) -> Iterator[tuple[Array, Ints]]:
        """Yield each action that may be taken, with the rows in which it may."""
        everywhere = np.arange(len(states))
        if self._policy is None:
            yield from ((everywhere, action) for action in self._joint_actions)
        elif self._has_one_action:
            yield everywhere, self._ask(self._policy, states)
        else:
            odds = self._joint_odds(self._policy, states)
            yield from zip(map(np.flatnonzero, odds), self._joint_actions, strict=True)

    def _actions_in(self, states: Ints, decides: Array | None) -> list[Ints]:
        """Return what each of the chain's actions is: one for all states, or one for each."""
        if self._policy is None or not self._has_one_action:
            return list(self._joint_actions)
        asked = slice(None) if decides is None else decides
        actions = np.zeros((len(states), self.model.station_count), np.int64)
        actions[asked] = self._ask(self._policy, states[asked])
        return [actions]

    def _grid(self, states: Ints) -> Ints | None:
        """Place the states for multigrid, unless those that take time lie nearly in a plane."""
        model, transitions = self.model, self._transitions
        if model.preemptive:
            return states if model.class_count > 2 else None
        stations = model.activities[0]
        dimensions = np.count_nonzero(model.room_sizes) + len(stations) - model.station_count
        if dimensions <= 2 or len(states) <= _FEW_STATES:
            return None
        # Running totals by station, so that the patterns that keep it busy are neighbours.
        totals = transitions.in_service(states) @ np.triu(stations[:, np.newaxis] == stations)
        return np.column_stack([transitions.waiting_and_free(states)[0], totals])

    def _measure(self, serving: tuple[Array, ...], time_shares: Floats, parts: Floats) -> Metrics:
        model, transitions = self.model, self._transitions
        busy = np.sum([share @ each for share, each in zip(time_shares, serving, strict=True)], 0)
        averages = model.averages_from_parts(parts)
        served = model.joining_rates(averages.loss_rates) - averages.loss_rates
        waiting = np.maximum(averages.jobs - busy @ transitions.by_class, 0) * (
            model.room_sizes > 0
        )
        waits = waiting / np.where(np.isnan(averages.sojourns), np.nan, served)
        utilisations = busy @ transitions.by_station / model.servers
        return model.metrics(averages._replace(waits=waits, utilisations=utilisations))

    def _excursion(self, jobs: float) -> Floats:
        """Return what accrues while so many jobs drain at the pace of the slowest station."""
        model, flows = self.model, self.model.throughputs
        needs = (self._rates > 0) / (model.servers @ self._rates)
        work = (mean_visits(model.routing_matrix) @ needs.T).max()
        time = jobs * work / max(1 - model.load, 1e-12)
        losses = (flows > 0) * jobs + flows * time
        return np.append((flows > 0) * jobs * time, losses[list(model.leaving_classes)])

    def _guess_levels(self, decays: float) -> Levels:
        model = self.model
        if self._policy is not None or model.preemptive:
            return guess_levels(model, decays, NO_LEVEL)
        whole = with_cheap_rooms(model, guess_levels(model, _NEEDED_DECAYS, NO_LEVEL))
        is_small = count_states(model, whole, _FEW_STATES) <= _FEW_STATES
        return with_cheap_rooms(model, guess_levels(model, decays, NO_LEVEL if is_small else 1))

    def _probe_levels(self) -> tuple[Levels, ...]:
        """Return two truncations on the total alone, the second as large as is quick to solve."""

        def levels(total: int) -> Levels:
            return (*(total,) * self.model.class_count, NO_LEVEL, total)

        def is_too_large(total: int) -> bool:
            return self._count_states(levels(total), _PROBE_STATES) > _PROBE_STATES

        total = bisect(range(1, 2 * self.least_levels[-1] + 1), False, key=is_too_large)
        return levels(max(total // 2, 1)), levels(max(total, 2))


CHAINS = NetworkChains
