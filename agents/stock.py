"""The `ppo-stock` agent: what Stable-Baselines3's PPO does on the plain environment, unchanged."""

from functools import partial
from typing import Any

import numpy as np
from stable_baselines3 import PPO

from qenv.agents.agent import Agent
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checks import final_check
from qenv.agents.common.isolation import isolated
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.sb3 import build, copy_network, learn
from qenv.agents.common.training_env import refuse_limit
from qenv.agents.training import Progress
from qenv.baselines.scoring.constraints import Limit
from qenv.envs.making import make_env
from qenv.models.base import Model

NAME = "ppo-stock"
USUAL_STEPS = 20 * 2048


def train_stock_ppo(
    model: Model,
    *,
    seed: int,
    steps: int | None,
    budget: int | None = None,
    limit: Limit | None,
    progress: Progress | None,
    callback: Any = None,
    **options: Any,
) -> Agent:
    """Train `PPO("MlpPolicy", env)`, with the library's defaults and no fallback rule."""
    refuse_limit(NAME, limit)
    with isolated(), StepBudget(NAME, model, budget).counting() as counter:
        env = make_env(model)
        ppo = build(NAME, PPO, {"policy": "MlpPolicy", "env": env, "seed": seed}, options)

        def snapshot(done: int) -> Agent:
            actor = [*ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net]
            network = copy_network(ppo.policy, actor, "raw")
            return Agent(model, network, name=NAME, seed=seed, steps=done)

        # Only the check uses the pilot, which comes first so that learning can have the rest.
        generator = np.random.default_rng(seed)
        estimates = run_pilot(model, generator, counter.for_pilot)
        check = partial(final_check, estimates=estimates, generator=generator)
        return learn(ppo, steps or USUAL_STEPS, counter, snapshot, progress, callback, check)
