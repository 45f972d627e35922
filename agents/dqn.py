"""The `dqn` agent: Stable-Baselines3's DQN, with a discount that follows each step's duration."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Network
from qenv.agents.common.off_policy import DuelingHead, Recipe, train_off_policy
from qenv.agents.common.sb3 import copy_network
from qenv.arrays import Array
from qenv.models.base import Model


class _DuelingPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        network: Any = super().make_q_net()
        network.q_net[-1] = DuelingHead(network.q_net[-1])
        return network


class _VectorDQN(DQN):
    """Tosses a coin for each env. The library tosses one for all, and samples them one by one."""

    def predict(  # type: ignore[override]
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        actions, state = self.policy.predict(observation, state, episode_start)
        if deterministic:
            return actions, state
        explores = torch.rand(actions.shape) < self.exploration_rate
        at_random = torch.randint(self.action_space.n, actions.shape)  # type: ignore[attr-defined]
        return np.where(explores.numpy(), at_random.numpy(), actions), state


def _copy_actor(policy: Any) -> Network:
    *hidden, head = policy.q_net.q_net
    return copy_network(policy, [*hidden, head.advantages], "log")


_RECIPE = Recipe(
    name="dqn",
    algorithm=_VectorDQN,
    policy=_DuelingPolicy,
    actions="discrete",
    usual_steps=3_500_000,
    defaults={"train_freq": 1, "target_update_interval": 2048, "exploration_final_eps": 0.2},
    copy_actor=_copy_actor,
)


def train_dqn(model: Model, **arguments: Any) -> Agent:
    """Train DQN. Beside `train`'s own, the arguments are the library's and `n_envs`."""
    return train_off_policy(_RECIPE, model, **arguments)
