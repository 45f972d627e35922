"""From the results on a few growing truncations to the parts of the cost, and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chains
from qenv.baselines.exact.occupation import ROUNDING, OccupationMeasure, relative_error
from qenv.baselines.exact.table import StateIndex
from qenv.baselines.scoring.result import Score
from qenv.models.base import Metrics, Model

_LEAST_ERROR = 1e-9
"""The relative error that is always allowed for, such as that of the chain's own figures."""
_DEAR_CHAIN, _LARGE_CHAIN = 10_000, 40_000
"""The states from which extrapolation by the flow, and by a conservation law, is trusted."""
_LEAST_UNCERTAIN, _LEAST_UNEXPLAINED = 0.2, 0.02
"""The shares of a correction, and of the plain bound, that always count as error."""
_GRID_ROUNDING = 1e-5
"""About what policy iteration leaves untaken at the precision of multigrid."""
_PART_SLACK = 10
"""Where errors in the parts must cancel, each may be this much looser than the cost."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best figures for the untruncated system."""

    occupation: OccupationMeasure
    error_bound: float
    part_errors: Floats
    relative_error: float
    """The truncation's error, which is held to the tolerance. It covers each part and the cost."""

    earlier: OccupationMeasure | None = None
    reach: float = 0.0
    """The score goes on beyond `occupation` by this share of the change from `earlier`."""

    def score(self, model: Model) -> Score:
        last, earlier = self.occupation, self.earlier or self.occupation
        parts = _carry_on(earlier.parts, last.parts, self.reach)
        score = Score.from_parts(model, "exact", parts, error_bound=self.error_bound)
        if (metrics := _measure(last)) is None or (before := _measure(earlier)) is None:
            return score
        carried = {name: _carry_on(before[name], metrics[name], self.reach) for name in metrics}
        return replace(score, metrics={name: value.tolist() for name, value in carried.items()})


def _measure(occupation: OccupationMeasure) -> Metrics | None:
    chain = occupation.chain
    if chain.measure is None:
        return None
    return chain.measure(occupation.rates * chain.durations, occupation.parts)


def _carry_on(before: ArrayLike, last: ArrayLike, reach: float) -> Floats:
    return np.maximum(np.add(last, reach * np.subtract(last, before)), 0)


def estimate_from(chains: Chains, history: Sequence[OccupationMeasure]) -> Estimate:
    """Return the estimate that a policy's occupations of growing truncations support."""
    estimate = _allow_for_truncation(chains, history)
    last, earlier = estimate.occupation, estimate.earlier or estimate.occupation
    reach, weights = estimate.reach, chains.model.cost_weights
    cost = (1 + reach) * last.numerical_error(weights) + reach * earlier.numerical_error(weights)
    parts = (1 + reach) * last.part_errors + reach * earlier.part_errors
    return replace(
        estimate, error_bound=estimate.error_bound + cost, part_errors=estimate.part_errors + parts
    )


def _allow_for_truncation(chains: Chains, history: Sequence[OccupationMeasure]) -> Estimate:
    plain, other, last = _bound_by_flow(chains.model, history), None, history[-1]
    if law := chains.conservation_law():
        other, (weights, total) = _extrapolate_by_law(chains.model, history, *law), law
        # Once the law holds to rounding, it can tell no more of a class with next to no work.
        noise = _LEAST_ERROR * total + np.sum(weights * last.part_errors)
        if abs(total - last.parts @ weights) > noise:
            return other
    elif chains.extrapolates and last.chain.size >= _DEAR_CHAIN:
        other = _extrapolate_by_flow(chains, history)
    return min(plain, other or plain, key=lambda estimate: estimate.relative_error)


def _bound_by_flow(model: Model, history: Sequence[OccupationMeasure]) -> Estimate:
    """Take the error to be the flow over the boundary times the cost of the excursions cut short.

    A policy that drains slowly makes them dearer than the chain supposes. The change between the
    last two truncations shows by how much.
    """
    last = history[-1]
    errors = missed = _missed(last)
    if len(history) > 1:
        change = np.abs(last.parts - history[-2].parts)
        errors = np.maximum(missed, 2 * change * _remaining_share(_missed(history[-2]), missed))
    errors = errors + _LEAST_ERROR * last.parts
    return Estimate(
        last, float(model.cost_weights @ errors), errors, relative_error(errors, last.part_scales)
    )


def _missed(occupation: OccupationMeasure) -> Floats:
    return occupation.exit_rates.sum() * occupation.chain.excursion


def _extrapolate_by_flow(chains: Chains, history: Sequence[OccupationMeasure]) -> Estimate | None:
    """Apply Richardson extrapolation: carry on until the flow over the boundary would be zero.

    The error is twice that correction, or less once the same extrapolation from the truncations
    before is seen to have been right. Returns None unless the flow is falling fast.
    """
    recent, weights = history[-3:], chains.model.cost_weights
    # What an excursion costs grows as the square of the work with which it begins.
    lost = np.array([np.vdot(o.rates, o.chain.exit_work * o.chain.work) for o in recent])
    is_falling = (lost[1:] > 0) & (2 * lost[1:] < lost[:-1])
    if len(recent) < 2 or not is_falling[-1]:
        return None
    reaches = _remaining_share(lost[:-1], lost[1:])
    # The last column is the cost, in which the changes of the parts may cancel.
    figures = np.array([[*o.parts, weights @ o.parts] for o in recent])
    corrections = reaches[:, np.newaxis] * np.diff(figures, axis=0)
    best, errors = figures[1:] + corrections, 2 * np.abs(corrections[-1])
    if len(best) == 2 and is_falling.all():
        errors = _LEAST_UNCERTAIN * np.abs(corrections[-1]) + 2 * reaches[-1] * abs(
            best[1] - best[0]
        )
    unexplained = _unexplained(*recent[-2:])
    scales = np.append(np.maximum(best[-1, :-1], recent[-1].chain.least_parts), best[-1, -1])
    # The jobs of a cheap class may be many, and what they hold up be dear.
    unexplained_cost = max(weights @ unexplained, weights.mean() * unexplained.sum())
    errors += np.append(unexplained, unexplained_cost) + _GRID_ROUNDING * scales
    held = slice(None if chains.holds_parts else -1, None)
    worst = relative_error(errors[held], scales[held])
    return Estimate(
        recent[-1], float(errors[-1]), errors[:-1], worst, recent[-2], float(reaches[-1])
    )


def _unexplained(before: OccupationMeasure, last: OccupationMeasure) -> Floats:
    """Return the error in each part that comes of treating all boundaries as one.

    The last change says little of a boundary whose flow fell more slowly than the whole, or whose
    share of the flow is new. And any change can vanish by chance.
    """
    old, new = before.exit_rates, last.exit_rates
    by_boundary = np.minimum(_remaining_share(old, new), 1) @ new / new.sum()
    lag = max(by_boundary - float(_remaining_share(old.sum(), new.sum())), 0)
    shift = np.abs(new / new.sum() - old / old.sum()).sum() / 4
    missed = _missed(last) * last.parts / last.parts.sum()
    return lag * np.abs(last.parts - before.parts) + (_LEAST_UNEXPLAINED + shift) * missed


def _remaining_share(before: Floats, last: Floats) -> Floats:
    """Return what is left of a flow over its last fall, or one if it did not fall."""
    return np.divide(last, before - last, out=np.ones_like(last), where=before > last)


def _extrapolate_by_law(
    model: Model, history: Sequence[OccupationMeasure], weights: Floats, total: float
) -> Estimate:
    """Carry on along the change between the last two truncations until the conservation law holds.

    The law tells how much work the truncation misses. Only its split among the classes is
    uncertain. While a larger truncation is cheap, all of it counts as misplaced. Later the error is
    taken from the change in the split from truncation to truncation.
    """
    parts = np.array([occupation.parts for occupation in history[-3:]])
    changes, missing = np.diff(parts, axis=0), total - parts[-1] @ weights
    gained = changes @ weights
    best, uncertain_split = history[-1], 1 / weights
    if len(changes) and gained[-1] > 0 and missing > 0:
        best = _continue(history[-2], history[-1], missing / gained[-1])
        if len(changes) == 2 and gained[0] > 0 and best.chain.size > _LARGE_CHAIN:
            splits = changes / gained[:, np.newaxis]
            # Two splits can agree by chance, and boundaries that did not move show in neither.
            uncertain_split = 2 * np.abs(splits[1] - splits[0]) + 0.02 / weights
    errors = (abs(missing) + ROUNDING * total) * uncertain_split
    work_costs = model.cost_weights / weights
    common_cost = 0 if best is history[-1] else np.median(work_costs)
    cost = float(model.cost_weights @ best.parts)
    error_bound = float(np.abs(work_costs - common_cost) @ (weights * errors) + 1e-6 * cost)
    worst_part = relative_error(errors, best.part_scales)
    return Estimate(best, error_bound, errors, max(error_bound / cost, worst_part / _PART_SLACK))


def _continue(
    before: OccupationMeasure, last: OccupationMeasure, reach: float
) -> OccupationMeasure:
    rates = (1 + reach) * last.rates
    places = StateIndex(last.chain.observations).find(before.chain.observations)
    rates[:, places] -= reach * before.rates
    errors = (1 + reach) * last.part_errors + reach * before.part_errors
    return replace(last, rates=np.maximum(rates, 0), part_errors=errors)
