"""Relative values and advantages from policy iteration, on truncations that grow as needed.

The boundary distorts the values near it. So a truncation answers only for the states from which the
charges for crossing it change little, and a wider one is solved for the rest.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains, chains_for
from qenv.baselines.exact.equations import Factored, Swept
from qenv.baselines.exact.error_bounds import Estimate
from qenv.baselines.exact.lattice import Levels
from qenv.baselines.exact.linear import SlowMixingError
from qenv.baselines.exact.occupation import OccupationMeasure
from qenv.baselines.exact.policy_chain import PolicyChain
from qenv.baselines.exact.policy_iteration import (
    Optimiser,
    TruncatedOptimum,
    relative_values,
    step_costs,
)
from qenv.baselines.exact.table import StateIndex
from qenv.baselines.exact.truncation import settle
from qenv.baselines.exact.values import ValueFunction
from qenv.baselines.policies.base import Policy
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Model

TOLERANCE = 1e-2
"""The share of a state's value, or of its largest advantage, that the boundary may account for."""
MOST_ENLARGED = 250_000
"""The most states of a truncation that is solved only to answer for further states."""
_TIE = 1e-7
"""Actions tie if a step's advantage is below this share of the optimal cost of its time."""
_KEPT_TRUNCATIONS = 16


def search(optimiser: Optimiser) -> Estimate:
    """Run policy iteration on growing truncations. The policy is left as `optimiser.last`."""
    chains, weights = optimiser.chains, optimiser.chains.model.cost_weights

    def analyse(levels: Levels) -> OccupationMeasure:
        return optimiser.optimise(chains.build(levels), weights).occupation

    # Every gap is measured against the optimum, so it gets a margin where that is cheap.
    return settle(chains, analyse, spare=True)


class _Table(NamedTuple):
    """What one truncation says of each of its states."""

    states: StateIndex
    values: Floats
    advantages: Floats
    least: Floats
    """The relative value of the best step."""
    blamed: Ints
    """The boundary that distorts the state most, or -1 if it is within the tolerance."""
    crossed: Ints
    """By state and action: the boundary that the step is sure to cross, or -1."""


class Truncation:
    """The optimum on one truncation. It keeps no chain, which is large and quick to build again."""

    def __init__(self, chains: Chains, best: TruncatedOptimum) -> None:
        self.chains, self.levels, self.values = chains, best.chain.levels, best.values
        self.size, self.action_count = best.chain.size, len(best.chain.durations)
        self._actions, self._state = best.actions, best.regeneration_state
        self._visits = best.occupation.rates.sum(axis=0)

    def restore(self) -> TruncatedOptimum:
        chain = self.chains.build(self.levels)
        rates = np.zeros(chain.durations.shape)
        rates[self._actions, np.arange(chain.size)] = self._visits
        occupation = OccupationMeasure(chain, rates)
        return TruncatedOptimum(self._actions, self._state, self.values, occupation)

    def widen(self, levels: Levels, most_states: float) -> "Truncation":
        """Return the optimum on a wider truncation, or raise `TooLargeError`."""
        chain, optimiser = self.chains.build(levels), Optimiser(self.chains)
        if chain.size > most_states:
            raise TooLargeError(f"the optimum would be needed in {chain.size:,} states")
        if chain.size == self.size:
            raise TooLargeError("these boundaries hold no further state")
        optimiser.last = self.restore()
        return Truncation(self.chains, optimiser.optimise(chain, self.chains.model.cost_weights))

    def advantages_on(self, chain: Chain) -> Floats:
        """Return the advantage of each step of a policy's own chain on this truncation."""
        states = self.table.states.find(chain.observations)
        if np.any(states < 0):
            raise NotApplicableError(
                "the policy's own actions lead to states that the optimum lacks"
            )
        return self._above(chain, states, self._steps(chain, states), self.table.least[states])

    @cached_property
    def table(self) -> _Table:
        best = self.restore()
        chain, states = best.chain, np.arange(self.size)
        steps = self._steps(chain, states)
        least, values = steps.min(axis=0), self.values.relative - self.values.relative[0]
        advantages = self._above(chain, states, steps, least)
        crossed = np.where(chain.exits.max(axis=2) >= 1, chain.exits.argmax(axis=2), -1)
        distortions = self._distortions(best, steps)
        if (is_forced := self.chains.forced_to_idle(chain)) is not None:
            advantages += is_forced * chain.look_ahead(advantages[-1])
            later = chain.look_ahead(crossed[-1] + 1.0).astype(np.int64) - 1
            crossed = np.maximum(crossed, np.where(is_forced, later, -1))
        # Such a step has only a fine to show, and is no measure for the others.
        is_inside, chosen = crossed < 0, (best.actions, states)
        step_time = np.maximum(chain.durations.max(axis=0), 1 / self._visits.sum())
        floor = self.values.gain * step_time + self.values.resolution + 1e-300
        largest = np.max(advantages * is_inside, axis=0)
        errors = np.array(
            [
                np.maximum(
                    np.max(abs(by_step - by_step[chosen]) * is_inside, axis=0) / (largest + floor),
                    abs(by_state - by_state[0]) / (abs(values) + floor),
                )
                for by_state, by_step in distortions
            ]
        )
        blamed = np.where(errors.sum(axis=0) <= TOLERANCE, -1, errors.argmax(axis=0))
        known = np.where(is_inside, advantages, np.nan).T
        return _Table(StateIndex(chain.observations), values, known, least, blamed, crossed.T)

    def _steps(self, chain: Chain, states: Ints) -> Floats:
        costs = step_costs(self.chains, chain, self.chains.model.cost_weights)
        return replace(self.values, relative=self.values.relative[states]).of_steps(chain, costs)

    def _above(self, chain: Chain, states: Ints, steps: Floats, least: Floats) -> Floats:
        ties = np.maximum(self.values.resolution[states], _TIE * self.values.gain * chain.durations)
        return np.where(np.abs(steps - least) <= ties, 0, steps - least)

    def _distortions(self, best: TruncatedOptimum, steps: Floats) -> list[tuple[Floats, Floats]]:
        """Return what each boundary may add to the relative value of each state, and of each step.

        A crossing errs by less than the largest value. Savings that policy iteration left untaken
        lie far out too, and count with the last boundary.
        """
        chain = best.chain
        charges = np.moveaxis(chain.exits, 2, 0) * np.ptp(steps)
        charges[-1] += steps[best.actions, np.arange(chain.size)] - steps.min(axis=0)

        def solve_on(chain: Chain) -> list[tuple[Floats, Floats]]:
            markov = PolicyChain(chain, best.probabilities, everywhere=True)
            equations = (Swept if Swept.suits(chain) else Factored)(markov, [self._state])
            found = [(relative_values(equations, each, None, 0), each) for each in charges]
            return [(values.relative, values.of_steps(chain, each)) for values, each in found]

        try:
            return solve_on(chain)
        except SlowMixingError:
            if (direct := chain.for_elimination()) is None:
                raise
            return solve_on(direct)


class ChainValues(ValueFunction):
    """The values of any system that has a chain. Without `best`, it solves when first asked."""

    def __init__(self, chains: Chains, best: TruncatedOptimum | None = None) -> None:
        super().__init__(chains.model)
        self._chains, self._first = chains, Truncation(chains, best) if best else None
        self._most_states = MOST_ENLARGED
        self._wider: dict[Levels, Truncation | float] = {}
        """Each wider truncation, or else the most states at which it was refused."""

    @property
    def first(self) -> Truncation:
        """The truncation on which the optimum settled."""
        if self._first is None:
            search(optimiser := Optimiser(self._chains))
            assert optimiser.last is not None
            self._first = Truncation(self._chains, optimiser.last)
        return self._first

    @property
    def actions(self) -> Ints:
        return self._chains.to_actions(np.arange(self.first.action_count))

    @property
    def state_count(self) -> int:
        return self.first.size

    def within(self, most_states: int) -> "ChainValues":
        limited = copy(self)
        limited._first, limited._most_states = self.first, most_states
        return limited

    def of_states(self, counts: Ints) -> Floats:
        found = np.full(len(counts), np.nan)
        for truncation, rows, states in self._locate(counts, np.full(len(counts), -1)):
            found[rows] = truncation.table.values[states]
        return found

    def of_every_action(self, counts: Ints) -> Floats:
        actions = self.actions
        every = np.tile(actions.T, len(counts)).T
        found = self.of_actions(counts.repeat(len(actions), axis=0), every, self.model)
        return found.reshape(len(counts), len(actions))

    def of_actions(self, counts: Ints, actions: Array, equipped: Model) -> Floats:
        actions = equipped.action_set.check(actions, len(counts))
        found = np.full(len(counts), np.nan)
        columns = StateIndex(_as_rows(self.actions)).find(_as_rows(actions))
        if equipped != self.model:
            columns[:] = -1
        for truncation, rows, states in self._locate(counts, columns):
            found[rows] = truncation.table.advantages[states, columns[rows]]
            if len(unlisted := rows[columns[rows] < 0]):
                found[unlisted] = _try_out(
                    truncation, equipped, counts[unlisted], actions[unlisted]
                )
        return found

    def _locate(self, counts: Ints, columns: Ints) -> Iterator[tuple[Truncation, Ints, Ints]]:
        """Yield ever wider truncations, each with the rows that it answers for and their states.

        A row needs the action in its entry of `columns`, unless that is negative.
        """
        rows, truncation = np.arange(len(counts)), self.first
        while True:
            table = truncation.table
            states, wanted = table.states.find(counts[rows]), columns[rows]
            crossed = np.where(wanted >= 0, table.crossed[states, wanted], -1)
            blamed = np.where(states >= 0, np.maximum(table.blamed[states], crossed), -2)
            yield truncation, rows[blamed == -1], states[blamed == -1]
            outside, rows = counts[rows[states < 0]], rows[blamed != -1]
            if not len(rows):
                return
            levels = np.array(truncation.levels)
            grows = np.isin(np.arange(len(levels)), blamed)
            if len(outside):
                queues = self.model.waiting_jobs(outside)[:, self.model.queued_classes]
                is_long = queues > levels[: queues.shape[1]]
                grows[: queues.shape[1]] |= is_long.any(axis=0)
                grows[-1] = True
                grows[queues.shape[1] :] |= not is_long.any(axis=1).all()
            # A boundary that the others hide can move only with them.
            found = self._widen(truncation, grows) or self._widen(truncation, grows | True)
            if found is None:
                return
            truncation = found

    def _widen(self, truncation: Truncation, grows: Array) -> Truncation | None:
        """Return the optimum with these boundaries moved out, or None if it is too dear."""
        factor = 2 ** min(1, 2 / len(self.model.queued_classes))
        levels = tuple(map(math.ceil, np.where(grows, factor, 1) * truncation.levels))
        known = self._wider.get(levels, -1)
        if not isinstance(known, Truncation) and known < self._most_states:
            if len(self._wider) >= _KEPT_TRUNCATIONS:
                self._wider.popitem()
            try:
                known = truncation.widen(levels, self._most_states)
                _ = known.table  # It may be refused too.
            except TooLargeError:
                known = self._most_states
            self._wider[levels] = known
        return known if isinstance(known, Truncation) and known.size <= self._most_states else None


class _Listed(Policy):
    """Takes a given action in each of some states. What it does elsewhere is not used."""

    def __init__(self, counts: Ints, actions: Ints) -> None:
        self._index, self._actions = StateIndex(counts), actions

    def act(self, observations: Array) -> Array:
        return self._actions[self._index.find(observations)]


def _try_out(truncation: Truncation, model: Model, counts: Ints, actions: Ints) -> Floats:
    """Return the advantages of actions that the optimum's chain does not list.

    They are a policy's own, or differ from a listed one by a swap of identical stations. Each round
    builds the chain of a policy that takes one of them in each state.
    """
    pairs = np.column_stack([counts, actions])
    _, left, copies = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    originals, found = left[copies.ravel()], np.empty(len(counts))
    while len(left):
        rows = left[np.unique(counts[left], axis=0, return_index=True)[1]]
        policy = _Listed(counts[rows], actions[rows])
        chains = chains_for(model, policy)
        chain = chains.build(truncation.levels)
        taken = chains.action_probabilities(chain, policy) * truncation.advantages_on(chain)
        found[rows] = taken.sum(axis=0)[StateIndex(chain.observations).find(counts[rows])]
        left = np.setdiff1d(left, rows)
    return found[originals]


def _as_rows(actions: Ints) -> Ints:
    return actions if actions.ndim == 2 else actions[:, np.newaxis]
