"""Sorting steps into kinds whose outcomes are alike, however long the queues are.

A kind is an action together with which queues are empty, whether just one job is queued, and the
other counts, such as the server's position. Where that gives too many, the counts are left out.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.agents.common.budget import fit
from qenv.agents.common.rollouts import draw_seed, make_envs, scatter
from qenv.arrays import Array, Floats, Ints
from qenv.models.base import Model

_MOST_KINDS = 4096
_ENVS, _RUNS, _STEPS, _REACH = 512, 16, 8, 4
MOST_DEVIATIONS = 6


class StepKinds:
    """Numbers the kinds of step of a model, from zero up to `count`."""

    def __init__(self, model: Model) -> None:
        self._action_count = len(model.action_names)
        queues = model.queued_classes
        shape = [2 if k in queues else limit + 1 for k, limit in enumerate(model.count_limits)]
        if 2 * math.prod(shape) * self._action_count > _MOST_KINDS:
            shape = [1] * len(shape)
        self.count = 2 * math.prod(shape) * self._action_count
        self._queues, self._largest = list(queues), np.subtract(shape, 1)
        self._strides = 2 * np.cumprod([1, *shape[:-1]])

    def first(self, observations: Array) -> Ints:
        """Return the kind of action 0 at each observation. Those of the other actions follow it."""
        counts = np.minimum(observations[:, : len(self._largest)], self._largest)
        is_last_job = observations[:, self._queues].sum(axis=1) == 1
        return (counts @ self._strides + is_last_job).astype(np.int64) * self._action_count

    def siblings(self) -> tuple[Ints, Ints]:
        """Return the pairs of kinds that share their action and their other counts."""
        pattern, families = np.divmod(np.arange(self.count), self._action_count)
        for axis in set(range(len(self._largest))) - set(self._queues):
            size = self._largest[axis] + 1
            families = families * size + pattern // self._strides[axis] % size
        first, second = np.nonzero(families[:, np.newaxis] == families)
        return first, second

    def look_up(self, table: Floats, observations: Array) -> Floats:
        """Return the entries of a `table` over kinds, with a column for each action."""
        return table.reshape(-1, self._action_count)[self.first(observations) // self._action_count]


class Survey(NamedTuple):
    """What random steps among short queues show about each of the `kinds`."""

    kinds: StepKinds
    durations: Floats
    """Each kind's rough mean duration, in no particular unit."""
    is_markov: bool
    """Whether, given its kind, a step's outcome seemed not to depend on the step before."""


def survey_steps(model: Model, generator: np.random.Generator, most: float = math.inf) -> Survey:
    """Take short runs of random actions from scattered states."""
    step_kinds = StepKinds(model)
    if model.action_set.is_vector:  # The kinds would have to tell all its entries apart.
        return Survey(step_kinds, np.ones(step_kinds.count), is_markov=False)
    size = fit(_ENVS, most / _RUNS / _STEPS)
    envs = make_envs(model, size)
    envs.reset(seed=draw_seed(generator))
    actions = generator.integers(len(model.action_names), size=(_STEPS, _RUNS, size))
    kinds, outcomes = actions.copy(), np.zeros((model.class_count + 1, *actions.shape))
    for run in range(_RUNS):
        after, _ = envs.reset(options={"state": scatter(model, size, _REACH, generator)})
        for step in range(_STEPS):
            before, (after, _, _, _, info) = after, envs.step(actions[step, run])
            kinds[step, run] += step_kinds.first(before)
            outcomes[:-1, step, run] = (after - before)[:, : model.class_count].T
            outcomes[-1, step, run] = info["duration"]
    outcomes[-1] /= outcomes[-1].mean()

    visits = np.bincount(kinds.ravel(), minlength=step_kinds.count)

    def mean_by_kind(values: Floats) -> Floats:
        return np.bincount(kinds.ravel(), values.ravel(), len(visits)) / np.maximum(visits, 1)

    residuals = [outcome - mean_by_kind(outcome)[kinds] for outcome in outcomes]
    scores = [each / (np.sqrt(mean_by_kind(each**2))[kinds] + 1e-6) for each in residuals]
    is_markov = all(abs(_serial_correlation(each)) < MOST_DEVIATIONS for each in scores)
    # Where some action was hardly tried, all count as equally long.
    is_known = (visits >= 8).reshape(-1, len(model.action_names)).all(axis=1)
    is_known = is_known.repeat(len(model.action_names))
    # In a log, with its ties and empty jobs, every step of some kind may take no time.
    durations = mean_by_kind(outcomes[-1])
    return Survey(step_kinds, np.where(is_known & (durations > 0), durations, 1), is_markov)


def _serial_correlation(noise: Floats) -> float:
    """Return how far successive rows agree, in standard deviations if they are independent."""
    products = noise[1:] * noise[:-1]
    spread = math.sqrt(np.square(products).sum())
    return float(products.sum() / spread) if spread else 0.0
