"""The fallback policy as a wrapper: a plain rule acts while a queue is very long."""

import math
import warnings
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from qenv.arrays import Array, PolicyFunction
from qenv.envs.making import make_env
from qenv.errors import InputError
from qenv.models.base import Model
from qenv.models.fallback import Fallback
from qenv.models.validation import check_whole
from qenv.wrappers.base import Info, SingleWrapper, Step, VectorEnvWrapper, require_qenv

DEFAULT_LEVEL = 40
_TRIAL_JOBS, _TRIAL_STEPS, _TRIAL_ENVS = 200, 512, 32
_ROUTED_JOBS, _ROUTED_STEPS = 32, 2048
"""In all the queues. A rule that clears the exits first looks best until the queues have emptied
once, and only then may turn out unstable."""


class _FallbackMixin:
    """What the two forms share: the rule, and the policy that an agent behind it amounts to."""

    def _choose(self, env: Any, level: int, rule: int | None) -> None:
        base = require_qenv(env, WithFallback)
        if env.observation_space != base.observation_space or env.action_space != base.action_space:
            raise InputError(
                "the fallback policy needs raw observations and actions, so put its wrapper inside"
                " those that change them"
            )
        self._model: Model = base.model
        level, rules = check_whole("level", level, 1), len(self.model.fallback_policies())
        if rule is None:
            rule = choose_fallback(self.model, _TRIAL_ENVS, np.random.default_rng(0))
        elif (rule := check_whole("rule", rule, 0)) >= rules:
            raise InputError(f"rule: {self.model.title} has {rules} fallback policies, got {rule}")
        self.fallback = None if rule is None else Fallback(rule, level)
        """None for a system in which every policy is stable."""
        servers = max(topology.servers) if (topology := self.model.topology) else 1
        if self.fallback and level == DEFAULT_LEVEL <= servers:
            warnings.warn(
                f"level: the fallback policy acts from {level} jobs, counting those in service, and"
                f" a station has {servers} servers; give a level above that",
                stacklevel=3,
            )

    @property
    def model(self) -> Model:
        return self._model

    def uses_fallback(self, observations: Array) -> Array:
        """Return a mask of the raw observations at which the fallback policy acts."""
        if self.fallback is None:
            return np.zeros(len(observations), bool)
        return self.fallback.applies(self.model, observations)

    def wrap_policy(self, act: PolicyFunction) -> PolicyFunction:
        """Return the policy that `act` amounts to behind this wrapper."""
        return partial(self._act_behind, act)

    def _act_behind(self, act: PolicyFunction, observations: Array) -> Array:
        return self._override(act(observations), observations, self.uses_fallback(observations))

    def _override(self, actions: Any, observations: Array, overridden: Array) -> Any:
        # Actions of the wrong shape go on as they are, to the check that names them.
        if not (self.fallback and overridden.any() and np.shape(actions)[:1] == overridden.shape):
            return actions
        ruled = self.fallback.act(self.model, observations[overridden])
        actions = np.asarray(actions)
        if actions[overridden].size == ruled.size:
            actions = actions.astype(np.result_type(actions, ruled))
            actions[overridden] = ruled.reshape(-1, *actions.shape[1:])
        return actions


class WithFallback(_FallbackMixin, SingleWrapper):
    """Lets a plain rule act in place of the agent while any queue is long.

    The agent then acts in finitely many states, so it is stable if the rule is. `info["fallback"]`
    says whether the rule took the step.

    Args:
        env: The environment to wrap.
        level: The number of jobs in a queue from which the rule acts.
        rule: An index into `model.fallback_policies()`. By default a short seeded trial picks the
            one that drains long queues best.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], level: int = DEFAULT_LEVEL, rule: int | None = None
    ) -> None:
        super().__init__(env, level=level, rule=rule)
        self._choose(env, level, rule)
        self._seen: Array = np.zeros((1, len(self.model.observation_names())))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._seen = np.array([observation])
        return observation, info | {"fallback": False}

    def step(self, action: Any) -> Step:
        overridden = bool(self.uses_fallback(self._seen)[0])
        if self.fallback and overridden:
            action = self.fallback.act(self.model, self._seen)[0]
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._seen = np.array([observation])
        return observation, reward, terminated, truncated, info | {"fallback": overridden}


class VectorWithFallback(_FallbackMixin, VectorEnvWrapper):
    """`WithFallback` for the native vector environment.

    `overridden` marks the envs in which the rule takes the next step.

    Args:
        env: The environment to wrap.
        level: The number of jobs in a queue from which the rule acts.
        rule: An index into `model.fallback_policies()`; by default the one that drains best.
    """

    def __init__(
        self, env: VectorEnv[Any, Any, Any], level: int = DEFAULT_LEVEL, rule: int | None = None
    ) -> None:
        super().__init__(env)
        self._choose(env, level, rule)
        self._same_step = self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        self._see(np.zeros((self.num_envs, len(self.model.observation_names()))))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        observations, info = self.env.reset(seed=seed, options=options)
        chosen = info["_duration"]
        # A copy made for scoring starts with the flags of another number of envs.
        self._see(observations, chosen.all() or chosen | self.overridden)
        return observations, _with_flags(info, np.zeros(self.num_envs, bool))

    def step(self, actions: Any) -> Step:
        overridden = self.overridden
        actions = self._override(actions, self._seen, overridden)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | truncated
        self._see(observations, self._same_step | ~ended)
        if "final_info" in info:
            info["final_info"] = _with_flags(info["final_info"], overridden & ended)
            overridden = overridden & ~ended
        return observations, rewards, terminated, truncated, _with_flags(info, overridden)

    def _see(self, observations: Array, goes_on: Array | bool = True) -> None:
        self._seen = observations.copy()
        self.overridden = self.uses_fallback(observations) & goes_on


def _with_flags(info: Info, overridden: Array) -> Info:
    return info | {"fallback": overridden, "_fallback": info["_duration"].copy()}


def choose_fallback(
    model: Model, size: int, generator: np.random.Generator, most_steps: float = math.inf
) -> int | None:
    """Return the fallback policy that holds fewest jobs from long queues, by successive halving.

    Each round steps about `2 * size` envs, for less long if all would take over `most_steps`. The
    result is None if the model offers no policy.
    """
    policies = [policy.act for policy in model.fallback_policies()]
    candidates = np.arange(len(policies))
    while len(candidates) > 1:
        seeds = [int(generator.integers(2**62)) for _ in range(max(2, 2 * size // len(candidates)))]
        is_last = len(candidates) < 6
        most_steps = most_steps if is_last else most_steps / 2
        jobs = _mean_jobs(model, [policies[index] for index in candidates], seeds, most_steps)
        candidates = candidates[np.argsort(jobs, kind="stable")[: max(1, len(candidates) // 3)]]
    return int(candidates[0]) if len(candidates) else None


def _mean_jobs(
    model: Model, policies: list[PolicyFunction], seeds: list[int], most_steps: float
) -> Array:
    """Return the mean jobs queued under each policy, from long queues and on the same arrivals."""
    queued = list(model.lossless_classes)
    shape = len(policies), len(seeds)
    env = make_env(model, math.prod(shape), horizon=math.inf)
    state = np.zeros(len(model.observation_names()))
    is_routed = model.structure is not None and model.structure.can_follow.any()
    state[queued] = math.ceil(_ROUTED_JOBS / len(queued)) if is_routed else _TRIAL_JOBS
    observations, _ = env.reset(seed=seeds * len(policies), options={"state": state})
    job_time, time = np.zeros(env.num_envs), np.zeros(env.num_envs)
    length = min(_ROUTED_STEPS if is_routed else _TRIAL_STEPS, most_steps / env.num_envs)
    for _ in range(max(1, int(length))):
        jobs, blocks = observations[:, queued].sum(axis=1), observations.reshape(*shape, -1)
        actions = np.concatenate([act(block) for act, block in zip(policies, blocks, strict=True)])
        observations, *_, info = env.step(actions)
        job_time += jobs * info["duration"]
        time += info["duration"]
    return job_time.reshape(shape).sum(axis=1) / time.reshape(shape).sum(axis=1).clip(min=1e-300)
