"""A record of each job that leaves, for those who ask.

Kernels write rows to a buffer at the end of the tables. A step that finds it full pauses, and
Python hands the rows to a reader, which counts them, keeps them or writes them out.
"""

import math

from qenv.arrays import Array, Ints
from qenv.kernel.jit import inlined
from qenv.kernel.state import Record, Run, record_type

OUTCOMES = ("served", "blocked", "abandoned", "flushed")
SERVED, BLOCKED, ABANDONED, FLUSHED = map(float, range(len(OUTCOMES)))

ROW = record_type(
    env="f8",
    job_class="f8",
    arrival="f8",
    start="f8",  # When it was first served; `NOT_STARTED` if never.
    end="f8",
    size="f8",
    wait="f8",  # Its time in the class, less the service that it got.
    outcome="f8",
)
ROW_WIDTH = ROW.itemsize // 8
BUFFER_ROWS = 8192
NOT_STARTED = math.inf
CLOCK_ROUNDING = 1e-14
"""A time below this share of the clock's reading is a rounding error."""


class RecordReader:
    """Takes the records of a `Batch`."""

    def read(self, rows: Array) -> None:
        """Take `ROW` records, each env's in order of leaving. The array is reused afterwards."""
        raise NotImplementedError

    def forget(self, envs: Ints) -> None:
        """Learn that these envs begin new episodes."""


@inlined
def record_job(
    run: Run, queue: Record, arrival: float, start: float, size: float, done: float, outcome: float
) -> None:
    """Write the row of a job that leaves now, with `done` of its size served."""
    end, at, tables = run.env.now, run.setup.next_record, run.tables
    # In two parts, so that a job that was never interrupted has waited exactly until its start.
    first_served, rounding = min(start, end), CLOCK_ROUNDING * end
    before, after = first_served - arrival, end - first_served - done
    wait = before * (before > rounding) + after * (after > rounding)
    start = first_served if outcome == SERVED else start
    row = run.env.row, queue.job_class, arrival, max(start, arrival), end, size, wait, outcome
    for column in range(ROW_WIDTH):
        tables[at + column] = row[column]
    run.setup.next_record = at + ROW_WIDTH


@inlined
def start_head(run: Run, queue: Record) -> None:
    """Note that a FIFO queue's first job is being served."""
    queue.head_start = min(queue.head_start, run.env.now)


@inlined
def start_job(run: Run, index: int) -> None:
    """Note that a stored job is being served."""
    run.jobs[index].start = min(run.jobs[index].start, run.env.now)


@inlined
def start_jobs_before(run: Run, index: int) -> None:
    """Note that all the jobs ahead of this one in a stored queue have been served by now."""
    job = run.jobs[run.jobs[index].previous]
    while job.start == NOT_STARTED:  # The sentinel's is 0.
        job.start = run.env.now
        job = run.jobs[job.previous]
