"""The least cost under a limit on one part of it.

The Lagrangian adds the limited part to the objective, times a multiplier. At the right multiplier
two policies are both optimal, one on each side of the limit, and a mix of their occupation measures
meets it exactly.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.error_bounds import Estimate
from qenv.baselines.exact.lattice import Levels
from qenv.baselines.exact.occupation import WORST_ERROR, OccupationMeasure, PrecisionError
from qenv.baselines.exact.policy_iteration import Optimiser, TruncatedOptimum
from qenv.baselines.exact.truncation import settle
from qenv.baselines.scoring.constraints import Limit

_MULTIPLIER_RANGE = 1e8
"""How far the multiplier is moved either way before the limit counts as slack, or out of reach."""
_MAX_CHORDS = 40


class Infeasible(Exception):
    """No stable policy keeps the limit; `least` is the lowest value found for the limited part."""

    def __init__(self, least: float) -> None:
        super().__init__(least)
        self.least = least


@dataclass(frozen=True, eq=False)
class _TruncatedAnswer:
    occupation: OccupationMeasure
    probabilities: Floats
    is_feasible: bool = True
    is_mixed: bool = False
    multiplier: float = 0.0


def optimise_within(chains: Chains, limit: Limit) -> tuple[Floats, Estimate]:
    """Return the best policy that satisfies `limit`, with its estimate, or raise `Infeasible`."""
    search = _MultiplierSearch(chains, limit)
    estimate = settle(chains, search.analyse)
    answer, parts = search.answers[-1], estimate.occupation.parts
    if not answer.is_feasible:
        raise _out_of_reach(parts[limit.part], limit)
    slip = estimate.part_errors + np.abs(parts - answer.occupation.parts)
    error = estimate.error_bound + search.price_of(float(slip[limit.part]))
    if error > WORST_ERROR * (chains.model.cost_weights @ parts):
        raise PrecisionError(f"the least cost changes too steeply with {limit} to be verified")
    return answer.probabilities, replace(estimate, error_bound=error, part_errors=slip)


def _out_of_reach(least: float, limit: Limit) -> Exception:
    if least < limit.part_bound * (1 + 10 / _MULTIPLIER_RANGE):
        return PrecisionError(f"{limit} is too near the least possible to tell if it can be kept")
    return Infeasible(least)


class _MultiplierSearch:
    def __init__(self, chains: Chains, limit: Limit) -> None:
        self.chains, self.limit = chains, limit
        self.answers: list[_TruncatedAnswer] = []
        self._optimiser = Optimiser(chains)
        self._objective = limit.objective_weights(chains.model)
        # Parts are counts of jobs or shares, so equal weights are a start in any units.
        self._multiplier = float(self._objective.max())

    def analyse(self, levels: Levels) -> OccupationMeasure:
        """Solve the problem on one truncation."""
        self.answers.append(self._solve(self.chains.build(levels)))
        if len(self.answers) > 1:
            self._give_up_if_out_of_reach(*self.answers[-2:])
        return self.answers[-1].occupation

    def price_of(self, error: float) -> float:
        """Return what an error in the limited part may cost, as it acts like a tighter limit."""
        answer = self.answers[-1]
        found = answer.occupation
        spare = self.limit.part_bound - found.parts[self.limit.part]
        if answer.is_mixed or spare >= error:
            return answer.multiplier * error
        # The limit seems slack, but may not be, so the multiplier says nothing.
        self.limit = replace(self.limit, part_bound=self.limit.part_bound - error)
        tighter = self._solve(found.chain)
        rise = abs(float(self._objective @ (tighter.occupation.parts - found.parts)))
        return rise + tighter.occupation.optimality_gap if tighter.is_feasible else math.inf

    def _solve(self, chain: Chain) -> _TruncatedAnswer:
        near, step = self._best_at(chain, self._multiplier), 1.05 if self.answers else 2.0
        is_feasible = self._excess(near) <= 0
        lowest, highest = self._range(near)
        while self._multiplier != (lowest if is_feasible else highest):
            multiplier = self._multiplier / step if is_feasible else self._multiplier * step
            far = self._best_at(chain, min(max(multiplier, lowest), highest))
            if (self._excess(far) <= 0) != is_feasible:
                pair = (near, far) if is_feasible else (far, near)
                return self._with_duality_gap(self._mix(*self._narrow(*pair)))
            near, step = far, min(step**2, 100)
        answer = _TruncatedAnswer(near.occupation, near.probabilities, is_feasible)
        return self._with_duality_gap(answer) if is_feasible else answer

    def _range(self, start: TruncatedOptimum) -> tuple[float, float]:
        """Reach far either side of equal weights, and of weights that make the terms equal."""
        even = float(self._objective @ start.occupation.part_scales / self.limit.part_bound)
        usual = float(self._objective.max())
        lowest, highest = min(usual, even) / _MULTIPLIER_RANGE, max(usual, even) * _MULTIPLIER_RANGE
        return min(lowest, self._multiplier), max(highest, self._multiplier)

    def _with_duality_gap(self, answer: _TruncatedAnswer) -> _TruncatedAnswer:
        """Check an answer against the last Lagrangian optimum, below which no feasible one lies."""
        found, dual = answer.occupation, self._optimiser.last
        assert dual is not None
        least = self._objective @ dual.occupation.parts + self._multiplier * self._excess(dual)
        gap = max(float(self._objective @ found.parts - least), 0)
        gap += dual.occupation.numerical_error(self._weights(self._multiplier))
        found = replace(found, optimality_gap=gap)
        return replace(answer, occupation=found, multiplier=self._multiplier)

    def _narrow(
        self, within: TruncatedOptimum, beyond: TruncatedOptimum
    ) -> tuple[TruncatedOptimum, TruncatedOptimum]:
        """Set the multiplier to the slope between two optima, until none lies below it."""
        for _ in range(_MAX_CHORDS):
            difference = within.occupation.parts - beyond.occupation.parts
            slope = -float(self._objective @ difference / difference[self.limit.part])
            if slope <= 0:
                break
            between = self._best_at(within.chain, slope)
            saving = self._weights(slope) @ (within.occupation.parts - between.occupation.parts)
            within, beyond = (between, beyond) if self._excess(between) <= 0 else (within, between)
            if saving <= 0.1 * self.chains.tolerance * (self._objective @ between.occupation.parts):
                break
        return within, beyond

    def _mix(self, within: TruncatedOptimum, beyond: TruncatedOptimum) -> _TruncatedAnswer:
        share = self._excess(within) / (self._excess(within) - self._excess(beyond))
        rates = (1 - share) * within.occupation.rates + share * beyond.occupation.rates
        totals = rates.sum(axis=0)
        probabilities = np.divide(rates, totals, out=within.probabilities, where=totals > 0)
        errors = np.maximum(within.occupation.part_errors, beyond.occupation.part_errors)
        mixed = OccupationMeasure(within.chain, rates, part_errors=errors)
        return _TruncatedAnswer(mixed, probabilities, is_mixed=True)

    def _best_at(self, chain: Chain, multiplier: float) -> TruncatedOptimum:
        self._multiplier = multiplier
        return self._optimiser.optimise(chain, self._weights(multiplier))

    def _weights(self, multiplier: float) -> Floats:
        return self._objective + multiplier * (np.arange(len(self._objective)) == self.limit.part)

    def _excess(self, best: TruncatedOptimum) -> float:
        return float(best.occupation.parts[self.limit.part] - self.limit.part_bound)

    def _give_up_if_out_of_reach(self, before: _TruncatedAnswer, last: _TruncatedAnswer) -> None:
        """A longer queue elsewhere can lower the part, but only by about one over its length."""
        if before.is_feasible or last.is_feasible:
            return
        least = last.occupation.parts[self.limit.part]
        fall = before.occupation.parts[self.limit.part] - least
        growth = last.occupation.chain.size / before.occupation.chain.size
        if growth > 1 and least - 4 * abs(fall) / (growth**0.5 - 1) > self.limit.part_bound:
            raise _out_of_reach(least, self.limit)
