import gymnasium
import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer

from qenv.agents.common.rollouts import Steps
from qenv.agents.ppo.advantages import look_ahead, sum_by_action, td_errors
from qenv.models.actions import ActionSet


def test_advantages_match_the_librarys():
    steps, n_envs, average_cost, generator = 9, 6, 1.7, np.random.default_rng(0)
    values, path = generator.normal(size=4), generator.integers(4, size=(steps + 1, n_envs))
    rollout = Steps(path[:-1], None, *generator.random((2, steps, n_envs)), path[1:])
    spaces = gymnasium.spaces.Box(0, 1, (1,)), gymnasium.spaces.Discrete(2)
    theirs = RolloutBuffer(steps, *spaces, "cpu", gae_lambda=0.8, gamma=1, n_envs=n_envs)
    theirs.rewards[:] = rollout.rewards + average_cost * rollout.durations
    theirs.values[:] = values[path[:-1]]
    theirs.compute_returns_and_advantage(torch.tensor(values[path[-1]]), np.zeros(n_envs))
    ours = look_ahead(td_errors(rollout, values, average_cost), 0.8)
    np.testing.assert_allclose(ours, theirs.advantages, atol=1e-5)


def test_each_station_gets_a_steps_advantage_less_the_baseline_of_the_other_visits():
    stations = ActionSet((("a", "b"), ("c", "d")), is_vector=True)
    rollout = Steps(np.array([[0, 0, 1]]), np.array([[[0, 0], [1, 0], [1, 1]]]), None, None, None)
    sums = sum_by_action(rollout, 2, stations, np.array([[8.0, 4.0, 5.0]]))
    # One other visit and three imagined ones give the baselines 4 / 4 and 8 / 4.
    np.testing.assert_allclose(sums, [[7, 2, 9, 0], [0, 5, 0, 5]])
