"""Running replications of a model under any policy, with as few returns to Python as it allows."""

from collections import Counter
from itertools import product

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide, sees_only_counts
from qenv.baselines.simulation.plan import replication_generator
from qenv.kernel.batch import Batch
from qenv.kernel.policy_cache import PHASE_BINS, SLOTS, remember
from qenv.kernel.simulate import NO_RULE
from qenv.kernel.tally import Tally
from qenv.models.base import Model
from qenv.traces.trace import Trace

_TILE_CELLS = 512
"""A policy is asked about a whole tile of neighbouring states, which costs little more than one."""
_CELLS_WORTH_A_STEP = 20
"""Long queues seldom return to a tile. Tiles shrink while each step costs more cells than this."""


class Simulator:
    """Replications under one policy. The randomness of number i depends on `seed` and i alone.

    A compiled rule runs inside the kernel. A policy of the counts alone is asked once about each
    state, and its answers are cached; so are those that a policy proves steady over a bin of the
    phase. Any other is asked at every decision, for all at once. The policy must be pure. The
    replications start empty, or from `states`.
    """

    def __init__(
        self,
        model: Model,
        policy: Policy,
        replications: int,
        seed: int,
        trace: Trace | None = None,
        states: Floats | None = None,
    ) -> None:
        self._model, self._policy, self._action_set = model, policy, model.action_set
        self.batch = Batch(model, replications, weighted=policy.actions == "weights", trace=trace)
        self.batches = [self.batch]
        for index in range(replications):
            self.batch.seed(index, replication_generator(seed, index))
        self._rule, self._rule_settings, observe = NO_RULE, np.zeros(1), policy.observe
        if rule := policy.as_compiled_rule():
            self._rule, self._rule_settings = rule.address, rule.settings
            observe = "counts" if observe == "counts" else "full"
        self._observations = np.zeros((replications, len(model.observation_names(observe))))
        self._answers = np.zeros((replications, _answer_width(model, policy)))
        self._asking = np.zeros(replications, np.int64)
        self._key_entries = len(model.count_names) if _can_cache(model, policy) else 0
        self._visits: Counter[bytes] | None = None
        """How often each state of the counts has been asked about, if phases are cached."""
        if not self._key_entries and self._rule == NO_RULE and _can_cache_phases(model, policy):
            self._key_entries, self._visits = len(model.count_names) + 1, Counter()
        slots = SLOTS if self._key_entries else 1
        self._keys, self._filled = np.zeros(slots, np.int64), 0
        self._cached = np.zeros((slots, self._answers.shape[1]))
        self._use_tiles(min(int((_TILE_CELLS + 0.5) ** (1 / len(model.count_limits))), 32))
        states = np.zeros_like(self._observations) if states is None else np.array(states, float)
        first = self._observations.astype(np.float32)  # As an environment's: one compiled reset.
        self.batch.reset(np.arange(replications), states, first)
        self._observations[:] = first

    @property
    def asks_every_step(self) -> bool:
        return self._rule == NO_RULE and not self._key_entries

    def run_until(self, time: float, max_steps: int) -> bool:
        """Run each replication to its first decision past `time`; False if steps ran out."""
        batch = self.batch
        batch.setup["horizon"], batch.setup["max_steps"] = time, max_steps
        policy = self._rule, self._rule_settings, self._keys, self._cached, self._key_entries
        while True:
            status, askers = batch.calls.run_envs(
                *batch.arrays, *policy, self._answers, self._observations, self._asking
            )
            if status:
                batch.recover(status)
            elif askers:
                self._answer(self._asking[:askers])
            else:
                return bool(batch.envs["steps"].max() < max_steps)

    def totals_at(self, time: float, max_steps: int) -> Tally | None:
        return self.totals() if self.run_until(time, max_steps) else None

    def totals(self) -> Tally:
        return self.batch.tally()

    def observations(self) -> Floats:
        return self._observations[:, : len(self._model.observation_names(self._policy.observe))]

    def _answer(self, asking: Ints) -> None:
        asked = self._observations[asking]
        if not self._key_entries or self._visits is not None:
            self._answers[asking] = self._ask(asked)
            if self._visits is not None:
                self._cache_phases(asked[:, :-1], self._visits)
            return
        states = np.concatenate([asked, self._tiles_round(asked)])
        answers = self._ask(states)
        self._answers[asking] = answers[: len(asking)]
        self._misses += len(asking)
        if self._filled + len(states) > SLOTS // 2:  # Start afresh, so memory stays bounded.
            self._keys[:] = self._filled = 0
            steps = self.batch.envs["steps"].sum() - self._earlier_steps
            is_wasteful = self._misses * len(self._tile) > _CELLS_WORTH_A_STEP * steps
            self._use_tiles(self._side // 2 if is_wasteful else self._side)
        self._filled += remember(self._keys, self._cached, states, self._key_entries, answers)

    def _cache_phases(self, asked: Floats, visits: Counter[bytes]) -> None:
        """Cache the steady bins of each state that has come up often enough to repay the work."""
        if len(visits) > SLOTS or self._filled + len(asked) * PHASE_BINS > SLOTS * 3 // 4:
            self._keys[:] = self._filled = 0
            visits.clear()
        for counts in asked:
            visits[key := counts.tobytes()] += 1
            if visits[key] == 2 * len(self._asking) + 8:
                phases = np.linspace(0, 1, PHASE_BINS + 1)
                edges = np.column_stack([np.tile(counts, (len(phases), 1)), phases])
                steady = edges[:-1][self._policy.is_steady(edges[:-1], edges[1:])]
                if len(steady):
                    entries, answers = self._key_entries, self._ask(steady)
                    self._filled += remember(self._keys, self._cached, steady, entries, answers)

    def _use_tiles(self, side: int) -> None:
        self._side, self._misses = side, 0
        self._earlier_steps = self.batch.envs["steps"].sum()
        self._tile_sides = tuple(min(side, limit + 1) for limit in self._model.count_limits)
        self._tile = np.array(list(product(*map(range, self._tile_sides))))

    def _tiles_round(self, asked: Floats) -> Floats:
        """Return the states of every tile that holds one of the asked states."""
        entries = self._key_entries
        if len(self._tile) == 1:
            return asked[:0]
        places = (asked[:, :entries] // self._tile_sides).tolist()
        corners = np.array(sorted(set(map(tuple, places)))) * self._tile_sides
        counts = (corners[:, np.newaxis] + self._tile).reshape(-1, entries)
        states = np.zeros((len(counts), asked.shape[1]))
        states[:, :entries] = np.minimum(counts, self._model.count_limits)
        return self._model.make_feasible(states)

    def _ask(self, observations: Floats) -> Floats:
        kind, values, _ = decide(self._model, self._policy, observations, self._action_set)
        # The kernel reads one column as an action.
        if kind == "stochastic" and values.shape[1] == 1:
            values = np.zeros(len(values))
        return np.ascontiguousarray(values.reshape(len(observations), -1), dtype=float)


def _answer_width(model: Model, policy: Policy) -> int:
    if policy.randomises:
        return len(model.action_names)
    return model.class_count if policy.actions == "weights" else len(model.action_set.sizes)


def _can_cache(model: Model, policy: Policy) -> bool:
    return sees_only_counts(model, policy) and not policy.as_compiled_rule()


def _can_cache_phases(model: Model, policy: Policy) -> bool:
    empty = np.zeros((1, len(model.observation_names())))
    is_shown_phase = model.cycle is not None and policy.observe == "counts"
    return is_shown_phase and policy.is_steady(empty, empty) is not None
