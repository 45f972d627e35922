"""What the single and vector wrappers share: features, the running cost rate, and random starts."""

import math
from numbers import Real
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats
from qenv.errors import InputError

MAX_MEAN_JOBS = 10_000
_STARTS_STREAM = 2**31
"""A spawn key that keeps the starts apart from every stream of the environment."""


def log_features(observations: Array) -> Array:
    """Return log(1 + x) of every entry, followed by a flag for each entry that is zero.

    >>> log_features(np.array([[0, 3]])).round(2)
    array([[0.  , 1.39, 1.  , 0.  ]], dtype=float32)
    """
    return np.concatenate([np.log1p(observations), observations == 0], axis=-1, dtype=np.float32)


class CostRate:
    """The mean cost and mean duration of recent steps, with weights that fade over `memory`."""

    def __init__(self, memory: float, scale: float = 1.0) -> None:
        self._fading = 1 - 1 / _check_number("memory", memory, 2, math.inf)
        self._scale = _check_number("scale", scale, 1e-30, 1e30)
        self.forget()

    def forget(self) -> None:
        self._steps = self._cost = self._time = 0.0

    @property
    def estimate(self) -> float:
        """The cost per unit time, or NaN before any time has passed."""
        return self._cost / self._time if self._time else math.nan

    def record(self, rewards: Array, durations: Array) -> None:
        """Take in a batch of steps."""
        if rewards.shape != durations.shape:
            raise InputError('a differential reward needs a scalar reward: drop reward="vector"')
        # A vector environment's reset takes no time, and is not a step.
        steps = int(np.count_nonzero(durations))
        kept = self._fading**steps
        self._steps = kept * self._steps + steps
        self._cost = kept * self._cost - float(rewards.sum())
        self._time = kept * self._time + float(durations.sum())

    def charge(self, rewards: Array, durations: Array) -> Floats:
        """Record steps, and return what each saved over the mean cost of a step, times `scale`."""
        self.record(rewards, durations)
        if not (self._cost and self._time):
            return np.zeros(len(rewards))
        return self._scale * self._steps * (durations / self._time + rewards / self._cost)


class RandomStarts:
    """Draws starting states for an environment, from the structure of its model alone."""

    def __init__(self, env: Any, mean_jobs: float, share: float) -> None:
        if not hasattr(env, "task"):
            raise InputError(
                f"exploring starts need a qenv environment, got {env}; for the sync and async"
                " forms, pass wrappers=[ExploringStarts] to make_vec"
            )
        if env.task.trace is not None:
            raise InputError("a trace is replayed from an empty system, so it has no other starts")
        self._model = env.model
        self._mean_jobs = _check_number("mean_jobs", mean_jobs, 0, MAX_MEAN_JOBS)
        self._share = _check_number("share", share, 0, 1)
        self._generator = np.random.default_rng()

    def seed(self, seed: Any) -> None:
        """Restart the draws from a seed or a list of seeds. With none, they go on."""
        if words := [word for word in np.ravel(seed).tolist() if word is not None]:
            sequence = np.random.SeedSequence(words, spawn_key=(_STARTS_STREAM,))
            self._generator = np.random.default_rng(sequence)

    def draw(self, size: int) -> Floats:
        """Return a state for each of `size` rows. Classes that lose jobs start empty."""
        model, generator = self._model, self._generator
        states = np.zeros((size, len(model.observation_names())))
        for queue in model.queued_classes:
            states[:, queue] = generator.geometric(1 / (1 + self._mean_jobs), size) - 1
        for entry in range(model.class_count, len(model.count_limits)):
            states[:, entry] = generator.integers(model.count_limits[entry] + 1, size=size)
        if model.cycle:
            states[:, -1] = generator.random(size)
        return states * (generator.random((size, 1)) < self._share)


def _check_number(name: str, given: Any, least: float, most: float) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not least <= float(given) <= most:
        raise InputError(f"{name}: should be a number from {least:g} to {most:g}, got {given!r}")
    return float(given)
