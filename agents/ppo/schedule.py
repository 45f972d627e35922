"""An unconstrained run: anneal the learning rate, check the result, and train on if it fails."""

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checks import clear_excess, find_fault, find_rival
from qenv.agents.ppo.algorithm import AverageCostPPO
from qenv.agents.ppo.close_calls import settle_close_calls

_EXTENSIONS, _EXTENSION_START = 2, 0.5


def minimise_cost(ppo: AverageCostPPO, budget: StepBudget, *, may_extend: bool) -> Agent:
    """Train, and return the policy with a `warning` if it fails its last check."""
    for share in anneal(1, ppo.plan.rollouts):
        ppo.iterate(share)
    if may_extend and not ppo.sees_whole_state:
        settle_close_calls(ppo)
    agent = check_policy(ppo, budget.left)
    for _ in range(_EXTENSIONS * may_extend):
        if agent.warning is None:
            break
        for share in anneal(_EXTENSION_START, ppo.plan.rollouts / 3):
            ppo.iterate(share)
        agent = check_policy(ppo, budget.left)
    return agent


def anneal(start: float, rollouts: float) -> list[float]:
    """Return shares of the learning rate that fall evenly from `start` towards zero."""
    return np.linspace(start, 0, max(1, round(rollouts)), endpoint=False).tolist()


def check_policy(ppo: AverageCostPPO, most: float) -> Agent:
    """Return the greedy policy or, if that is trapped, the stochastic one that it came from."""
    runs, rival = find_rival(ppo.scenario, ppo.estimates, ppo.generator, most, spare=2)
    agent, stochastic = ppo.snapshot("greedy"), ppo.snapshot("sampled")
    totals, sampled = runs.run(agent), runs.run(stochastic)
    ppo.trouble_spots = totals.observations
    if excess := clear_excess(totals, sampled):
        agent = stochastic
        agent.warning = find_fault(agent, sampled, rival) or (
            f"its greedy policy cost {excess:,.0%} more than its stochastic one in the final check,"
            " so it randomises"
        )
    else:
        agent.warning = find_fault(agent, totals, rival)
    ppo.logger.record("check/passed", agent.warning is None)
    return agent
