"""The hyperparameters of `ppo`. One set of defaults serves every scenario."""

from typing import Annotated, Any

from pydantic import Field, ValidationError

from qenv.errors import InputError
from qenv.validation import Count, NonNegative, Positive, Probability, Value, describe_invalid

AtLeastOne = Annotated[Count, Field(ge=1)]


class Settings(Value):
    """Names are those of Stable-Baselines3 wherever it has one."""

    learning_rate: Positive = 3e-3
    n_envs: AtLeastOne | None = None
    n_steps: AtLeastOne = 64
    n_epochs: AtLeastOne = 12
    batch_size: AtLeastOne = 512
    gae_lambda: Probability = 0.6
    critic_lambda: Probability = 0.9
    clip_range: Positive = 0.2
    barrier: NonNegative = 0.5
    power: float = 2
    vpower: float = 1
    rollouts: int = 200
    verbose: Count = 0

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Settings":
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            raise InputError(f"ppo: {describe_invalid(error)}") from None
