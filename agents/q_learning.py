"""The `q-learning` agent: a table of relative action values, for the cost per unit time."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Table
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checkpoints import Checkpoints
from qenv.agents.common.checks import final_check
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.rollouts import Steps, draw_seed
from qenv.agents.common.training_env import (
    TrainingEnv,
    affordable_steps,
    refuse_limit,
    refuse_vector_actions,
)
from qenv.agents.training import Progress
from qenv.arrays import Array, Floats, Ints
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import NotApplicableError
from qenv.kernel.jit import entry_point, inlined
from qenv.models.base import Model
from qenv.models.validation import Count, Probability, Value, parse_options

NAME = "q-learning"
USUAL_STEPS = 200_000_000
MAX_ENTRIES = 2**22
"""The most pairs of a state and an action in the table."""
_WORK_PER_STEP = 0.15
_RATE_STEP = 0.05
_EARLY_VISITS = 100
"""After this many visits, an entry's step size falls as one over their square root."""


class _Settings(Value):
    learning_rate: Annotated[Probability, Field(gt=0)] = 0.5
    exploration: Probability = 0.3
    n_envs: Annotated[Count, Field(ge=1)] | None = None


class _Learner:
    """Differential Q-learning for a semi-Markov decision process (SMDP).

    The TD error is `reward + average cost * duration + best next value - value`.
    """

    def __init__(self, model: Model, estimates: Estimates) -> None:
        action_count = len(model.action_names)
        self.shape = _fit_table(model, estimates.levels, MAX_ENTRIES // action_count)
        self.values = np.zeros((math.prod(self.shape), action_count))
        self._visits = np.zeros_like(self.values)
        self._average_cost = estimates.average_cost
        states = np.indices(self.shape, np.int32).reshape(len(self.shape), -1).T
        # Errors are noisy at long queues, so those say little about the average cost.
        self._importance = estimates.size(states) ** -2

    def locate(self, observations: Array) -> Ints:
        """Return each observation's row of the table. Counts beyond it use its boundary."""
        states = np.empty(len(observations), np.int64)
        _locate(observations, np.array(self.shape), states)
        return states

    def choose(self, states: Ints, exploration: float, generator: np.random.Generator) -> Ints:
        actions = np.empty_like(states)
        _choose(self.values, states, generator.random(len(states)), exploration, actions)
        return actions

    def learn(self, steps: Steps, overridden: Array, learning_rate: float) -> None:
        """Learn from one step of every env, whose observations are rows of the table."""
        tables = self.values, self._visits, self._importance
        error, time = _learn(*tables, steps, overridden, self._average_cost, learning_rate)
        if time:
            self._average_cost -= _RATE_STEP * learning_rate * error / time

    def table(self) -> Table:
        return Table(self.values.argmax(axis=1).astype(np.uint8).reshape(self.shape))


def train_q_learning(
    model: Model,
    *,
    seed: int,
    steps: int | None,
    budget: int | None = None,
    limit: Limit | None,
    progress: Progress | None,
    **options: Any,
) -> Agent:
    """Train the table. The options are `learning_rate`, `exploration` and `n_envs`."""
    refuse_limit(NAME, limit)
    refuse_vector_actions(NAME, model)
    settings = parse_options(_Settings, options, NAME)
    generator = np.random.default_rng(seed)
    with StepBudget(NAME, model, budget).counting() as counter:
        estimates = run_pilot(model, generator, counter.for_pilot)
        steps = counter.for_learning() if budget else steps
        steps = steps or affordable_steps(USUAL_STEPS, _WORK_PER_STEP, estimates)
        size = settings.n_envs or min(4096, math.isqrt(steps) // 3 + 1)
        steps = counter.for_learning(size) if budget else steps
        learner, envs = _Learner(model, estimates), TrainingEnv(model, estimates, size, generator)

        def snapshot(done: int) -> Agent:
            table = learner.table()
            return Agent(model, table, name=NAME, seed=seed, steps=done, guard=estimates.fallback)

        checkpoints = Checkpoints(steps, snapshot, progress, counter)
        states = learner.locate(envs.reset(seed=draw_seed(generator))[0])
        for done in range(0, steps, size):
            checkpoints.reach(done)
            actions = learner.choose(states, settings.exploration, generator)
            overridden = envs.overridden
            observations, rewards, _, truncated, info = envs.step(actions)
            reached = learner.locate(observations)
            step = Steps(states, actions, rewards, info["duration"], reached)
            learner.learn(step, overridden, settings.learning_rate * (1 - done / steps) ** 2)
            if truncated.any():
                reached = learner.locate(envs.reset(options={"reset_mask": truncated})[0])
            states = reached
        warning = final_check(snapshot(done + size), estimates, generator, counter.left)
        return checkpoints.finish(done + size, warning)


def _fit_table(model: Model, levels: tuple[int, ...], most_states: int) -> tuple[int, ...]:
    """Return the table's length along each count: a little past its level, if that fits."""
    edges = np.full(len(model.count_limits), max(levels))
    edges[list(model.queued_classes)] = levels
    edges = np.minimum(edges + edges // 4, model.count_limits)
    while math.prod(shape := (edges + 1).tolist()) > most_states:
        if edges.max() == 1:
            raise NotApplicableError(
                f"the agent {NAME} cannot tell the empty queues of {model.title} from the others in"
                f" a table of {MAX_ENTRIES:,} entries; use ppo"
            )
        edges = np.minimum(edges, edges.max() * 9 // 10)
    return tuple(shape)


@entry_point
def _locate(observations: Array, shape: Ints, states: Ints) -> None:
    for env in range(len(states)):
        state = 0
        for axis in range(len(shape)):
            state = state * shape[axis] + min(int(observations[env, axis]), shape[axis] - 1)
        states[env] = state


@inlined
def _best_action(values: Floats, state: int) -> int:
    best = 0
    for action in range(1, values.shape[1]):
        if values[state, action] > values[state, best]:
            best = action
    return best


@entry_point
def _choose(values: Floats, states: Ints, coins: Floats, exploration: float, actions: Ints) -> None:
    for env in range(len(states)):
        if coins[env] < exploration:
            actions[env] = int(coins[env] / exploration * values.shape[1]) % values.shape[1]
        else:
            actions[env] = _best_action(values, states[env])


@entry_point
def _learn(
    values: Floats,
    visits: Floats,
    importance: Floats,
    steps: Steps,
    overridden: Array,
    average_cost: float,
    learning_rate: float,
) -> tuple[float, float]:
    """Update the table, and return the weighted sums of the errors and of the durations."""
    states, actions, rewards, durations, reached = steps
    total_error = total_time = 0.0
    for env in range(len(states)):
        state, action = states[env], actions[env]
        ahead = values[reached[env], _best_action(values, reached[env])]
        error = rewards[env] + average_cost * durations[env] + ahead - values[state, action]
        visits[state, action] += 1
        step = learning_rate / math.sqrt(1 + visits[state, action] / _EARLY_VISITS)
        values[state, action] += step * error
        if overridden[env]:  # The rule acted, so every action has the same value.
            for other in range(values.shape[1]):
                values[state, other] = values[state, action]
        total_error += importance[state] * error
        total_time += importance[state] * durations[env]
    return total_error, total_time
