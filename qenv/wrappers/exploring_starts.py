"""Exploring starts: episodes that begin with random queues."""

from copy import deepcopy
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from qenv.arrays import Floats
from qenv.errors import InputError
from qenv.wrappers.base import (
    Info,
    KeepsPolicy,
    SingleWrapper,
    Step,
    VectorEnvWrapper,
    check_number,
    require_qenv,
)
from qenv.wrappers.partial_resets import require_partial_resets

MAX_MEAN_JOBS = 10_000
_STARTS_STREAM = 2**31
"""A spawn key that keeps the starts apart from every stream of the environment."""


class RandomStarts:
    """Draws starting states for an environment, from the structure of its model alone."""

    def __init__(self, env: Any, mean_jobs: float, share: float) -> None:
        self._env = env = require_qenv(env, ExploringStarts)
        if env.config.replays_once:
            raise InputError("a trace is replayed from an empty system, so it has no other starts")
        self._model = env.model
        self._mean_jobs = check_number("mean_jobs", mean_jobs, 0, MAX_MEAN_JOBS)
        self._share = check_number("share", share, 0, 1)
        self._generator = np.random.default_rng()
        self._followed: Any = None
        """The env's generator when the draws last restarted."""

    def _seed(self, seed: Any) -> None:
        """Restart the draws from a seed or a list of seeds, or from a new generator of the env."""
        words = [word for word in np.ravel(seed).tolist() if word is not None]
        if not words and self._env.np_random is not self._followed:
            # Drawing from a copy leaves the env's own episodes as they would be.
            words = [np.random.default_rng(deepcopy(self._env.np_random)).integers(2**63)]
        if words:
            sequence = np.random.SeedSequence(words, spawn_key=(_STARTS_STREAM,))
            self._generator = np.random.default_rng(sequence)

    def reset(self, env: Any, seed: Any, options: Info | None) -> tuple[Any, Info]:
        """Reset `env` to random states, unless the options give one."""
        self._seed(seed)
        states = self.draw(env.num_envs) if isinstance(env, VectorEnv) else self.draw(1)[0]
        result = env.reset(seed=seed, options={"state": states, **(options or {})})
        self._followed = self._env.np_random
        return result

    def draw(self, size: int) -> Floats:
        """Return a state for each of `size` envs. An eager class starts empty."""
        model, generator = self._model, self._generator
        states = np.zeros((size, len(model.observation_names())))
        for queue in model.queued_classes:
            states[:, queue] = generator.geometric(1 / (1 + self._mean_jobs), size) - 1
        for entry in range(model.class_count, len(model.count_limits)):
            states[:, entry] = generator.integers(model.count_limits[entry] + 1, size=size)
        if model.cycle:
            states[:, -1] = generator.random(size)
        return model.make_feasible(states) * (generator.random((size, 1)) < self._share)


class ExploringStarts(KeepsPolicy, SingleWrapper):
    """Starts some episodes with random queues, so that a learner meets rare states.

    A `state` that `reset` is given stands.

    Args:
        env: The environment to wrap.
        mean_jobs: The mean of each queue's geometric length at a random start.
        share: The share of episodes that start at random.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], mean_jobs: float = 4.0, share: float = 0.5
    ) -> None:
        super().__init__(env, mean_jobs=mean_jobs, share=share)
        self._starts = RandomStarts(env, mean_jobs, share)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        return self._starts.reset(self.env, seed, options)


class VectorExploringStarts(KeepsPolicy, VectorEnvWrapper):
    """`ExploringStarts` for the native vector environment, automatic resets included.

    Args:
        env: The environment to wrap.
        mean_jobs: The mean of each queue's geometric length at a random start.
        share: The share of episodes that start at random.
    """

    def __init__(
        self, env: VectorEnv[Any, Any, Any], mean_jobs: float = 4.0, share: float = 0.5
    ) -> None:
        super().__init__(env)
        self._starts = RandomStarts(env, mean_jobs, share)
        require_partial_resets(env, "VectorExploringStarts", "put that wrapper outside")
        self._same_step = self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        self._ended = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        result = self._starts.reset(self.env, seed, options)
        self._ended = self._ended & ~np.asarray((options or {}).get("reset_mask", True))
        return result

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | truncated
        restarted, self._ended = ended if self._same_step else self._ended, ended.copy()
        if restarted.any():
            options = {"reset_mask": restarted.copy()}
            started, _ = self._starts.reset(self.env, None, options)
            observations[restarted] = started[restarted]
        return observations, rewards, terminated, truncated, info
