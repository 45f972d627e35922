"""What a policy does at queues far longer than a chain holds or a run reaches.

A queue that grows up to the edge of what was seen may be about to meet a threshold. So before a
policy without memory is called unstable, it is tried beyond any likely threshold.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide
from qenv.baselines.simulation.divergence import exceeds_zero
from qenv.baselines.simulation.plan import (
    MAX_VISITS_PER_JOB,
    MIN_REPLICATIONS,
    job_pace,
    step_budget,
)
from qenv.baselines.simulation.simulator import Simulator
from qenv.errors import InputError
from qenv.models.base import Model

FAR_JOBS = 500_000
_JOBS_PER_REPLICATION = (200, 2000, 20_000, 200_000)
_SHORT_QUEUE = 0.05
"""A queue below this share of the longest is taken to stay short as that one grows."""


def keeps_growing(model: Model, policy: Policy, states: Floats) -> bool:
    """Return whether queues that grew to `states` would go on: the policy is the same far out."""
    queued = list(model.lossless_classes)
    jobs = np.tile(states[:, queued], (2, 1))
    longest = np.maximum(jobs.max(axis=1, keepdims=True), 1)
    is_long = jobs > _SHORT_QUEUE * longest
    jobs[len(states) :] *= is_long[len(states) :]  # Many rules act only once a queue is empty.

    def stretched(length: int) -> Floats:
        rows = np.tile(states, (2, 1))
        rows[:, queued] = np.where(is_long, np.round(jobs * np.maximum(length / longest, 1)), jobs)
        return model.make_feasible(rows)

    if (far := _farthest_answered(model, policy, stretched)) is None:
        return False
    near_answers, far_answers = (decide(model, policy, rows).values for rows in (stretched(0), far))
    is_same = np.allclose(near_answers, far_answers)
    return is_same or grows_from(model, policy, far[:MIN_REPLICATIONS])


def grows_far_from(model: Model, policy: Policy, state: Floats) -> bool:
    """Return whether the work surely grows in some direction, far out from a state."""
    queued = list(model.lossless_classes)
    if not queued:
        return False
    directions = [model.mean_arrival_rates[queued], *np.eye(len(queued))]

    def moved(direction: Floats, length: int) -> Floats:
        rows = np.tile(np.array(state, float), (MIN_REPLICATIONS, 1))
        rows[:, queued] += np.round(length * direction / (direction.max() or 1))
        return rows

    for direction in directions[1 if len(queued) == 1 else 0 :]:
        far = _farthest_answered(model, policy, partial(moved, direction))
        if far is not None and grows_from(model, policy, far):
            return True
    return False


def _farthest_answered(
    model: Model, policy: Policy, states_at: Callable[[int], Floats]
) -> Floats | None:
    """Return the states with `FAR_JOBS` jobs or, for a policy such as a table, near its edge."""
    length = FAR_JOBS
    while length:
        with suppress(InputError):
            decide(model, policy, states := states_at(length))
            return states
        length = length * 3 // 4
    return None


def grows_from(model: Model, policy: Policy, states: Floats) -> bool:
    """Return whether runs from these states surely gain work. They go on until that is clear."""
    simulator = Simulator(model, policy, len(states), seed=0, states=states)
    pace = max(job_pace(model), model.throughputs.sum() / MAX_VISITS_PER_JOB)
    try:
        for jobs in _JOBS_PER_REPLICATION:
            time = jobs / pace
            budget = step_budget(simulator, time * model.throughputs.sum(), False)
            has_ended = simulator.run_until(time, budget)
            gained = model.waiting_jobs(simulator.batch.counts()) - model.waiting_jobs(states)
            work = (gained * model.mean_sizes)[:, model.lossless_classes].sum(axis=1)
            if exceeds_zero(work) or exceeds_zero(-work) or not has_ended:
                break
    except InputError:  # The queues went on to where it has no answer, so it cannot come back.
        return True
    return bool(exceeds_zero(work))


def serves_a_lone_job(model: Model, policy: Policy, job_class: int, time: float) -> bool:
    """Return whether runs that start with one job of a class all serve it within this time."""
    states = np.zeros((MIN_REPLICATIONS, len(model.observation_names(policy.observe))))
    states[:, job_class] = 1
    simulator = Simulator(model, policy, len(states), seed=0, states=states)
    for share in 1 / 256, 1 / 16, 1:
        budget = step_budget(simulator, share * time * model.throughputs.sum(), False)
        simulator.run_until(share * time, budget)
        if simulator.totals().served[:, job_class].all():
            return True
    return False
