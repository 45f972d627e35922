"""Where a policy spends its time."""

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.occupation import OccupationMeasure
from qenv.baselines.exact.policy_evaluation import Undecided, estimate_policy
from qenv.baselines.exact.stability import Unstable
from qenv.baselines.exact.table import StateIndex
from qenv.baselines.policies.base import Policy
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults

_NEGLIGIBLE = 1e-14


@with_numpy_defaults
def time_in_states(model: Model, policy: Policy) -> tuple[Ints, Floats] | None:
    """Return the counts that `policy` meets, and the share of time in the steps that start there.

    Returns None unless it is found to be stable.
    """
    try:
        occupation = occupy(policy.equip(model), policy)
    except (Unstable, Undecided):
        return None
    chain, rows = occupation.chain, visited_states(occupation)
    times = np.sum(occupation.rates * chain.durations, axis=0)[rows]
    return chain.observations[rows], times / times.sum()


def occupy(model: Model, policy: Policy) -> OccupationMeasure:
    """Return the policy's occupation of the model's own chain, which holds no memory."""
    occupation = estimate_policy(chains_for(model, policy), policy).occupation
    if occupation.chain.observations.shape[1] == len(model.count_names):
        return occupation
    chain = chains_for(model).build(occupation.chain.levels)
    states = StateIndex(chain.observations).find(occupation.chain.observations)
    rates = [np.bincount(states, by_state, chain.size) for by_state in occupation.rates]
    return OccupationMeasure(chain, np.array(rates))


def visited_states(occupation: OccupationMeasure) -> Ints:
    """Return the states whose share of the steps, or of the time, is more than rounding."""
    rates = occupation.rates.sum(axis=0)
    times = np.sum(occupation.rates * occupation.chain.durations, axis=0)
    return np.flatnonzero(np.maximum(rates / rates.sum(), times) > _NEGLIGIBLE)
