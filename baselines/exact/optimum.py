"""The least cost that any policy can reach."""

import math
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import Chains, chains_for
from qenv.baselines.exact.chain_values import ChainValues, search
from qenv.baselines.exact.constrained import Infeasible, optimise_within
from qenv.baselines.exact.error_bounds import Estimate
from qenv.baselines.exact.policy_iteration import Optimiser
from qenv.baselines.exact.table import OptimalPolicy
from qenv.baselines.exact.values import ValueFunction
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import catalog_for
from qenv.baselines.scoring.constraints import Limit, LimitLike, parse_limit
from qenv.baselines.scoring.result import Score, flatten
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario


@dataclass(frozen=True)
class Solution:
    """The optimum of a model. `policy` is None, and `reason` says why, if there is none."""

    score: Score
    """The optimal policy's cost and metrics."""
    policy: Policy | None = None
    """The optimal policy, which `evaluate` takes and which can be called with observations."""
    limit: Limit | None = None
    """The constraint that was asked for."""
    objective: float = math.inf
    """What was minimised: the cost, less the limited part if there is a limit."""
    _values: ValueFunction | None = field(default=None, repr=False, compare=False)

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

    @property
    def actions(self) -> Ints:
        """The environment's action for each column of `advantages`."""
        return self.value_function.actions

    @with_numpy_defaults
    def values(self, observations: ArrayLike) -> Floats:
        """Return how much more it costs in all to start from each state than from an empty one.

        A state that no affordable truncation gets right to 1% has NaN.

        Args:
            observations: One raw observation, or a row for each. Only the counts are read.
        """
        return self.value_function.values(observations)

    @with_numpy_defaults
    def advantages(self, observations: ArrayLike, actions: ArrayLike | None = None) -> Floats:
        """Return how much more it costs in all to take an action once than to take the best one.

        A state that no affordable truncation gets right to 1% has NaN.

        Args:
            observations: One raw observation, or a row for each. Only the counts are read.
            actions: The environment's action for each observation. Without it, the result has a
                column for each of `self.actions`.

        Examples:
            >>> solve("multiclass-two").advantages([[1, 1], [4, 0]], [0, 0]).round(3).tolist()
            [0.725, 0.0]
        """
        return self.value_function.advantages(observations, actions)

    @property
    def value_function(self) -> ValueFunction:
        """What is behind `values` and `advantages`. Raises `NotApplicableError` if nothing is."""
        if self._values is None:
            reason = self.reason or "under a limit, no action is best in one state by itself"
            raise NotApplicableError(f"there are no relative values: {reason}")
        return self._values


@with_numpy_defaults
def solve(model: Scenario, limit: LimitLike | None = None) -> Solution:
    """Return the least long-run cost of a model, and a policy that reaches it.

    Raises `NotApplicableError` if no optimum is known for the model, and `TooLargeError` if its
    chain passes the size limit.

    Args:
        model: A built-in name, a file, a mapping or a model.
        limit: A constraint such as "mean_tolerant_jobs=2". The rest of the cost is then minimised
            while that metric stays within it, and the policy may randomise.

    Examples:
        >>> round(solve("eager-calls").cost, 4)
        3.6376
    """
    model = load_scenario(model)
    return _solve(model, None if limit is None else parse_limit(model, limit))


@lru_cache(maxsize=64)
def _solve(model: Model, limit: Limit | None) -> Solution:
    if model.is_overloaded:
        return _no_solution(model, model.describe_overload(), limit)
    if limit is not None and len(model.action_set.sizes) > 1:
        raise NotApplicableError("no optimum is known: a limit needs stations to randomise jointly")
    chains = chains_to_optimise(model)
    if reason := chains.why_none_is_stable():
        return _no_solution(model, reason, limit)
    known = known_optimum(model)
    if limit is not None:
        if known:
            with suppress(NotApplicableError):
                return _mix_by_theory(model, limit)
        return _mix_on_chain(chains, limit)
    if known:
        values = catalog_for(model.system).known_values(model) or ChainValues(chains)
        return replace(_solution(model, *known), _values=values)
    estimate = search(optimiser := Optimiser(chains))
    assert optimiser.last is not None
    solution = _tabulate(chains, optimiser.last.probabilities, estimate)
    return replace(solution, _values=ChainValues(chains, optimiser.last))


@with_numpy_defaults
def solve_afresh(model: Model) -> Solution:
    """Solve a model that will not come up again, such as an estimate, and keep nothing of it."""
    return _solve.__wrapped__(model, None)


def chains_to_optimise(model: Model) -> Chains:
    """Return the model's chains, or raise an error that says why no optimum is known."""
    try:
        return chains_for(model)
    except NotApplicableError as error:
        raise NotApplicableError(f"no optimum is known: {error}") from None


def known_optimum(model: Model) -> tuple[Policy, Score] | None:
    """Return the policy that theory proves optimal, with its exact score, if there is one."""
    return _with_closed_form(model, catalog_for(model.system).known_optimum(model))


def _with_closed_form(model: Model, policy: Policy | None) -> tuple[Policy, Score] | None:
    if policy is None or (score := policy.closed_form(model)) is None:
        return None
    renamed = copy(policy)
    renamed.name = "optimal"
    return renamed, score


def _mix_by_theory(model: Model, limit: Limit) -> Solution:
    """Where theory knows the optimum for any costs, its answer under a limit is exact too."""
    known = _with_closed_form(model, catalog_for(model.system).within_limit(model, limit))
    if known is None:
        return _no_solution(model, f"no policy keeps {limit}", limit)
    return _solution(model, *known, limit)


def _mix_on_chain(chains: Chains, limit: Limit) -> Solution:
    try:
        return _tabulate(chains, *optimise_within(chains, limit), limit)
    except Infeasible as found:
        parts = found.least * np.eye(chains.model.part_count)[limit.part]
        least = flatten(chains.model.metrics_from_parts(parts))[limit.metric]
        reason = f"no stable policy keeps {limit}; the least found is {least:.4g}"
        return _no_solution(chains.model, reason, limit)


def _tabulate(
    chains: Chains, probabilities: Floats, estimate: Estimate, limit: Limit | None = None
) -> Solution:
    score, states = estimate.score(chains.model), estimate.occupation.chain.observations
    policy = OptimalPolicy(chains, states, probabilities, score, limit)
    return _solution(chains.model, policy, score, limit)


def _solution(model: Model, policy: Policy, score: Score, limit: Limit | None = None) -> Solution:
    if limit is None:
        return Solution(score, policy, objective=score.cost)
    metrics = flatten(score.metrics)
    parts = [metrics[name] for name in model.part_names]
    return Solution(score, policy, limit, float(limit.objective_weights(model) @ parts))


def _no_solution(model: Model, reason: str, limit: Limit | None) -> Solution:
    return Solution(Score.unstable(model, "exact", reason), limit=limit)
