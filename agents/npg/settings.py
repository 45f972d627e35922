"""The hyperparameters of `npg`, and how its steps are divided. One set serves every scenario."""

import math
from typing import Annotated, NamedTuple, Self

from pydantic import Field

from qenv.agents.common.budget import StepBudget
from qenv.agents.npg.choices import Choices
from qenv.errors import TooLargeError
from qenv.models.validation import Count, Positive, Probability, Value

ROUNDS = 80
"""More rounds take more steps of the actor, each along a noisier gradient."""
_ENVS, _LENGTH = 256, 1024
"""More envs step faster. Longer rollouts cut off fewer of the later TD errors."""
_STEPS_PER_CLASS, _STEPS_PER_STATION, _MOST_STEPS = 5e6, 15e6, 60e6
"""The default steps, which trade the last tenth of a percent for time."""
FISHER_SAMPLES = 8000
"""More make the Fisher matrix truer at rare states, and slower to solve with."""
COLLAPSE_WINDOW, COLLAPSE_RATIO, SMALLEST_STEP = 5, 1.5, 1 / 8
"""A round has collapsed if it costs this ratio of the best window of rounds; a lower ratio takes
noise for collapse. Each collapse halves the steps, down to the smallest share."""
LEVEL_HEADROOM = 2
"""The fallback's level over the last round's longest queues. More relies further on the actor."""
_USUAL_WIDTH, _ROLLOUT_ENTRIES, _MOST_ENTRIES = 50, 2**24, 2**27
"""A step's work and memory follow its width: the classes and the columns together."""


class Settings(Value):
    """The options of `train(model, "npg")`."""

    target_kl: Positive = 0.04
    """How far the first step moves the policy, summed over the stations. It falls to zero."""
    damping: Positive = 5e-4
    """Added to the Fisher matrix, times the number of stations."""
    gae_lambda: Probability = 0.99
    critic_fading: Probability = 0.8
    n_envs: Annotated[Count, Field(ge=1)] | None = None


WITHOUT_PREEMPTION = {"target_kl": 0.1, "damping": 0.03}
"""Defaults for where a draw cannot be averaged out, so that gradients are noisier."""


class Plan(NamedTuple):
    """The shape of a run. A round has some rollouts, and ends with one step of the actor."""

    rounds: int
    rollouts: int
    envs: int
    length: int

    @property
    def round_steps(self) -> int:
        return self.rollouts * self.envs * self.length

    @property
    def steps(self) -> int:
        return self.rounds * self.round_steps

    @classmethod
    def of(
        cls, choices: Choices, settings: Settings, steps: int | None, budget: StepBudget
    ) -> Self:
        """Divide up `steps`, the `budget`, or a number that grows with the network."""
        width = choices.classes + len(choices.job_class)
        if budget.is_limited:
            steps = budget.for_learning()
        elif steps is None:
            by_classes = _STEPS_PER_CLASS * max(choices.classes, 3)
            usual = min(by_classes, _STEPS_PER_STATION * len(choices.servers), _MOST_STEPS)
            steps = math.ceil(usual * min(1, _USUAL_WIDTH / width))
        rounds = min(ROUNDS, math.ceil(math.sqrt(steps) / 30))
        each = math.ceil(steps / rounds)
        envs = settings.n_envs or max(
            1, min(_ENVS, min(each, _ROLLOUT_ENTRIES // width) // _LENGTH)
        )
        rollouts = max(1, round(each / (envs * _LENGTH)))
        length = math.ceil(each / (envs * rollouts))
        if budget.is_limited:
            length = budget.for_learning(rounds * rollouts * envs) // (rounds * rollouts * envs)
        if envs * length * width > _MOST_ENTRIES:
            raise TooLargeError(f"npg: n_envs: a rollout would hold over {_MOST_ENTRIES:,} numbers")
        return cls(rounds, rollouts, envs, length)
