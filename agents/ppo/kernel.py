"""The compiled loops of the control variates. `room` holds one step's controls."""

from typing import NamedTuple

from qenv.agents.common.rollouts import Steps
from qenv.arrays import Floats, Ints
from qenv.kernel.jit import entry_point, inlined

_MOST_REGRESSED = 2048
"""How many steps of one kind a rollout adds to its regression, which bounds the work."""


class Outcomes(NamedTuple):
    """A rollout with each step's kind, and the counts of its numbered observations."""

    rollout: Steps
    kinds: Ints
    jobs: Floats
    queue_lengths: Floats


@inlined
def _write_moments(steps: Outcomes, step: int, env: int, room: Floats) -> int:
    """Write a step's outcomes, then their products in pairs, and return how many those are."""
    now, after = steps.rollout.observations[step, env], steps.rollout.reached[step, env]
    classes = steps.jobs.shape[1]
    for job_class in range(classes):
        room[job_class] = steps.jobs[after, job_class] - steps.jobs[now, job_class]
    room[classes] = steps.rollout.durations[step, env]
    count = classes + 1
    for first in range(classes + 1):
        for second in range(first + 1):
            room[count] = room[first] * room[second]
            count += 1
    return count


@inlined
def _write_controls(steps: Outcomes, step: int, env: int, means: Floats, room: Floats) -> int:
    """Write a step's centred moments, then its centred outcomes times each queue's length."""
    count, kind = _write_moments(steps, step, env, room), steps.kinds[step, env]
    for moment in range(count):
        room[moment] -= means[kind, moment]
    for queue in range(steps.queue_lengths.shape[1]):
        length = steps.queue_lengths[steps.rollout.observations[step, env], queue]
        for outcome in range(steps.jobs.shape[1] + 1):
            room[count] = room[outcome] * length
            count += 1
    return count


@entry_point
def sum_moments(steps: Outcomes, room: Floats, visits: Floats, moments: Floats) -> None:
    """Add each step to its kind's `visits` and `moments`."""
    for step in range(len(steps.kinds)):
        for env in range(steps.kinds.shape[1]):
            kind = steps.kinds[step, env]
            visits[kind] += 1
            for moment in range(_write_moments(steps, step, env, room)):
                moments[kind, moment] += room[moment]


@entry_point
def sum_normal_equations(
    steps: Outcomes,
    room: Floats,
    means: Floats,
    errors: Floats,
    weights: Floats,
    taken: Ints,
    equations: Floats,
) -> None:
    """Add the first steps of each kind to its weighted regression of `errors` on the controls."""
    for step in range(len(steps.kinds)):
        for env in range(steps.kinds.shape[1]):
            kind = steps.kinds[step, env]
            if taken[kind] == _MOST_REGRESSED:
                continue
            taken[kind] += 1
            count = _write_controls(steps, step, env, means, room)
            room[count] = errors[step, env]
            for first in range(count):
                weighted = weights[steps.rollout.observations[step, env]] * room[first]
                for second in range(first, count + 1):
                    equations[kind, first, second] += weighted * room[second]


@entry_point
def apply_controls(
    steps: Outcomes, room: Floats, means: Floats, coefficients: Floats, noise: Floats
) -> None:
    """Write the part of each step's TD error that its controls explain."""
    for step in range(len(steps.kinds)):
        for env in range(steps.kinds.shape[1]):
            total, kind = 0.0, steps.kinds[step, env]
            for control in range(_write_controls(steps, step, env, means, room)):
                total += coefficients[kind, control] * room[control]
            noise[step, env] = total
