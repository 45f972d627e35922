"""PPO for the long-run cost per unit time, with networks that run once per distinct observation."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from qenv.agents.agent import Agent, softmax
from qenv.agents.fallback import Fallback
from qenv.agents.features import FEATURES, FeatureName
from qenv.agents.learned import Network, Output, copy_layers
from qenv.agents.ppo.buffer import DistinctBuffer, Sums
from qenv.agents.ppo.settings import Settings
from qenv.agents.scales import Scales, MAX_LEVEL
from qenv.agents.stepping import Rows, draw_seed, queue_lengths, scatter
from qenv.agents.vec_env import VecEnvAdapter
from qenv.arrays import Array, Floats
from qenv.model import Model


class _Features(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Box, name: FeatureName) -> None:
        self.function = FEATURES[name]
        super().__init__(observation_space, self.function(observation_space.low[None]).shape[1])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self.function(observations.numpy()))


class AverageCostPPO(PPO):
    def __init__(self, model, rows, scales, settings, generator, tensorboard_log=None) -> None:
        self.system, self.rows, self.scales, self.settings = model, rows, scales, settings
        self.generator = generator
        self.features = "log-phase" if model.cycle else "log"
        self.level = scales.level
        self.cost_rate = None
        self.value_unit = scales.cost_rate * scales.step_duration / (2 + scales.mean_jobs)
        super().__init__(
            "MlpPolicy",
            VecEnvAdapter(rows),
            learning_rate=lambda left: settings.learning_rate * left,
            n_steps=settings.n_steps,
            batch_size=max(2, settings.n_steps * rows.num_envs),
            n_epochs=settings.n_epochs,
            gamma=1.0,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            normalize_advantage=False,
            rollout_buffer_class=DistinctBuffer,
            rollout_buffer_kwargs={"has_phase": model.cycle is not None},
            policy_kwargs={
                "features_extractor_class": _Features,
                "features_extractor_kwargs": {"name": self.features},
                "optimizer_kwargs": {"betas": (0.9, 0.99), "eps": 1e-8, "fused": True},
            },
            tensorboard_log=tensorboard_log,
            verbose=settings.verbose,
            seed=int(generator.integers(2**31)),
            device="cpu",
        )
        self.exploring = np.arange(rows.num_envs) >= rows.num_envs / 2

    @property
    def guard(self):
        return None if self.scales.rule is None else Fallback(self.scales.rule, self.level)

    def snapshot(self, output="greedy") -> Agent:
        layers = copy_layers([*self.policy.mlp_extractor.policy_net, self.policy.action_net])
        network = Network(layers, "tanh", self.features, output, masked=True)
        return Agent(self.system, network, name="ppo", seed=0, steps=self.num_timesteps, guard=self.guard)

    def collect_rollouts(self, env, callback, rollout_buffer, n_rollout_steps) -> bool:
        buffer, agent = rollout_buffer, self.snapshot("sampled")
        buffer.reset()
        callback.on_rollout_start()
        states = scatter(self.system, self.n_envs, self.level, self.generator)
        new_obs, _ = self.rows.reset(options={"state": states, "reset_mask": self.exploring})
        for _ in range(n_rollout_steps):
            if len(unseen := buffer.observe(new_obs)):
                buffer.set_chances(agent.probabilities(unseen))
            actions = buffer.draw_actions(self.generator)
            new_obs, rewards, _, dones, info = self.rows.step(actions)
            buffer.add(rewards, info["duration"])
            self.num_timesteps += self.n_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
        buffer.observe(new_obs)
        callback.on_rollout_end()
        return True

    def _actor(self, features):
        return self.policy.action_net(self.policy.mlp_extractor.forward_actor(features))

    def _critic(self, features):
        return self.policy.value_net(self.policy.mlp_extractor.forward_critic(features))[:, 0]

    def train(self) -> None:
        S, buffer, model = self.settings, self.rollout_buffer, self.system
        left = max(self._current_progress_remaining, 0) + 1 / S.rollouts
        for group in self.policy.optimizer.param_groups:
            group["lr"] = S.learning_rate * left
        obs = buffer.observations
        features = torch.from_numpy(FEATURES[self.features](obs))
        w = (2 + self.scales.mean_jobs + queue_lengths(model, obs).sum(axis=1, dtype=float))
        useful = torch.from_numpy(model.useful_actions(obs[:, : model.class_count]))
        with torch.no_grad():
            outputs = self._critic(features).numpy()
            old = torch.log_softmax(self._actor(features).masked_fill(~useful, -1e9), 1)
        values = outputs * self.value_unit * w**2
        g = buffer.estimate_cost_rate(values, w**-2)
        self.cost_rate = g if self.cost_rate is None else (g + self.cost_rate) / 2
        sums = buffer.sum_up(values, self.cost_rate, (S.gae_lambda, S.critic_lambda))
        visits = np.maximum(sums.visits, 1)
        targets = (values + sums.value_errors / visits) / w**2
        share = sums.visits / sums.visits.sum()
        unit = np.sqrt(share @ targets**2)
        unit = 0.7 * self.value_unit + 0.3 * unit
        with torch.no_grad():
            for p in self.policy.value_net.parameters():
                p *= self.value_unit / unit
        self.value_unit = unit
        free = ~self.guard.applies(model, obs) if self.guard else np.ones(len(obs), bool)
        steady = slice(0, (self.n_envs + 1) // 2)
        time = buffer.durations[:, steady]
        self.guarded = 1 - (time * free[buffer.numbers[:-1, steady]]).sum() / time.sum()
        self.raw = -buffer.rewards[:, steady].sum() / time.sum()
        if 0.25 < left < 0.75 and self.guarded > 2e-4:
            self.level = min(MAX_LEVEL, int(np.ceil(self.level * 1.02)))
        step_cost = min(self.raw, self.scales.cost_rate) * time.mean()
        typical = 2 + 2 * self.scales.mean_jobs
        adv = sums.advantages * (free * typical / w / visits / step_cost)[:, None]
        barrier = S.barrier * left**S.power
        cw = w**S.vpower
        cw = cw / (share @ cw)
        p = np.minimum(1, share * S.batch_size)
        for _ in range(6):
            p = np.minimum(1, p * S.batch_size / p.sum())
        weight = share / np.maximum(p, 1e-30)
        T = lambda x: torch.from_numpy(np.asarray(x, np.float32))
        adv, targets, cw = T(adv * weight[:, None]), T(targets / unit), T(cw * weight)
        pull = useful / useful.sum(1, keepdim=True) * T(barrier * weight * free)[:, None]
        for _ in range(self.n_epochs):
            b = torch.from_numpy(np.flatnonzero(self.generator.random(len(p)) < p))
            f = features[b]
            logp = torch.log_softmax(self._actor(f).masked_fill(~useful[b], -1e9), 1)
            ratio, a = torch.exp((logp - old[b]).clamp(max=5)), adv[b]
            gain = torch.minimum(ratio * a, ratio.clamp(1 - S.clip_range, 1 + S.clip_range) * a)
            loss = (cw[b] * (self._critic(f) - targets[b]) ** 2).sum() - (gain + pull[b] * logp).sum()
            self.policy.optimizer.zero_grad()
            loss.backward()
            self.policy.optimizer.step()
