import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import qenv
from tests.variety import EAGER, MULTICLASS, POLLING, VARIANTS, rollout


def make_both(env_id, mode=AutoresetMode.NEXT_STEP, **options):
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, **options)
    sync = gym.make_vec(env_id, 4, "sync", vector_kwargs={"autoreset_mode": mode}, **options)
    return native, sync


def assert_same(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = list(ours.values()), [theirs[key] for key in ours]
    if isinstance(ours, list | tuple) or getattr(ours, "dtype", None) == np.dtype(object):
        for our_entry, their_entry in zip(ours, theirs, strict=True):
            assert_same(our_entry, their_entry)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(("env_id", "options"), VARIANTS)
def test_native_and_sync_forms_agree_step_for_step(env_id, options, mode):
    horizon = gym.make(env_id, **options).horizon / 50
    native, sync = make_both(env_id, mode, horizon=horizon, **options)
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    steps = rollout(native, 300)
    assert_same(steps, rollout(sync, 300))
    assert sum(step[3] for step in steps).min() >= 2


def test_they_agree_under_a_step_limit_and_a_list_of_seeds():
    native, sync = make_both(POLLING, horizon=0.6, max_episode_steps=12)
    assert_same(native.reset(seed=[5, 9, 2, 5]), sync.reset(seed=[5, 9, 2, 5]))
    assert_same(rollout(native, 100), rollout(sync, 100))


def test_they_agree_when_some_rows_are_reset_by_hand():
    native, sync = make_both(EAGER, AutoresetMode.DISABLED, horizon=2)
    for env in (native, sync):
        env.reset(seed=0)
    for turn in range(100):
        (step,) = rollout(native, 1, seed=turn)
        assert_same([step], rollout(sync, 1, seed=turn))
        if step[3].any():
            assert_same(*(env.reset(options={"reset_mask": step[3]}) for env in (native, sync)))


def test_vector_rewards_match_the_single_environment():
    native, single = gym.make_vec(EAGER, 2, reward="vector"), gym.make(EAGER, reward="vector")
    native.reset(seed=0)
    single.reset(seed=1)
    for _ in range(50):
        assert_same(native.step([2, 2])[1][1], single.step(2)[1])


def test_each_row_starts_from_its_own_state():
    states = np.array([[0, 0, 0], [5000, 1, 0], [2, 3, 4]], np.float32)
    env = gym.make_vec(MULTICLASS, 3, actions="weights")
    assert_same(env.reset(seed=0, options={"state": states})[0], states)
    assert np.abs(env.step(np.zeros((3, 3)))[0] - states).sum(axis=1).tolist() == [1, 1, 1]


def test_a_copy_goes_on_exactly_as_the_original():
    env = gym.make_vec(EAGER, 3, horizon=5)
    env.reset(seed=0)
    rollout(env, 30)
    twin = copy.deepcopy(env)
    assert_same(rollout(twin, 100), rollout(env, 100))


@pytest.mark.parametrize("actions", [np.array([0, 2]), np.array([-1, 0]), [0], [0, 0.5]])
def test_a_wrong_action_is_named_and_no_row_moves(actions):
    env, twin = gym.make_vec(POLLING, 2), gym.make_vec(POLLING, 2)
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(qenv.InputError, match="action"):
        env.step(actions)
    assert_same(env.step([1, 0]), twin.step([1, 0]))


def test_gymnasium_wrappers_accept_the_native_form():
    env = gym.make_vec(POLLING, 3, horizon=1, max_episode_steps=-1)
    env = gym.wrappers.vector.RecordEpisodeStatistics(gym.wrappers.vector.NormalizeObservation(env))
    env.reset(seed=0)
    assert any("episode" in step[4] for step in rollout(env, 100))
