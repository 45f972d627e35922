"""Semi-Markov policy iteration on one box."""

from dataclasses import dataclass

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.cycles import Cycles, Occupation
from qenv.baselines.exact.table import StateIndex
from qenv.errors import TooLargeError

_MAX_ROUNDS = 200
_TRUSTED_SHARE = 2 / 3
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
    costs = chain.accruals @ weights + (chain.excursion @ weights) * chain.exits.sum(axis=2)
    actions, anchor = _starting_point(chains, chain, warm)
    states = np.arange(chain.size)
    for _ in range(_MAX_ROUNDS):
        lotteries = (actions == np.arange(len(costs))[:, np.newaxis]).astype(float)
        cycles = Cycles(chain, lotteries, anchor, everywhere=True)
        (anchor,) = cycles.anchors
        values, resolution = _action_values(cycles, costs)
        disadvantages = values - values.min(axis=0)
        improves = disadvantages[actions, states] > resolution
        if not improves.any():
            return BoxOptimum(cycles, actions, disadvantages, resolution, cycles.occupation())
        actions = np.where(improves, values.argmin(axis=0), actions)
    raise TooLargeError(f"policy iteration did not settle in {_MAX_ROUNDS} rounds")


def _action_values(cycles: Cycles, costs: Floats) -> tuple[Floats, Floats]:
    """Return the relative value of each step, and how finely each state's values are known."""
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
    return values, 10 * cycles.precision * scale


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
    is_trusted = (found >= 0) & (known.work[found] <= _TRUSTED_SHARE * known.work.max())
    actions = np.where(is_trusted, warm.actions[found], chains.safe_actions(chain.observations))
    anchor = StateIndex(chain.observations).find(known.observations[warm.cycles.anchors])
    return actions, max(int(anchor[0]), 0)
