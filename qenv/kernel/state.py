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


# What all rows share. The fields named `..._at` are offsets into the tables.
SETUP = record_type(
    horizon="f8",
    max_steps="i8",
    weighted="?",  # Actions are the queues' weights, not the row's action.
    free_job="u4",  # The first of the pool's unused jobs, which are linked by `next`.
    phase_at="i8",  # Where an observation holds the phase; 0 without a cycle.
    ages_at="i8",
    cycle_at="i8",
    cycle_pieces="i8",
    period="f8",
    trace_at="i8",
    trace_length="i8",
)

# One independent copy of the system.
ROW = record_type(
    now="f8",
    next_arrival="f8",
    next_class="i8",
    next_finish="f8",  # When the server's own next event falls: a system's kernel sets it.
    arrivals="i8",
    present="i8",
    action="i8",
    step_start="f8",
    steps="i8",
    events="i8",  # In the current step.
    mid_step="?",  # The step paused for a larger pool, and goes on from here.
    ended="?",
    answered="?",  # The simulator's policy has been asked about the current state.
    episode_start="f8",
    drained="i8",
    coin_stream="u8",
    server_stream="u8",
    policy_stream="u8",
    episode_stream="u8",  # Seeds each episode's streams, so that its jobs depend on no policy.
)

# One class's jobs in one row, with its totals for the episode.
QUEUE = record_type(
    count="i8",
    anchor="u4",  # The placeholder job that closes the ring of jobs in order of arrival.
    heap="u4",
    next_arrival="f8",
    arrival_stream="u8",
    size_stream="u8",
    job_time="f8",  # The integral of `count`.
    arrived="f8",
    lost="f8",
    served="f8",
    sojourn_total="f8",
    size_total="f8",
    cost="f8",
    per_job_time="f8",  # What a unit of `job_time` adds to the class's part of the cost.
    per_loss="f8",
    accrued="f8",  # The part so far.
    part="f8",  # How much of it the last step added.
    weight="f8",
    attained="f8",  # The clock against which the heap's keys are set.
    arrival_clock="f8",  # Under a cycle: the next arrival's time if every factor were one.
)

JOB = record_type(
    arrival="f8",
    size="f8",
    work="f8",  # Work left; or, while the job is in a heap, its key.
    serial="i8",
    next="u4",
    previous="u4",
    left="u4",
    right="u4",
)
NO_JOB = np.uint32(0)

# How a step came out.
DONE, NEEDS_ROOM, TOO_MANY_JOBS, TOO_MANY_EVENTS = range(4)
MAX_EVENTS_PER_STEP = 100_000_000


class Run(NamedTuple):
    """One row's view of the state: what the shared kernel functions work on."""

    setup: Record
    laws: Array
    """Each class's law of inter-arrival times and of sizes, in two columns."""
    tables: Floats
    jobs: Array
    row: Record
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
