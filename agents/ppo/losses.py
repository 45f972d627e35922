"""The loss of one gradient step, over a sample of a rollout's distinct observations."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qenv.agents.ppo.settings import Settings
from qenv.arrays import Floats

_NEVER = -1e9
_LARGEST_LOG_RATIO = 5.0


class Lesson(NamedTuple):
    """What a rollout teaches, with a row for each distinct observation."""

    features: Tensor
    useful: Tensor
    old_log_chances: Tensor
    advantages: Tensor
    """Each action's summed advantage over the observation's visits, in mean costs of a step."""
    actor_weights: Tensor
    targets: Tensor
    critic_weights: Tensor

    def pick(self, rows: Tensor) -> Self:
        return type(self)(*(column[rows] for column in self))


def log_chances(policy: Any, features: Tensor, useful: Tensor) -> Tensor:
    """Return the logarithm of each action's chance under the actor of `policy`."""
    preferences = policy.action_net(policy.mlp_extractor.forward_actor(features))
    return preferences.masked_fill(~useful, _NEVER).log_softmax(dim=1)


def critic_outputs(policy: Any, features: Tensor) -> Tensor:
    """Return the outputs of the critic of `policy`, before they are scaled up to values."""
    return policy.value_net(policy.mlp_extractor.forward_critic(features))[:, 0]


def loss(policy: Any, lesson: Lesson, settings: Settings, barrier: float) -> Tensor:
    """Return PPO's clipped loss with a log barrier, plus the critic's squared error.

    Unlike an entropy bonus, the barrier still has a gradient when an action's chance is tiny.
    """
    logs = log_chances(policy, lesson.features, lesson.useful)
    ratios = (logs - lesson.old_log_chances).clamp(max=_LARGEST_LOG_RATIO).exp()
    # A rare action may grow by more than the usual ratio, which hardly changes the policy.
    room = settings.clip_range * (-lesson.old_log_chances / 2).clamp(max=_LARGEST_LOG_RATIO).exp()
    clipped = ratios.clamp(min=1 - settings.clip_range).minimum(1 + room)
    gains = torch.minimum(ratios * lesson.advantages, clipped * lesson.advantages)
    gains = gains + logs * (barrier * lesson.useful / lesson.useful.sum(dim=1, keepdim=True))
    if settings.ent_coef:
        gains = gains - settings.ent_coef * logs.exp() * logs
    errors = (critic_outputs(policy, lesson.features) - lesson.targets).square()
    critic_loss = (lesson.critic_weights * errors).sum()
    return settings.vf_coef * critic_loss - (lesson.actor_weights[:, None] * gains).sum()


def sampling_chances(shares: Floats, batch_size: int) -> Floats:
    """Return chances of being in a batch that follow `shares`, up to one, and fill the batch."""
    chances = shares
    for _ in range(8):
        chances = np.minimum(1, chances * batch_size / chances.sum())
    return chances
