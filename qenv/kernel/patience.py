"""Each job's own patience, and a heap of the waiting jobs by the time at which it runs out."""

from typing import Any, NamedTuple

import numpy as np

from qenv.arrays import Floats
from qenv.kernel.jit import inlined
from qenv.kernel.job_store import Job
from qenv.kernel.sampling import EXPONENTIAL, draw_time
from qenv.kernel.state import JOB, NO_JOB, extend_record
from qenv.kernel.streams import Stream

IMPATIENT_JOB = extend_record(
    JOB,
    deadline="f8",  # When it abandons; or, out of the heap, the patience that it has left.
    parent="u4",
    one_child="u4",
    other_child="u4",
    job_class="u1",
    is_waiting="?",  # It stands in the heap.
)
_MOST_TRIES = 1000


class Distribution(NamedTuple):
    """The fields of a `DISTRIBUTION` record, as read from the tables."""

    sampler: np.int64
    scale: float
    first: float
    second: float


@inlined
def draw_patience(tables: Floats, at: int, stream: Stream, least: float) -> tuple[Stream, float]:
    """Draw from the distribution at this place in the tables, given that it is at least `least`.

    Where the distribution all but rules that out, the job starts afresh at `least`.
    """
    law = Distribution(np.int64(tables[at]), tables[at + 1], tables[at + 2], tables[at + 3])
    tries = _MOST_TRIES
    while True:
        stream, patience = draw_time(law, tables, stream)
        if law.sampler == EXPONENTIAL or tries == 0:
            return stream, least + patience
        if patience >= least:
            return stream, patience
        tries -= 1


@inlined
def start_waiting(jobs: Any, root: Job, index: Job, now: float) -> Job:
    """Let a job's patience run, and return the heap's new root."""
    job = jobs[index]
    job.deadline += now
    job.one_child = job.other_child = NO_JOB
    job.is_waiting = True
    return _merge(jobs, root, index, NO_JOB)


@inlined
def stop_waiting(jobs: Any, root: Job, index: Job, now: float) -> Job:
    """Take a job out of the heap with the patience that it has left, and return the new root."""
    job = jobs[index]
    job.deadline -= now
    job.is_waiting = False
    rest = _merge(jobs, job.one_child, job.other_child, job.parent)
    if index == root:
        return rest
    parent = jobs[job.parent]
    if parent.one_child == index:
        parent.one_child = rest
    else:
        parent.other_child = rest
    return root


@inlined
def _merge(jobs: Any, first: Job, second: Job, above: Job) -> Job:
    """Merge two skew heaps below `above`. Links upwards let a job leave from any place."""
    if first == NO_JOB or (second != NO_JOB and jobs[second].deadline < jobs[first].deadline):
        first, second = second, first
    root = first
    jobs[root].parent = above
    while second != NO_JOB:
        above, parent = first, jobs[first]
        first, parent.other_child = parent.other_child, parent.one_child
        if first == NO_JOB or jobs[second].deadline < jobs[first].deadline:
            first, second = second, first
        parent.one_child, jobs[first].parent = first, above
    return root
