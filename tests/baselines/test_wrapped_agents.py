"""Library models and wrapped agents, against the same policies written by hand."""

import gc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers as gym_wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import qenv
from qenv import wrappers
from qenv.agents import VecEnvAdapter
from qenv.baselines import evaluate

CALLS, EAGER, MULTICLASS = "eager-calls", "qenv/EagerTolerant-v0", "qenv/Multiclass-v0"
UNSTABLE = qenv.load_scenario(CALLS, tolerant_arrival_rate=9)  # So it needs no work to score.
BRIEFLY = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}


def small(algorithm, env, **settings):
    return algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **settings)


def rolled(policy, scenario=CALLS, **options):
    return evaluate(scenario, policy, "rollout", jobs=1000, **options).cost


def greedy(trained, features=np.asarray):
    return lambda seen: trained.predict(features(seen), deterministic=True)[0]


def stacked_by_hand(act, first=np.zeros_like):
    def policy(seen, state=None):
        return act(np.hstack([first(seen) if state is None else state, seen])), seen

    return policy


def if_falling(frames):
    return 4 * (frames[:, 2] < frames[:, 0])


def test_a_recurrent_model_keeps_its_memory():
    sizes = {"lstm_hidden_size": 1, "net_arch": []}
    env = gym.make(MULTICLASS, scenario="multiclass-two")
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=sizes)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter.zero_()
        # The cell gains 0.1 at each step, and action 1 wins once it is past 0.55.
        model.policy.lstm_actor.bias_ih_l0[:] = torch.tensor([20, 20, np.arctanh(0.1), 20])
        model.policy.action_net.weight[1], model.policy.action_net.bias[0] = 1, np.tanh(0.55)
    score = evaluate("multiclass-two", model, jobs=2000)
    assert (score.method, score.details["rollout_reason"]) == (
        "rollout",
        "RecurrentPPO is recurrent",
    )
    always = evaluate("multiclass-two", lambda seen: np.ones(len(seen)), "simulation", jobs=2000)
    never = evaluate("multiclass-two", lambda seen: np.zeros(len(seen)), "simulation", jobs=2000)
    assert abs(score.cost - always.cost) < 0.01 * abs(never.cost - always.cost)


def test_a_frame_stack_is_applied_and_never_mistaken_for_ages(tmp_path):
    env = VecFrameStack(make_vec_env(EAGER, 3), 2)
    model = small(PPO, env)
    expected = rolled(stacked_by_hand(greedy(model)))
    score = evaluate(CALLS, model, jobs=1000)
    assert (score.method, score.cost) == ("rollout", expected)
    assert score.details["wrappers"] == "VecFrameStack"
    model.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    assert rolled(loaded, wrappers=[partial(VecFrameStack, n_stack=2)]) == expected
    for features in None, np.asarray:
        with pytest.raises(qenv.InputError, match="wrappers="):
            evaluate(CALLS, loaded, features=features)


@pytest.fixture(scope="module")
def normalised(tmp_path_factory):
    env = VecNormalize(make_vec_env(EAGER, 2))
    model, path = small(PPO, env, **BRIEFLY).learn(64), tmp_path_factory.mktemp("normalised")
    model.save(path / "model.zip")
    env.save(path / "statistics.pkl")
    return model, env, path


def test_statistics_are_found_frozen_and_left_as_they_were(normalised):
    model, env, path = normalised
    expected, count = rolled(greedy(model, env.normalize_obs)), env.obs_rms.count
    assert expected != rolled(model, wrappers=[])
    for agent in model, model.policy:
        assert rolled(agent) == expected
    loaded = PPO.load(path / "model.zip")
    for given in env, [lambda venv: VecNormalize.load(path / "statistics.pkl", venv)]:
        assert rolled(loaded, wrappers=given) == expected
    stack = [env, partial(VecFrameStack, n_stack=1)]
    assert rolled(greedy(model), wrappers=stack) == expected
    assert (env.obs_rms.count, env.training) == (count, True)


def test_a_model_that_lost_its_statistics_is_refused(normalised):
    file = normalised[2] / "model.zip"
    orphan = type(normalised[0].policy)(
        normalised[1].observation_space, gym.spaces.Discrete(5), abs
    )
    for agent in PPO.load(file), PPO.load(file, env=gym.make(EAGER)), orphan:
        with pytest.raises(qenv.InputError, match=r"normalised.*wrappers="):
            evaluate(CALLS, agent)
    with pytest.raises(qenv.InputError, match="has seen no observations"):
        evaluate(CALLS, PPO.load(file), wrappers=[VecNormalize])


def test_a_network_finds_its_model_among_frozen_objects(normalised):
    expected = rolled(normalised[0])
    gc.freeze()
    try:
        assert rolled(normalised[0].policy) == expected
        assert gc.get_freeze_count()
    finally:
        gc.unfreeze()


def test_a_model_with_only_its_rewards_normalised_is_not_said_to_be_otherwise(tmp_path):
    env = VecNormalize(make_vec_env(EAGER, 2), norm_obs=False)
    model, file = small(PPO, env, **BRIEFLY).learn(64), tmp_path / "model.zip"
    model.save(file)
    expected = rolled(greedy(model))
    assert rolled(PPO.load(file)) == rolled(PPO.load(file, env=env)) == expected
    with pytest.raises(qenv.InputError, match=r"cannot tell.*wrappers=\[\]"):
        rolled(PPO.load(file, env=gym.make(EAGER)))


def test_a_library_that_no_longer_keeps_its_last_observations_is_refused():
    model = small(PPO, EAGER)
    del model._last_obs
    with pytest.raises(qenv.InputError, match="this Stable-Baselines3 does not say"):
        evaluate(UNSTABLE, model)
    assert evaluate(UNSTABLE, model, wrappers=[]).stable is False


def test_a_model_that_cannot_show_how_it_was_trained_carries_a_warning(tmp_path):
    small(DQN, EAGER, buffer_size=10).learn(8).save(tmp_path / "dqn.zip")
    assert "warning" not in evaluate(UNSTABLE, DQN.load(tmp_path / "dqn.zip")).details
    loaded = DQN.load(tmp_path / "dqn.zip", env=gym.make(EAGER))
    assert "VecNormalize" in evaluate(UNSTABLE, loaded).details["warning"]
    loaded.exploration_rate = 0.05
    assert evaluate(CALLS, loaded.predict, jobs=1000).method == "rollout"


def test_our_own_wrappers_keep_a_score_exact():
    env = wrappers.VectorExploringStarts(gym.make_vec(EAGER, 4, max_episode_steps=20))
    env = wrappers.VectorLogFeatures(wrappers.VectorDifferentialReward(env))
    model = small(PPO, VecEnvAdapter(env))
    assert evaluate(CALLS, model).method == "exact"
    assert rolled(model) == rolled(model, features=wrappers.log_features)


@pytest.mark.parametrize("outer", [[], [partial(VecFrameStack, n_stack=1)]])
def test_a_fallback_wrapper_is_disclosed_with_its_share_of_time(outer):
    given = [partial(wrappers.VectorWithFallback, level=2, rule=0), *outer]
    score = evaluate(CALLS, lambda seen: np.zeros(len(seen)), wrappers=given, jobs=1000)
    assert score.method == ("rollout" if outer else "exact")
    assert "2 jobs or more" in score.details["fallback"]
    # With every eager job refused it is an M/M/1 queue at load 1/2.
    assert score.details["fallback_share"] == pytest.approx(1 / 4, abs=0.01)


def test_gymnasiums_wrappers_are_applied_without_episodes_or_changed_rewards():
    def wrap(env):
        env = gym_wrappers.TransformReward(gym_wrappers.TimeLimit(env, 5), lambda reward: 0.0)
        return gym_wrappers.FlattenObservation(gym_wrappers.FrameStackObservation(env, 2))

    expected = rolled(stacked_by_hand(if_falling, first=np.asarray))
    for given in (
        wrap,
        wrap(gym.make(EAGER)),
        gym.vector.SyncVectorEnv([lambda: wrap(gym.make(EAGER))]),
    ):
        assert rolled(if_falling, wrappers=given) == expected


def test_vector_wrappers_are_copied_to_another_number_of_environments():
    env = gym_wrappers.vector.FlattenObservation(gym.make_vec(EAGER, 3))
    env = gym_wrappers.vector.NormalizeObservation(env)
    env.reset(seed=0)
    for _ in range(50):
        env.step(np.full(3, 4))
    mean = env.obs_rms.mean[0]
    expected = rolled(lambda seen: 4 * (seen[:, 0] < mean))
    assert rolled(lambda shown: 4 * (shown[:, 0] < 0), wrappers=env) == expected


@pytest.mark.parametrize("outer", [lambda env: env, gym_wrappers.vector.FlattenObservation])
def test_a_training_environment_of_any_size_serves_as_wrappers(outer):
    def first_class(seen):
        return np.zeros(len(seen), int)

    env = outer(wrappers.make_training_env("multiclass-two", 32))
    expected = rolled(first_class, "multiclass-two")
    assert rolled(first_class, "multiclass-two", wrappers=env) == expected


def test_a_copied_wrapper_reads_the_environment_that_it_is_put_round():
    inner = gym.make(MULTICLASS, scenario="multiclass-two")
    space = gym.spaces.Box(0, 1, (2,))
    env = gym_wrappers.TransformObservation(inner, lambda _: inner.unwrapped.action_masks(), space)
    expected = rolled(lambda seen: seen[:, 1] > 0, "multiclass-two")
    assert rolled(lambda masks: masks[:, 1], "multiclass-two", wrappers=env) == expected


def test_actions_pass_through_their_wrappers():
    env = gym.make(MULTICLASS, scenario="multiclass-two", actions="weights")
    model = small(SAC, gym_wrappers.RescaleAction(env, 0, 1), buffer_size=10)
    expected = rolled(lambda seen: 2 * greedy(model)(seen) - 1, "multiclass-two")
    assert rolled(model, "multiclass-two") == pytest.approx(expected, rel=1e-4)
    with pytest.raises(qenv.InputError, match="trained for the actions"):
        evaluate("multiclass-two", model, wrappers=[])


def test_masks_reach_a_model_behind_a_frame_stack():
    model = small(MaskablePPO, VecFrameStack(make_vec_env(MULTICLASS), 2))
    model.policy.action_net.bias.data[:] = torch.tensor([0, 200, 100])
    expected = rolled({"name": "priority", "order": [1, 2, 0]}, "multiclass-three")
    assert rolled(model, "multiclass-three") == expected


def test_a_seed_fixes_what_wrappers_draw_round_a_named_policy():
    sticky = partial(gym_wrappers.StickyAction, repeat_action_probability=0.3)
    policy = {"name": "threshold", "level": 2}
    assert rolled(policy, wrappers=sticky) == rolled(policy, wrappers=[sticky]) != rolled(policy)


def test_a_model_of_another_model_with_as_many_entries_is_refused():
    model = small(PPO, gym.make("qenv/Polling-v0"))
    other = qenv.load_scenario("multiclass-two", cycle={"durations": [1], "factors": [1]})
    with pytest.raises(qenv.InputError, match="polling system"):
        evaluate(other, model, jobs=1000)
    fewer_places = qenv.load_scenario(CALLS, sub_policies=[{"kind": "cd", "servers": 4}] * 5)
    with pytest.raises(qenv.InputError, match="trained on the observations"):
        evaluate(fewer_places, small(PPO, EAGER))


class Restarting(gym.Wrapper):
    def step(self, action):
        outcome = self.env.step(action)
        self.env.reset()
        return outcome


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (3, "expected a wrapped environment"),
        ([lambda env: None], "must return the environment"),
        ([lambda env: gym.make("CartPole-v1")], "must return the environment"),
        (
            [partial(VecFrameStack, n_stack=2), wrappers.LogFeatures],
            "LogFeatures cannot be applied",
        ),
        ([Restarting], "reset the environment"),
        (wrappers.LogFeatures(gym.make(EAGER, scenario="eager-daily")), "made for the spaces"),
    ],
)
def test_wrong_wrappers_are_named(given, message):
    with pytest.raises(qenv.InputError, match=message):
        rolled(lambda seen: 0 * seen[:, 0], wrappers=given)
