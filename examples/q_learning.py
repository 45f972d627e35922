"""A learner of one page, as in `qenv compare eager-calls --agent examples/q_learning.py:train`."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

LONGEST = 15
"""Longer queues share the table's last entry."""
CHECKPOINTS, EXPLORATION = 10, 0.2


def cell(observations: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the table's index for each row of observations."""
    return tuple(np.minimum(observations, LONGEST).astype(int).T)


def train(make_env: Any, steps: int, seed: int) -> Iterator[Callable[..., Any]]:
    """Differential Q-learning for the cost per unit time, on a system with one server."""
    size, random = min(128, 1 + steps // 1000), np.random.default_rng(seed)
    env = make_env(num_envs=size, horizon=math.inf)
    actions = env.single_action_space.n
    shape = (*np.minimum(env.single_observation_space.high, LONGEST).astype(int) + 1, actions)
    values, visits, cost_rate = np.zeros(shape), np.zeros(shape), 0.0

    def greedy(observations: np.ndarray) -> np.ndarray:
        return values[cell(observations)].argmax(axis=1)

    for checkpoint in range(CHECKPOINTS):
        observations, _ = env.reset()
        ease = 1 - checkpoint / CHECKPOINTS
        for _ in range(steps // (CHECKPOINTS * size)):
            explores = random.random(size) < EXPLORATION * ease
            chosen = np.where(explores, random.integers(actions, size=size), greedy(observations))
            taken = (*cell(observations), chosen)
            observations, rewards, _, _, info = env.step(chosen)
            # Steps differ in length, so each is charged against the cost of that much time.
            later = values[cell(observations)].max(axis=1)
            errors = rewards + cost_rate * info["duration"] + later - values[taken]
            visits[taken] += 1
            values[taken] += 0.5 * ease * errors / np.sqrt(1 + visits[taken] / 100)
            cost_rate -= 0.02 * ease * errors.sum() / info["duration"].sum()
        yield greedy  # It is scored now, as the table stands.
