"""A learner of one page, as in `qenv compare eager-calls --agent examples/q_learning.py:train`."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from qenv.wrappers import VectorWithFallback, WithFallback

LONGEST = 20
"""Longer queues share the table's last entry."""
CHECKPOINTS, EXPLORATION = 10, 0.2


def cell(observations: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the table's index for each row of observations."""
    return tuple(np.minimum(observations, LONGEST).astype(int).T)


def with_fallback(env: Any, wrapper: Any = WithFallback) -> Any:
    """Let a plain rule act beyond the table, if the system has just one and so needs no trial."""
    return wrapper(env, LONGEST) if len(env.unwrapped.model.fallback_policies()) == 1 else env


def train(make_env: Any, steps: int, seed: int) -> Iterator[Callable[..., Any]]:
    """Differential Q-learning for the cost per unit time, on a system with one server."""
    if make_env.online:  # One path, which cannot be restarted and may end long before `steps`.
        env = SyncVectorEnv([lambda: with_fallback(make_env())])
    else:
        env = make_env(num_envs=min(128, 1 + steps // 1000), horizon=math.inf)
        env = with_fallback(env, VectorWithFallback)
    size, random = env.num_envs, np.random.default_rng(seed)
    actions = env.single_action_space.n
    shape = (*np.minimum(env.single_observation_space.high, LONGEST).astype(int) + 1, actions)
    values, visits, cost_rate = np.zeros(shape), np.zeros(shape), 0.0

    def greedy(observations: np.ndarray) -> np.ndarray:
        return values[cell(observations)].argmax(axis=1)

    greedy.wrappers = [with_fallback]  # It is scored as it was trained.
    for checkpoint in range(CHECKPOINTS):
        if checkpoint == 0 or not make_env.online:
            observations, _ = env.reset()
        ease = 1 - checkpoint / CHECKPOINTS
        for _ in range(steps // (CHECKPOINTS * size)):
            explores = random.random(size) < EXPLORATION * ease
            chosen = np.where(explores, random.integers(actions, size=size), greedy(observations))
            taken = (*cell(observations), chosen)
            observations, rewards, _, truncated, info = env.step(chosen)
            # Steps differ in length, so each is charged against the cost of that much time.
            later = values[cell(observations)].max(axis=1)
            errors = rewards + cost_rate * info["duration"] + later - values[taken]
            visits[taken] += 1
            values[taken] += 0.5 * ease * errors / np.sqrt(1 + visits[taken] / 100)
            cost_rate -= 0.02 * ease * errors.sum() / info["duration"].sum()
            if truncated.any():
                yield greedy
                return
        yield greedy  # It is scored now, as the table stands.
