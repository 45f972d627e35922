"""The training environment of the off-policy agents."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from qenv.agents.common.estimates import Estimates
from qenv.agents.common.rollouts import make_envs, scatter
from qenv.arrays import Actions, Array
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.wrappers.fallback import VectorWithFallback

EPISODE_STEPS = 64
_WORK_PER_ARRIVAL = 0.1
"""Work is counted in rough microseconds, but never timed: a seed must fix the result."""


class TrainingEnv(VectorWithFallback):
    """Envs on which the fallback policy overrides the learner, as it will after training.

    The first half run on for ever, so they show the policy's own costs. The `exploring` half are
    truncated every `EPISODE_STEPS` steps, and the learner resets them to scattered states.
    """

    def __init__(
        self,
        model: Model,
        estimates: Estimates,
        size: int,
        generator: np.random.Generator,
        actions: Actions = "discrete",
    ) -> None:
        mode = AutoresetMode.DISABLED
        envs = make_envs(model, size, actions=actions, autoreset_mode=mode)
        super().__init__(envs, rule=estimates.rule)
        self.fallback = estimates.fallback
        self._estimates, self._generator = estimates, generator
        self.exploring = np.arange(size) >= size / 2
        self._steps = 0

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        states = scatter(self.model, self.num_envs, self._estimates.levels, self._generator)
        options = {"state": states * self.exploring[:, np.newaxis], **(options or {})}
        return super().reset(seed=seed, options=options)

    def step(self, actions: Array) -> tuple[Any, Any, Any, Any, Any]:
        observations, rewards, terminated, _, info = super().step(actions)
        self._steps += 1
        truncated = self.exploring & (self._steps % EPISODE_STEPS == 0)
        return observations, rewards, terminated, truncated, info


def affordable_steps(usual_steps: int, work_per_step: float, estimates: Estimates) -> int:
    """Return a default budget, cut down where each step simulates many arrivals."""
    extra = _WORK_PER_ARRIVAL * max(0.0, estimates.arrivals_per_step - 2)
    return max(1, int(usual_steps * work_per_step / (work_per_step + extra)))


def refuse_limit(name: str, limit: Limit | None) -> None:
    """Raise an error if an agent that minimises the whole cost is given a limit."""
    if limit is not None:
        raise NotApplicableError(f"the agent {name} cannot satisfy a constraint ({limit}); ppo can")


def refuse_vector_actions(name: str, model: Model) -> None:
    """Raise an error if an agent that makes one choice at a time is given several stations."""
    if model.action_set.is_vector:
        raise NotApplicableError(
            f"the agent {name} makes one choice at a time, and the {model.system} system needs one"
            " for each station; use ppo, or name no agent"
        )
