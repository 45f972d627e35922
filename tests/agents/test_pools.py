"""Agents on pools, where it can pay to keep a server free and jobs can be lost."""

import pytest

import qenv
from qenv import NotApplicableError
from qenv.agents import train
from qenv.agents.training import choose_agent
from qenv.baselines import evaluate, solve

BLENDING = qenv.load_scenario("blending")
RESERVE = qenv.load_scenario(
    {
        "system": "network",
        "arrival_rates": [1.51, 0.239],
        "service_rates": [[1.0, 0.1]],
        "servers": 5,
        "holding_costs": [55.1, 1],
    }
)


@pytest.mark.slow
@pytest.mark.parametrize("model", [BLENDING, RESERVE], ids=["blending", "reserve"])
def test_the_default_agent_comes_close_to_a_pools_optimum(model):
    assert evaluate(model, train(model)).cost < 1.01 * solve(model).cost


def test_a_pool_in_which_only_losses_cost_anything_trains():
    model = BLENDING.replace(holding_costs=[0, 0], waiting_rooms=[0, 2], loss_costs=[20, 1])
    agent = train(model, budget=3000, n_envs=16)
    assert agent.fallback is None
    assert evaluate(model, agent).cost < model.cost_weights[2:] @ model.arrival_rates


def test_ppo_is_the_default_on_a_small_pool_and_wherever_jobs_are_lost():
    assert choose_agent(RESERVE, "auto") == choose_agent(BLENDING, "auto", on_log=True) == "ppo"
    assert choose_agent(RESERVE, "auto", on_log=True) == "npg"


def test_what_cannot_handle_losses_is_refused_by_name():
    with pytest.raises(NotApplicableError, match="npg assumes that every job is served"):
        train(BLENDING, "npg")
    with pytest.raises(NotApplicableError, match="ppo cannot keep to a limit"):
        train(BLENDING, limit="loss_shares[0]=0.02")
