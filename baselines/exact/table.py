"""The optimal policy, as a table over the solver's truncation with a safe rule outside it."""

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chains
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import catalog_for
from qenv.baselines.scoring.constraints import Limit
from qenv.baselines.scoring.result import Score
from qenv.errors import NotApplicableError
from qenv.models.actions import draw_actions
from qenv.models.base import Model


class StateIndex:
    """Finds observations among the states of a chain."""

    def __init__(self, states: Array) -> None:
        self._spans = states.max(axis=0) + 1
        codes = self._encode(states)
        self._rows = np.argsort(codes)
        self._codes = codes[self._rows]

    def find(self, observations: Array) -> Ints:
        """Return each observation's state, or -1 if it has none. Further columns are ignored."""
        counts = observations[:, : len(self._spans)].astype(np.int64)
        codes = self._encode(counts)
        places = np.minimum(np.searchsorted(self._codes, codes), len(self._codes) - 1)
        is_known = (self._codes[places] == codes) & np.all(counts < self._spans, axis=1)
        return np.where(is_known, self._rows[places], -1)

    def states(self) -> Ints:
        """Return the states, in lexicographic order."""
        return np.column_stack(np.unravel_index(self._codes, self._spans))

    def _encode(self, counts: Array) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(counts.T), self._spans, mode="clip"))


class OptimalPolicy(Policy):
    """The policy of least cost for one model, perhaps under a limit."""

    name = "optimal"
    ignores_phase = True

    def __init__(
        self,
        chains: Chains,
        states: Array,
        probabilities: Floats,
        score: Score,
        limit: Limit | None = None,
    ) -> None:
        self._chains, self._score, self._limit = chains, score, limit
        self._index = StateIndex(states)
        self._probabilities = np.ascontiguousarray(probabilities.T)
        self._actions = probabilities.argmax(axis=0)
        self._generator = np.random.default_rng(0)
        self.randomises = bool(np.any(probabilities.max(axis=0) < 1))
        if limit is not None:
            self.parameters = {"limit": str(limit)}

    @property
    def states(self) -> Ints:
        """The states of its table."""
        return self._index.states()

    def act(self, observations: Array) -> Array:
        if self.randomises:
            drawn = draw_actions(self.probabilities(observations), self._generator)
            return self._chains.to_actions(drawn)
        found = self._index.find(observations)
        indexes, is_outside = self._actions[found], found < 0
        if is_outside.any():
            indexes[is_outside] = self._chains.safe_actions(observations[is_outside])
        return self._chains.to_actions(indexes)

    def probabilities(self, observations: Array) -> Floats:
        found = self._index.find(observations)
        safe = np.eye(self._probabilities.shape[1])[self._chains.safe_actions(observations)]
        return np.where(found[:, np.newaxis] >= 0, self._probabilities[found], safe)

    def is_stable(self, model: Model) -> bool | None:
        return True if self._is_for(model) else None

    def closed_form(self, model: Model) -> Score | None:
        return self._score if self._is_for(model) else None

    def theory(self, model: Model) -> Score:
        catalog = catalog_for(model.system)
        if self._limit is None:
            policy = catalog.limit_theory_optimum(model)
        elif (within_limit := catalog.within_limit(model, self._limit)) is not None:
            policy = within_limit
        else:
            raise NotApplicableError(f"theory finds no policy that keeps {self._limit}")
        return policy.theory(policy.equip(model))

    def _is_for(self, model: Model) -> bool:
        return model == self._chains.model
