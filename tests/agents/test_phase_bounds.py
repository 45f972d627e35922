"""An agent's answers are cached over a bin of the phase only where they cannot change in it."""

from itertools import pairwise

import numpy as np
import pytest

import qenv
from qenv.agents import Agent
from qenv.agents.common.approximators import Network
from qenv.agents.common.features import FEATURES
from qenv.baselines import evaluate
from qenv.models.fallback import Fallback

DAILY = qenv.load_scenario("eager-daily")
KINDS = [("ramps-phase", "tanh"), ("ramps-phase", "relu"), ("log", "tanh"), ("raw", "relu")]


def random_agent(features, activation):
    generator = np.random.default_rng(0)
    sizes = FEATURES[features](np.zeros((1, 3))).shape[1], 16, 16, 3
    layers = tuple(
        (generator.normal(size=(after, before)) * 2 / before**0.5, generator.normal(size=after))
        for before, after in pairwise(sizes)
    )
    network = Network(layers, activation, features)
    return Agent(DAILY, network, name="random", seed=0, steps=0, guard=Fallback(0, 20))


@pytest.mark.parametrize(("features", "activation"), KINDS)
@pytest.mark.parametrize("width", [1 / 8, 1 / 32, 1 / 256])
def test_no_action_changes_within_a_stretch_called_steady(features, activation, width):
    agent = random_agent(features, activation)
    starts = np.stack(np.meshgrid(range(4), range(3), np.arange(0, 1, width)), -1).reshape(-1, 3)
    step = np.array([0, 0, width])
    actions = np.array([agent.act(starts + share * step) for share in np.linspace(0, 1, 30)])
    is_steady, changes = agent.is_steady(starts, starts + step), np.ptp(actions, axis=0) > 0
    assert not np.any(is_steady & changes)
    assert width > 0.01 or is_steady.mean() > 0.5


def test_cached_phases_give_the_same_run_with_few_calls(monkeypatch):
    monkeypatch.setattr(Agent, "remarks", {})  # The fallback's share takes a run of its own.
    agent, rows = random_agent(*KINDS[0]), []
    expected = evaluate(DAILY, agent, "rollout", jobs=50_000)
    act = agent.act
    monkeypatch.setattr(agent, "act", lambda seen: rows.append(len(seen)) or act(seen))
    assert evaluate(DAILY, agent, jobs=50_000).replication_costs == expected.replication_costs
    uncached_calls = 2 * 1.2 * 50_000 / 10  # Two decisions for each job, in ten replications.
    assert len(rows) < uncached_calls / 3
