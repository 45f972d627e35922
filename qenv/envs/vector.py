"""The native vector environment that every system shares: all envs step in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qenv.arrays import Array, Floats, Ints
from qenv.envs.base import METADATA, EnvBase
from qenv.errors import InputError, describe_unknown
from qenv.kernel.batch import with_own_arrays
from qenv.kernel.stepping import WRONG_ACTION
from qenv.kernel.tally import Tally
from qenv.models.actions import check_weights
from qenv.scenarios import Scenario

MAX_ENVS = 2**20
Info = dict[str, Any]


class QueueVectorEnv(EnvBase, VectorEnv[Array, Array, Array]):
    """Many copies of a `QueueEnv`, with the output of Gymnasium's `SyncVectorEnv`.

    It takes the single environment's keywords, and also `max_episode_steps` and `autoreset_mode`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | None = None,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **options: Any,
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or not 1 <= num_envs <= MAX_ENVS:
            raise InputError(f"num_envs: should be from 1 to {MAX_ENVS:,}, got {num_envs!r}")
        self.num_envs = int(num_envs)
        super().__init__(self.num_envs, scenario, options)
        config = self.config
        self.autoreset_mode = _parse_mode(autoreset_mode)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = config.observation_space()
        self.single_action_space = config.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        if max_episode_steps not in (None, -1):
            self._batch.setup["max_steps"] = _check_step_limit(max_episode_steps)
        self._observations = np.zeros((self.num_envs, config.width), np.float32)
        self._everyone = np.ones(self.num_envs, bool)
        self._started = ~self._everyone
        self._all_started = False
        self._ended: Ints = np.empty(0, np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_own_arrays(state))

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, Info]:
        """Start episodes. Env i gets `seed + i`; the options are `state` and `reset_mask`."""
        options = dict(options or {})
        mask = self._check_mask(options.pop("reset_mask", self._everyone))
        states = self.config.starting_states(options, self.num_envs)
        chosen = np.flatnonzero(mask)
        self._seed_envs(chosen, seed)
        self._batch.reset(chosen, states[chosen], self._observations)
        self._started |= mask
        self._all_started = bool(self._started.all())
        self._ended = self._ended[~mask[self._ended]]
        return self._observations.copy(), {"duration": np.zeros(self.num_envs), "_duration": mask}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        """Run every env to its next decision. `info["duration"]` holds the time each took."""
        if not self._all_started:
            raise gymnasium.error.ResetNeeded("call reset() first")
        restarting = self._ended
        if len(restarting) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(f"envs {restarting.tolist()} have ended: reset them")
        size = self.num_envs
        if self._step_counter:
            self._step_counter.add(size - len(restarting))
        rewards, durations, truncations = np.zeros(size), np.zeros(size), np.zeros(size, bool)
        endings = self._advance(actions, rewards, durations, truncations)
        if self.config.vector_reward:
            rewards = 0.0 - self._batch.last_parts()
            rewards[restarting] = 0
        info: Info = {"duration": durations, "_duration": self._everyone.copy()}
        if len(restarting):
            self._restart(restarting)
        if endings:
            (self._ended,) = truncations.nonzero()
            info |= self._episode_metrics()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                info = self._restart_at_once(info, truncations)
        return self._observations.copy(), rewards, np.zeros(size, bool), truncations, info

    def _advance(self, actions: Any, rewards: Floats, durations: Floats, ends: Array) -> int:
        batch, size, action_set = self._batch, self.num_envs, self.config.action_set
        if self.config.weighted:
            batch.queues["weight"] = check_weights(actions, size, self.model.class_count)
            actions = np.zeros(size, np.int64)
        elif not _is_ready(actions, (size, *action_set.shape)):
            actions = action_set.check(actions, size)
        index = endings = 0
        while index < size:
            status, index, ended = batch.calls.step_envs(
                *batch.arrays, index, actions, self._observations, rewards, durations, ends
            )
            endings += ended
            if status == WRONG_ACTION:
                action_set.check(actions, size)
            elif status:
                self._all_started = False  # If there is no recovery, the envs are out of step.
                batch.recover(status)
                self._all_started = True
        return endings

    def _restart(self, chosen: Ints) -> None:
        self._follow_generator()
        self._batch.reset(chosen, None, self._observations)
        self._ended = chosen[:0]

    def _restart_at_once(self, info: Info, ended: Array) -> Info:
        """Move the ended envs' last observation and info aside, as same-step autoreset does."""
        final_observations = np.full(self.num_envs, None)
        for index in self._ended:
            final_observations[index] = self._observations[index].copy()
        self._restart(self._ended)
        durations = info["duration"]
        return {
            "duration": np.where(ended, 0.0, durations),
            "_duration": info["_duration"],
            "final_obs": final_observations,
            "_final_obs": ended.copy(),
            "final_info": info | {"duration": durations * ended, "_duration": ended.copy()},
            "_final_info": ended.copy(),
        }

    def _episode_metrics(self) -> Info:
        """Return the metrics of the envs that reached the horizon, and not just a step limit."""
        chosen = self._ended[self._batch.envs["past_horizon"][self._ended]]
        if not len(chosen):
            return {}
        mask = np.zeros(self.num_envs, bool)
        mask[chosen] = True
        metrics = self._batch.measure(chosen)
        return {
            "metrics": metrics | {f"_{name}": mask.copy() for name in metrics},
            "_metrics": mask,
        }

    def _seed_envs(self, chosen: Ints, seed: Any) -> None:
        self._follow_generator()
        if seed is None:
            return
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + self.num_envs)
        elif np.shape(seed) != (self.num_envs,):
            raise InputError(f"seed: expected one number or {self.num_envs}, got {seed!r:.60}")
        for index in chosen:
            if seed[index] is not None:
                self._batch.seed(index, seeding.np_random(int(seed[index]))[0])

    def _check_mask(self, given: Any) -> Array:
        mask = np.array(given)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask: expected {self.num_envs} booleans, got {given!r:.60}")
        return mask

    def count_arrivals(self) -> Ints:
        """Return how many jobs have arrived in each env's episode so far."""
        return self._batch.envs["arrivals"].copy()

    def tally(self) -> Tally:
        """Return each env's totals since its episode began: time, arrivals, job-time and so on."""
        return self._batch.tally()

    def action_masks(self) -> Array:
        """Return which discrete actions are worth choosing now, a row for each environment."""
        return self._batch.action_masks()

    def render(self) -> tuple[Any, ...] | None:
        """Return each env's picture, as the single environment draws it."""
        if self.render_mode is None:
            return None
        from qenv.envs.rendering import render_env

        return tuple(render_env(self.config, self._batch, index) for index in range(self.num_envs))


def _is_ready(actions: Any, shape: tuple[int, ...]) -> bool:
    """Return whether the kernel can take these actions as they are, and check their range."""
    if type(actions) is not np.ndarray or actions.dtype != np.int64:
        return False
    return actions.shape == shape and actions.flags.carray


def _parse_mode(given: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(given)
    except ValueError:
        known = [mode.value for mode in AutoresetMode]
        raise InputError(describe_unknown("autoreset_mode", given, known)) from None


def _check_step_limit(given: Any) -> int:
    if not isinstance(given, int | np.integer) or given < 1:
        raise InputError(f"max_episode_steps: should be a whole number above 0, got {given!r}")
    return min(int(given), np.iinfo(np.int64).max)
