"""Stepping the environment under the actor, and reading from each step what happened in it."""

from typing import NamedTuple

import numpy as np

from qenv.agents.common.rollouts import Envs, follow
from qenv.agents.npg.actor import fill_features, sample_actions
from qenv.agents.npg.choices import IDLE, Choices
from qenv.arrays import Array, Floats
from qenv.kernel.jit import entry_point


class Events(NamedTuple):
    """What happened in each step, with time as the slower index. Columns are those of `Choices`."""

    observations: Array
    durations: Array
    probabilities: Array
    chosen: Array
    mean_jobs: Array
    """By class, over the step."""
    busy: Array
    """By column: the mean number of servers at work on it over the step."""
    finished: Array
    """By column: the jobs that it finished."""
    joined: Array
    """By class: the jobs that came to it, from outside or from another class."""
    shares: Array
    """By column: what `busy` is on average over the station's draw. `fill_shares` writes it."""
    holding_times: Array
    """By column: the mean time for which that choice would have lasted."""

    def pick(self, rows: Array | slice) -> "Events":
        return Events._make(each[rows] for each in self)


class Collector:
    """Runs `envs`, which have the vector reward, for `length` steps at a time."""

    def __init__(self, envs: Envs, choices: Choices, length: int, seed: int) -> None:
        self._envs, self._choices = envs, choices
        self.observations, _ = envs.reset(seed=seed)
        rows, columns = length * envs.num_envs, len(choices.job_class)
        widths = [(self.observations.shape[1],), (), (columns,), (columns,), (choices.classes,)]
        widths += [(columns,), (columns,), (choices.classes,), (columns,), (columns,)]
        self._events = Events._make(np.zeros((rows, *width), np.float32) for width in widths)
        size = envs.num_envs
        self._blocks = [
            self._events.pick(slice(start, start + size)) for start in range(0, rows, size)
        ]

    def restart(self, states: Array) -> None:
        self.observations, _ = self._envs.reset(options={"state": states})

    def collect(
        self, weights: Floats, service_rates: Floats, generator: np.random.Generator
    ) -> Events:
        """Return the next steps. Their arrays are used again by the next call."""
        choices, size, weights = self._choices, self._envs.num_envs, weights.astype(np.float32)
        features = np.empty((size, len(weights)), np.float32)
        actions, room = np.empty((size, len(choices.servers)), np.int64), np.empty(choices.classes)
        as_given = actions if choices.can_idle else actions[:, 0]

        def act(observations: Array) -> Array:
            block.observations[:] = observations
            fill_features(observations, choices.classes, features)
            uniforms = generator.random(actions.shape)
            drawn = block.probabilities, block.chosen, actions
            sample_actions(choices, observations, features @ weights, uniforms, room, *drawn)
            return as_given

        steps = follow(self._envs, act, self.observations)
        for block in self._blocks:
            *_, rewards, durations, self.observations = next(steps)
            _read_steps(choices, block, self.observations, rewards, durations, service_rates, room)
        return self._events


@entry_point
def _read_steps(
    choices: Choices,
    steps: Events,
    reached: Array,
    rewards: Floats,
    durations: Floats,
    service_rates: Floats,
    serving: Floats,
) -> None:
    """Fill in the steps from their rewards, which are minus each class's job-time.

    A server stops in mid-step only if its class has no waiting job, and then its busy time is that
    class's job-time. `serving` is room for a number for each class.
    """
    for row in range(len(reached)):
        seen, duration = steps.observations[row], durations[row]
        steps.durations[row], per_time = duration, 1 / duration
        for k in range(choices.classes):
            steps.mean_jobs[row, k] = -rewards[row, k] * per_time if duration > 0 else seen[k]
            steps.joined[row, k], serving[k] = reached[row, k] - seen[k], 0
        for column in range(len(choices.job_class)):
            k, at = choices.job_class[column], choices.in_service_at[column]
            if k != IDLE:
                busy = steps.busy[row, column] = steps.chosen[row, column] + (seen[at] if at else 0)
                serving[k] += busy * (service_rates[column] if choices.preemptive else 1)
        for column in range(len(choices.job_class)):
            k, at, busy = (
                choices.job_class[column],
                choices.in_service_at[column],
                steps.busy[row, column],
            )
            steps.finished[row, column] = 0
            if busy == 0:
                continue
            has_emptied = steps.mean_jobs[row, k] < 1 - 1e-5
            if not choices.preemptive:
                finished = busy - (reached[row, at] if at else 0)
                steps.busy[row, column] *= min(1, steps.mean_jobs[row, k] / serving[k])
            elif has_emptied and not choices.can_idle:  # The step ran on to the next arrival.
                finished, steps.busy[row, column] = 1.0, steps.mean_jobs[row, k]
            else:
                # Which of several servers finished is not shown, so each gets its likely share.
                finished = (reached[row, k] < seen[k]) * service_rates[column] / serving[k]
            steps.finished[row, column] = finished
            steps.joined[row, k] += finished


@entry_point
def fill_shares(
    choices: Choices, steps: Events, service_rates: Floats, arrival_rates: Floats
) -> None:
    """Fill in `shares` and `holding_times`, given each step's total arrival rate.

    With pre-emption a choice lasts until the next event, so a slow class, which puts that off, has
    more of the time than its probability. Without, it lasts for a service.
    """
    for row in range(len(arrival_rates)):
        total = least = arrival_rates[row] + 1e-30
        for column in range(len(choices.job_class)):
            total += steps.chosen[row, column] * service_rates[column]
        for station in range(len(choices.servers)):
            first, stop = choices.first[station], choices.first[station + 1]
            others, working, mean = total, 0.0, 0.0
            for column in range(first, stop):
                others -= steps.chosen[row, column] * service_rates[column]
                working += steps.busy[row, column]
            for column in range(first, stop):
                is_cut_short = choices.preemptive or column == stop - 1
                ending = service_rates[column] + max(others, least) * is_cut_short
                steps.holding_times[row, column] = 1 / ending
                mean += steps.probabilities[row, column] * steps.holding_times[row, column]
            scale = (1.0 if choices.can_idle else working) / mean
            for column in range(first, stop):
                share = steps.probabilities[row, column] * steps.holding_times[row, column] * scale
                steps.shares[row, column] = share if choices.preemptive else steps.busy[row, column]
