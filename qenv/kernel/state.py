"""The layout of a kernel's state. It lives in plain arrays, so it can be copied and pickled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qenv.arrays import Array, Floats

Record = Any
"""One element of a record array. Inside a kernel its fields are attributes."""


def record_type(**fields: str) -> np.dtype[Any]:
    """Return the dtype of a record with these fields."""
    return np.dtype(list(fields.items()), align=True)


def extend_record(base: np.dtype[Any], **fields: str) -> np.dtype[Any]:
    """Return the dtype of a record with the fields of `base`, and then these."""
    return np.dtype(
        [*((name, base[name]) for name in base.names or ()), *fields.items()], align=True
    )


# What all envs share. The fields named `..._at` are offsets into the tables.
SETUP = record_type(
    horizon="f8",
    max_steps="i8",
    weighted="?",  # Actions are the queues' weights, not the env's action.
    keeps_records="?",
    free_job="u4",  # The first of the job store's unused jobs, which are linked by `next`.
    action_entries="i8",
    action_sizes_at="i8",
    phase_at="i8",  # Where an observation holds the phase; 0 without a cycle.
    ages_at="i8",
    cycle_at="i8",
    cycle_pieces="i8",
    period="f8",
    trace_at="i8",
    trace_length="i8",
    trace_start="f8",  # Where the trace's time 0 lies on the cycle's clock.
    trace_lap="f8",  # The time after which the trace begins again; 0 if it never does.
    next_record="i8",  # Where in the tables the next job that leaves is written.
    last_record="i8",  # Past this, one more event might not fit.
)

# One independent copy of the system. Indexes are unsigned, which spares a test for negative ones.
ENV = record_type(
    now="f8",
    next_arrival="f8",
    next_class="u4",
    action="u4",
    next_finish="f8",  # When the server's own next event falls: a system's kernel sets it.
    arrivals="i8",
    present="i8",
    step_start="f8",
    steps="i8",
    events="i8",  # In the current step.
    mid_step="?",  # The step paused for room, for jobs or for records, and goes on from here.
    past_horizon="?",
    ended="?",  # At the horizon or the step limit.
    answered="?",  # The simulator's policy has been asked about the current state.
    episode_start="f8",
    first_place="i8",  # In the trace. Places count on from one lap to the next.
    drained="i8",
    coin_stream="u8",
    server_stream="u8",
    policy_stream="u8",
    episode_stream="u8",  # Seeds each episode's streams, so that its jobs depend on no policy.
    row="f8",  # Its number in records.
)

# One class's jobs in one env, with its totals for the episode. What every step reads comes first.
QUEUE = record_type(
    count="i8",
    next_arrival="f8",
    job_time="f8",  # The integral of `count`.
    lost="f8",
    cost="f8",
    per_job_time="f8",  # What a unit of `job_time` adds to the class's part of the cost.
    per_loss="f8",
    accrued="f8",  # The part so far.
    part="f8",  # How much of it the last step added.
    sentinel="u4",  # The placeholder that closes a stored queue's ring; `NO_JOB` in a FIFO queue.
    heap="u4",
    later_arrival="f8",  # Drawn one ahead, so that the event loop never waits for a draw.
    arrival_clock="f8",  # When that would be if every factor of the cycle were one.
    arrival_stream="u8",
    size_stream="u8",
    arrived="f8",
    served="f8",
    sojourn_total="f8",
    size_total="f8",
    # For a FIFO queue: its first job, and what is needed to find the one behind it.
    head_arrival="f8",
    head_start="f8",  # Starts are noted only where records are kept.
    head_size="f8",
    head_work="f8",
    head_clock="f8",
    head_stream="u8",
    head_place="i4",  # In the trace.
    fresh="i4",  # Jobs of the starting state that are still behind the head.
    # For a stored queue.
    attained="f8",  # The clock against which the heap's keys are set.
    weight="f8",
    job_class="f8",  # Its number in records.
)

JOB = record_type(
    arrival="f8",
    start="f8",
    size="f8",
    work="f8",  # Work left; or, while the job is in a heap, its key.
    next="u4",
    previous="u4",
    left="u4",
    right="u4",
)
NO_JOB = np.uint32(0)

as_class: Any = np.uint32
"""Gives a class's index its usual type. A kernel is compiled once for each type that it meets."""

# How a step came out.
DONE, NEEDS_ROOM, TOO_MANY_JOBS, TOO_MANY_EVENTS, RECORDS_FULL = range(5)
MAX_EVENTS_PER_STEP = 100_000_000


class Run(NamedTuple):
    """One env's view of the state: what the shared kernel functions work on."""

    setup: Record
    distributions: Array
    """Each class's distribution of inter-arrival times and of sizes, in two columns."""
    tables: Floats
    jobs: Any
    """The job store: an array of `JOB` records."""
    env: Record
    queues: Array


class Tables:
    """Collects constants of any length (samples, cycles, traces) into one array of floats."""

    def __init__(self) -> None:
        self._parts: list[Floats] = [np.empty(0)]

    def add(self, *columns: ArrayLike) -> int:
        """Append the columns one after another, and return where the first starts."""
        start = sum(map(len, self._parts))
        self._parts += [np.asarray(column, dtype=float) for column in columns]
        return start

    def to_array(self) -> Floats:
        return np.concatenate(self._parts)
