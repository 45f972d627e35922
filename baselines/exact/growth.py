"""Growing the box until its edge no longer matters, and estimating what error is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chains, Limits
from qenv.baselines.exact.cycles import Occupation
from qenv.baselines.score import Score
from qenv.errors import TooLargeError
from qenv.model import Model

WORST_ERROR = 1e-3
"""The relative error above which a result at the size limit is withheld."""
_ROUNDING = 1e-9
_SMALL_SHARE = 1e-3
"""A share of lost jobs below this is held to the absolute error of this one."""

Analyse = Callable[[Limits], Occupation]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The parts of the cost, with their errors and the last box's occupation."""

    occupation: Occupation
    parts: Floats
    errors: Floats
    cost_error: float

    def score(self, model: Model) -> Score:
        return Score.from_parts(model, "exact", self.parts, error_bound=self.cost_error)


def settle(chains: Chains, analyse: Analyse, second: Limits | None = None) -> Estimate:
    """Analyse growing boxes until the error is within the tolerance of `chains`.

    `second` is a box to try after the first. Raises `TooLargeError` if the size limit comes while
    the error is still large.
    """
    history = [analyse(chains.first_limits)]
    estimate = None
    while estimate is None or _relative_error(chains.model, estimate) > chains.tolerance:
        try:
            history.append(analyse(second) if second else grow(chains, analyse, history[-1]))
        except TooLargeError:
            if estimate is None or _relative_error(chains.model, estimate) > WORST_ERROR:
                raise
            break
        estimate, second = _estimate(chains, history), None
    return estimate


def grow(chains: Chains, analyse: Analyse, last: Occupation) -> Occupation:
    """Analyse a box that is wider where `last` overflows, by as much as the size limit allows."""
    factors = _growth_factors(chains, last)
    while True:
        try:
            return analyse(tuple(np.ceil(factors * last.chain.limits).astype(int).tolist()))
        except TooLargeError:
            factors = np.sqrt(factors)
            if factors.max() < 1.15:
                raise


def _growth_factors(chains: Chains, last: Occupation) -> Floats:
    """Guess how far each face must move, taking the flow over it to fall geometrically."""
    steps = last.rates.sum()
    flows = np.clip(last.exit_rates / steps, 1e-300, 0.5)
    error_per_flow = steps * np.max(last.chain.excursion / _scales(chains.model, last.parts))
    allowed = min(chains.tolerance / error_per_flow, flows.max()) / (2 * len(flows))
    needed = np.clip(1.05 * np.log(allowed) / np.log(flows), 1.2, 2)
    return np.where(flows > allowed, needed, 1.0)


def _scales(model: Model, parts: Floats) -> Floats:
    lossy = np.array([job_class.lossy for job_class in model.classes])
    return np.maximum(parts, np.where(lossy, _SMALL_SHARE, 1e-300))


def _relative_error(model: Model, estimate: Estimate) -> float:
    return float(np.max(estimate.errors / _scales(model, estimate.parts)))


def _estimate(chains: Chains, history: Sequence[Occupation]) -> Estimate:
    """Take the error to be the flow over the edge times the cost of the excursions cut short.

    A policy that drains slowly makes them dearer than the chain supposes. The change between the
    last two boxes shows by how much.
    """
    before, last = history[-2:]
    missed_before, missed = (o.exit_rates.sum() * o.chain.excursion for o in (before, last))
    change, fall = np.abs(last.parts - before.parts), missed_before - missed
    remaining_share = np.divide(missed, fall, out=np.ones_like(fall), where=fall > 0)
    errors = np.maximum(missed, 2 * change * remaining_share) + _ROUNDING * last.parts
    return Estimate(last, last.parts, errors, float(chains.model.cost_weights @ errors))
