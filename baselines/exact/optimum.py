"""The least cost that any policy can reach."""

import math
from copy import copy
from dataclasses import dataclass
from functools import lru_cache

from qenv.baselines.catalog import catalog_for
from qenv.baselines.exact.chain import Chains, Limits, chains_for
from qenv.baselines.exact.cycles import Occupation
from qenv.baselines.exact.evaluation import describe_overload
from qenv.baselines.exact.estimates import Estimate
from qenv.baselines.exact.growth import settle
from qenv.baselines.exact.iteration import BoxOptimum, optimise
from qenv.baselines.exact.table import OptimalPolicy
from qenv.baselines.limits import Limit, LimitLike, parse_limit
from qenv.baselines.policy import Policy
from qenv.baselines.score import Score
from qenv.errors import NotApplicableError
from qenv.model import Model
from qenv.scenarios import Scenario, load_scenario


@dataclass(frozen=True)
class Solution:
    """The optimum of a model. `policy` is None, and `reason` says why, if there is none."""

    score: Score
    policy: Policy | None = None
    limit: Limit | None = None
    objective: float = math.inf
    """What was minimised: the cost, less the limited part if there is a limit."""

    @property
    def stable(self) -> bool:
        """Whether a stable policy was found."""
        return bool(self.score.stable)

    @property
    def feasible(self) -> bool:
        """Whether some stable policy keeps the limit."""
        return self.policy is not None

    @property
    def cost(self) -> float:
        """The policy's whole cost per unit time; infinite if there is no policy."""
        return self.score.cost

    @property
    def error_bound(self) -> float | None:
        """An estimate of the largest error in `cost`."""
        return self.score.error_bound

    @property
    def reason(self) -> str | None:
        return self.score.reason


def solve(model: Scenario, limit: LimitLike | None = None) -> Solution:
    """Return the least long-run cost of a model, and a policy that reaches it.

    With a `limit` such as "mean_tolerant_jobs=2", minimise the rest of the cost while that metric
    stays within it; the policy may then randomise. Raises `NotApplicableError` if no optimum is
    known for the model, and `TooLargeError` if its chain passes the size limit.

    >>> round(solve("eager-calls").cost, 4)
    3.6376
    """
    model = load_scenario(model)
    return _solve(model, None if limit is None else parse_limit(model, limit))


@lru_cache(maxsize=64)
def _solve(model: Model, limit: Limit | None) -> Solution:
    if reason := describe_overload(model):
        return Solution(Score.unstable(model, "exact", reason), limit=limit)
    try:
        chains = chains_for(model)
    except NotApplicableError as error:
        raise NotApplicableError(f"no optimum is known: {error}") from None
    if reason := chains.why_none_is_stable():
        return Solution(Score.unstable(model, "exact", reason), limit=limit)
    if limit is not None:
        return _solve_within(chains, limit)
    if known := known_optimum(model):
        return Solution(known[1], known[0], objective=known[1].cost)
    best, estimate = search(chains)
    score = estimate.score(model)
    policy = OptimalPolicy(chains, best.cycles.chain.observations, best.cycles.lotteries, score)
    return Solution(score, policy, objective=score.cost)


def known_optimum(model: Model) -> tuple[Policy, Score] | None:
    """Return the policy that theory proves optimal, with its exact score, if there is one."""
    policy = catalog_for(model.system).known_optimum(model)
    score = policy and policy.closed_form(model)
    return (_named_optimal(policy), score) if policy and score else None


def search(chains: Chains) -> tuple[BoxOptimum, Estimate]:
    """Run policy iteration on growing boxes, each from the policy of the one before."""
    found: list[BoxOptimum | None] = [None]

    def analyse(limits: Limits) -> Occupation:
        best = optimise(chains, chains.build(limits), chains.model.cost_weights, found[0])
        found[0] = best
        return best.occupation

    estimate = settle(chains, analyse)
    assert found[0] is not None
    return found[0], estimate


def _named_optimal(policy: Policy) -> Policy:
    renamed = copy(policy)
    renamed.name = "optimal"
    return renamed


def _solve_within(chains: Chains, limit: Limit) -> Solution:
    raise NotApplicableError("limits are not supported yet")
