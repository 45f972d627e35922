"""The `sac` agent: Stable-Baselines3's SAC, which learns a weight for each class."""

from typing import Any

from stable_baselines3 import SAC
from stable_baselines3.common.utils import LinearSchedule

from qenv.agents.agent import Agent
from qenv.agents.learned import Network
from qenv.agents.library import copy_network
from qenv.agents.off_policy import Recipe, train_off_policy
from qenv.errors import NotApplicableError
from qenv.model import Model


def _copy_actor(policy: Any) -> Network:
    return copy_network(policy, [*policy.actor.latent_pi, policy.actor.mu], "log", "weights")


_RECIPE = Recipe(
    name="sac",
    algorithm=SAC,
    policy="MlpPolicy",
    actions="weights",
    usual_steps=700_000,
    defaults={
        "learning_rate": LinearSchedule(3e-3, 0.0, 1.0),
        "batch_size": 512,
        "tau": 0.2,
        "ent_coef": 1e-4,
        "policy_kwargs": {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}},
    },
    copy_actor=_copy_actor,
)


def train_sac(model: Model, **arguments: Any) -> Agent:
    """Train SAC. Beside `train`'s own, the arguments are the library's and `n_envs`."""
    if not model.takes_weights:
        raise NotApplicableError(
            f"the agent sac learns weight actions, and the {model.system} system has only discrete"
            " ones; use ppo, dqn or q-learning"
        )
    return train_off_policy(_RECIPE, model, **arguments)
