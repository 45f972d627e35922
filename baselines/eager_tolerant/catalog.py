"""What the eager/tolerant system offers to the shared machinery."""

from collections.abc import Iterable

from qenv.baselines.eager_tolerant import policies
from qenv.baselines.eager_tolerant.blocking import (
    TIE,
    admit_for_blocking,
    extreme_actions,
    menu_blocking,
)
from qenv.baselines.eager_tolerant.pareto import (
    MAX_LEVEL,
    fewest_jobs_given_blocking,
    least_blocking_given_jobs,
)
from qenv.baselines.eager_tolerant.regions import dynamic_region, pareto_frontier, static_region
from qenv.baselines.formulas.trade_off import Curve, Family, TradeOff
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import Catalog
from qenv.baselines.scoring.constraints import Limit
from qenv.eager_tolerant.model import TOLERANT, EagerTolerantModel
from qenv.errors import NotApplicableError

_LEVELS = (*range(11), 12, 14, 16, 20, 24, 32)


def _thresholds(model: EagerTolerantModel, levels: Iterable[int]) -> tuple[Policy, ...]:
    least, most = extreme_actions(model)
    distinct = sorted(set(levels)) if least != most else [0]
    return tuple(policies.threshold(model, level) for level in distinct)


def _threshold_family(model: EagerTolerantModel) -> tuple[Policy, ...]:
    """Return thresholds of low levels, and of levels around the one that theory recommends."""
    advised = policies.pareto_threshold(model).parameters["level"]
    nearby = (min(round(advised * factor), MAX_LEVEL) for factor in (0.5, 0.75, 1, 1.5, 2))
    return _thresholds(model, [*_LEVELS, *nearby])


def _limit_arguments(model: EagerTolerantModel) -> tuple[float, float, float, float, float]:
    """Return the rates and the range of blocking, as the limit formulas take them."""
    least, most = menu_blocking(model)[list(extreme_actions(model))]
    return model.tolerant_arrival_rate, model.tolerant_service_rate, model.eager_load, least, most


def _within_limit(model: EagerTolerantModel, limit: Limit) -> Policy | None:
    """Return the (L, d) policy, chosen as if all times were exponential and rates constant."""
    steady = model.steady_exponential()
    arguments = _limit_arguments(steady)
    if limit.part == TOLERANT:
        best = least_blocking_given_jobs(*arguments, limit.part_bound)
    else:
        best = fewest_jobs_given_blocking(*arguments, min(limit.part_bound, 1))
    if not best.feasible:
        return None
    least, _ = extreme_actions(model)
    if best.level is None:
        return policies.static(model, least)
    if best.level_blocking >= arguments[-1] - TIE:
        return policies.threshold(model, best.level)
    rates = steady.eager_arrival_rate, steady.eager_service_rate
    admit = admit_for_blocking(model.sub_policies[least], *rates, best.level_blocking)
    return policies.threshold(model, best.level, admit)


def _trade_off(model: EagerTolerantModel) -> TradeOff:
    statics = tuple(policies.static(model, action) for action in range(len(model.sub_policies)))
    thresholds = _thresholds(model, range(1, 13))
    families = Family("static policies", statics), Family("thresholds", thresholds)
    return TradeOff(model.part_names, _curves(model, thresholds[-1]), families)


def _curves(model: EagerTolerantModel, highest_threshold: Policy) -> tuple[Curve, ...]:
    """Return the limit curves, or none if the limit theory does not cover the model."""
    try:
        score = highest_threshold.theory(model)
    except NotApplicableError:
        return ()
    if not score.stable or not model.tolerant_service_shape.is_exponential:
        return ()
    arguments = *_limit_arguments(model), 1.5 * score.metrics["mean_tolerant_jobs"]
    return (
        Curve("dynamic region (limit)", dynamic_region(*arguments).points, "region"),
        Curve("static curve (limit)", static_region(*arguments).points),
        Curve("Pareto frontier (limit)", pareto_frontier(*arguments).points),
    )


CATALOG = Catalog(
    policies={
        "static": policies.static,
        "table": policies.table,
        "threshold": policies.threshold,
        "best-static": policies.best_static,
        "pareto-threshold": policies.pareto_threshold,
    },
    baselines=("pareto-threshold", "best-static"),
    threshold_family=_threshold_family,
    limit_theory_optimum=policies.pareto_threshold,
    within_limit=_within_limit,
    trade_off=_trade_off,
    fallback_source=lambda model, rule: str(rule),
)
