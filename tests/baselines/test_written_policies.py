from pathlib import Path

import gymnasium
import numpy as np
import pytest

from qenv import InputError, load_scenario
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.policies.decisions import probe_observations


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("scenario", "written", "parameters"),
    [
        ("eager-calls", " threshold( level = 5, admit=0.5 ) ", {"level": 5, "admit": 0.5}),
        ("multiclass-three", "priority(order=[2, 0, 1])", {"order": [2, 0, 1]}),
        ("multiclass-three", "fcfs()", {}),
        ("polling-even", "gamma(gamma=[exhaustive, 4])", {"gamma": ["exhaustive", 4]}),
    ],
)
def test_names_take_literal_parameters(scenario, written, parameters):
    assert as_policy(load_scenario(scenario), written).parameters == parameters


@pytest.mark.parametrize(
    "brackets",
    [
        "(level=open('ran', 'w'))",
        "(level=1",
        "(level=1, level=2)",
        "(**{'level': 1})",
        "()(level=1)",
    ],
)
def test_parameters_are_never_run(brackets):
    with pytest.raises(InputError, match="name=value"):
        as_policy(load_scenario("eager-calls"), f"threshold{brackets}")
    assert not Path("ran").exists()


def test_a_function_may_import_its_neighbours_and_take_features_and_ages():
    Path("code").mkdir()
    Path("code/ages_of_test.py").write_text("def ages(o): return o[:, 2:]")
    Path("code/mine.py").write_text(
        "from ages_of_test import ages\ndef oldest(shown): return shown.argmax(axis=1)"
    )
    model = load_scenario("multiclass-two")
    policy = as_policy(model, "code/mine.py:oldest", features="code/mine.py:ages", observe="ages")
    assert (policy.name, policy.observe) == ("oldest", "ages")
    assert policy(np.array([[5, 1, 0.1, 0.2], [1, 5, 0.2, 0.1]])).tolist() == [1, 0]


@pytest.mark.parametrize("name", ["PPO", "A2C", "DQN", "SAC", "TD3", "DDPG", "MaskablePPO"])
def test_a_zip_acts_as_the_model_that_was_saved(name, capsys):
    library = pytest.importorskip("sb3_contrib" if "Maskable" in name else "stable_baselines3")
    actions = "weights" if name in ("SAC", "TD3", "DDPG") else "discrete"
    env = gymnasium.make("qenv/Multiclass-v0", actions=actions)
    trained = getattr(library, name)("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]})
    trained.save("model.zip")
    model = env.unwrapped.model
    observations = probe_observations(model, "counts")
    masks = {"action_masks": model.action_mask(observations)} if "Maskable" in name else {}
    policy = as_policy(model, "model.zip")
    expected, _ = trained.predict(observations, deterministic=True, **masks)
    assert np.array_equal(policy(observations), expected)
    assert (policy.name, policy.actions) == ("model.zip", actions)
    assert "runs code" in capsys.readouterr().err


def test_a_zip_trained_behind_a_wrapper_needs_its_features():
    from stable_baselines3 import PPO

    space = gymnasium.spaces.Box(0, 20, (3,))
    env = gymnasium.wrappers.TransformObservation(
        gymnasium.make("qenv/Polling-v0"), np.log1p, space
    )
    (trained := PPO("MlpPolicy", env, seed=0)).save("model.zip")
    model = load_scenario("polling-weighted")
    with pytest.raises(InputError, match="--features"):
        as_policy(model, "model.zip")
    Path("features.py").write_text("from numpy import log1p")
    policy = as_policy(model, "model.zip", features="features.py:log1p")
    observations = probe_observations(model, "counts")
    expected, _ = trained.predict(np.log1p(observations), deterministic=True)
    assert np.array_equal(policy(observations), expected)
