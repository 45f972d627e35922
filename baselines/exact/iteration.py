"""Semi-Markov policy iteration."""

import math
from dataclasses import dataclass

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.cycles import Cycles, Occupation, same_state
from qenv.baselines.exact.table import StateIndex
from qenv.errors import TooLargeError

_MAX_ROUNDS = 200
_BUDGET = 3_000_000
_DRAINING = 0.6
"""While a full box drains it is half full on average; the rest is a margin."""
_TRUSTED_SHARE = 0.5
"""Beyond this share of its box, an optimum may be shaped by the edge."""


@dataclass(frozen=True, eq=False)
class Values:
    """A policy's cost per unit time, and what it costs to start from each state."""

    gain: float
    relative: Floats
    resolution: Floats
    """For each state, the difference in value below which two actions count as tied."""

    def of_steps(self, chain: Chain, costs: Floats) -> Floats:
        """Return the relative value of taking each step and following the policy afterwards."""
        return costs - self.gain * chain.durations + chain.look_ahead(self.relative)


@dataclass(frozen=True, eq=False)
class BoxOptimum:
    """The best policy on one box."""

    actions: Ints
    anchor: int
    values: Values
    occupation: Occupation

    @property
    def chain(self) -> Chain:
        return self.occupation.chain

    @property
    def lotteries(self) -> Floats:
        return _as_lotteries(self.chain, self.actions)


class Optimiser:
    """Finds optima one after another, each from the policy of the last.

    `budget` limits the states evaluated over all rounds, and with them the time taken.
    """

    def __init__(self, chains: Chains) -> None:
        self.chains, self.budget = chains, _BUDGET
        self.last: BoxOptimum | None = None

    def optimise(self, chain: Chain, weights: Floats) -> BoxOptimum:
        """Return the policy that minimises the parts of the cost under `weights`."""
        if self.last is None:
            self.chains.require_room(self.chains.least_limits)
        costs = step_costs(self.chains, chain, weights)
        actions, anchor = self._starting_point(chain)
        states, last_gain = np.arange(chain.size), math.inf
        is_trusted = _is_trusted(self.chains, chain)
        for _ in range(_MAX_ROUNDS):
            self._spend(chain.size)
            cycles = Cycles(chain, _as_lotteries(chain, actions), anchor, everywhere=True)
            (anchor,), values = cycles.anchors, _evaluate(cycles, costs)
            steps = values.of_steps(chain, costs)
            improves = steps[actions, states] - steps.min(axis=0) > values.resolution
            # Near the edge improvements trickle on for many rounds, to no effect on the cost.
            is_stalled = last_gain - values.gain < 0.01 * self.chains.tolerance * values.gain
            if not np.any(improves & is_trusted if is_stalled else improves):
                self.last = BoxOptimum(actions, anchor, values, cycles.occupation())
                return self.last
            actions, last_gain = np.where(improves, steps.argmin(axis=0), actions), values.gain
        raise TooLargeError(f"policy iteration did not settle in {_MAX_ROUNDS} rounds")

    def _spend(self, states: int) -> None:
        self.budget -= states
        if self.budget < 0:
            raise TooLargeError("the queues of the best policy are too long for the solver")

    def _starting_point(self, chain: Chain) -> tuple[Ints, int]:
        chains, last = self.chains, self.last
        if last is None:
            return chains.safe_actions(chain.observations), 0
        if last.chain.limits == chain.limits:
            return last.actions, last.anchor
        known, queues = last.chain.observations, list(chains.model.queued_classes)
        nearest = chain.observations.copy()
        trusted_counts = (_TRUSTED_SHARE * known[:, queues].max(axis=0)).astype(int)
        nearest[:, queues] = np.minimum(nearest[:, queues], trusted_counts)
        found = StateIndex(known).find(nearest)
        is_known = (found >= 0) & _is_trusted(chains, last.chain)[found]
        actions = np.where(is_known, last.actions[found], chains.safe_actions(chain.observations))
        return actions, same_state(last.chain, last.anchor, chain)


def step_costs(chains: Chains, chain: Chain, weights: Floats) -> Floats:
    """Return each step's cost, with a charge for leaving the box.

    The work that leaves is priced as if it were all of the dearest queued class. Were it charged
    less than its true cost, the best policy would be to let a queue overflow.
    """
    prices, queued = chain.excursion * weights, list(chains.model.queued_classes)
    full_box = _DRAINING * prices[queued].max() + np.delete(prices, queued).sum()
    return chain.accruals @ weights + full_box * chain.exit_work / chain.work.max()


def _evaluate(cycles: Cycles, costs: Floats) -> Values:
    (anchor,) = cycles.anchors
    cost_to_go = cycles.totals(cycles.per_step(costs))
    time_to_go = cycles.totals(cycles.per_step(cycles.chain.durations))
    gain = float(cost_to_go[anchor] / time_to_go[anchor])
    scale = np.abs(cost_to_go) + abs(gain) * np.abs(time_to_go)
    if not cycles.is_direct:
        # An iterative solve spreads its error evenly, and does not follow each state's scale.
        scale = scale + scale.mean()
    return Values(gain, cost_to_go - gain * time_to_go, 10 * cycles.precision * scale)


def _as_lotteries(chain: Chain, actions: Ints) -> Floats:
    return 1.0 * (actions == np.arange(len(chain.durations))[:, np.newaxis])


def _is_trusted(chains: Chains, chain: Chain) -> Array:
    extents = chains.extents(chain)
    return np.all(extents <= _TRUSTED_SHARE * extents.max(axis=0), axis=1)
