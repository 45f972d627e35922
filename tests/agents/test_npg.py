"""`npg`: what it estimates, that it learns, and that what it learned is kept."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest

import qenv
from qenv import InputError, NotApplicableError
from qenv.agents import load, train
from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Preferences
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.rollouts import make_envs
from qenv.agents.npg.actor import first_weights
from qenv.agents.npg.algorithm import NaturalPolicyGradient
from qenv.agents.npg.choices import IDLE, Choices, structure_of
from qenv.agents.npg.rates import Rates
from qenv.agents.npg.recovery import CollapseWatch, Round
from qenv.agents.npg.rollout import Collector
from qenv.agents.training import choose_agent
from qenv.baselines import evaluate, solve
from qenv.models.fallback import Fallback

SAMPLE = Path(__file__).parent.parent / "samples" / "agent-npg-v2.npz"
CRISS_CROSS = qenv.load_scenario("criss-cross-il")
REWORK = qenv.load_scenario(
    {
        "system": "network",
        "arrival_rates": [0.5, 0.2, 0],
        "service_rates": [[3, 1.5, 0], [0, 0.7, 2]],
        "routing": [[0, 0.3, 0.5], [0, 0, 0], [0.25, 0, 0]],
        "holding_costs": [1, 4, 2.5],
    }
)
POOL = qenv.load_scenario(
    {
        "system": "network",
        "arrival_rates": [1.5, 0.4],
        "service_rates": [[1.5, 0.4]],
        "servers": 3,
        "holding_costs": [3, 1],
        "cycle": {"durations": [30, 20], "factors": [0.5, 1.4]},
    }
)
ONE_SERVER = qenv.load_scenario(
    {
        "system": "multiclass",
        "arrival_rates": [0.3, 0.1, 0.9],
        "service_rates": [1, 0.5, 4],
        "holding_costs": [3, 1, 2],
    }
)
MODELS = {
    "pre-emptive": REWORK.replace(preemptive=True),
    "not pre-emptive": REWORK.replace(preemptive=False),
    "pool": POOL,
    "one server": ONE_SERVER,
}


def starting_weights(model):
    return first_weights(Choices.of(model), structure_of(model), model.cycle is not None)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_rates_and_costs_are_recovered_from_steps(model):
    choices, generator = Choices.of(model), np.random.default_rng(0)
    collector = Collector(make_envs(model, 64, reward="vector"), choices, 256, 1)
    rates = Rates(model, choices)
    for _ in range(24):
        rates.update(collector.collect(starting_weights(model), rates.service, generator))
    true = np.array(model.service_rates).ravel()
    np.testing.assert_allclose(rates.service[choices.job_class != IDLE], true[true > 0], rtol=0.05)
    mean_factor = (
        np.average(model.cycle.factors, weights=model.cycle.durations) if model.cycle else 1
    )
    np.testing.assert_allclose(rates.arrival / mean_factor, model.arrival_rates, rtol=0.05)
    np.testing.assert_allclose(rates.routing, getattr(model, "routing", None) or 0, atol=0.02)
    costs = run_pilot(model, generator, 2000).holding_costs
    np.testing.assert_allclose(costs, model.holding_costs, rtol=1e-9)


@pytest.mark.parametrize("model", [CRISS_CROSS, ONE_SERVER], ids=["network", "one server"])
def test_it_learns_a_policy_near_the_optimum(model):
    agent, optimum = train(model, "npg", steps=800_000), solve(model).cost
    assert agent.warning is None
    assert evaluate(model, agent.checkpoints[0][1], "exact").cost > 1.01 * optimum
    assert evaluate(model, agent, "exact").cost < 1.003 * optimum


@pytest.mark.usefixtures("short_checks")
def test_the_seed_and_the_envs_fix_the_result_whatever_rates_the_model_claims(monkeypatch):
    def weights(model, seed=0):
        return train(model, seed=seed, steps=5000).learned.weights

    expected, make_vec = weights(REWORK), gymnasium.make_vec
    assert not np.array_equal(weights(REWORK, 1), expected)
    decoy = REWORK.replace(
        arrival_rates=[0.1, 0.3, 0],
        service_rates=[[9, 1, 0], [0, 20, 4]],
        routing=[[0, 0.8, 0.1], [0, 0, 0], [0.6, 0, 0]],
        holding_costs=[7, 1, 0.1],
    )
    monkeypatch.setattr(
        gymnasium,
        "make_vec",
        lambda *args, **given: make_vec(*args, **given | {"scenario": REWORK}),
    )
    np.testing.assert_array_equal(weights(decoy), expected)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_compiled_rule_acts_as_the_agent_does(model):
    weights = starting_weights(model)
    weights += np.random.default_rng(0).normal(size=weights.shape)
    guard = Fallback(0, 4) if model.system == "network" else None
    agent = Agent(model, Preferences(weights), name="npg", seed=0, steps=0, guard=guard)
    compiled, asked = (
        evaluate(model, policy, "simulation", jobs=20_000, observe=observe)
        for policy, observe in ((agent, None), (agent.act, "counts"))
    )
    assert compiled.replication_costs == pytest.approx(asked.replication_costs)


def test_a_saved_agent_comes_back_the_same(tmp_path):
    agent = load(SAMPLE)
    agent.save(tmp_path / "again.npz")
    np.testing.assert_array_equal(
        load(tmp_path / "again.npz").learned.weights, agent.learned.weights
    )
    assert (agent.name, agent.warning) == ("npg", None)
    assert evaluate(agent.model, agent, "exact").cost < 1.01 * solve(agent.model).cost


def test_a_collapse_leads_back_to_the_start_of_the_best_rounds():
    watch, costs = CollapseWatch(), [9, 7, 5, 4, 4, 4, 4, 5]
    assert [watch.check(Round(place, cost, None)) for place, cost in enumerate(costs)] == [None] * 8
    assert watch.check(Round(8, 7.0, None)).weights == 2
    assert watch.check(Round(9, float("nan"), None)).weights == 2


def test_a_run_whose_weights_are_ruined_midway_ends_well(monkeypatch):
    take_step, rounds = NaturalPolicyGradient.take_natural_step, iter(range(100))

    def ruin_once(learner, *arguments):
        take_step(learner, *arguments)
        if next(rounds) == 15:
            learner.weights = learner.weights.copy()
            learner.weights[0, Choices.of(CRISS_CROSS).job_class == IDLE] = 100

    monkeypatch.setattr(NaturalPolicyGradient, "take_natural_step", ruin_once)
    agent = train(CRISS_CROSS, steps=800_000)
    assert evaluate(CRISS_CROSS, agent, "exact").cost < 1.005 * solve(CRISS_CROSS).cost


def test_an_agent_that_has_learned_too_little_says_so():
    assert "in its final check" in train("multiclass-jobshop", "npg", steps=1).warning


def test_it_is_the_default_on_networks_and_with_many_classes():
    many = ONE_SERVER.replace(arrival_rates=[0.1] * 8, service_rates=[1] * 8, holding_costs=[1] * 8)
    chosen = [choose_agent(model, "auto") for model in (REWORK, many, ONE_SERVER)]
    assert chosen == ["npg", "npg", "ppo"]
    assert choose_agent(many, "auto", has_options=True) == choose_agent(many, "ppo") == "ppo"


def test_it_is_the_default_on_a_log_wherever_it_runs():
    assert choose_agent(ONE_SERVER, "auto", on_log=True) == "npg"
    assert choose_agent(qenv.load_scenario("polling-even"), "auto", on_log=True) == "ppo"


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(NotApplicableError, match="npg"):
        train("polling-weighted", "npg")
    with pytest.raises(qenv.QenvError, match="cannot satisfy a constraint"):
        train(ONE_SERVER, "npg", limit="mean_jobs[0]=1")
    with pytest.raises(InputError, match="learning_rate"):
        train(REWORK, "npg", learning_rate=0.1)
    with pytest.raises(NotApplicableError, match="nothing to learn"):
        train(REWORK.replace(holding_costs=[0, 0, 0]))
