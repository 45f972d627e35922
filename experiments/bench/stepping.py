"""Races of the environments: beside CartPole, and with long queues beside short ones."""

from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np

from qenv.envs.step_counting import StepCounter
from qenv.experiments.bench.timing import Effort, Race, Trial, medians, seconds
from qenv.scenarios import load_scenario
from qenv.systems import SYSTEMS

CARTPOLE = "CartPole-v1"
FEW_ROWS, ROWS = 16, 1024
_VECTOR_STEPS = 2500
NETWORK = "reentrant-1-6"
_SCENARIOS: dict[str, Any] = {"qenv/Network-v0": {"scenario": NETWORK}}
"""Where an id is not measured on its default scenario."""
_VECTOR_TARGETS = {"qenv/Network-v0": 0.7}
SHORT_QUEUE, LONG_QUEUE = 10, 10_000


def single_steps(effort: Effort) -> Iterator[Race]:
    """Step each default environment through `gym.make`, with random actions."""
    for system in SYSTEMS.values():
        trials = [_single_trial(env_id, effort) for env_id in (system.env_id, CARTPOLE)]
        yield Race(f"{system.env_id}, single", CARTPOLE, "step", medians(trials, effort), 3)


def _single_trial(env_id: str, effort: Effort) -> Trial:
    env: Any = gymnasium.make(env_id, **_SCENARIOS.get(env_id, {}))
    env.reset(seed=0)
    steps = effort.size(20_000)
    drawn = _random_actions(env.action_space, steps)
    actions = list(drawn) if drawn.ndim > 1 else drawn.tolist()

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return lambda: seconds(run) / steps


def _random_actions(space: Any, *counts: int) -> Any:
    sizes = space.nvec if space.shape else space.n
    return np.random.default_rng(0).integers(sizes, size=(*counts, *space.shape))


def vector_steps(effort: Effort) -> Iterator[Race]:
    """Step each default environment's native vector form, with random actions."""
    for system in SYSTEMS.values():
        trials = [vector_trial(env_id, ROWS, effort) for env_id in (system.env_id, CARTPOLE)]
        name = f"{system.env_id}, {ROWS} rows"
        target = _VECTOR_TARGETS.get(system.env_id, 1)
        yield Race(
            name, f"{CARTPOLE}, {ROWS} rows", "step of a row", medians(trials, effort), target
        )


def vector_trial(env_id: str, rows: int, effort: Effort) -> Trial:
    """Return a trial that is long enough for episodes to end in it."""
    env: Any = gymnasium.make_vec(env_id, rows, "vector_entry_point", **_SCENARIOS.get(env_id, {}))
    env.reset(seed=0)
    actions = _random_actions(env.single_action_space, 50, rows)
    steps = effort.size(_VECTOR_STEPS)

    def run() -> None:
        for step in range(steps):
            env.step(actions[step % len(actions)])

    return lambda: seconds(run) / steps / rows


def counted_steps(effort: Effort) -> Iterator[Race]:
    """Step a vector environment whose steps are counted, beside one whose steps are not."""
    env_id = "qenv/Polling-v0"  # Its step is short, so the counting shows most.
    for rows in (FEW_ROWS, ROWS):
        with StepCounter().counting() as counter:
            counted = vector_trial(env_id, rows, effort)
        times = medians([counted, vector_trial(env_id, rows, effort)], effort)
        name = f"{env_id}, {rows} rows, counted"
        # A row that is being reset does not move, so a few steps go uncounted.
        agree = (
            0.99 < counter.steps / ((1 + effort.repeats) * effort.size(_VECTOR_STEPS) * rows) <= 1
        )
        yield Race(name, "not counted", "step of a row", times, 1 / 1.05, agree)


def long_queues(effort: Effort) -> Iterator[Race]:
    """Step from a long queue and from a short one."""
    for system in SYSTEMS.values():
        takes_weights = load_scenario(system.default_scenario).takes_weights
        for actions in ("discrete", "weights") if takes_weights else ("discrete",):
            env = gymnasium.make(system.env_id, actions=actions)
            trials = [_queue_trial(env, jobs, effort) for jobs in (LONG_QUEUE, SHORT_QUEUE)]
            name = f"{system.env_id}, {actions}, {LONG_QUEUE:,} jobs"
            yield Race(name, f"{SHORT_QUEUE} jobs", "step", medians(trials, effort), 0.5)


def _queue_trial(env: Any, jobs: int, effort: Effort) -> Trial:
    state = np.zeros(env.observation_space.shape)
    state[0] = jobs
    env.action_space.seed(0)
    # Few steps follow each reset, so that the short queue does not empty.
    actions = [env.action_space.sample() for _ in range(SHORT_QUEUE)]
    starts = effort.size(100)

    def from_one_start() -> float:
        env.reset(options={"state": state})
        return seconds(lambda: [env.step(action) for action in actions])

    env.reset(seed=0)
    return lambda: sum(from_one_start() for _ in range(starts)) / starts / len(actions)
