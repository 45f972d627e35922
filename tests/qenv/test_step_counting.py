import copy

import gymnasium
import numpy as np

from qenv.envs.step_counting import StepCounter


def take_steps(env, count):
    env.reset(seed=0)
    for _ in range(count):
        env.step(np.zeros(env.action_space.shape, np.int64))


def test_envs_made_in_the_block_and_their_copies_are_counted():
    outside = gymnasium.make("qenv/Polling-v0")
    with StepCounter().counting() as counter:
        single, rows = gymnasium.make("qenv/Polling-v0"), gymnasium.make_vec("qenv/Polling-v0", 8)
        take_steps(outside, 100)
    take_steps(single, 3)
    take_steps(copy.deepcopy(single), 2)
    take_steps(rows, 5)
    assert counter.steps == 3 + 2 + 8 * 5


def test_a_restart_is_no_step_and_an_inner_counter_reports_to_the_outer():
    with StepCounter().counting() as outer, StepCounter().counting() as inner:
        take_steps(gymnasium.make_vec("qenv/Polling-v0", 4, max_episode_steps=2), 6)
    assert outer.steps == inner.steps == 4 * 4
