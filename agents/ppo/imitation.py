"""Fitting the actor to given actions, by behaviour cloning."""

from typing import Any

import numpy as np
import torch

from qenv.agents.common.estimates import Estimates
from qenv.agents.common.features import FEATURES, FeatureName
from qenv.agents.common.pilot import pilot_policy
from qenv.agents.common.rollouts import scatter
from qenv.agents.ppo.losses import log_probabilities
from qenv.arrays import Array
from qenv.models.base import Model

_STATES, _STEPS, _LEARNING_RATE = 512, 150, 5e-3
_SMOOTHING = 0.02


def imitate_fallback(
    policy: Any,
    name: FeatureName,
    model: Model,
    estimates: Estimates,
    generator: np.random.Generator,
) -> None:
    """Fit the actor of `policy` to the pilot's actions at scattered states.

    A random actor can be unstable. Its best reply is then to starve a queue until the fallback
    takes over, and training stays at that local optimum.
    """
    states = scatter(model, _STATES, estimates.levels, generator).astype(np.float32)
    imitate(policy, name, model, states, pilot_policy(model, estimates.rule)(states))


def imitate(
    policy: Any,
    name: FeatureName,
    model: Model,
    states: Array,
    actions: Array,
    learning_rate: float = _LEARNING_RATE,
) -> None:
    """Fit the actor of `policy` to an action at each state."""
    features = torch.from_numpy(FEATURES[name](states))
    action_mask = torch.from_numpy(model.action_mask(states[:, : len(model.count_names)]))
    chosen = torch.from_numpy(model.action_set.one_hot(actions)).float()
    labels = _SMOOTHING * action_mask / action_mask.sum(dim=1, keepdim=True)
    labels += (1 - _SMOOTHING) * chosen * action_mask
    optimizer = torch.optim.Adam(policy.parameters(), learning_rate, fused=True)
    for _ in range(_STEPS):
        (-labels * log_probabilities(policy, features, action_mask)).sum(dim=1).mean().backward()
        optimizer.step()
        optimizer.zero_grad()
