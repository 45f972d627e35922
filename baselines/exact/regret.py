"""Where a policy spends its time, and where it loses: its gap, split among the states."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain_values import MOST_ENLARGED
from qenv.baselines.exact.decision_rates import DecisionRates, decision_rates
from qenv.baselines.exact.optimum import solve
from qenv.baselines.policies.adapters import Features, PolicyLike, as_policy
from qenv.baselines.policies.base import Policy
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

_RAREST = 1e-8
"""The rarest states, with this share of the decisions in all, are not worth a wider truncation."""


class CostlyState(NamedTuple):
    """One row of a `Regret`. An action is a number, or a list with one for each station."""

    observation: tuple[int, ...]
    regret: float
    decision_rate: float
    chosen: Any
    best: Any


@dataclass(frozen=True, eq=False)
class Regret:
    """A policy's loss in each state where it decides, one to a row."""

    observations: Ints
    """The counts of each state."""
    regrets: Floats
    """Decisions per unit time, times their advantage, over the optimal cost."""
    decision_rates: Floats
    """Decisions per unit time."""
    chosen: Ints
    """The policy's action; if it mixes several, the one that loses most, if any does."""
    best: Ints
    """An optimal action: the chosen one, if that is among them."""
    gap: float
    """The policy's cost over the optimum, minus one. The regrets of all states sum to it."""
    optimal_share: float
    """The share of the decisions here that are optimal, ties included."""
    omitted_share: float
    """The share of decisions in states that have no row, being too rare or too far out."""

    def costliest(self, n: int = 10) -> list[CostlyState]:
        """Return up to `n` states that lose anything, the worst first."""
        return [
            CostlyState(
                tuple(self.observations[row].tolist()),
                float(self.regrets[row]),
                float(self.decision_rates[row]),
                self.chosen[row].tolist(),
                self.best[row].tolist(),
            )
            for row in np.argsort(-self.regrets, kind="stable")[:n]
            if self.regrets[row] > 0
        ]


@with_numpy_defaults
def stationary_distribution(
    scenario: Scenario,
    policy: PolicyLike,
    *,
    features: Features | None = None,
    wrappers: Any = None,
) -> tuple[Ints, Floats]:
    """Return a row of counts for each state that a policy meets, and each one's share of time.

    A step's whole time counts for the state in which it starts, also if jobs arrive during it.
    Raises `NotApplicableError` or `TooLargeError` unless the exact method finds the policy stable.

    Args:
        scenario: A built-in name, a file, a mapping or a model.
        policy: Whatever `evaluate` takes.
        features: As for `evaluate`.
        wrappers: As for `evaluate`.
    """
    model = load_scenario(scenario)
    found = decision_rates(model, as_policy(model, policy, features=features, wrappers=wrappers))
    return found.counts, found.time_shares


def regret_by_state(
    scenario: Scenario,
    policy: PolicyLike,
    *,
    features: Features | None = None,
    wrappers: Any = None,
) -> Regret:
    """Split a policy's gap to the optimum among the states in which it decides.

    Raises `NotApplicableError` or `TooLargeError` unless the exact method finds the policy stable.

    Args:
        scenario: A built-in name, a file, a mapping or a model.
        policy: Whatever `evaluate` takes.
        features: As for `evaluate`.
        wrappers: As for `evaluate`.
    """
    model = load_scenario(scenario)
    return regret(model, as_policy(model, policy, features=features, wrappers=wrappers))


@with_numpy_defaults
def regret(model: Model, policy: Policy, most_states: int = MOST_ENLARGED) -> Regret:
    """Do as `regret_by_state` does, widening the optimum's truncation up to `most_states`."""
    optimum = solve(model)
    if optimum.policy is None:
        raise NotApplicableError(f"there is no optimum to compare with: {optimum.reason}")
    if not optimum.cost > 0:
        raise NotApplicableError("regrets are shares of the optimum, which is zero")
    values, taken = optimum.value_function.within(most_states), decision_rates(model, policy)
    losses, common = np.full(len(taken.rates), np.nan), _common_pairs(taken)
    counts = taken.counts[taken.states[common]]
    losses[common] = values.of_actions(counts, taken.actions[common], policy.equip(model))
    is_known = ~np.isin(taken.states, taken.states[np.isnan(losses)])
    if not is_known.any():
        raise NotApplicableError("the policy stays in states too far out for the solver")
    rates, losses, actions = taken.rates[is_known], losses[is_known], taken.actions[is_known]
    states, rows = np.unique(taken.states[is_known], return_inverse=True)
    observations, shortfalls = taken.counts[states], rates * losses / optimum.cost
    # In each state, the pair that sorts last loses most, or else is the most frequent.
    order = np.lexsort((rates, np.maximum(shortfalls, 0), rows))
    worst = order[np.cumsum(np.bincount(rows)) - 1]
    best, errs = actions[worst], losses[worst] > 0
    best[errs] = values.best_actions(observations[errs], optimum.policy(observations[errs]))
    return Regret(
        observations,
        regrets=np.bincount(rows, shortfalls).astype(float),
        decision_rates=np.bincount(rows, rates).astype(float),
        chosen=actions[worst],
        best=best,
        gap=taken.cost / optimum.cost - 1,
        optimal_share=float(1 - rates[losses > 0].sum() / rates.sum()),
        omitted_share=float(taken.rates[~is_known].sum() / taken.rates.sum()),
    )


def _common_pairs(taken: DecisionRates) -> Ints:
    by_state = np.bincount(taken.states, taken.rates)
    order = np.argsort(by_state)
    common = order[np.cumsum(by_state[order]) > _RAREST * by_state.sum()]
    return np.flatnonzero(np.isin(taken.states, common))
