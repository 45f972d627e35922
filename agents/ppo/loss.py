"""What the networks are fitted to: PPO's loss over distinct observations, or given actions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qenv.agents.ppo.settings import IMITATION_STEPS, LABEL_SMOOTHING, Settings

_NEVER = -1e9
_LARGEST_LOG_RATIO = 5.0


class Batch(NamedTuple):
    """The inputs of the loss, with a row for each distinct observation."""

    features: Tensor
    action_mask: Tensor
    log_divisors: Tensor
    """The log of what each action's probability is divided by in training."""
    old_log_probabilities: Tensor
    advantages: Tensor
    """Each action's summed advantage over the observation's visits, in mean costs of a step."""
    barriers: Tensor
    """Each observation's multiple of the barrier."""
    actor_weights: Tensor
    targets: Tensor
    critic_weights: Tensor


def log_probabilities(policy: Any, features: Tensor, action_mask: Tensor) -> Tensor:
    """Return the logarithm of each action's probability under the actor of `policy`."""
    preferences = policy.action_net(policy.mlp_extractor.forward_actor(features))
    return log_softmax(policy, preferences.masked_fill(~action_mask, _NEVER))


def log_softmax(policy: Any, logits: Tensor) -> Tensor:
    """Return a log softmax over each entry of the action."""
    if sizes := getattr(policy.action_dist, "action_dims", None):
        return torch.cat([own.log_softmax(dim=1) for own in logits.split(sizes, dim=1)], dim=1)
    return logits.log_softmax(dim=1)


def critic_outputs(policy: Any, features: Tensor) -> Tensor:
    """Return the outputs of the critic of `policy`, before they are scaled up to values."""
    return policy.value_net(policy.mlp_extractor.forward_critic(features))[:, 0]


def loss(policy: Any, batch: Batch, settings: Settings, barrier: float) -> Tensor:
    """Return PPO's clipped loss with a log barrier, plus the critic's squared error.

    With p an action's probability, q its old one and A its summed advantage, each observation adds

        actor:   -sum over actions of min(A p / q, A clip(p / q)) - barrier * mean log softmax
        critic:  vf_coef * (output - target)^2

    Unlike an entropy bonus, the barrier still has a gradient when an action's probability is tiny.
    """
    preferred = log_probabilities(policy, batch.features, batch.action_mask)
    logs = log_softmax(policy, preferred - batch.log_divisors)
    ratios = (logs - batch.old_log_probabilities).clamp(max=_LARGEST_LOG_RATIO).exp()
    clipped = ratios.clamp(1 - settings.clip_range, 1 + settings.clip_range)
    gains = torch.minimum(ratios * batch.advantages, clipped * batch.advantages)
    gains = gains + barrier * batch.barriers[:, None] * _uniform(batch.action_mask) * preferred
    if settings.ent_coef:
        gains = gains - settings.ent_coef * logs.exp() * logs
    errors = (critic_outputs(policy, batch.features) - batch.targets).square()
    critic_loss = (batch.critic_weights * errors).sum()
    return settings.vf_coef * critic_loss - (batch.actor_weights[:, None] * gains).sum()


def clone_behaviour(
    policy: Any, features: Tensor, action_mask: Tensor, chosen: Tensor, rate: float
) -> None:
    """Fit the actor of `policy` to the `chosen` actions, which are one-hot."""
    labels = LABEL_SMOOTHING * _uniform(action_mask) + (1 - LABEL_SMOOTHING) * chosen * action_mask
    optimizer = torch.optim.Adam(policy.parameters(), rate, fused=True)
    for _ in range(IMITATION_STEPS):
        optimizer.zero_grad()
        (-labels * log_probabilities(policy, features, action_mask)).sum(dim=1).mean().backward()
        optimizer.step()


def _uniform(action_mask: Tensor) -> Tensor:
    return action_mask / action_mask.sum(dim=1, keepdim=True)
