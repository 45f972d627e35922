"""How often a policy takes each of the environment's actions in each state, from its chain."""

from typing import NamedTuple

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.policy_evaluation import Undecided, estimate_policy
from qenv.baselines.exact.stability import Unstable
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide
from qenv.baselines.policies.purity import ImpurePolicyError, Verified, find_impurity
from qenv.baselines.policies.snapshot import borrowed
from qenv.errors import NotApplicableError
from qenv.models.base import Model

_NEGLIGIBLE = 1e-14
_IMPURE = "the counts do not fix what the policy does"


class DecisionRates(NamedTuple):
    """A policy's long run. The first two fields have a row for each state, the rest for a pair."""

    counts: Ints
    time_shares: Floats
    """The share of time spent in the steps that start there."""
    states: Ints
    """The row of `counts` of each pair of a state and an action that the policy takes there."""
    actions: Ints
    rates: Floats
    """Such decisions per unit time."""
    cost: float


def decision_rates(model: Model, policy: Policy) -> DecisionRates:
    """Raises `NotApplicableError` unless the exact method finds the policy stable."""
    model = policy.equip(model)
    try:
        if not policy.runs_users_code:
            return _from_chain(model, policy)
        with borrowed(policy):
            if impurity := find_impurity(model, policy):
                raise NotApplicableError(f"{_IMPURE}: {impurity}")
            found = _from_chain(model, verified := Verified(model, policy))
            verified.verify()
            return found
    except ImpurePolicyError as error:
        raise NotApplicableError(f"{_IMPURE}: {error}") from None
    except (Unstable, Undecided) as verdict:
        raise NotApplicableError(f"the policy is not found to be stable: {verdict}") from None


def _from_chain(model: Model, policy: Policy) -> DecisionRates:
    chains = chains_for(model, policy)
    estimate = estimate_policy(chains, policy)
    chain, rates = estimate.occupation.chain, estimate.occupation.rates
    times, steps = np.sum(rates * chain.durations, axis=0), rates.sum(axis=0)
    visited = np.flatnonzero(np.maximum(steps / steps.sum(), times) > _NEGLIGIBLE)
    # States that differ only in what the policy remembers are one state of the model.
    seen = chain.observations[visited, : len(model.count_names)]
    counts, merged = np.unique(seen, axis=0, return_inverse=True)
    merged = merged.ravel()
    indexes, rows = np.nonzero(rates[:, visited] * np.isin(visited, chain.asked))
    if model.action_set.is_vector and not policy.randomises:
        actions = decide(model, policy, seen[rows]).values  # Its chain has only its own action.
    else:
        actions = chains.to_actions(indexes)
    time_shares = np.bincount(merged, times[visited])
    return DecisionRates(
        counts,
        time_shares / time_shares.sum(),
        merged[rows],
        chains.as_obeyed(chain.observations[visited[rows]], actions),
        rates[indexes, visited[rows]],
        estimate.score(model).cost,
    )
