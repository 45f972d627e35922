"""Stable-Baselines3's PPO as a learner, as in `qenv suite --agent examples/sb3_ppo.py:train`."""

from typing import Any

import torch
from stable_baselines3 import PPO

from qenv.agents import VecEnvAdapter
from qenv.wrappers import make_training_env

ROLLOUT = 32


def train(make_env: Any, steps: int, seed: int) -> PPO:
    """The library's own algorithm, with settings that serve every scenario."""
    size = min(512, 1 + steps // (50 * ROLLOUT))
    ppo = PPO(
        "MlpPolicy",
        VecEnvAdapter(make_training_env(make_env, num_envs=size)),
        n_steps=ROLLOUT,
        batch_size=2 * size,
        n_epochs=1,
        gamma=0.9999,
        gae_lambda=0.9,
        ent_coef=0.04,
        learning_rate=lambda left: 0.005 * max(left, 0),
        policy_kwargs={"net_arch": [32], "activation_fn": torch.nn.ReLU},
        device="cpu",
        seed=seed,
    )
    # The trial that chose the fallback policy took steps too, and a last rollout is taken whole.
    return ppo.learn(steps - make_env.total_steps - ROLLOUT * size)
