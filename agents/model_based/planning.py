"""Solving an estimate, or else the nearest model that can be solved."""

import math
from dataclasses import replace

from qenv.agents.model_based.plan import Plan
from qenv.baselines.exact.optimum import solve_afresh
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Model
from qenv.models.distributions import EXPONENTIAL

_LIGHTER = 0.8
"""The share of the arrivals that is kept each time that an estimate is thinned."""
_LEAST_SAFE_LOAD, _MOST_SAFE_LOAD = 0.5, 0.9


def plan_for(estimate: Model, jobs: int) -> tuple[Plan, str | None]:
    """Return a plan for an estimate from so many jobs, and what was changed to solve it, if any.

    Raises the solver's error if it refuses a lighter load too.
    """
    share, reasons, was_refused = 1.0, [], False
    # Chains grow without bound near a load of 1, where chance alone may put an estimate.
    credible = max(1 - 2 / math.sqrt(max(jobs, 1)), _LEAST_SAFE_LOAD)
    if estimate.load > credible:
        share = min(credible, _MOST_SAFE_LOAD) / estimate.load
        reasons.append(f"its load is {estimate.load:.3g}, after {jobs:,} jobs")
    while True:
        for changes, model in _simplifications(estimate):
            try:
                solution = solve_afresh(model := _thin(model, share))
            except (NotApplicableError, TooLargeError) as error:
                refusal = error
                reasons.append(str(error).removeprefix("no optimum is known: "))
                continue
            if solution.policy is None:
                reasons.append(str(solution.reason))
                break
            changes += [f"{share:.0%} of the arrivals"] * (share < 1)
            warning = f"it acts on a model with {' and '.join(changes)}, since in its estimate"
            return Plan.of(model, solution.policy), f"{warning} {reasons[0]}" if changes else None
        else:
            if was_refused:
                raise refusal
            was_refused = True
        share *= _LIGHTER


def _simplifications(estimate: Model) -> list[tuple[list[str], Model]]:
    """Return the estimate and ever more Markovian forms of it, each with what was changed."""
    classes = [replace(each, arrival_shape=EXPONENTIAL) for each in estimate.classes]
    poisson = estimate if estimate.has_poisson_arrivals else estimate.with_classes(classes)
    forms: list[tuple[list[str], Model]] = [([], estimate)]
    if poisson is not estimate:
        forms.append((["Poisson arrivals"], poisson))
    shapes = [*(each.service_shape for each in classes), *estimate.other_shapes.values()]
    if not all(shape.is_exponential for shape in shapes):
        forms.append((["exponential times"], estimate.steady_exponential()))
    return forms


def _thin(model: Model, share: float) -> Model:
    """Keep a share of the arrivals that queue."""
    if share == 1:
        return model
    return model.with_classes(
        [c if c.lossy else replace(c, arrival_rate=share * c.arrival_rate) for c in model.classes]
    )
