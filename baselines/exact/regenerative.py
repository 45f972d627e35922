"""Evaluating one policy on a truncated semi-Markov chain, by cutting it into regenerative cycles.

Let P be the policy's transition matrix, and Q the same with the columns of the regeneration states
set to zero. A cycle ends on reaching one of those states, or on crossing the truncation's boundary.

    totals of f until the cycle ends:    x = f + Q x
    visits in a cycle from state r:      v = e_r + v Q
    average cost, by renewal reward:     g = (v . cost) / (v . duration)

A cycle that crosses the boundary starts again where it began. So a policy that runs away shows as
a flow over the boundary, never as a queue held at its cap.
"""

from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.equations import Equations, Factored, Swept
from qenv.baselines.exact.lattice import Levels
from qenv.baselines.exact.linear import SlowMixingError
from qenv.baselines.exact.occupation import (
    ROUNDING,
    OccupationMeasure,
    PrecisionError,
    require_precision,
)
from qenv.baselines.exact.policy_chain import PolicyChain
from qenv.baselines.exact.table import StateIndex
from qenv.baselines.formulas.markov import stationary_distribution
from qenv.baselines.policies.base import Policy

_MAX_REGENERATION_STATES = 5
_RARE = 50
"""The first regeneration state gives way to one that is visited this many times as often."""
_DEEP, _SEEMINGLY_DEEP = 1e6, 300
"""A set is metastable if one of its states is visited this often before the cycle ends. Iteration
has fewer digits to spare, and an inexact preconditioner can make the set seem far shallower."""
_SHORT_CYCLE = 1e5
"""Sweeps are precise enough to weigh any set that is left within this many steps."""
_WANTED_ERROR = 1e-5
"""The relative numerical error above which an iterative solution is worth finding again."""
_FINEST = 1e-14
"""The least relative residual that GMRES is asked for."""
_SMALLEST, _FLOOR = 1e-280, 1e-305


class Cycles:
    """A policy's cycles between the regeneration states of its `equations`.

    `guess` is a guess at each state's share of the steps.
    """

    def __init__(self, equations: Equations, guess: Floats | None = None) -> None:
        self.equations, self._guess = equations, guess
        self.markov, self.chain = equations.markov, equations.markov.chain
        self.regeneration_states = equations.regeneration_states

    def totals(self, by_action: Floats, precision: float | None = None) -> Floats:
        """Solve x = f + Q x, where f is what a step adds under each action."""
        per_step = self.markov.per_step(by_action)
        if isinstance(self.equations, Swept):
            with suppress(SlowMixingError):
                return self.equations.solve(per_step, precision)
            self.equations = Factored(self.markov, self.regeneration_states)
        return self.equations.solve(per_step, precision)

    @cached_property
    def shares(self) -> Floats:
        """Each state's share of the steps in the long run."""
        equations, starts = self.equations, self.regeneration_states
        if len(starts) == 1:
            return equations.shares_of_steps(starts[0], self._guess)
        visits = np.array([equations.shares_of_steps(state) for state in starts])
        visits /= np.maximum(visits[:, starts].diagonal()[:, np.newaxis], _SMALLEST)
        mixed = self._cycle_shares(visits) @ visits
        return mixed / mixed.sum()

    @property
    def best_guess(self) -> Floats | None:
        """The `shares` if they have been found, and otherwise the guess at them."""
        return self.__dict__.get("shares", self._guess)

    def occupation(self) -> OccupationMeasure:
        """Return the policy's occupation measure, or raise `PrecisionError`."""
        found = None
        chain = self.chain.for_elimination()
        with suppress(SlowMixingError, PrecisionError) if chain else nullcontext():
            found = self._refined()
        if chain and not (found and found.imprecision <= _WANTED_ERROR):
            markov = PolicyChain(chain, self.markov.probabilities)
            state = self.regeneration_states[0]
            found = cut_into_cycles(markov, state if state in markov.states else 0)._refined()
        assert found is not None
        require_precision(found.imprecision)
        return found

    def _refined(self) -> OccupationMeasure:
        """Iterate on for as many more digits as the check finds missing."""
        equations, (state, *others) = self.equations, self.regeneration_states
        found = self._measure(self.shares)
        if found.imprecision <= _WANTED_ERROR or equations.is_direct or others:
            return found
        precision = max(0.3 * equations.precision * _WANTED_ERROR / found.imprecision, _FINEST)
        with suppress(SlowMixingError):  # The first answer then stands, with its larger error.
            return self._measure(equations.shares_of_steps(state, self.shares, precision))
        return found

    def _measure(self, shares: Floats) -> OccupationMeasure:
        rates = self.markov.probabilities * shares
        rates /= np.vdot(rates, self.chain.durations)
        found = OccupationMeasure(self.chain, rates, len(self.regeneration_states) > 1)
        return replace(found, part_errors=self._part_errors(found))

    def _part_errors(self, found: OccupationMeasure) -> Floats:
        """Bound each part's error by what the residual of the balance equations could accrue.

        Flow that appears or vanishes at a state is followed until its cycle ends. So a residual
        that is tiny for one step counts in full where a slow class takes very many steps to move.
        """
        markov, flows = self.markov, found.rates.sum(axis=0)
        residuals = np.abs(flows - markov.carry(flows)) + ROUNDING * flows
        residuals[self.regeneration_states] = 0
        misplaced = np.abs(self.equations.solve_roughly(residuals, "T"))
        time = misplaced @ markov.per_step(self.chain.durations)
        return misplaced @ markov.per_step(self.chain.accruals) + time * found.parts

    def rough_lengths(self) -> Floats:
        """Return roughly the count of the steps from each state to its cycle's end."""
        return np.abs(self.equations.solve_roughly(np.ones(self.chain.size)))

    def most_visited(self, start: int) -> tuple[int, float]:
        """Return the state that a cycle from `start` visits most, and roughly how often."""
        visits = np.abs(self.equations.solve_roughly(self.equations.indicator(start), "T"))
        return int(visits.argmax()), float(visits.max())

    def _cycle_shares(self, visits: Floats) -> Floats:
        """Return the stationary distribution of the chain embedded at the regeneration states."""
        markov, starts = self.markov, self.regeneration_states
        passages = np.array([markov.carry(row)[starts] for row in visits])
        possible = np.array([np.isin(starts, markov.reachable(start)) for start in starts])
        noise = _SMALLEST if self.equations.is_direct else 10 * self.equations.precision
        unknown = possible & (passages < noise)
        passages = np.maximum(np.where(unknown, noise * 1e-12, passages * possible), _FLOOR)
        shares = stationary_distribution(passages)
        for entry in zip(*np.nonzero(unknown), strict=True):
            varied = passages.copy()
            varied[entry] = noise
            if np.abs(stationary_distribution(varied) - shares).max() > 1e-6:
                raise PrecisionError(
                    "the policy moves between its regions too rarely to weigh them"
                )
        return shares


def cut_into_cycles(
    markov: PolicyChain, state: int = 0, guess: Floats | None = None, *, single: bool = False
) -> Cycles:
    """Choose regeneration states, `state` if it will do, so that I - Q is well conditioned.

    Each metastable set gets one, however rarely it is entered: without it I - Q is nearly singular,
    and the set's true weight is lost. With `single`, the one state moves to the deepest set.
    """
    cycles = Cycles(Factored(markov, [state]), guess)
    busiest, visits = cycles.most_visited(state)
    if visits > _RARE:
        cycles = Cycles(Factored(markov, [busiest]), guess)
    most_visits = (_DEEP if cycles.equations.is_direct else _SEEMINGLY_DEEP) * (
        1e3 if single else 1
    )
    for _ in range(_MAX_REGENERATION_STATES - 1):
        busiest, visits = cycles.most_visited(int(cycles.rough_lengths().argmax()))
        if visits <= most_visits:
            return cycles
        states = [busiest] if single else [*cycles.regeneration_states, busiest]
        cycles = Cycles(Factored(markov, states), guess)
    if not single and cycles.rough_lengths().max() > 1e12:
        raise PrecisionError(
            "the policy has too many regions that it almost never leaves, or the rates are too"
            " far apart"
        )
    return cycles


def _swept_cycles(markov: PolicyChain, state: int, guess: Floats | None) -> Cycles | None:
    """Return cycles that sweeps can solve, unless the chain mixes slowly or has a metastable set.

    Only elimination keeps the digits of the tiny probabilities that join such sets.
    """
    with suppress(SlowMixingError):
        cycles = Cycles(Swept(markov, [state]), guess)
        shares = cycles.shares
        if shares.max() > _RARE * shares[state]:
            cycles = Cycles(Swept(markov, [int(shares.argmax())]), shares)
            shares = cycles.shares
        lengths = cycles.rough_lengths()
        if lengths.max() < _SHORT_CYCLE:
            return cycles
        if cycles.most_visited(int(lengths.argmax()))[1] <= _SEEMINGLY_DEEP:
            return cycles
    return None


class PolicyCycles:
    """One policy's cycles on truncation after truncation, each from the last one's answer."""

    def __init__(self, chains: Chains, policy: Policy) -> None:
        self.chains, self._policy = chains, policy
        self._last: Cycles | None = None

    def on(self, levels: Levels) -> Cycles:
        chain = self.chains.build(levels)
        markov = PolicyChain(chain, self.chains.action_probabilities(chain, self._policy))
        state, guess = self._take_over(chain)
        state = state if state in markov.states else 0
        swept = _swept_cycles(markov, state, guess) if Swept.suits(chain) else None
        self._last = swept or cut_into_cycles(markov, state, guess)
        return self._last

    def _take_over(self, chain: Chain) -> tuple[int, Floats | None]:
        """Return the last regeneration state and shares on `chain`, and let the last factors go."""
        last, self._last = self._last, None
        if last is None:
            return 0, None
        state, guess = same_state(last.chain, last.regeneration_states[0], chain), last.best_guess
        return state, None if guess is None else carry_over(last.chain, guess, chain)


def carry_over(chain: Chain, mass: Floats, other: Chain) -> Floats:
    """Return a mass on the states of `chain` as shares of those of `other`."""
    found = StateIndex(chain.observations).find(other.observations)
    return np.where(found >= 0, mass[found], 0) / mass.sum()


def same_state(chain: Chain, state: int, other: Chain) -> int:
    """Return the index in `other` of a state of `chain`, or that of the start if it has none."""
    return int(np.argmax(np.all(other.observations == chain.observations[state], axis=1)))
