"""One call that puts an environment behind all the wrappers that a stock learner needs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qenv.envs.making import make_env
from qenv.scenarios import Scenario, load_scenario
from qenv.wrappers.differential_reward import DifferentialReward, VectorDifferentialReward
from qenv.wrappers.exploring_starts import ExploringStarts, VectorExploringStarts
from qenv.wrappers.fallback import DEFAULT_LEVEL, VectorWithFallback, WithFallback, choose_fallback
from qenv.wrappers.features import CountFeatures, VectorCountFeatures

_EPISODE_STEPS = 500
_TRIAL_SHARE = 0.05
_STARTS = {"mean_jobs": 6.0, "share": 0.75}


def make_training_env(
    scenario: Scenario | Callable[..., Any],
    num_envs: int | None = None,
    *,
    level: int = DEFAULT_LEVEL,
    **options: Any,
) -> Any:
    """Return an environment with exploring starts, the fallback, differential reward and features.

    Args:
        scenario: A built-in name, a path, a mapping or a model; or a learner's `make_env`.
        num_envs: The size of a native vector environment. By default the result is a single one.
        level: The number of jobs in a queue from which the fallback policy acts.
        **options: Keywords of the environment. By default its episodes have no `horizon`, and
            `max_episode_steps` is 500.

    Examples:
        >>> make_training_env("polling-weighted", 8).reset(seed=0)[0].shape
        (8, 25)
    """
    make = scenario if callable(scenario) else partial(make_env, load_scenario(scenario))
    env = make(num_envs, **{"horizon": math.inf, "max_episode_steps": _EPISODE_STEPS, **options})
    rule = None
    if budget := getattr(scenario, "budget", None):  # The trial for the rule counts against it.
        most, model = budget * _TRIAL_SHARE, env.unwrapped.model
        size = int(np.clip(most // 1000, 1, 32))
        rule = choose_fallback(model, size, np.random.default_rng(0), most)
    if num_envs is None:
        env = WithFallback(ExploringStarts(env, **_STARTS), level, rule)
        return CountFeatures(DifferentialReward(env))
    envs = VectorWithFallback(VectorExploringStarts(env, **_STARTS), level, rule)
    return VectorCountFeatures(VectorDifferentialReward(envs))
