import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from qenv import InputError
from qenv.agents import VecEnvAdapter
from qenv.systems import SYSTEMS
from qenv.wrappers import LogFeatures, VectorDifferentialReward, VectorLogFeatures

ROWS = 3
POLLING, MULTICLASS = "qenv/Polling-v0", "qenv/Multiclass-v0"
MODES = ["NextStep", "SameStep", "Disabled"]


def assert_same_run(ours, theirs):
    """Step both alike, and compare at the end, so that a reused array would show."""
    runs = []
    for env in ours, theirs:
        env.seed(7)
        env.action_space.seed(0)
        run = [env.reset()]
        for _ in range(150):
            step = env.step(np.array([env.action_space.sample() for _ in range(ROWS)]))
            run.append((*step, env.env_method("action_masks"), list(env.reset_infos)))
        runs.append(run)
    np.testing.assert_equal(*runs)
    assert [part.dtype for part in runs[0][1][:3]] == [part.dtype for part in runs[1][1][:3]]
    assert any(step[2].any() and not step[2].all() for step in runs[0][1:])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("env_id", [system.env_id for system in SYSTEMS.values()])
def test_equals_a_dummy_vec_env_step_for_step(env_id, mode):
    horizon = gym.make(env_id).unwrapped.horizon / 100
    ours = VecEnvAdapter(gym.make_vec(env_id, ROWS, horizon=horizon, autoreset_mode=mode))
    assert_same_run(ours, DummyVecEnv([lambda: gym.make(env_id, horizon=horizon)] * ROWS))


@pytest.mark.parametrize("form", ["vector_entry_point", "sync"])
def test_takes_wrapped_environments_and_weight_actions(form):
    options = {"horizon": 10, "actions": "weights"}
    ours = VecEnvAdapter(VectorLogFeatures(gym.make_vec(MULTICLASS, ROWS, form, **options)))
    theirs = DummyVecEnv([lambda: LogFeatures(gym.make(MULTICLASS, **options))] * ROWS)
    assert_same_run(ours, theirs)


def test_options_reach_their_own_row_once():
    env = VecEnvAdapter(gym.make_vec(POLLING, ROWS))
    env.set_options([{"state": [4, 5, 1]}, {}, {"state": [9, 0, 0]}])
    assert env.reset().tolist() == [[4, 5, 1], [0, 0, 0], [9, 0, 0]]
    assert not env.reset().any()


def test_attributes_are_found_through_wrappers():
    env = VecEnvAdapter(VectorDifferentialReward(gym.make_vec(POLLING, ROWS, horizon=2.0)))
    assert env.get_attr("horizon", [0, 2]) == [2.0, 2.0]
    assert not env.has_attr("colour")
    env.set_attr("colour", "red")
    assert env.get_attr("colour", 1) == ["red"]
    assert env.env_is_wrapped(VectorDifferentialReward) == [True] * ROWS
    assert env.env_is_wrapped(VectorLogFeatures) == [False] * ROWS
    with pytest.raises(InputError, match="rows share"):
        env.set_attr("colour", "blue", indices=0)


def test_a_monitor_logs_episodes():
    env = VecMonitor(VecEnvAdapter(gym.make_vec(POLLING, ROWS, max_episode_steps=4)))
    env.reset()
    steps = [env.step(np.ones(ROWS, int)) for _ in range(8)]
    episode = steps[-1][3][0]["episode"]
    assert episode["l"] == 4
    assert episode["r"] == pytest.approx(sum(step[1][0] for step in steps[4:]))


def test_bad_input_is_named():
    with pytest.raises(InputError, match="make_vec"):
        VecEnvAdapter(gym.make(POLLING))
    for wrap in (lambda env: env, VectorLogFeatures):
        env = VecEnvAdapter(wrap(gym.make_vec(POLLING, ROWS, reward="vector")))
        env.reset()
        with pytest.raises(InputError, match="scalar reward"):
            env.step(np.zeros(ROWS, int))
