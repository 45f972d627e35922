"""Wrappers that give any learning library the right objective and good inputs.

Each has a `Vector` twin for what `gymnasium.make_vec` returns, in any autoreset mode.
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from qenv.errors import InputError
from qenv.shaping import CostRate, RandomStarts, log_features

__all__ = [
    "DifferentialReward",
    "ExploringStarts",
    "LogFeatures",
    "VectorDifferentialReward",
    "VectorExploringStarts",
    "VectorLogFeatures",
    "log_features",
]

Info = dict[str, Any]
Step = tuple[Any, Any, Any, Any, Info]


class _Wrapper(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    def __init__(self, env: gymnasium.Env[Any, Any], **arguments: Any) -> None:
        if not isinstance(env, gymnasium.Env):
            name = type(self).__name__
            raise InputError(
                f"{name} takes what gymnasium.make returns, and Vector{name} what"
                f" gymnasium.make_vec returns; got {env!r:.60}"
            )
        RecordConstructorArgs.__init__(self, **arguments)
        gymnasium.Wrapper.__init__(self, env)


class _VectorWrapper(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env, VectorEnv):
            name = type(self).__name__
            raise InputError(
                f"{name} takes what gymnasium.make_vec returns, and {name.removeprefix('Vector')}"
                f" what gymnasium.make returns; got {env!r:.60}"
            )
        super().__init__(env)


class DifferentialReward(_Wrapper):
    """Makes the reward per step stand for the cost per unit time, in any units.

    The reward becomes `scale * (duration / mean duration - cost / mean cost)`: what the step saved
    against the running cost rate. The means cover about the last `memory` steps. They outlast
    episodes, but a reset with a seed forgets them, so that a seed fixes all that follows.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], scale: float = 0.03, memory: float = 50_000
    ) -> None:
        super().__init__(env, scale=scale, memory=memory)
        self._rate = CostRate(memory, scale)

    @property
    def cost_rate(self) -> float:
        """The running estimate of the cost per unit time."""
        return self._rate.estimate

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        if seed is not None:
            self._rate.forget()
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        saving = self._rate.charge(np.array([reward]), np.array([info["duration"]]))
        return observation, float(saving[0]), terminated, truncated, info


class VectorDifferentialReward(_VectorWrapper):
    """`DifferentialReward` for a vector environment. All rows share one estimate."""

    def __init__(
        self, env: VectorEnv[Any, Any, Any], scale: float = 0.03, memory: float = 50_000
    ) -> None:
        super().__init__(env)
        self._rate = CostRate(memory, scale)

    @property
    def cost_rate(self) -> float:
        """The running estimate of the cost per unit time."""
        return self._rate.estimate

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        if seed is not None and "reset_mask" not in (options or {}):
            self._rate.forget()
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        # Same-step autoreset moves an episode's last duration aside, and leaves a zero.
        durations = info["duration"] + info.get("final_info", {}).get("duration", 0.0)
        return observations, self._rate.charge(rewards, durations), terminated, truncated, info


class LogFeatures(_Wrapper):
    """Shows `log_features` of each observation, which stay small however long a queue grows.

    Score a model trained behind it with `evaluate(..., features=log_features)`.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        super().__init__(env)
        self.observation_space = _feature_space(env.observation_space)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return log_features(observation), info

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return log_features(observation), reward, terminated, truncated, info


class VectorLogFeatures(_VectorWrapper):
    """`LogFeatures` for a vector environment."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self.single_observation_space = _feature_space(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        observations, info = self.env.reset(seed=seed, options=options)
        return log_features(observations), info

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for row in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][row] = log_features(info["final_obs"][row])
        return log_features(observations), rewards, terminated, truncated, info


def _feature_space(space: gymnasium.Space[Any]) -> Box:
    if not isinstance(space, Box) or (space.low < 0).any():
        raise InputError(f"log features need observations that are never negative, got {space}")
    high = np.concatenate([np.log1p(space.high), np.ones_like(space.high)])
    return Box(np.zeros_like(high), high)


class ExploringStarts(_Wrapper):
    """Starts a `share` of the episodes with random queues, so that a learner meets rare states.

    Queue lengths are geometric with mean `mean_jobs`. A `state` that `reset` is given stands.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], mean_jobs: float = 4.0, share: float = 0.5
    ) -> None:
        super().__init__(env, mean_jobs=mean_jobs, share=share)
        self._starts = RandomStarts(env.unwrapped, mean_jobs, share)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self._starts.seed(seed)
        options = {"state": self._starts.draw(1)[0], **(options or {})}
        return self.env.reset(seed=seed, options=options)


class VectorExploringStarts(_VectorWrapper):
    """`ExploringStarts` for the native vector environment, automatic resets included."""

    def __init__(
        self, env: VectorEnv[Any, Any, Any], mean_jobs: float = 4.0, share: float = 0.5
    ) -> None:
        super().__init__(env)
        self._starts = RandomStarts(env.unwrapped, mean_jobs, share)
        self._same_step = self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        self._ended = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        self._starts.seed(seed)
        options = {"state": self._starts.draw(self.num_envs), **(options or {})}
        chosen = options.get("reset_mask", True)
        result = self.env.reset(seed=seed, options=options)
        self._ended &= ~np.asarray(chosen)
        return result

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | truncated
        restarted, self._ended = ended if self._same_step else self._ended, ended.copy()
        if restarted.any():
            options = {"state": self._starts.draw(self.num_envs), "reset_mask": restarted.copy()}
            observations[restarted] = self.env.reset(options=options)[0][restarted]
        return observations, rewards, terminated, truncated, info
