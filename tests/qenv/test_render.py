import gymnasium as gym
import numpy as np
import pytest

from tests.variety import EAGER, IDS, POLLING, rollout


def test_text_shows_the_queues_the_server_and_the_decision():
    env = gym.make(POLLING, render_mode="ansi", arrival_rates=[1e-9, 1e-9])
    env.reset(seed=0, options={"state": [2, 3, 0]})
    env.step(1)
    title, first, second, decision = env.render().splitlines()
    assert title == "polling-weighted at time 0.1"
    assert first.split() == ["queue", "0", "2", "oo", "|"]
    assert second.split() == ["queue", "1", "3", "ooo", "[server", "100%]"]
    assert decision == "decision: switch"


def test_text_shows_how_the_server_is_divided():
    env = gym.make(EAGER, render_mode="ansi", eager_service_rate=1e-9, eager_arrival_rate=1e-9)
    env.reset(seed=0, options={"state": [4, 2]})
    env.step(4)
    assert ["60%" in env.render(), "40%" in env.render()] == [True, True]


@pytest.mark.parametrize("env_id", IDS)
def test_images_keep_their_size_and_follow_the_state(env_id):
    env = gym.wrappers.RenderCollection(gym.make(env_id, render_mode="rgb_array"))
    env.reset(seed=0)
    rollout(env, 5)
    frames = np.array(env.render())
    assert (frames.dtype, frames.shape[0], frames.shape[-1]) == (np.uint8, 6, 3)
    assert all(np.diff(frames, axis=0).any(axis=(1, 2, 3)))


def test_the_vector_form_draws_each_row_as_the_single_one_does():
    native, single = gym.make_vec(EAGER, 2, render_mode="ansi"), gym.make(EAGER, render_mode="ansi")
    native.reset(seed=0)
    single.reset(seed=1)
    native.step([4, 4])
    single.step(4)
    assert native.render()[1] == single.render()
