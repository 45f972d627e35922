import numpy as np
import pytest
import torch

import qenv
from qenv import InputError
from qenv.agents import list_agents, train
from qenv.agents.common.approximators import Network, Table, copy_layers
from qenv.baselines import evaluate
from qenv.models.fallback import Fallback
from tests.agents.handmade import MULTICLASS, POLLING, constant_network, make_agent

STAY, SWITCH = 0, 1


@pytest.mark.parametrize(("name", "module"), [("tanh", torch.nn.Tanh), ("relu", torch.nn.ReLU)])
def test_a_copied_network_matches_torch(name, module):
    original = torch.nn.Sequential(torch.nn.Linear(3, 16), module(), torch.nn.Linear(16, 2))
    inputs = np.random.default_rng(0).random((5000, 3), np.float32)
    expected = original(torch.from_numpy(inputs)).detach().numpy()
    copied = Network(copy_layers(original), name, "raw")
    np.testing.assert_allclose(copied(inputs), expected, atol=1e-6)


def test_the_fallback_takes_over_at_its_level():
    agent = make_agent(POLLING, constant_network([0, 1]), Fallback(0, 5))
    observations = np.array([[4, 4, 0], [5, 0, 0], [5, 0, 1], [1, 5, 0]])
    assert agent.uses_fallback(observations).tolist() == [False, True, True, True]
    assert agent(observations).tolist() == [SWITCH, STAY, SWITCH, STAY]
    assert "exhaustive service" in agent.fallback
    assert "5 jobs" in agent.fallback


@pytest.mark.parametrize("preferences", [[1, 0], [0, 1]], ids=["never moves", "never serves"])
def test_the_fallback_makes_a_hopeless_policy_stable(preferences):
    network = constant_network(preferences)
    assert evaluate(POLLING, make_agent(POLLING, network), "exact").stable is False
    assert evaluate(POLLING, make_agent(POLLING, network, Fallback(0, 10)), "exact").stable


def test_a_masked_network_is_a_priority_order():
    agent = make_agent(MULTICLASS, constant_network([1, 3, 2], masked=True))
    assert agent(np.array([[1, 1, 1], [1, 0, 1], [1, 0, 0]])).tolist() == [1, 2, 0]
    assert agent.fallback is None
    assert evaluate(MULTICLASS, agent).cost == pytest.approx(evaluate(MULTICLASS, "c-mu").cost)


def test_a_stochastic_policy_draws_by_its_probabilities():
    agent = make_agent(POLLING, constant_network(np.log([1, 3]), output="sampled"), Fallback(0, 5))
    probabilities = agent.probabilities(np.array([[1, 1, 0], [9, 1, 0]]))
    np.testing.assert_allclose(probabilities, [[0.25, 0.75], [1, 0]])
    assert agent(np.ones((10_000, 3))).mean() == pytest.approx(0.75, abs=0.015)


def test_a_table_uses_its_edge_beyond_its_counts():
    actions = np.zeros((3, 2, 2), np.uint8)
    actions[2, 1, 0] = SWITCH
    agent = make_agent(POLLING, Table(actions))
    assert agent(np.array([[2, 1, 0], [70, 9, 0], [70, 0, 0]])).tolist() == [SWITCH, SWITCH, STAY]


def test_an_agent_runs_on_other_rates_but_not_on_other_spaces():
    agent = make_agent(POLLING, constant_network([1, 0]), Fallback(0, 5))
    assert evaluate("polling-urgent", agent).stable
    with pytest.raises(InputError, match=r"trained on polling-weighted.*multiclass"):
        evaluate(MULTICLASS, agent)
    with pytest.raises(InputError, match="observations of length 3"):
        agent.equip(qenv.load_scenario(POLLING, cycle={"durations": [1], "factors": [1]}))
    with pytest.raises(InputError, match="server position"):
        agent(np.zeros((4, 2)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": "pp"}, "did you mean 'ppo'"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**40}, "seed"),
        ({"steps": 0}, "steps"),
        ({"limit": "mean_wait[0]=1"}, r"did you mean 'mean_waits\[0\]'"),
    ],
)
def test_train_names_a_wrong_argument(arguments, message):
    with pytest.raises(InputError, match=message):
        train(POLLING, **arguments)


def test_the_default_agent_is_listed_first():
    names = ["ppo", "npg", "dqn", "q-learning", "sac", "ppo-stock", "model-based"]
    assert list(list_agents()) == names
