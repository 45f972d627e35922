"""Policies that every system has, because they come from a search and not from a formula."""

import copy
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any

from pydantic import Field

from qenv.arrays import Array
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import PolicyFactory, catalog_for
from qenv.baselines.policies.selection import TUNING_SEED, cheapest_rule
from qenv.baselines.scoring.methods import MIN_JOBS, score_policy
from qenv.baselines.scoring.result import Score
from qenv.models.base import Model
from qenv.models.validation import Count

BEST_RULE = "best-rule"


def optimal(model: Model) -> Policy:
    """The policy of least cost, from the exact solver."""
    from qenv.baselines.exact.optimum import solve

    return solve(model).policy or _BestOfUnstable(model)


class _BestOfUnstable(Policy):
    """The optimum where no policy is stable. It acts as theory recommends, to no avail."""

    name = "optimal"
    ignores_phase = True

    def __init__(self, model: Model) -> None:
        self._model = model
        catalog = catalog_for(model.system)
        self._stand_in = catalog.policies[catalog.baselines[0]](model)
        warning = f"no policy is stable, so none is optimal; {self._stand_in!r} acts in its place"
        self.remarks = {"warning": warning}

    def act(self, observations: Array) -> Array:
        return self._stand_in.act(observations)

    def is_stable(self, model: Model) -> bool | None:
        return False if model == self._model else None

    def theory(self, model: Model) -> Score:
        return self._stand_in.theory(model)


def exponential_optimal(model: Model) -> Policy:
    """The optimal policy of the steady model with exponential times of the same means."""
    return _renamed(optimal(model.steady_exponential()), "exponential-optimal", {})


def tuned_threshold(
    model: Model,
    *,
    seed: Count = TUNING_SEED,
    jobs: Annotated[Count, Field(ge=MIN_JOBS)] = 1_000_000,
) -> Policy:
    """The best of a family of simple rules, picked by simulation on common random numbers."""
    best = _tune(model, seed, jobs)
    return _renamed(best, "tuned-threshold", {"rule": repr(best)})


@lru_cache(maxsize=16)
def _tune(model: Model, seed: int, jobs: int) -> Policy:
    def cost(policy: Policy) -> float:
        score = score_policy(model, policy, "simulation", seed=seed, jobs=jobs)
        return score.cost if score.stable else math.inf

    return min(catalog_for(model.system).threshold_family(model), key=cost)


def best_rule(model: Model) -> Policy:
    """The cheapest of the system's simple rules, by exact cost where there is one."""
    best = _find_best_rule(model)
    return _renamed(best, BEST_RULE, {"rule": repr(best)})


@lru_cache(maxsize=16)
def _find_best_rule(model: Model) -> Policy:
    catalog = catalog_for(model.system)
    rules = [catalog.policies[name](model) for name in catalog.baselines]
    rules += [*catalog.further_rules(model), *catalog.threshold_family(model)]
    return cheapest_rule(model, rules)


def _renamed(policy: Policy, name: str, parameters: Mapping[str, Any]) -> Policy:
    twin = copy.copy(policy)
    twin.name, twin.parameters = name, parameters
    return twin


SEARCHED_POLICIES: Mapping[str, PolicyFactory] = {
    "optimal": optimal,
    "exponential-optimal": exponential_optimal,
    "tuned-threshold": tuned_threshold,
    BEST_RULE: best_rule,
}
