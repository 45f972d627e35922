"""Policy iteration for the average cost of a semi-Markov decision process (SMDP).

Evaluation finds a policy's gain g and relative values h. Improvement then takes the minimum in
Bellman's equation, until nothing changes:

    h(s) = min over a of  cost(s, a) - g * duration(s, a) + E[h(next state)]
"""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.equations import Equations, Swept
from qenv.baselines.exact.linear import SlowMixingError
from qenv.baselines.exact.occupation import (
    ROUNDING,
    OccupationMeasure,
    PrecisionError,
    relative_error,
    require_precision,
)
from qenv.baselines.exact.policy_chain import PolicyChain
from qenv.baselines.exact.regenerative import (
    Cycles,
    carry_over,
    cut_into_cycles,
    same_state,
)
from qenv.baselines.exact.table import StateIndex
from qenv.errors import TooLargeError

_MAX_ROUNDS = 200
_BUDGET = 3_000_000
_SAVING = 4
"""A round takes this many times less of the budget by sweeps or multigrid, or where most states are
skipped because they take no time."""
_ROUGH_ROUNDS, _ROUGH_REDUCTION = 30, 1e-5
"""In the first rounds an iterative evaluation only cuts its residual by this factor. With much
less, its errors make policies that take many rounds to undo."""
_SLACK, _GRID_SLACK = 1e-4, 1e-2
"""The saving that may be left untaken, as a share of the tolerance. Rounds on a grid are dear."""
_LOOK_AHEAD = 30
_DRAINING = 0.6
"""While a full truncation drains it is half full on average; the rest is a margin."""
_TRUSTED_SHARE = 0.5
"""Beyond this share of its truncation, an optimum may be shaped by the boundary."""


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
class TruncatedOptimum:
    """The best policy on one truncation."""

    actions: Ints
    regeneration_state: int
    values: Values
    occupation: OccupationMeasure

    @property
    def chain(self) -> Chain:
        return self.occupation.chain

    @property
    def probabilities(self) -> Floats:
        return _as_probabilities(self.chain, self.actions)

    @property
    def relative_gap(self) -> float:
        return relative_error(self.occupation.optimality_gap, self.values.gain)


class Optimiser:
    """Finds optima one after another, each from the policy of the last.

    `budget` limits the states evaluated over all rounds, and with them the time taken.
    """

    def __init__(self, chains: Chains) -> None:
        self.chains, self.budget = chains, _BUDGET
        self.last: TruncatedOptimum | None = None
        self._prefers_elimination = False

    def optimise(self, chain: Chain, weights: Floats) -> TruncatedOptimum:
        """Return the policy that minimises the parts of the cost under `weights`.

        Raises `PrecisionError` if it cannot be shown to.
        """
        if self.last is None:
            self.chains.require_room(self.chains.least_levels)
        best, direct = None, chain.for_elimination()
        if not (direct and self._prefers_elimination):
            with suppress(SlowMixingError, PrecisionError) if direct else nullcontext():
                best = self._iterate(chain, weights)
        if direct and not (best and best.relative_gap <= self.chains.tolerance / 4):
            best, self._prefers_elimination = self._iterate(direct, weights), True
        assert best is not None
        require_precision(best.relative_gap)
        self.last = best
        return best

    def _iterate(self, chain: Chain, weights: Floats) -> TruncatedOptimum:
        costs, sweeps = step_costs(self.chains, chain, weights), Swept.suits(chain)
        actions, state = self._starting_point(chain)
        values, shares = self._guesses(chain)
        for rounds in range(_MAX_ROUNDS):
            is_cheap = sweeps or chain.grid is not None or not chain.durations.all()
            self._spend(chain.size // (_SAVING if is_cheap else 1))
            markov = PolicyChain(chain, _as_probabilities(chain, actions), everywhere=True)
            if sweeps:
                cycles = Cycles(Swept(markov, [state]), shares)
            else:
                cycles = cut_into_cycles(markov, state, shares, single=True)
            (state,) = cycles.regeneration_states
            try:
                values, better = self._improve(cycles, costs, values, rounds < _ROUGH_ROUNDS)
            except SlowMixingError:
                if not sweeps:
                    raise
                sweeps = False
                continue
            following = self.chains.playable(chain, actions) if better is None else better
            if better is None and np.array_equal(following, actions):
                found = cycles.occupation()
                found = replace(found, optimality_gap=_optimality_gap(found, values, costs))
                return TruncatedOptimum(actions, state, values, found)
            actions, shares = following, cycles.best_guess
        raise TooLargeError(f"policy iteration did not settle in {_MAX_ROUNDS} rounds")

    def _improve(
        self, cycles: Cycles, costs: Floats, values: Values | None, may_be_rough: bool
    ) -> tuple[Values, Ints | None]:
        """Return the policy's values, and better actions unless no gain of note is left."""
        chain, markov = cycles.chain, cycles.markov
        is_rough = may_be_rough and not cycles.equations.is_direct
        values = relative_values(
            cycles.equations, costs, values, _ROUGH_REDUCTION if is_rough else 0
        )
        steps = values.of_steps(chain, costs)
        savings = markov.per_step(steps) - steps.min(axis=0)
        improves = savings > values.resolution
        # Near the boundary improvements trickle on for many rounds, to no effect on the cost.
        slack = max(self.chains.tolerance * (_SLACK if chain.grid is None else _GRID_SLACK), 1e-10)
        excess = savings * improves - slack * values.gain * markov.per_step(chain.durations)
        may_be_done = cycles.best_guess is None or cycles.best_guess @ excess <= 0
        if may_be_done and not np.any(improves & _is_trusted(self.chains, chain)):
            if is_rough:
                return self._improve(cycles, costs, values, may_be_rough=False)
            if cycles.shares @ excess <= 0:
                return values, None
        actions = markov.probabilities.argmax(axis=0)
        # Steps of one event are quick to look through; with one queue, a whole round is quicker.
        if may_be_rough and not chain.activities and len(self.chains.model.queued_classes) > 1:
            further = _look_further(chain, costs - values.gain * chain.durations, steps)
            changes = markov.per_step(further) - further.min(axis=0) > values.resolution
            if changes.any():
                steps, improves = further, changes
        return values, np.where(improves, steps.argmin(axis=0), actions)

    def _guesses(self, chain: Chain) -> tuple[Values | None, Floats | None]:
        """Return the last optimum's values and its shares of the steps, where they carry over."""
        if (last := self.last) is None:
            return None, None
        shares = carry_over(last.chain, last.occupation.rates.sum(axis=0), chain)
        return last.values if last.chain.levels == chain.levels else None, shares

    def _spend(self, states: int) -> None:
        self.budget -= states
        if self.budget < 0:
            raise TooLargeError("the queues of the best policy are too long for the solver")

    def _starting_point(self, chain: Chain) -> tuple[Ints, int]:
        chains, last = self.chains, self.last
        if last is None:
            return chains.safe_actions(chain.observations), 0
        if last.chain.levels == chain.levels:
            return last.actions, last.regeneration_state
        # The outer part of the last policy is shaped by its boundary, so it moves with that.
        known, alike = last.chain.observations, chain.observations.copy()
        before, now = chains.extents(last.chain).T, chains.extents(chain).T.astype(np.int64)
        for queue, was, lengths in zip(chains.model.queued_classes, before, now, strict=False):
            old, new = was.max(), lengths.max()
            kept = min(math.ceil(_TRUSTED_SHARE * old), new)
            moved = np.rint(np.interp(lengths, [0, kept, new], [0, kept, old]))
            alike[:, queue] += moved.astype(np.int64) - lengths
        found = StateIndex(known).find(alike)
        actions = np.where(found >= 0, last.actions[found], chains.safe_actions(chain.observations))
        return actions, same_state(last.chain, last.regeneration_state, chain)


def step_costs(chains: Chains, chain: Chain, weights: Floats) -> Floats:
    """Return each step's cost, with a charge for leaving the truncation.

    The work that leaves is charged as if it were all of the dearest queued class. Were it charged
    less than its true cost, the best policy would be to let a queue overflow.
    """
    charges, queued = chain.excursion * weights, list(chains.model.queued_classes)
    full_charge = _DRAINING * charges[queued].max() + np.delete(charges, queued).sum()
    return chain.accruals @ weights + full_charge * chain.exit_work / chain.work.max()


def relative_values(
    equations: Equations, costs: Floats, last: Values | None, reduction: float
) -> Values:
    """Return the gain and the relative values of one policy under these costs of steps."""
    markov = equations.markov
    costs, durations = markov.per_step(costs), markov.per_step(markov.chain.durations)
    if equations.is_direct:
        (state,) = equations.regeneration_states
        cost_to_go, time_to_go = equations.solve(costs), equations.solve(durations)
        gain = float(cost_to_go[state] / time_to_go[state])
        relative, scale = cost_to_go - gain * time_to_go, abs(cost_to_go) + abs(gain * time_to_go)
    else:
        guess = (last.gain, last.relative) if last else None
        gain, relative = equations.relative_values(costs, durations, guess, reduction)
        # An iterative solve spreads its error evenly, and does not follow each state's scale.
        scale = abs(relative) + abs(relative).mean()
    return Values(gain, relative, 10 * equations.precision * scale)


def _optimality_gap(found: OccupationMeasure, values: Values, costs: Floats) -> float:
    """Return what a better policy could save, from the residual of Bellman's equation.

    For any g and h, the optimum is at least g plus a time average of each state's least residual
    per unit time. That holds however badly h was found, and counts savings too small to act on:
    where one class is a million times as fast, a step saves a millionth as much on the others.
    The average is taken under the policy found, in place of the unknown best one.
    """
    chain, relative = found.chain, values.relative
    rounding = ROUNDING * (np.abs(relative) + chain.look_ahead(np.abs(relative)))
    # Where some step takes no time, the residual counts once for each visit.
    durations = np.where(chain.durations.all(axis=0), chain.durations, 1)
    residuals = (values.of_steps(chain, costs) - relative - rounding) / durations
    time_shares = np.sum(found.rates * durations, axis=0)
    disagreement = abs(np.vdot(found.rates, costs) - values.gain)
    return float(disagreement + time_shares @ np.abs(residuals.min(axis=0)))


def _look_further(chain: Chain, net_costs: Floats, steps: Floats) -> Floats:
    """Apply value iteration, so that a switching surface can move many cells in one round."""
    for _ in range(_LOOK_AHEAD):
        steps = chain.look_ahead(steps.min(axis=0))
        steps += net_costs
    return steps


def _as_probabilities(chain: Chain, actions: Ints) -> Floats:
    return 1.0 * (actions == np.arange(len(chain.durations))[:, np.newaxis])


def _is_trusted(chains: Chains, chain: Chain) -> Array:
    extents = chains.extents(chain).T
    return np.all([extent <= _TRUSTED_SHARE * extent.max() for extent in extents], axis=0)
