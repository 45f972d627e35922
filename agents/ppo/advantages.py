"""Generalised advantage estimation on a rollout whose observations are numbered."""

import numpy as np

from qenv.agents.common.rollouts import Steps
from qenv.agents.ppo.settings import PRIOR_VISITS
from qenv.arrays import Array, Floats
from qenv.models.actions import ActionSet


def td_errors(rollout: Steps, values: Floats, average_cost: float) -> Floats:
    """Return each step's differential TD error, which charges for the time that it took."""
    change = values.take(rollout.reached) - values.take(rollout.observations)
    return rollout.rewards + average_cost * rollout.durations + change


def look_ahead(errors: Floats, decay: float) -> Floats:
    """Return each step's error plus the later ones, which `decay` at each step."""
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decay * sums[step + 1]
    return sums


def sum_by_observation(rollout: Steps, count: int, values: Floats | None = None) -> Array:
    """Return the sum of the steps' `values` at each of `count` observations, or else the visits."""
    return np.bincount(
        rollout.observations.ravel(), None if values is None else values.ravel(), count
    )


def sum_by_action(rollout: Steps, count: int, actions: ActionSet, advantages: Floats) -> Array:
    """Return the `advantages`, summed in a row for each observation and a column for each action.

    Each step's baseline is the mean advantage of the other visits to its observation.
    """
    visits = sum_by_observation(rollout, count).take(rollout.observations)
    others = sum_by_observation(rollout, count, advantages).take(rollout.observations) - advantages
    advantages = advantages - others / (visits - 1 + PRIOR_VISITS)
    width, columns = sum(actions.sizes), rollout.actions.reshape(visits.size, -1) + actions.starts
    cells = (width * rollout.observations.reshape(-1, 1) + columns).ravel()
    sums = np.bincount(cells, advantages.repeat(len(actions.sizes)), count * width)
    return sums.reshape(count, width)
