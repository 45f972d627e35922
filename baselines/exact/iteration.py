"""Semi-Markov policy iteration on one box."""

from dataclasses import dataclass

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.cycles import Cycles, Occupation
from qenv.baselines.exact.table import StateIndex
from qenv.errors import TooLargeError

_MAX_ROUNDS = 200
_DRAINING = 0.6
"""While a full box drains it is half full on average; the rest is a margin."""
_TRUSTED_SHARE = 0.5
"""Beyond this share of its box, an optimum is shaped by the edge and is a poor warm start."""


@dataclass(frozen=True, eq=False)
class BoxOptimum:
    """The best policy on one box."""

    cycles: Cycles
    actions: Ints
    disadvantages: Floats
    """What each step costs, in the long run, beyond that of the best action."""
    resolution: Floats
    """For each state, the disadvantage below which two actions count as tied."""
    occupation: Occupation


def optimise(
    chains: Chains, chain: Chain, weights: Floats, warm: BoxOptimum | None = None
) -> BoxOptimum:
    """Return the policy that minimises the parts of the cost under `weights`.

    Leaving the box is charged more than it would truly cost, or the best policy would be to let a
    cheap queue overflow.
    """
    costs = chain.accruals @ weights + _exit_charges(chains, chain, weights)
    actions, anchor = _starting_point(chains, chain, warm)
    states, last_gain = np.arange(chain.size), np.inf
    is_core = _is_trusted(chains, chain)
    for _ in range(_MAX_ROUNDS):
        lotteries = (actions == np.arange(len(costs))[:, np.newaxis]).astype(float)
        cycles = Cycles(chain, lotteries, anchor, everywhere=True)
        (anchor,) = cycles.anchors
        gain, values, resolution = _action_values(cycles, costs)
        disadvantages = values - values.min(axis=0)
        improves = disadvantages[actions, states] > resolution
        # Near the edge improvements trickle on for many rounds, to no effect on the cost.
        is_stalled = last_gain - gain < 0.01 * chains.tolerance * gain
        if not np.any(improves & is_core if is_stalled else improves):
            return BoxOptimum(cycles, actions, disadvantages, resolution, cycles.occupation())
        actions, last_gain = np.where(improves, values.argmin(axis=0), actions), gain
    raise TooLargeError(f"policy iteration did not settle in {_MAX_ROUNDS} rounds")


def _exit_charges(chains: Chains, chain: Chain, weights: Floats) -> Floats:
    """Price the work that leaves the box as if it were all of the dearest queued class."""
    prices, queued = chain.excursion * weights, list(chains.model.queued_classes)
    full_box = _DRAINING * prices[queued].max() + np.delete(prices, queued).sum()
    return full_box * chain.exit_work / chain.work.max()


def _action_values(cycles: Cycles, costs: Floats) -> tuple[float, Floats, Floats]:
    """Return the gain, each step's relative value, and how finely each state's are known."""
    chain, (anchor,) = cycles.chain, cycles.anchors
    cost_to_go = cycles.totals(cycles.per_step(costs))
    time_to_go = cycles.totals(cycles.per_step(chain.durations))
    gain = cost_to_go[anchor] / time_to_go[anchor]
    relative_values = cost_to_go - gain * time_to_go
    values = costs - gain * chain.durations + chain.look_ahead(relative_values)
    scale = np.abs(cost_to_go) + abs(gain) * np.abs(time_to_go)
    if not cycles.is_direct:
        # An iterative solve spreads its error evenly, and does not follow each state's scale.
        scale = scale + scale.mean()
    return gain, values, 10 * cycles.precision * scale


def _is_trusted(chains: Chains, chain: Chain) -> Array:
    extents = chains.extents(chain)
    return np.all(extents <= _TRUSTED_SHARE * extents.max(axis=0), axis=1)


def _starting_point(chains: Chains, chain: Chain, warm: BoxOptimum | None) -> tuple[Ints, int]:
    if warm is None:
        return chains.safe_actions(chain.observations), 0
    known = warm.cycles.chain
    if known.limits == chain.limits:
        return warm.actions, warm.cycles.anchors[0]
    queues = list(chains.model.queued_classes)
    nearest = chain.observations.copy()
    trusted = (_TRUSTED_SHARE * known.observations[:, queues].max(axis=0)).astype(int)
    nearest[:, queues] = np.minimum(nearest[:, queues], trusted)
    found = StateIndex(known.observations).find(nearest)
    is_trusted = (found >= 0) & _is_trusted(chains, known)[found]
    actions = np.where(is_trusted, warm.actions[found], chains.safe_actions(chain.observations))
    anchor = StateIndex(chain.observations).find(known.observations[warm.cycles.anchors])
    return actions, max(int(anchor[0]), 0)
