"""The single environment that every system shares."""

from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from qenv.arrays import Array
from qenv.envs.base import METADATA, EnvBase
from qenv.kernel.stepping import WRONG_ACTION
from qenv.models.actions import check_weights
from qenv.scenarios import Scenario

if TYPE_CHECKING:
    import pandas as pd

_ONLY_ENV = np.zeros(1, np.int64)
_FLOAT32, _INT64 = np.dtype(np.float32), np.dtype(np.int64)


class QueueEnv(EnvBase, gymnasium.Env[Array, Any]):
    """A queueing system whose steps run from one decision to the next.

    Args:
        scenario: A built-in name, a file, a mapping or a model.
        **options: Any field of the model, and these. `horizon` is the simulated time of an episode.
            `observe` is "counts", "ages" or "full". `actions` is "discrete" or "weights". `reward`
            is "scalar" or "vector". `trace` is a log to replay. `records` keeps jobs for
            `job_records()`, and `render_mode` is "ansi" or "rgb_array".
    """

    metadata = METADATA

    def __init__(self, scenario: Scenario | None = None, **options: Any) -> None:
        super().__init__(1, scenario, options)
        self.observation_space = self.config.observation_space()
        self.action_space = self.config.action_space()
        self._has_started = False
        self._quick_actions = 0
        """Integer actions below this need no further check. Zero sends all the slow way."""
        self._quick_shape: tuple[int, ...] | None = None
        """The kernel itself checks a vector action of this shape."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, from empty queues or from `options["state"]`."""
        states = self.config.starting_states(options, 1)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        self._has_new_generator |= seed is not None
        self._follow_generator()
        observations = np.empty((1, self.config.width), _FLOAT32)
        self._batch.reset(_ONLY_ENV, states, observations)
        self._has_started = True
        if self.config.action_set.is_vector:
            self._quick_shape = self.config.action_set.shape
        elif not self.config.weighted:
            (self._quick_actions,) = self.config.action_set.sizes
        return observations[0], {"duration": 0.0}

    def step(self, action: Any) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        """Act, and run to the next decision. The reward is minus the cost that accrued."""
        if type(action) is np.int64:
            action = int(action)
        if type(action) is not int or not 0 <= action < self._quick_actions:
            is_ready = type(action) is np.ndarray and action.shape == self._quick_shape
            if not (is_ready and action.dtype is _INT64 and action.flags.carray):
                action = self._accept(action)
        if self._step_counter:
            self._step_counter.add(1)
        batch, config = self._batch, self.config
        observation = np.empty(config.width, _FLOAT32)
        while True:
            status, reward, duration, truncated = batch.calls.step_one(
                *batch.arrays, action, observation
            )
            if not status:
                break
            if status == WRONG_ACTION:
                self._accept(action)
            batch.recover(status)
        info = {"duration": duration}
        if truncated:
            info["metrics"] = self._episode_metrics()
        if config.vector_reward:
            reward = 0.0 - batch.last_parts()[0]
        return observation, reward, False, truncated, info

    def _accept(self, action: Any) -> Any:
        """Check an action in any of its forms, and return it as the kernel takes it."""
        self._require_reset()
        if self.config.weighted:
            self._batch.queues["weight"] = check_weights(action, 1, self.model.class_count)
            return 0
        (checked,) = self.config.action_set.check(action, 1)
        return checked if checked.ndim else int(checked)

    def _require_reset(self) -> None:
        if not self._has_started:
            raise gymnasium.error.ResetNeeded("call reset() first")

    def _episode_metrics(self) -> dict[str, Any]:
        measured = self._batch.measure(_ONLY_ENV)
        return {name: row[0] if row.ndim > 1 else row.item() for name, row in measured.items()}

    def job_records(self) -> "pd.DataFrame":
        """Return a row for each visit that has ended in this episode, in order of arrival."""
        return super().job_records().drop(columns="env")

    def action_masks(self) -> Array:
        """Return which discrete actions are worth choosing now. Every action has an effect."""
        return self._batch.action_masks()[0]

    def render(self) -> Any:
        """Return the queues, the server and the latest decision, as text or as an image."""
        if self.render_mode is None:
            return None
        self._require_reset()
        from qenv.envs.rendering import render_env

        return render_env(self.config, self._batch, 0)
