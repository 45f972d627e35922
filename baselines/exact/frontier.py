"""The efficient edge of the trade-off between two classes, at finite rates."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chains
from qenv.baselines.exact.error_bounds import estimate_from
from qenv.baselines.exact.lattice import Levels
from qenv.baselines.exact.occupation import OccupationMeasure
from qenv.baselines.exact.optimum import chains_to_optimise, known_optimum
from qenv.baselines.exact.policy_evaluation import why_unstable
from qenv.baselines.exact.policy_iteration import Optimiser, TruncatedOptimum
from qenv.baselines.exact.truncation import grow
from qenv.baselines.formulas.trade_off import competing_parts
from qenv.baselines.scoring.result import Score, flatten
from qenv.errors import InputError, NotApplicableError, TooLargeError
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

_BUDGET = 600_000
_TOLERANCE = 5e-3
"""Finer than a chart can show, and cheap enough for many points."""
_SWEEP = (4, 1 / 4, 16, 1 / 16, 128, 1 / 128)
"""The factors by which the ratio of the two cost weights is moved from the model's own."""


@dataclass(frozen=True, eq=False)
class _Point:
    ratio: float
    """The weight of the second part when that of the first is one."""
    parts: Floats
    score: Score
    best: TruncatedOptimum | None = None


@with_numpy_defaults
def exact_frontier(model: Scenario, points: int = 24) -> list[Score]:
    """Return the scores of up to `points` efficient policies, by the first class's rising part.

    Each is optimal for some pair of cost weights, and is scored with the model's own. Mixing two
    neighbours reaches the line between them. The work is bounded, so a model with long queues gets
    fewer points; one that no policy keeps stable gets none.
    """
    model = load_scenario(model)
    if model.class_count != 2:
        raise NotApplicableError(f"the frontier needs two classes, not {model.class_count}")
    if points < 1:
        raise InputError(f"points: must be at least 1, got {points}")
    if model.is_overloaded or why_unstable(chains := chains_to_optimise(model)):
        return []
    sweep = _Sweep(chains)
    for ratio in sweep.ratios():
        try:
            sweep.add(ratio)
        except TooLargeError:
            if not sweep.points:
                raise
        if len(sweep.efficient()) >= points or sweep.optimiser.budget <= 0:
            break
    return [point.score for point in sweep.efficient()]


class _Sweep:
    def __init__(self, chains: Chains) -> None:
        chains.tolerance = min(1e3 * chains.tolerance, _TOLERANCE)
        self.chains, self.optimiser = chains, Optimiser(chains)
        self.points: list[_Point] = []
        self._axes = competing_parts(chains.model)

    def ratios(self) -> Iterator[float]:
        """Spread out from the model's own weights, then split the longest chord left."""
        first, second = self.chains.model.cost_weights[self._axes]
        own = second / first if first and second else 1.0
        yield from (own * factor for factor in (1, *_SWEEP))
        tried: set[tuple[_Point, _Point]] = set()
        while chords := [pair for pair in pairwise(self.efficient()) if pair not in tried]:
            spans = np.ptp([point.parts for point in self.efficient()], axis=0)
            left, right = max(chords, key=lambda p: np.hypot(*(p[0].parts - p[1].parts) / spans))
            tried.add((left, right))
            yield (right.parts[0] - left.parts[0]) / (left.parts[1] - right.parts[1])

    def efficient(self) -> list[_Point]:
        """Return the points that no other matches or beats in both parts."""
        kept: list[_Point] = []
        for point in sorted(self.points, key=lambda point: tuple(point.parts)):
            if not kept or point.parts[1] < kept[-1].parts[1]:
                kept.append(point)
        return kept

    def add(self, ratio: float) -> None:
        """Solve for one ratio of the weights, and keep the point if it is new."""
        point = self._by_theory(ratio) or self._by_iteration(ratio)
        near = self.chains.tolerance
        if not any(np.allclose(point.parts, p.parts, rtol=near, atol=0) for p in self.points):
            self.points.append(point)

    def _weights(self, ratio: float) -> Floats:
        return np.array([1, ratio]) @ np.eye(self.chains.model.part_count)[self._axes]

    def _by_theory(self, ratio: float) -> _Point | None:
        model = self.chains.model
        known = known_optimum(model.with_cost_weights(self._weights(ratio)))
        score = known and known[0].closed_form(model)
        if not score:
            return None
        metrics = flatten(score.metrics)
        return _Point(ratio, np.array([metrics[model.part_names[k]] for k in self._axes]), score)

    def _by_iteration(self, ratio: float) -> _Point:
        chains, optimiser = self.chains, self.optimiser
        history: list[OccupationMeasure] = []

        def analyse(levels: Levels) -> OccupationMeasure:
            history.append(
                optimiser.optimise(chains.build(levels), self._weights(ratio)).occupation
            )
            return history[-1]

        nearest = min(self.points, key=lambda p: abs(np.log(p.ratio / ratio)), default=None)
        optimiser.last = nearest.best if nearest else None
        analyse(optimiser.last.chain.levels if optimiser.last else chains.first_levels)
        while (estimate := estimate_from(chains, history)).relative_error > chains.tolerance:
            grow(chains, analyse, estimate)
        # The first point is owed whatever it takes.
        optimiser.budget = min(optimiser.budget, _BUDGET)
        return _Point(
            ratio, history[-1].parts[self._axes], estimate.score(chains.model), optimiser.last
        )
