"""The compiled calls behind `reset` and `step`, for one row and for many.

Each takes the eight arrays of `Fleet.arrays` first. Numba unpacks separate arguments several times
faster than a tuple of them, and that cost is most of a single step.
"""

import math
from collections.abc import Callable
from typing import Any

from qenv.arrays import Array, Floats, Ints
from qenv.kernel.arrivals import arrival_clock_now, draw_size, start_arrivals
from qenv.kernel.dynamics import Dynamics, is_past_horizon
from qenv.kernel.jit import assume, inlined
from qenv.kernel.lines import start_line
from qenv.kernel.pool import add_job, empty_queue
from qenv.kernel.state import DONE, NO_JOB, Run
from qenv.kernel.streams import draw_word

WRONG_ACTION = -1
Kernel = Callable[..., Any]

# fmt: off


def build_reset_rows(dynamics: Dynamics, observe: Kernel) -> Kernel:
    """Return the call that starts new episodes in the `chosen` rows, each from a given state."""
    start = dynamics.start

    def reset_rows(
        setup: Array, laws: Array, tables: Floats, jobs: Array, rows: Array, queues: Array,
        servers: Array, settings: Array, chosen: Ints, states: Floats, observations: Array,
    ) -> None:
        for place in range(len(chosen)):
            index = chosen[place]
            run = Run(setup[0], laws, tables, jobs, rows[index], queues[index])
            _begin_episode(run, states[place])
            start(run, servers[index], settings, states[place])
            observe(run, servers[index], settings, observations[index])

    return reset_rows


def build_step_one(take_step: Kernel, observe: Kernel) -> Kernel:
    """Return the call that steps the only row: (status, reward, duration, truncated)."""

    def step_one(
        setup: Array, laws: Array, tables: Floats, jobs: Array, rows: Array, queues: Array,
        servers: Array, settings: Array, action: int, observation: Array,
    ) -> tuple[int, float, float, bool]:
        run = Run(setup[0], laws, tables, jobs, rows[0], queues[0])
        run.row.action = action
        status = take_step(run, servers[0], settings)
        if status != DONE:
            return status, 0.0, 0.0, False
        observe(run, servers[0], settings, observation)
        return DONE, _settle_reward(run), run.row.now - run.row.step_start, is_past_horizon(run)

    return step_one


def build_step_rows(take_step: Kernel, observe: Kernel, expect_shapes: Kernel) -> Kernel:
    """Return the call that steps every row from `first` on whose episode has not ended.

    It gives a status, the row to go on from after a pause, and how many episodes ended.
    """

    def step_rows(
        setup: Array, laws: Array, tables: Floats, jobs: Array, rows: Array, queues: Array,
        servers: Array, settings: Array, first: int, actions: Ints, action_count: int,
        observations: Array, rewards: Floats, durations: Floats, truncations: Array,
    ) -> tuple[int, int, int]:
        if not _all_below(actions, action_count):
            return WRONG_ACTION, first, 0
        expect_shapes(laws, queues)
        assume(first >= 0)
        endings = 0
        for index in range(first, len(rows)):
            run = Run(setup[0], laws, tables, jobs, rows[index], queues[index])
            row = run.row
            if row.ended:
                continue
            row.action = actions[index]
            status = take_step(run, servers[index], settings)
            if status != DONE:
                return status, index, endings
            observe(run, servers[index], settings, observations[index])
            rewards[index], durations[index] = _settle_reward(run), row.now - row.step_start
            row.past_horizon = is_past_horizon(run)
            if row.past_horizon or row.steps == run.setup.max_steps:
                row.ended = truncations[index] = True
                endings += 1
        return DONE, len(rows), endings

    return step_rows


# fmt: on


@inlined
def _all_below(actions: Ints, action_count: int) -> bool:
    wrong = 0
    for index in range(len(actions)):
        wrong += (actions[index] < 0) | (actions[index] >= action_count)
    return wrong == 0


@inlined
def _settle_reward(run: Run) -> float:
    reward = 0.0
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        accrued = queue.per_job_time * queue.job_time + queue.per_loss * queue.lost
        queue.part, queue.accrued = accrued - queue.accrued, accrued
        reward -= queue.cost * queue.part
    return reward


@inlined
def _begin_episode(run: Run, state: Floats) -> None:
    row, setup = run.row, run.setup
    phase = state[setup.phase_at] if setup.phase_at > 0 else 0.0
    row.now = row.episode_start = row.step_start = phase * setup.period
    row.next_finish = math.inf
    row.arrivals = row.steps = row.drained = row.action = 0
    row.mid_step = row.ended = row.answered = False
    seeds, row.coin_stream = draw_word(row.episode_stream)
    seeds, row.server_stream = draw_word(seeds)
    seeds, row.policy_stream = draw_word(seeds)
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        queue.job_time = queue.lost = queue.served = queue.sojourn_total = queue.size_total = 0.0
        queue.accrued = queue.part = 0.0
        queue.arrived = state[job_class]
        seeds, queue.arrival_stream = draw_word(seeds)
        seeds, queue.size_stream = draw_word(seeds)
        queue.arrival_clock = arrival_clock_now(run)
        _refill(run, job_class, int(state[job_class]))
    row.episode_stream = seeds
    start_arrivals(run)


@inlined
def _refill(run: Run, job_class: int, jobs: int) -> None:
    queue = run.queues[job_class]
    if queue.anchor == NO_JOB:
        start_line(run, job_class, jobs)
    else:
        empty_queue(run, queue)
        for _ in range(jobs):
            add_job(run, queue, draw_size(run, job_class))
