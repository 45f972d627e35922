"""The compiled calls behind `reset` and `step`, for one env and for many.

Each takes the eight arrays of `Batch.arrays` first. Numba unpacks separate arguments several times
faster than a tuple of them, and that cost is most of a single step.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.kernel.actions import ActionForm
from qenv.kernel.arrivals import arrival_clock_now, draw_size, read_job, start_arrivals
from qenv.kernel.dynamics import Dynamics, is_past_horizon
from qenv.kernel.fifo import start_fifo
from qenv.kernel.jit import inlined
from qenv.kernel.job_store import add_job, empty_queue
from qenv.kernel.state import DONE, NO_JOB, Run, as_class
from qenv.kernel.streams import draw_uniform, draw_word

WRONG_ACTION = -1
_AHEAD = 2
Kernel = Callable[..., Any]

# fmt: off


def build_reset_envs(dynamics: Dynamics, observe: Kernel) -> Kernel:
    """Return the call that starts new episodes in the `chosen` envs, each from a given state."""
    start = dynamics.start

    def reset_envs(
        setup: Array, distributions: Array, tables: Floats, jobs: Array, envs: Array, queues: Array,
        servers: Array, settings: Array, chosen: Ints, states: Floats, observations: Array,
    ) -> None:
        for place in range(len(chosen)):
            index = chosen[place]
            run = Run(setup[0], distributions, tables, jobs, envs[index], queues[index])
            _begin_episode(run, states[place])
            start(run, servers[index], settings, states[place])
            observe(run, servers[index], settings, observations[index])

    return reset_envs


def build_step_one(
    take_step: Kernel, observe: Kernel, form: ActionForm, dynamics: Dynamics
) -> Kernel:
    """Return the call that steps the only env: (status, reward, duration, truncated)."""
    load, charge_further_parts = form.load, dynamics.charge_further_parts

    def step_one(
        setup: Array, distributions: Array, tables: Floats, jobs: Array, envs: Array, queues: Array,
        servers: Array, settings: Array, action: Any, observation: Array,
    ) -> tuple[int, float, float, bool]:
        run = Run(setup[0], distributions, tables, jobs, envs[0], queues[0])
        if not load(run, servers[0], action):
            return WRONG_ACTION, 0.0, 0.0, False
        status = take_step(run, servers[0], settings)
        if status != DONE:
            return status, 0.0, 0.0, False
        observe(run, servers[0], settings, observation)
        reward = _settle_reward(run) - charge_further_parts(run, servers[0], settings)
        return DONE, reward, run.env.now - run.env.step_start, is_past_horizon(run)

    return step_one


def build_step_envs(
    take_step: Kernel, observe: Kernel, expect_shapes: Kernel, form: ActionForm, dynamics: Dynamics
) -> Kernel:
    """Return the call that steps every env from `first` on whose episode has not ended.

    It gives a status, the env to go on from after a pause, and how many episodes ended.
    """
    load, are_valid = form.load, form.are_valid
    look_ahead, charge_further_parts = dynamics.look_ahead, dynamics.charge_further_parts

    def step_envs(
        setup: Array, distributions: Array, tables: Floats, jobs: Array, envs: Array, queues: Array,
        servers: Array, settings: Array, first: int, actions: Ints,
        observations: Array, rewards: Floats, durations: Floats, truncations: Array,
    ) -> tuple[int, int, int]:
        if not are_valid(setup[0], tables, actions):
            return WRONG_ACTION, first, 0
        expect_shapes(distributions, queues)
        endings = 0
        for place in range(first, len(envs)):
            index = np.uint64(place)
            run = Run(setup[0], distributions, tables, jobs, envs[index], queues[index])
            env = run.env
            if env.ended:
                continue
            later = np.uint64(min(place + _AHEAD, len(envs) - 1))
            look_ahead(jobs, servers[later], settings, actions[later])
            load(run, servers[index], actions[index])
            status = take_step(run, servers[index], settings)
            if status != DONE:
                return status, place, endings
            observe(run, servers[index], settings, observations[index])
            reward = _settle_reward(run) - charge_further_parts(run, servers[index], settings)
            rewards[index], durations[index] = reward, env.now - env.step_start
            env.past_horizon = is_past_horizon(run)
            if env.past_horizon or env.steps == run.setup.max_steps:
                env.ended = truncations[index] = True
                endings += 1
        return DONE, len(envs), endings

    return step_envs


# fmt: on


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
    env, setup = run.env, run.setup
    phase = state[setup.phase_at] if setup.phase_at > 0 else 0.0
    env.now = phase * setup.period
    if setup.trace_lap > 0:
        env.episode_stream, uniform = draw_uniform(env.episode_stream)
        env.first_place = int(uniform * setup.trace_length)
        env.now = read_job(run, env.first_place)[0]
    env.episode_start = env.step_start = env.now
    env.next_finish = math.inf
    env.arrivals = env.steps = env.drained = env.action = 0
    env.mid_step = env.ended = env.answered = False
    seeds, env.coin_stream = draw_word(env.episode_stream)
    seeds, env.server_stream = draw_word(seeds)
    seeds, env.policy_stream = draw_word(seeds)
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        queue.job_time = queue.lost = queue.served = queue.sojourn_total = queue.size_total = 0.0
        queue.accrued = queue.part = 0.0
        queue.arrived = state[job_class]
        seeds, queue.arrival_stream = draw_word(seeds)
        seeds, queue.size_stream = draw_word(seeds)
        queue.arrival_clock = arrival_clock_now(run)
        _refill(run, as_class(job_class), int(state[job_class]))
    env.episode_stream = seeds
    start_arrivals(run)


@inlined
def _refill(run: Run, job_class: int, jobs: int) -> None:
    queue = run.queues[job_class]
    if queue.sentinel == NO_JOB:
        start_fifo(run, job_class, jobs)
    else:
        empty_queue(run, queue)
        for _ in range(jobs):
            add_job(run, queue, draw_size(run, job_class))
