"""Policies that every system has, because they come from a search and not from a formula."""

from collections.abc import Mapping

from qenv.baselines.catalog import PolicyFactory
from qenv.baselines.policy import Policy
from qenv.errors import NotApplicableError
from qenv.model import Model


def optimal(model: Model) -> Policy:
    """The policy of least cost, from the exact solver."""
    from qenv.baselines.exact.optimum import solve

    solution = solve(model)
    if solution.policy is None:
        raise NotApplicableError(f"there is no optimal policy: {solution.reason}")
    return solution.policy


SEARCHED_POLICIES: Mapping[str, PolicyFactory] = {"optimal": optimal}
