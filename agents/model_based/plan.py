"""What `model-based` learns: an estimate of the model, and the optimal policy for that.

Every agent imports this module, so the solver is imported only where it is used.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qenv.arrays import Array, Ints
from qenv.baselines.policies.base import Policy
from qenv.errors import InputError, QenvError
from qenv.models.base import Model
from qenv.scenarios import load_scenario

if TYPE_CHECKING:
    from qenv.baselines.exact.chain import Chains
    from qenv.baselines.exact.table import StateIndex


@dataclass(frozen=True, eq=False)
class Plan:
    """An action for each of some `states`. Outside them, the safe rule for `estimate` acts.

    There are no states if theory gives the optimum as a rule, such as c-mu.
    """

    estimate: Model
    states: Ints
    actions: Ints

    @classmethod
    def of(cls, estimate: Model, optimum: Policy) -> "Plan":
        """Return the plan that acts as the optimal policy of `estimate` does."""
        from qenv.baselines.exact.table import OptimalPolicy

        if isinstance(optimum, OptimalPolicy):
            states = optimum.states
            return cls(estimate, states, optimum.act(states))
        shapes = (0, len(estimate.count_names)), (0, *estimate.action_set.shape)
        return cls(estimate, *(np.zeros(shape, np.int64) for shape in shapes))

    @classmethod
    def restore(cls, model: Model, scenario: dict[str, Any], arrays: Mapping[str, Array]) -> "Plan":
        """Return the plan in the file of an agent for `model`, or say how that is damaged."""
        from qenv.baselines.exact.values import read_counts

        states, actions = (arrays.get(name, np.empty(0)) for name in ("states", "actions"))
        try:
            estimate = load_scenario(scenario)
            spaces = [(m.system, m.count_names, m.action_set) for m in (estimate, model)]
            if spaces[0] != spaces[1] or states.shape[1:] != (len(model.count_names),):
                raise InputError("does not fit its scenario's spaces")
            if len(states):
                states = read_counts(estimate, states)
                actions = estimate.action_set.check(actions, len(states))
            plan = cls(estimate, states, actions)
            _ = (plan._index, plan._chains) if len(states) else plan._rule  # Each may be refused.
        except (QenvError, ValueError) as error:
            raise InputError(f"is damaged: its plan: {error}") from None
        return plan

    @property
    def fallback(self) -> str | None:
        """A sentence on what acts outside the states, or None if nothing need."""
        if not len(self.states):
            return None
        return (
            f'The rule "{self._chains.safe_rule}" acts outside the {len(self.states):,} states that'
            " it solved for."
        )

    def __call__(self, observations: Array) -> Array:
        """Return the action for each observation."""
        if not len(self.states):
            return self._rule.act(observations)
        found = self._index.find(observations)
        actions = self.actions[found]
        if (is_outside := found < 0).any():
            safe = self._chains.safe_actions(observations[is_outside])
            actions[is_outside] = self._chains.to_actions(safe)
        return actions

    def is_outside(self, observations: Array) -> Array:
        """Return a mask of the observations at which the safe rule acts."""
        if not len(self.states):
            return np.zeros(len(observations), bool)
        return self._index.find(observations) < 0

    @cached_property
    def _index(self) -> "StateIndex":
        from qenv.baselines.exact.table import StateIndex

        return StateIndex(self.states)

    @cached_property
    def _chains(self) -> "Chains":
        from qenv.baselines.exact.chain import chains_for

        return chains_for(self.estimate)

    @cached_property
    def _rule(self) -> Policy:
        from qenv.baselines.exact.optimum import known_optimum

        if (known := known_optimum(self.estimate)) is None:
            raise InputError("has no states, and theory has no rule for its estimate")
        return known[0]
