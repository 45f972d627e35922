"""The hyperparameters of `ppo`. One set of defaults serves every scenario."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field

from qenv.errors import InputError
from qenv.models.validation import (
    Count,
    NonNegative,
    Positive,
    Probability,
    Value,
    parse_options,
)

_AtLeastOne = Annotated[Count, Field(ge=1)]

_SMALL_BUDGET, _SHORT_SIGHTED = 50_000, {"gae_lambda": 0.5, "critic_lambda": 0.8}
"""With so few steps, the noise of looking far ahead does more harm than the critic's bias."""


class Settings(Value):
    """The options of `train(model, "ppo")`, under Stable-Baselines3's names where it has them."""

    learning_rate: Positive = 3e-3
    n_envs: _AtLeastOne | None = None
    n_steps: _AtLeastOne = 128
    n_epochs: _AtLeastOne = 8
    batch_size: _AtLeastOne = 512
    gae_lambda: Probability = 0.95
    critic_lambda: Probability = 0.99
    clip_range: Positive = 0.2
    barrier: NonNegative = 0.1
    ent_coef: NonNegative = 0.0
    vf_coef: NonNegative = 1.0
    max_grad_norm: Positive | None = None
    policy_kwargs: dict[str, Any] | None = None
    callback: Any = None
    tensorboard_log: Any = None
    verbose: Count = 0

    @classmethod
    def from_options(cls, options: Mapping[str, Any], budget: int | None) -> Self:
        if "gamma" in options:
            raise InputError("ppo: gamma: the long-run cost per unit time has no discount")
        defaults = _SHORT_SIGHTED if budget and budget < _SMALL_BUDGET else {}
        return parse_options(cls, {**defaults, **options}, "ppo")
