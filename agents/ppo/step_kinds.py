"""Sorting steps into kinds whose outcomes are alike, however long the queues are.

A kind is an action together with which queues are empty, whether just one job is queued, and the
other counts, such as the server's position. Where that gives too many, the counts are left out.
"""

import math

import numpy as np

from qenv.agents.common.budget import fit
from qenv.agents.common.rollouts import Steps, draw_seed, follow, make_envs, record, scatter
from qenv.agents.ppo.settings import MOST_DEVIATIONS
from qenv.arrays import Array, Floats, Ints
from qenv.models.base import Model

_MOST_KINDS = 4096
_ENVS, _RUNS, _STEPS, _REACH = 512, 16, 8, 4


class StepKinds:
    """Numbers a model's kinds of step below `count`, and tries them in at most `most` steps."""

    def __init__(
        self, model: Model, generator: np.random.Generator, most: float = math.inf
    ) -> None:
        self._action_count, queues = len(model.action_names), model.queued_classes
        shape = [2 if k in queues else limit + 1 for k, limit in enumerate(model.count_limits)]
        if 2 * math.prod(shape) * self._action_count > _MOST_KINDS:
            shape = [1] * len(shape)
        self.count = 2 * math.prod(shape) * self._action_count
        self._queues, self._largest = list(queues), np.subtract(shape, 1)
        self._strides = 2 * np.cumprod([1, *shape[:-1]])
        self._durations, self.is_markov = np.ones(self.count), False
        """Whether, given its kind, a step's outcome seemed not to depend on the step before."""
        if not model.action_set.is_vector:  # The kinds would have to tell all its entries apart.
            self._measure(model, _step_at_random(model, generator, most))

    def first(self, observations: Array) -> Ints:
        """Return the kind of action 0 at each observation. Those of the other actions follow it."""
        counts = np.minimum(observations[..., : len(self._largest)], self._largest)
        is_last_job = observations[..., self._queues].sum(axis=-1) == 1
        return (counts @ self._strides + is_last_job).astype(np.int64) * self._action_count

    def durations(self, observations: Array) -> Floats:
        """Return each action's rough mean duration at each observation, in no particular unit."""
        return self._durations[self.first(observations)[:, np.newaxis] + range(self._action_count)]

    def siblings(self) -> tuple[Ints, Ints]:
        """Return the pairs of kinds that share their action and their other counts."""
        pattern, families = np.divmod(np.arange(self.count), self._action_count)
        for axis in set(range(len(self._largest))) - set(self._queues):
            size = self._largest[axis] + 1
            families = families * size + pattern // self._strides[axis] % size
        first, second = np.nonzero(families[:, np.newaxis] == families)
        return first, second

    def _measure(self, model: Model, steps: Steps) -> None:
        kinds = self.first(steps.observations) + steps.actions
        visits = np.bincount(kinds.ravel(), minlength=self.count)

        def mean_by_kind(values: Floats) -> Floats:
            return np.bincount(kinds.ravel(), values.ravel(), self.count) / np.maximum(visits, 1)

        def is_serially_independent(outcomes: Floats) -> bool:
            residuals = outcomes - mean_by_kind(outcomes)[kinds]
            scores = residuals / (np.sqrt(mean_by_kind(residuals**2))[kinds] + 1e-6)
            products = scores[:, 1:] * scores[:, :-1]
            return bool(abs(products.sum()) <= MOST_DEVIATIONS * np.linalg.norm(products))

        changes = np.moveaxis(steps.reached - steps.observations, -1, 0)[: model.class_count]
        durations = steps.durations / steps.durations.mean()
        self.is_markov = all(map(is_serially_independent, [*changes, durations]))
        # Where some action was hardly tried, all count as equally long.
        is_known = (visits >= 8).reshape(-1, self._action_count).all(axis=1)
        # In a log, with its ties and empty jobs, every step of some kind may take no time.
        means = mean_by_kind(durations)
        self._durations = np.where(is_known.repeat(self._action_count) & (means > 0), means, 1)


def _step_at_random(model: Model, generator: np.random.Generator, most: float) -> Steps:
    """Return short runs among short queues, by run, then step, then env."""
    size, choices, runs = fit(_ENVS, most / _RUNS / _STEPS), len(model.action_names), []
    envs = make_envs(model, size)
    envs.reset(seed=draw_seed(generator))
    for _ in range(_RUNS):
        start, _ = envs.reset(options={"state": scatter(model, size, _REACH, generator)})
        runs.append(
            record(follow(envs, lambda _: generator.integers(choices, size=size), start), _STEPS)
        )
    return record(runs, _RUNS)
