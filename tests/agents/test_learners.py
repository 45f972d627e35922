import copy
import pickle

import gymnasium
import numpy as np
import pytest

from qenv import InputError, load_scenario
from qenv.agents.learners import open_envs
from qenv.envs.step_counting import OverBudget

MODEL = load_scenario("polling-even")


def walk(env, steps):
    env.reset()
    return [env.step(env.action_space.sample())[1] for _ in range(steps)]


def test_every_environment_counts_and_so_do_its_copies():
    def learner(make_env):
        env = make_env()
        for each in env, copy.deepcopy(env), pickle.loads(pickle.dumps(env)):
            walk(each, 5)
        walk(make_env(num_envs=8), 3)
        walk(gymnasium.make("qenv/Polling-v0"), 2)
        return "gated"

    with open_envs(MODEL, 0, None) as make_env:
        assert list(make_env.checkpoints(learner)) == ["gated"]
        assert make_env.total_steps == 15 + 24 + 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_steps_in_other_processes_count_and_are_stopped(context):
    def learner(make_env):
        envs = gymnasium.vector.AsyncVectorEnv([make_env] * 2, context=context)
        try:
            walk(envs, 40)
            yield make_env.total_steps
            walk(envs, 40)
        finally:
            envs.close(terminate=True)

    with open_envs(MODEL, 0, 100) as make_env:
        checkpoints = make_env.checkpoints(learner)
        assert next(checkpoints) == 80
        with pytest.raises(OverBudget):
            next(checkpoints)
        assert 108 <= make_env.total_steps <= 112


def test_a_learner_that_swallows_the_stop_is_still_over_budget():
    def learner(make_env):
        try:
            walk(make_env(), 12)
        except BaseException:
            return "gated"

    with open_envs(MODEL, 0, 10) as make_env, pytest.raises(OverBudget):
        list(make_env.checkpoints(learner))


def test_the_runs_seed_fixes_environments_that_the_learner_leaves_unseeded():
    def rewards(seed):
        with open_envs(MODEL, seed, None) as make_env:
            return np.hstack([np.ravel(walk(make_env(size), 9)) for size in (None, None, 2)])

    assert np.array_equal(rewards(1), rewards(1))
    assert not np.array_equal(rewards(1), rewards(2))
    assert not np.array_equal(rewards(1)[:9], rewards(1)[9:18])


def test_the_scenario_is_not_the_learners_to_change():
    with open_envs(MODEL, 0, None) as make_env, pytest.raises(InputError, match="switch_time"):
        make_env(switch_time=1e-9)
