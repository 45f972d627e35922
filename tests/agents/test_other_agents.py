from functools import cache

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import qenv
from qenv import InputError, NotApplicableError
from qenv.agents import load, train
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.off_policy import TimedReplayBuffer
from qenv.baselines import evaluate, solve
from qenv.baselines.policies.decisions import probe_observations
from qenv.multiclass.env import MulticlassEnv
from qenv.wrappers import LogFeatures, log_features

TWO_CLASSES = qenv.MulticlassModel(
    arrival_rates=[0.25, 0.25], service_rates=[1, 1], holding_costs=[1, 10], preemptive=True
)
# Steps differ widely in length here, and exhaustive service, the fallback, is 28% too dear.
POLLING = qenv.load_scenario("polling-mixed")
SHORT_RUNS = {
    "q-learning": (POLLING, {"steps": 20_000_000}),
    "dqn": (POLLING, {"steps": 450_000, "batch_size": 512}),
    "sac": (TWO_CLASSES, {"steps": 60_000, "n_envs": 200, "batch_size": 512}),
    "ppo-stock": (TWO_CLASSES, {"steps": 5120, "n_steps": 512, "batch_size": 128}),
}
LIBRARY_AGENTS = ["dqn", "sac", "ppo-stock"]


@cache
def short_run(name):
    model, options = SHORT_RUNS[name]
    reports = []
    return train(model, name, progress=lambda *report: reports.append(report), **options), reports


def tiny_run(name, **options):
    settings = {"ppo-stock": {"n_steps": 64}, "q-learning": {}}.get(name, {"batch_size": 32})
    return train(TWO_CLASSES, name, **{"steps": 192, **settings, **options})


def numbers_of(agent):
    return agent.learned.actions if agent.name == "q-learning" else agent.learned.layers[-1][0]


@pytest.mark.parametrize("name", SHORT_RUNS)
def test_a_short_training_gains_much_on_the_untrained_policy(name):
    agent, _ = short_run(name)
    best = solve(agent.model).cost
    untrained = evaluate(agent.model, agent.checkpoints[0][1], "exact").cost
    assert untrained > 1.25 * best
    assert evaluate(agent.model, agent, "exact").cost < 1.05 * best


@pytest.mark.parametrize("name", SHORT_RUNS)
def test_progress_and_checkpoints_cover_the_run(name):
    agent, reports = short_run(name)
    total = SHORT_RUNS[name][1]["steps"]
    assert reports == sorted(reports)
    assert (reports[0], reports[-1]) == ((0, total), (total, total))
    steps = [steps for steps, _ in agent.checkpoints]
    assert steps == sorted(set(steps))
    assert (len(steps), steps[0], steps[-1]) == (11, 0, agent.steps)
    assert total <= agent.steps < 1.01 * total


@pytest.mark.parametrize("name", SHORT_RUNS)
def test_a_saved_agent_acts_as_it_did(name, tmp_path):
    agent, _ = short_run(name)
    agent.save(tmp_path / "agent")
    loaded, probes = load(tmp_path / "agent"), 4 * probe_observations(agent.model, "counts")
    probes = np.minimum(probes, agent.model.count_limits)
    np.testing.assert_array_equal(loaded(probes), agent(probes))
    assert (loaded.name, loaded.steps, loaded.fallback) == (name, agent.steps, agent.fallback)


def test_only_the_stock_agent_goes_without_the_fallback():
    assert "exhaustive" in short_run("dqn")[0].fallback
    assert "exhaustive" in short_run("q-learning")[0].fallback
    assert train(POLLING, "ppo-stock", steps=64, n_steps=64).fallback is None


@pytest.mark.parametrize("name", SHORT_RUNS)
@pytest.mark.usefixtures("short_checks")
def test_a_seed_fixes_the_result(name):
    first, again, other = (numbers_of(tiny_run(name, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("name", "steps"), [("q-learning", 50_000), ("dqn", 2000)])
@pytest.mark.usefixtures("short_checks")
def test_units_of_time_and_cost_do_not_matter(name, steps):
    # Powers of two leave every rounding as it was.
    other_units = TWO_CLASSES.replace(
        arrival_rates=[256, 256], service_rates=[1024, 1024], holding_costs=[1 / 64, 10 / 64]
    )
    first, second = (train(model, name, steps=steps) for model in (TWO_CLASSES, other_units))
    np.testing.assert_array_equal(numbers_of(first), numbers_of(second))


def test_the_replay_buffer_discounts_and_charges_by_duration():
    env = LogFeatures(MulticlassEnv(TWO_CLASSES))
    alike = np.ones(2), np.ones(2), np.eye(2), None
    estimates = Estimates(None, False, 5.0, 0.5, np.array([0.5, 0.5]), (40, 40), 1, 1, *alike)
    timing = {"estimates": estimates, "gamma": 0.9, "steady": np.array([True])}
    buffer = TimedReplayBuffer(1, env.observation_space, env.action_space, "cpu", **timing)
    before, after = log_features(np.array([[[1, 2]], [[1, 5]]]))
    buffer.add(before, after, np.array([0]), np.array([-12.0]), np.zeros(1), [{"duration": 1.5}])
    sample = buffer.sample(1)
    times = np.linspace(0, 1.5, 1001)
    saving = np.trapezoid((5 - 12 / 1.5) * 0.9 ** (times / 0.5), times)
    assert sample.discounts.item() == pytest.approx(0.9**3 * 3 / 2)
    assert sample.rewards.item() == pytest.approx(saving / (50 * 5 * 0.5) / 2, rel=1e-5)


@pytest.mark.usefixtures("short_checks")
def test_the_stock_agent_is_the_librarys_own_ppo():
    env = MulticlassEnv(TWO_CLASSES)
    ppo = PPO("MlpPolicy", env, n_steps=64, seed=4).learn(192)
    expected = ppo.policy.action_net.weight.detach().numpy()
    np.testing.assert_allclose(numbers_of(tiny_run("ppo-stock", seed=4)), expected, atol=1e-6)


class StopEarly(BaseCallback):
    def _on_step(self):
        self.threads = torch.get_num_threads()
        return self.num_timesteps < 150


@pytest.mark.parametrize("name", LIBRARY_AGENTS)
@pytest.mark.usefixtures("short_checks")
def test_options_reach_the_library_and_the_copy_acts_as_it_does(name):
    callback, network = StopEarly(), {"net_arch": [7], "activation_fn": torch.nn.Tanh}
    agent = tiny_run(name, steps=1000, callback=callback, policy_kwargs=network, learning_rate=0.01)
    assert 150 <= agent.steps < 200
    assert (callback.model.learning_rate, callback.threads) == (0.01, 1)
    assert len(agent.learned.layers[0][1]) == 7
    probes = probe_observations(TWO_CLASSES, "counts")
    shown = probes if name == "ppo-stock" else log_features(probes)
    expected = callback.model.predict(shown, deterministic=True)[0]
    np.testing.assert_allclose(agent(probes), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["q-learning", "dqn"])
@pytest.mark.parametrize(
    "model",
    [
        qenv.load_scenario("eager-daily"),
        qenv.MulticlassModel(arrival_rates=[0.05] * 16, service_rates=[2] * 16),
    ],
    ids=["a cycle", "sixteen classes"],
)
@pytest.mark.usefixtures("short_checks")
def test_larger_observations_train_and_act(name, model):
    agent = train(model, name, steps=300)
    actions = agent(probe_observations(model, "counts"))
    assert set(actions) <= set(range(len(model.action_names)))


@pytest.mark.parametrize("name", SHORT_RUNS)
@pytest.mark.usefixtures("short_checks")
def test_a_limit_and_an_unknown_option_are_refused(name):
    with pytest.raises(NotApplicableError, match=f"{name} cannot satisfy a constraint"):
        tiny_run(name, limit="mean_jobs[0]=0.5")
    with pytest.raises(InputError, match="did you mean 'learning_rate'"):
        tiny_run(name, learning_rat=0.1)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dqn", {"gamma": 1.0}, "gamma"),
        ("dqn", {"n_envs": 0}, "n_envs"),
        ("dqn", {"n_steps": 3}, "sets n_steps itself"),
        ("sac", {"use_sde": True}, "linear layers"),
        ("ppo-stock", {"policy_kwargs": {"activation_fn": torch.nn.ELU}}, "Tanh or ReLU"),
        ("ppo-stock", {"batch_size": 1}, "refused the options"),
        ("q-learning", {"exploration": 2}, "exploration"),
    ],
)
@pytest.mark.usefixtures("short_checks")
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        tiny_run(name, **options)


def test_sac_needs_weight_actions():
    with pytest.raises(NotApplicableError, match="polling system has only discrete"):
        train(POLLING, "sac")


@pytest.mark.parametrize("name", ["dqn", "sac", "q-learning"])
def test_a_network_is_refused_with_a_way_out(name):
    with pytest.raises(NotApplicableError, match=r"one for each station; use ppo"):
        train("criss-cross-bm", name)


@pytest.mark.usefixtures("short_checks")
def test_the_stock_agent_runs_on_a_network():
    agent = train("criss-cross-bm", "ppo-stock", steps=64, n_steps=64)
    assert agent(np.ones((4, len(agent.model.count_names)))).shape == (4, 2)


def test_a_table_that_cannot_see_which_queues_are_empty_is_refused(monkeypatch):
    monkeypatch.setattr("qenv.agents.q_learning.MAX_ENTRIES", 6)
    with pytest.raises(NotApplicableError, match="empty queues"):
        tiny_run("q-learning")
