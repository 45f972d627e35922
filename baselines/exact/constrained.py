"""The least cost under a limit on one part of it.

The limited part is given a price. At the right price two policies are both optimal, one on each
side of the limit, and a mix of their occupations meets it exactly.
"""

from dataclasses import dataclass

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chain, Chains, Limits
from qenv.baselines.exact.cycles import Occupation
from qenv.baselines.exact.estimates import Estimate
from qenv.baselines.exact.growth import settle
from qenv.baselines.exact.iteration import BoxOptimum, Optimiser
from qenv.baselines.limits import Limit

_PRICE_RANGE = 1e8
"""How far the price is moved either way before the limit counts as slack, or out of reach."""
_MAX_CHORDS = 40


class Infeasible(Exception):
    """No stable policy keeps the limit; `least` is the lowest value found for the limited part."""

    def __init__(self, least: float) -> None:
        super().__init__(least)
        self.least = least


@dataclass(frozen=True, eq=False)
class _BoxAnswer:
    occupation: Occupation
    lotteries: Floats
    keeps_limit: bool = True


def optimise_within(chains: Chains, limit: Limit) -> tuple[Floats, Estimate]:
    """Return the best lotteries that keep `limit`, with their estimate, or raise `Infeasible`."""
    search = _PriceSearch(chains, limit)
    estimate = settle(chains, search.analyse)
    if not search.answers[-1].keeps_limit:
        raise Infeasible(estimate.occupation.parts[limit.part])
    return search.answers[-1].lotteries, estimate


class _PriceSearch:
    def __init__(self, chains: Chains, limit: Limit) -> None:
        self.chains, self.limit = chains, limit
        self.answers: list[_BoxAnswer] = []
        self._optimiser = Optimiser(chains)
        self._objective = limit.objective_weights(chains.model)
        # Parts are counts of jobs or shares, so equal weights are a start in any units.
        self._usual_price = self._price = float(self._objective.max())

    def analyse(self, limits: Limits) -> Occupation:
        """Solve the problem on one box."""
        self.answers.append(self._solve(self.chains.build(limits)))
        if len(self.answers) > 1:
            self._give_up_if_out_of_reach(*self.answers[-2:])
        return self.answers[-1].occupation

    def _solve(self, chain: Chain) -> _BoxAnswer:
        near, step = self._best_at(chain, self._price), 1.05 if self.answers else 2.0
        keeps_limit = self._excess(near) <= 0
        lowest, highest = self._usual_price / _PRICE_RANGE, self._usual_price * _PRICE_RANGE
        while self._price != (lowest if keeps_limit else highest):
            price = self._price / step if keeps_limit else self._price * step
            far = self._best_at(chain, min(max(price, lowest), highest))
            if (self._excess(far) <= 0) != keeps_limit:
                return self._mix(*self._narrow(*((near, far) if keeps_limit else (far, near))))
            near, step = far, min(step**2, 100)
        return _BoxAnswer(near.occupation, near.lotteries, keeps_limit)

    def _narrow(self, within: BoxOptimum, beyond: BoxOptimum) -> tuple[BoxOptimum, BoxOptimum]:
        """Price the part at the slope between two optima, until nothing lies below their chord."""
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

    def _mix(self, within: BoxOptimum, beyond: BoxOptimum) -> _BoxAnswer:
        share = self._excess(within) / (self._excess(within) - self._excess(beyond))
        rates = (1 - share) * within.occupation.rates + share * beyond.occupation.rates
        totals = rates.sum(axis=0)
        lotteries = np.divide(rates, totals, out=within.lotteries, where=totals > 0)
        return _BoxAnswer(Occupation(within.chain, rates), lotteries)

    def _best_at(self, chain: Chain, price: float) -> BoxOptimum:
        self._price = price
        return self._optimiser.optimise(chain, self._weights(price))

    def _weights(self, price: float) -> Floats:
        return self._objective + price * (np.arange(len(self._objective)) == self.limit.part)

    def _excess(self, best: BoxOptimum) -> float:
        return float(best.occupation.parts[self.limit.part] - self.limit.part_bound)

    def _give_up_if_out_of_reach(self, before: _BoxAnswer, last: _BoxAnswer) -> None:
        """A longer queue elsewhere can lower the part, but only by about one over its length."""
        if before.keeps_limit or last.keeps_limit:
            return
        least = last.occupation.parts[self.limit.part]
        fall = before.occupation.parts[self.limit.part] - least
        growth = last.occupation.chain.size / before.occupation.chain.size
        if growth > 1 and least - 4 * abs(fall) / (growth**0.5 - 1) > self.limit.part_bound:
            raise Infeasible(least)
