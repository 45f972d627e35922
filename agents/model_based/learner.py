"""The `model-based` learner: one path, and a new plan each time that its steps have doubled."""

import math
from array import array
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.checkpoints import log_warning
from qenv.agents.common.rollouts import training_log
from qenv.agents.common.training_env import refuse_limit
from qenv.agents.model_based.plan import Plan
from qenv.agents.model_based.planning import plan_for
from qenv.agents.training import Progress
from qenv.baselines.identification.estimator import Trial, estimator_for
from qenv.baselines.identification.history import History
from qenv.baselines.scoring.constraints import Limit
from qenv.envs.making import make_env as make_model_env
from qenv.errors import NotApplicableError, TooLargeError, check_keywords
from qenv.models.base import Model

NAME = "model-based"
USUAL_STEPS = 100_000
_FIRST_STEPS = 16
_FIRST_CHECKPOINT, _CHECKPOINT_GROWTH = 256, 16
_JOBS_TO_GIVE_UP = 1000
"""From fewer jobs, an estimate may be too large to solve by chance."""
_MOST_RECORDS = 1_000_000
"""Offline it stops once it has this many, since they stay in memory."""


def learn(make_env: Callable[..., Any], steps: int, seed: int) -> Iterator[Agent]:
    """Yield a few checkpoints, and then the agent at `steps` or at the end of the path."""
    env = make_env(records=True, horizon=math.inf)
    scenario = env.unwrapped.model
    if scenario.cycle is not None:
        raise _refusal("the arrival rates follow a cycle")
    estimator = estimator_for(scenario)  # It keeps the structure, and none of the numbers.
    try:
        plan, warning = plan_for(estimator.blank, jobs=0)
    except (NotApplicableError, TooLargeError) as error:
        raise _refusal(error) from None
    most_records = math.inf if getattr(make_env, "online", False) else _MOST_RECORDS
    path, checkpoint = _Path(env, seed), _FIRST_CHECKPOINT
    trials: list[Trial] = []
    while True:
        path.follow(plan, trials, min(max(path.steps, _FIRST_STEPS), steps - path.steps))
        history = path.history()
        estimate, jobs = estimator.estimate(history), len(history.records)
        try:
            plan, warning = plan_for(estimate, jobs)
        except (NotApplicableError, TooLargeError) as error:
            if jobs >= _JOBS_TO_GIVE_UP:
                raise _refusal(error) from None
            warning = f"it acts on an earlier estimate, since the last was refused: {error}"
        is_last = path.has_ended or path.steps >= steps or jobs >= most_records
        if is_last or path.steps >= checkpoint:
            counts: dict[str, Any] = {"steps": path.steps, "total_steps": path.steps}
            yield Agent(scenario, plan, name=NAME, seed=seed, warning=warning, **counts)
            checkpoint *= _CHECKPOINT_GROWTH
        if is_last:
            return
        trials = [trial for trial in estimator.trials(history) if trial.steps > 0]


def train_model_based(
    model: Model,
    *,
    seed: int,
    steps: int | None,
    budget: int | None,
    limit: Limit | None,
    progress: Progress | None,
    **options: Any,
) -> Agent:
    """Run `learn` offline. It has no pilot run and no check, so `steps` and `budget` are alike."""
    check_keywords(f"the agent {NAME}", "option", options, ())
    refuse_limit(NAME, limit)
    if training_log() is not None:
        raise NotApplicableError(
            f"the agent {NAME} does not train on a log: fit a scenario to it, and solve that"
        )
    steps, checkpoints = steps or budget or USUAL_STEPS, []
    for each in learn(partial(make_model_env, model), steps, seed):
        checkpoints.append((each.steps, each))
        if progress:
            progress(each.steps, steps)
    agent = copy(checkpoints[-1][1])
    agent.checkpoints = tuple(checkpoints)
    if progress and agent.steps < steps:
        progress(steps, steps)
    log_warning(agent)
    return agent


def _refusal(reason: object) -> NotApplicableError:
    reason = str(reason).removeprefix("no optimum is known: ")
    return NotApplicableError(
        f"the agent {NAME} needs the exact solver, and here {reason}; use ppo or npg"
    )


class _Path:
    """Steps one environment, and keeps what it shows."""

    def __init__(self, env: Any, seed: int) -> None:
        self._env, self.has_ended = env, False
        self._observation = env.reset(seed=seed)[0]
        self._seen, self._actions = bytearray(self._observation.tobytes()), bytearray()
        self._costs, self._durations = array("d"), array("d")

    @property
    def steps(self) -> int:
        return len(self._costs)

    def follow(self, plan: Plan, trials: list[Trial], steps: int) -> None:
        """Take steps by the plan. Trials come first where they can, in at most half of them."""
        left = [min(trial.steps, steps / 2 / len(trials)) for trial in trials]
        answers: dict[bytes, tuple[Any, list[tuple[int, Any]]]] = {}
        for _ in range(steps):
            if (key := self._observation.tobytes()) not in answers:
                counts = self._observation.astype(np.int64)
                planned = plan(self._observation[np.newaxis])[0]
                tried = enumerate(trial.change(counts, planned) for trial in trials)
                answers[key] = planned, [each for each in tried if each[1] is not None]
            action, others = answers[key]
            for index, other in others:
                if left[index] > 0:
                    action, left[index] = other, left[index] - 1
                    break
            self._step(action)
            if self.has_ended:
                return

    def _step(self, action: Any) -> None:
        self._observation, reward, _, self.has_ended, info = self._env.step(action)
        self._seen += self._observation.tobytes()
        self._actions += np.asarray(action, np.int64).tobytes()
        self._costs.append(-reward)
        self._durations.append(info["duration"])

    def history(self) -> History:
        seen = np.frombuffer(self._seen, self._observation.dtype).reshape(self.steps + 1, -1)
        actions = np.frombuffer(self._actions, np.int64).reshape(-1, *self._env.action_space.shape)
        return History(
            seen.astype(np.int64),
            actions.copy(),
            np.array(self._costs),
            np.array(self._durations),
            self._env.unwrapped.job_records(),
        )
