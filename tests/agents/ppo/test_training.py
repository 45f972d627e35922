import subprocess
import sys

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import qenv
from qenv import InputError
from qenv.agents import load, train
from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Table
from qenv.agents.ppo import plan
from qenv.agents.ppo.algorithm import AverageCostPPO
from qenv.agents.ppo.lagrangian import LagrangianRun
from qenv.baselines import evaluate, solve
from qenv.baselines.policies.decisions import probe_observations
from tests.agents.handmade import POLLING


def tiny_run(model=POLLING, **options):
    return train(model, "ppo", **{"steps": 6144, **options})


def last_weights(agent):
    return agent.learned.layers[-1][0]


def gap(model, policy):
    return evaluate(model, policy, "exact").cost / solve(model).cost - 1


@pytest.mark.parametrize(
    "scenario",
    [
        "polling-mice",
        pytest.param("polling-weighted", marks=pytest.mark.slow),
        pytest.param("multiclass-jobshop", marks=pytest.mark.slow),
    ],
)
def test_a_short_training_comes_close_to_the_optimum(scenario, tmp_path):
    model, reports = qenv.load_scenario(scenario), []
    budget = {"steps": 2_000_000, "n_envs": 256}
    agent = train(model, seed=1, progress=lambda *report: reports.append(report), **budget)
    agent.save(tmp_path / "agent.npz")
    assert gap(model, load(tmp_path / "agent.npz")) < 0.01
    assert gap(model, agent.checkpoints[0][1]) > 0.05
    assert (agent.randomises, agent.warning) == (False, None)
    assert agent.steps == pytest.approx(2_000_000, rel=0.02)
    assert [steps for steps, _ in agent.checkpoints][::10] == [0, agent.steps]
    assert reports == sorted(reports)
    assert reports[-1] == (agent.steps, agent.steps)


def test_a_constraint_is_satisfied_at_nearly_the_least_objective():
    model, limit = qenv.load_scenario("eager-calls"), "mean_tolerant_jobs=2"
    agent = train(model, limit=limit, steps=4_000_000, n_envs=512)
    metrics = evaluate(model, agent, "exact").metrics
    assert metrics["mean_tolerant_jobs"] == pytest.approx(2, rel=0.02)
    objective = model.blocking_cost * metrics["blocking_probability"]
    assert objective < 1.04 * solve(model, limit).objective


@pytest.mark.parametrize(("wait", "is_beaten"), [(1.5, False), (50, True)])
def test_only_a_rule_that_keeps_the_limit_can_beat_the_agent(wait, is_beaten, monkeypatch):
    model = qenv.load_scenario("multiclass-two")
    first_class_first = Agent(model, Table(np.zeros((2, 2), int)), name="ppo", seed=0, steps=0)
    monkeypatch.setattr(LagrangianRun, "_calibrate", lambda *_: (first_class_first, 0, -0.1))
    agent = tiny_run(model, limit=f"mean_waits[0]={wait}")
    assert ("more than a fixed priority order" in (agent.warning or "")) is is_beaten


@pytest.mark.usefixtures("short_checks")
def test_a_constraint_out_of_reach_is_reported(caplog):
    agent = tiny_run("eager-calls", limit="mean_tolerant_jobs=0.5")
    assert agent.warning in caplog.text
    assert "no policy with mean_tolerant_jobs <= 0.5" in caplog.text


@pytest.mark.usefixtures("short_checks")
def test_a_seed_fixes_the_result():
    first, again, other = (last_weights(tiny_run(seed=seed)) for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.usefixtures("short_checks")
def test_units_of_time_and_cost_do_not_matter():
    # Powers of two rescale every float exactly, so even the noise is the same.
    rescaled = POLLING.replace(
        arrival_rates=np.divide(POLLING.arrival_rates, 1024).tolist(),
        service_rates=np.divide(POLLING.service_rates, 1024).tolist(),
        switch_time=POLLING.switch_time * 1024,
        holding_costs=np.multiply(POLLING.holding_costs, 2**20).tolist(),
    )
    np.testing.assert_allclose(last_weights(tiny_run(rescaled)), last_weights(tiny_run()), 1e-4)


def test_training_loads_no_solver_or_theory_and_reads_no_load():
    code = """
import sys, qenv.agents, qenv.models.base
for name in ("load", "is_overloaded", "queued_arrival_rate"):
    delattr(qenv.models.base.Model, name)
qenv.agents.train("polling-weighted", budget=2000, n_envs=8)
qenv.agents.train("eager-calls", steps=128, limit="mean_tolerant_jobs=2")
folders = "exact", "simulation", "eager_tolerant", "polling", "multiclass"
loaded = {f"qenv.baselines.{folder}" for folder in folders} & set(sys.modules)
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.usefixtures("short_checks")
def test_a_callback_sees_the_library_model_and_can_stop_it():
    class StopEarly(BaseCallback):
        def _on_step(self):
            assert isinstance(self.model, PPO)
            assert (self.locals["rewards"] <= 0).all()
            return self.n_calls < 70

    assert tiny_run(callback=StopEarly()).steps == 70 * 32


@pytest.mark.usefixtures("short_checks")
def test_hyperparameters_reach_the_networks():
    options = {"net_arch": [7], "activation_fn": torch.nn.ReLU}
    network = tiny_run(policy_kwargs=options, ent_coef=0.01, max_grad_norm=0.5).learned
    assert (network.activation, network.layers[-1][0].shape) == ("relu", (2, 7))
    assert not np.array_equal(last_weights(tiny_run(learning_rate=1e-4)), last_weights(tiny_run()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learnin_rate": 1}, "did you mean 'learning_rate'"),
        ({"gae_lambda": 2}, "gae_lambda"),
        ({"gamma": 0.99}, "no discount"),
        ({"policy_kwargs": {"layers": 2}}, "layers"),
        ({"policy_kwargs": {"activation_fn": torch.nn.GELU}}, "Tanh or ReLU"),
    ],
)
@pytest.mark.usefixtures("short_checks")
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        tiny_run(**options)


@pytest.mark.parametrize("steps", [1, 100])
@pytest.mark.usefixtures("short_checks")
def test_the_smallest_budgets_give_an_agent(steps):
    assert steps <= tiny_run(steps=steps).steps <= 2 * 64


@pytest.mark.usefixtures("short_checks")
def test_a_cycle_and_many_classes_train():
    rates = {"arrival_rates": [0.04] * 16, "service_rates": [1] * 16}
    model = qenv.MulticlassModel(**rates, cycle={"durations": [5, 5], "factors": [0.5, 1.5]})
    probes = probe_observations(model, "counts")
    chosen = tiny_run(model)(probes)
    assert model.action_mask(probes[:, :16])[np.arange(len(probes)), chosen].all()


@pytest.mark.parametrize(("scenario", "preemptive"), [("criss-cross-bm", True), ("n-model", False)])
@pytest.mark.usefixtures("short_checks")
def test_a_network_trains_and_takes_only_allowed_actions(scenario, preemptive):
    model = qenv.load_scenario(scenario, preemptive=preemptive)
    agent, probes = tiny_run(model), probe_observations(model, "counts")
    probes = probes[~agent.uses_fallback(probes)]
    assert model.action_mask(probes)[model.action_set.one_hot(agent(probes)) > 0].all()


def test_an_overloaded_model_is_not_trained_on(caplog):
    model = POLLING.replace(arrival_rates=[80, 80])
    agent = train(model)
    assert agent.steps == 0
    assert "keep growing" in agent.warning
    assert agent.warning in caplog.text
    assert evaluate(model, agent).stable is False


def test_a_trapped_policy_is_trained_further_and_then_left_stochastic(monkeypatch):
    snapshot = AverageCostPPO.snapshot

    def never_move_when_greedy(ppo, output, *precision):
        agent = snapshot(ppo, output, *precision)
        if output == "greedy":
            agent.learned.layers[-1][1][0] = 100
        return agent

    monkeypatch.setattr(plan, "_WORK", 4e4)
    monkeypatch.setattr(AverageCostPPO, "snapshot", never_move_when_greedy)
    reports = []
    repaired = train(POLLING, n_envs=64, progress=lambda _, planned: reports.append(planned))
    assert repaired.randomises
    assert "final check" in repaired.warning
    assert repaired.steps == pytest.approx(5 / 3 * reports[0], rel=0.05)
