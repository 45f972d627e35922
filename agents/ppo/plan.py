"""How the steps are divided into rollouts, and how many there are by default."""

import math
from typing import NamedTuple, Self

import numpy as np

from qenv.agents.common.budget import StepBudget
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.rollouts import scatter
from qenv.agents.common.sampler import bin_phase
from qenv.agents.ppo import settings as tuned
from qenv.agents.ppo.control_variates import can_denoise
from qenv.agents.ppo.step_kinds import StepKinds
from qenv.errors import TooLargeError
from qenv.models.base import Model

_MOST_ENVS, _FEWEST_ENVS = 4096, 32
_MOST_ROLLOUT_ENTRIES = 2**27
"""Steps in a rollout times actions, which bounds its memory."""

# Work is counted in rough microseconds, but never timed: a seed must fix the result.
_WORK = 20e6
_WORK_PER_STEP, _WORK_PER_ARRIVAL = 0.12, 0.08
_WORK_PER_NEW_OBSERVATION, _WORK_PER_NEW_COUNT = 2.0, 0.7


class Plan(NamedTuple):
    """The shape of a run."""

    rollouts: int
    n_envs: int
    n_steps: int

    @property
    def steps(self) -> int:
        return self.rollouts * self.n_envs * self.n_steps

    @classmethod
    def of(
        cls,
        model: Model,
        estimates: Estimates,
        kinds: StepKinds,
        settings: tuned.Settings,
        steps: int | None,
        budget: StepBudget,
        generator: np.random.Generator,
    ) -> Self:
        """Divide up `steps`, the `budget`, or as many steps as a fixed amount of work buys."""
        n_steps, fewest_rollouts = settings.n_steps, 1
        if budget.is_limited:
            steps, fewest_rollouts = budget.for_learning(), tuned.FEWEST_ROLLOUTS
        elif steps is None:
            novelty = _measure_novelty(model, estimates, generator)
            work = _WORK_PER_STEP + _WORK_PER_ARRIVAL * estimates.arrivals_per_step
            work += novelty * (_WORK_PER_NEW_OBSERVATION + _WORK_PER_NEW_COUNT * model.class_count)
            is_short = can_denoise(model, kinds) or (model.pool_size or 1) > 1
            rollout = tuned.SHORT_ROLLOUT if is_short else tuned.LONG_ROLLOUT
            steps = min(math.ceil(_WORK / work), tuned.ROLLOUTS * rollout)
        fewest = min(_FEWEST_ENVS, math.ceil(steps / n_steps / fewest_rollouts))
        n_envs = settings.n_envs or min(max(steps // n_steps // tuned.ROLLOUTS, fewest), _MOST_ENVS)
        if n_envs * n_steps * len(model.action_names) > _MOST_ROLLOUT_ENTRIES:
            raise TooLargeError(
                f"ppo: n_envs times n_steps times the number of actions may be at most"
                f" {_MOST_ROLLOUT_ENTRIES:,}"
            )
        if budget.is_limited:
            steps = budget.for_learning(n_envs * n_steps)
        return cls(max(1, round(steps / (n_envs * n_steps))), n_envs, n_steps)


def _measure_novelty(model: Model, estimates: Estimates, generator: np.random.Generator) -> float:
    """Return roughly the share of a rollout's observations that it meets only once."""
    queues = list(model.queued_classes)
    states = scatter(model, 2**15, np.divide(estimates.levels, 2), generator)
    usual_jobs = estimates.mean_lengths * generator.random((len(states), len(queues)))
    states[:, queues] += np.floor(usual_jobs)
    states = bin_phase(states) if model.cycle else states
    _, repeats = np.unique(states @ generator.random(states.shape[1]), return_counts=True)
    return float((repeats == 1).sum() / len(states))
