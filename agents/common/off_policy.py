"""What `dqn` and `sac` share. Their losses are the library's; the replay buffer allows for time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Network
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checks import final_check
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.isolation import isolated
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.sb3 import Options, build, learn, refuse_library_files
from qenv.agents.common.training_env import (
    TrainingEnv,
    affordable_steps,
    refuse_limit,
    refuse_vector_actions,
)
from qenv.agents.common.vec_env import VecEnvAdapter
from qenv.agents.training import Progress
from qenv.arrays import Actions, Array
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import InputError
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.wrappers import VectorLogFeatures
from qenv.wrappers.differential_reward import CostRate

GAMMA = 0.995
_WORK_PER_STEP = 12.0
_ADVANTAGE_SCALE = 0.05
_VALUE_STEPS = 50
"""A value is measured in the cost of about this many steps, so that it is of order one."""


class TimedReplayBuffer(ReplayBuffer):
    """Discounts by time, centres the rewards, and shrinks the values of long queues.

    `gamma` is the discount over a step of mean duration. Under such a discount, paying back an
    average cost for each unit of time shifts all values alike. Dividing a state's values by its
    size leaves its best action alone, and needs only a change to each reward and discount.
    """

    def __init__(
        self, *args: Any, estimates: Estimates, gamma: float, steady: Array, **options: Any
    ) -> None:
        super().__init__(*args, **options)
        self._estimates, self._steady = estimates, steady
        self._discount_rate = -math.log(gamma) / estimates.step_duration
        self._unit = _VALUE_STEPS * estimates.average_cost * estimates.step_duration
        self._rate = CostRate(memory=200 * self.n_envs)
        self._durations = np.zeros_like(self.rewards)

    def add(
        self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: Any
    ) -> None:
        self._durations[self.pos] = durations = np.array([info["duration"] for info in infos])
        self._rate.record(reward[self._steady], durations[self._steady])
        super().add(obs, next_obs, action, reward, done, infos)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        # The library draws from numpy's global generator, which it has seeded.
        chosen = tuple(np.random.randint(n, size=batch_size) for n in (self.size(), self.n_envs))  # noqa: NPY002
        before, after = self.observations[chosen], self.next_observations[chosen]
        durations, sizes = self._durations[chosen], self._size(before)
        exponent = np.maximum(self._discount_rate * durations, 1e-9)
        average_cost = min(self._estimates.average_cost, self._rate.estimate)
        savings = (
            (self.rewards[chosen] + average_cost * durations) * -np.expm1(-exponent) / exponent
        )
        return ReplayBufferSamples(
            observations=torch.from_numpy(before),
            actions=torch.from_numpy(self.actions[chosen]),
            next_observations=torch.from_numpy(after),
            dones=torch.zeros(len(sizes), 1),
            rewards=_column(savings / (self._unit * sizes)),
            discounts=_column(np.exp(-exponent) * self._size(after) / sizes),
        )

    def _size(self, features: Array) -> Array:
        return self._estimates.size(np.expm1(features)) / (2 + self._estimates.mean_jobs)


def _column(values: Array) -> torch.Tensor:
    return torch.from_numpy(values.astype(np.float32)[:, np.newaxis])


class DuelingHead(nn.Module):
    """A state's value plus small advantages: one action changes the long-run cost very little."""

    def __init__(self, advantages: Any) -> None:
        super().__init__()
        self.advantages, self.value = advantages, nn.Linear(advantages.in_features, 1)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        advantages = _ADVANTAGE_SCALE * self.advantages(hidden)
        return self.value(hidden) + advantages - advantages.mean(dim=1, keepdim=True)


class Recipe(NamedTuple):
    """What sets one off-policy agent apart."""

    name: str
    algorithm: type[OffPolicyAlgorithm]
    policy: Any
    actions: Actions
    usual_steps: int
    defaults: Options
    copy_actor: Callable[[Any], Network]


def train_off_policy(
    recipe: Recipe,
    model: Model,
    *,
    seed: int,
    steps: int | None,
    budget: int | None = None,
    limit: Limit | None,
    progress: Progress | None,
    callback: Any = None,
    n_envs: int | None = None,
    gamma: float = GAMMA,
    **options: Any,
) -> Agent:
    """Train by `recipe`, with `options` in place of its defaults."""
    refuse_limit(recipe.name, limit)
    refuse_vector_actions(recipe.name, model)
    refuse_library_files(recipe.name, callback)
    if not isinstance(gamma, float) or not 0 < gamma < 1:
        raise InputError(f"gamma: should lie between 0 and 1, got {gamma!r}")
    generator = np.random.default_rng(seed)
    with isolated(), StepBudget(recipe.name, model, budget).counting() as counter:
        estimates = run_pilot(model, generator, counter.for_pilot)
        steps = counter.for_learning() if budget else steps
        steps = steps or affordable_steps(recipe.usual_steps, _WORK_PER_STEP, estimates)
        size = min(512, math.isqrt(steps) // 3 + 1) if n_envs is None else n_envs
        envs = TrainingEnv(
            model, estimates, check_whole("n_envs", size, 1), generator, recipe.actions
        )
        timing = {"estimates": estimates, "gamma": gamma, "steady": ~envs.exploring}
        fixed = {
            "policy": recipe.policy,
            "env": VecEnvAdapter(VectorLogFeatures(envs)),
            # Env i takes this seed plus i, so neighbouring seeds would share their jobs.
            "seed": int(generator.integers(2**31)),
            "replay_buffer_class": TimedReplayBuffer,
            "replay_buffer_kwargs": timing,
            "optimize_memory_usage": False,
            "n_steps": 1,
        }
        learner = build(recipe.name, recipe.algorithm, fixed, _merge(recipe.defaults, options))

        def snapshot(done: int) -> Agent:
            actor = recipe.copy_actor(learner.policy)
            return Agent(
                model, actor, name=recipe.name, seed=seed, steps=done, guard=estimates.fallback
            )

        check = partial(final_check, estimates=estimates, generator=generator)
        return learn(learner, steps, counter, snapshot, progress, callback, check, envs.num_envs)


def _merge(defaults: Options, options: Options) -> Options:
    network = {"net_arch": [64, 64], **(options.get("policy_kwargs") or {})}
    if "optimizer_class" not in network:
        network.setdefault("optimizer_kwargs", {"fused": True})
    shared = {"learning_rate": LinearSchedule(3e-3, 0.0, 1.0), "batch_size": 1024}
    return {**shared, **defaults, **options, "policy_kwargs": network}
