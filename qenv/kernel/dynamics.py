"""What a system's kernel supplies, and the event loop that is built round it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qenv.arrays import Array
from qenv.kernel.arrivals import phase_now, take_arrival
from qenv.kernel.jit import assume, inlined
from qenv.kernel.job_store import oldest_arrival
from qenv.kernel.state import (
    DONE,
    JOB,
    MAX_EVENTS_PER_STEP,
    NEEDS_ROOM,
    NO_JOB,
    RECORDS_FULL,
    TOO_MANY_EVENTS,
    TOO_MANY_JOBS,
    Record,
    Run,
    Tables,
)
from qenv.models.base import MAX_JOBS

# Times that differ only by rounding are equal, and at equal times the server's event comes first.
_TIE = 1 + 1e-14


@inlined
def _load_nothing(jobs: Any, server: Record, settings: Array, action: Any) -> None:
    pass


@inlined
def _charge_nothing(run: Run, server: Record, settings: Array) -> float:
    return 0.0


@dataclass(frozen=True)
class Dynamics:
    """A system's rules, as `DYNAMICS` in `qenv.<system>.kernel`.

    Each rule from `start` to `describe` is `inlined`, and takes `(run, server, settings)` before
    its own arguments.
    """

    class_counts: tuple[int, int]
    """The fewest and the most classes that a model can have."""
    server_type: np.dtype[Any]
    """The record of the system's own state in one env. It is zeroed before `start`."""
    pack_settings: Callable[[Any, Tables], Array]
    """Returns the system's constants for a model."""
    start: Callable[..., None]
    """`(..., state)`: begin an episode whose queues already hold the jobs of `state`."""
    begin_step: Callable[..., None]
    """Apply the action, and set `env.next_finish`."""
    elapse: Callable[..., None]
    """`(..., duration)`: do the work of a stretch between events."""
    note_starts: Callable[..., None]
    """Where records are kept, and before time passes: note the start of each job in service."""
    on_arrival: Callable[..., bool]
    """`(..., job_class)`: meet a job, and return whether a decision is due."""
    on_finish: Callable[..., bool]
    """Handle the event at `env.next_finish`, and return whether a decision is due."""
    describe: Callable[..., None]
    """`(..., observation, memory)`: write the system's own entries. `memory` may be empty."""
    server_shares: Callable[[Any, Record, Array], Sequence[float]]
    """`(model, server, queues)`, in Python: each class's latest share of the server, to draw."""
    stores_jobs: Callable[[int, bool], bool] = lambda job_class, weighted: False
    """Whether a class's jobs can leave out of order. Otherwise its queue is a FIFO queue."""
    server_records: Callable[[Any], int] | None = None
    """For a system of stations, how many records an env has. `server` is then an array of them,
    and entry i of an action is the `action` of record i."""
    busy_times: Callable[[Any, Array], Array] = lambda model, servers: np.empty((len(servers), 0))
    """`(model, servers)`, in Python: a view of each env's busy time so far, by station."""
    further_counts: Callable[[Any, Array], Array] | None = None
    """`(model, servers)`, in Python: any counts beyond the jobs that action masks depend on."""
    look_ahead: Callable[..., None] = _load_nothing
    """`(jobs, server, settings, action)`, inlined: prefetch what an env's next step will read."""
    job_type: np.dtype[Any] = JOB
    charge_further_parts: Callable[..., float] = _charge_nothing
    """Inlined, after a step: return its cost from the parts that follow those of the classes."""
    further_parts: Callable[[Any, Array], Array] | None = None
    """`(model, servers)`, in Python: what each env's last step added to those parts, unweighted."""
    loss_kernel: str | None = None
    """The module whose `DYNAMICS` take over where jobs can leave a queue, in the model or a log."""


def build_take_step(dynamics: Dynamics) -> Callable[..., int]:
    """Return the function that runs one env from a decision to the next, and gives a status."""
    begin_step, elapse, note_starts = dynamics.begin_step, dynamics.elapse, dynamics.note_starts
    on_arrival, on_finish = dynamics.on_arrival, dynamics.on_finish

    @inlined
    def take_step(run: Run, server: Record, settings: Array) -> int:
        env = run.env
        if not env.mid_step:
            env.step_start, env.events = env.now, 0
            begin_step(run, server, settings)
        decision_due = False
        while not decision_due:
            status = _check_limits(run)
            if status != DONE:
                env.mid_step = True
                return status
            time = min(env.next_finish, env.next_arrival)
            if time == math.inf:  # A trace has run out, and so have the jobs.
                break
            if run.setup.keeps_records:
                if run.setup.next_record > run.setup.last_record:
                    env.mid_step = True
                    return RECORDS_FULL
                if time > env.now:
                    note_starts(run, server, settings)
            elapse(run, server, settings, time - env.now)
            _advance_clock(run, time)
            if env.next_finish <= env.next_arrival * _TIE:
                decision_due = on_finish(run, server, settings)
            else:
                decision_due = on_arrival(run, server, settings, take_arrival(run))
        env.mid_step = False
        env.steps += 1
        return DONE

    return take_step


@inlined
def _check_limits(run: Run) -> int:
    if run.setup.free_job == NO_JOB:
        return NEEDS_ROOM
    if run.env.present >= MAX_JOBS:
        return TOO_MANY_JOBS
    return TOO_MANY_EVENTS if run.env.events >= MAX_EVENTS_PER_STEP else DONE


@inlined
def _advance_clock(run: Run, time: float) -> None:
    duration = time - run.env.now
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        queue.job_time += queue.count * duration
    run.env.now = time
    run.env.events += 1


@inlined
def is_past_horizon(run: Run) -> bool:
    """Return whether the episode's time is up, or its trace has been served to the last job."""
    env = run.env
    out_of_jobs = env.next_arrival == math.inf and env.present == 0
    return out_of_jobs or env.now - env.episode_start >= run.setup.horizon


def build_observe(dynamics: Dynamics) -> Callable[..., None]:
    """Return the function that fills an observation, as far as its length asks."""
    describe = dynamics.describe

    @inlined
    def observe(run: Run, server: Record, settings: Array, observation: Array) -> None:
        setup, classes = run.setup, len(run.queues)
        for job_class in range(classes):
            observation[job_class] = run.queues[job_class].count
        if setup.phase_at > 0:
            observation[setup.phase_at] = phase_now(run)
        if len(observation) > setup.ages_at:
            for job_class in range(classes):
                queue = run.queues[job_class]
                age = run.env.now - oldest_arrival(run, queue)
                observation[setup.ages_at + job_class] = age if queue.count > 0 else 0.0
        describe(run, server, settings, observation, observation[setup.ages_at + classes :])

    return observe


def build_expect_shapes(dynamics: Dynamics) -> Callable[..., None]:
    """Return the function that tells the compiler how many classes to expect."""
    fewest, most = dynamics.class_counts

    @inlined
    def expect_shapes(distributions: Array, queues: Array) -> None:
        assume(distributions.shape[1] == 2)
        assume(fewest <= queues.shape[1])
        assume(queues.shape[1] <= most)

    return expect_shapes
