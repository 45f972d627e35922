"""What an agent may not depend on: the true rates, and its caller's global settings."""

import random
from contextlib import contextmanager

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common import callbacks
from stable_baselines3.common.monitor import Monitor

import qenv
from qenv import InputError, NotApplicableError
from qenv.agents import train
from qenv.agents.common.rollouts import draw_seed, follow, record
from qenv.agents.ppo.constraint import WeightedCosts
from qenv.baselines.scoring.constraints import parse_limit
from qenv.polling.model import serve_exhaustively
from tests.agents.handmade import POLLING

TINY = {
    "ppo": {"steps": 1024},
    "dqn": {"steps": 192, "batch_size": 32},
    "q-learning": {"steps": 2000},
}


def numbers(model, name, **options):
    learned = train(model, name, **TINY[name], **options).learned
    return learned.actions if name == "q-learning" else learned.layers[-1][0]


@pytest.mark.parametrize(
    ("name", "limit"), [("ppo", "mean_waits[0]=0.15"), ("dqn", None), ("q-learning", None)]
)
@pytest.mark.usefixtures("short_checks")
def test_false_rates_on_the_model_change_nothing_if_the_envs_are_the_same(name, limit, monkeypatch):
    expected, make_vec = numbers(POLLING, name, limit=limit), gymnasium.make_vec
    decoy = POLLING.replace(arrival_rates=[3, 0.1], service_rates=[7, 900], switch_time=5.0)
    decoy = decoy if limit else decoy.replace(holding_costs=[50, 0.1])

    def make_true_envs(*args, **options):
        return make_vec(*args, **options | {"scenario": POLLING})

    monkeypatch.setattr(gymnasium, "make_vec", make_true_envs)
    np.testing.assert_array_equal(numbers(decoy, name, limit=limit), expected)


@pytest.mark.parametrize("written", ["mean_waits[1]=0.01", "mean_jobs[0]=2"])
def test_the_measured_bound_is_near_the_true_one(written):
    envs, limit = WeightedCosts(POLLING, 256, np.ones(2)), parse_limit(POLLING, written)
    observations, _ = envs.reset(seed=draw_seed(np.random.default_rng(0)))
    record(follow(envs, serve_exhaustively, observations), 2000)
    assert envs.measure_bound(limit, slice(None)) == pytest.approx(limit.part_bound, rel=0.01)


def global_state():
    return (
        random.getstate(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        np.geterr(),
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_float32_matmul_precision(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
    )


@contextmanager
def odd_settings():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    try:
        with (
            np.errstate(all="raise"),
            torch.inference_mode(),
            torch.autocast("cpu"),
            torch.device("meta"),
        ):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["ppo", "dqn"])
@pytest.mark.usefixtures("short_checks")
def test_the_callers_settings_neither_matter_nor_change(name):
    expected = numbers(POLLING, name)
    with odd_settings():
        before = global_state()
        found = numbers(POLLING, name)
        assert global_state() == before
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ["ppo", "dqn", "sac"])
def test_callbacks_that_need_the_librarys_own_model_are_refused_by_name(name, tmp_path):
    saving = callbacks.CheckpointCallback(1, tmp_path / "saved")
    scoring = callbacks.EvalCallback(gymnasium.make("qenv/Multiclass-v0"))
    nested = [callbacks.CallbackList([callbacks.EveryNTimesteps(5, saving)])]
    cases = [(saving, "CheckpointCallback"), (scoring, "EvalCallback"), (nested, "Checkpoint")]
    for callback, message in [*cases, ("print", "should be a BaseCallback")]:
        with pytest.raises(InputError, match=message):
            train("multiclass-two", name, callback=callback)
    assert not list(tmp_path.iterdir())


def test_those_callbacks_work_with_the_stock_agent(tmp_path):
    env = gymnasium.make("qenv/Multiclass-v0", horizon=10)
    scoring = callbacks.EvalCallback(Monitor(env), n_eval_episodes=1, eval_freq=64, verbose=0)
    both = [callbacks.CheckpointCallback(64, tmp_path), scoring]
    train(env.unwrapped.model, "ppo-stock", steps=64, n_steps=64, callback=both)
    assert PPO.load(tmp_path / "rl_model_64_steps.zip").num_timesteps == 64
    assert -np.inf < scoring.best_mean_reward < 0


def test_a_callback_that_saves_ppo_leaves_no_damaged_file(tmp_path):
    class Save(callbacks.BaseCallback):
        def _on_step(self):
            self.model.save(tmp_path / "model")

    with pytest.raises(NotApplicableError, match=r"agent\.checkpoints"):
        train(qenv.load_scenario("multiclass-two"), steps=128, callback=Save())
    assert not list(tmp_path.iterdir())
