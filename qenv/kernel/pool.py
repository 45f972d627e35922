"""Pooled queues: those whose jobs can leave out of order, and so must be stored.

All rows draw on one pool, so memory follows the jobs actually present. Each queue is a ring in
order of arrival, closed by an anchor. Jobs that are served side by side also stand in a skew heap,
so no operation slows much as a queue grows.
"""

from typing import Any

from qenv.kernel.jit import inlined
from qenv.kernel.lines import count_served
from qenv.kernel.state import NO_JOB, Record, Run

Job = Any
"""An index into the pool."""


@inlined
def oldest_job(run: Run, queue: Record) -> Job:
    """Return the queue's oldest job, or its anchor if it is empty."""
    return run.jobs[queue.anchor].next


@inlined
def oldest_arrival(run: Run, queue: Record) -> float:
    """Return when the oldest job of a line or a pooled queue came. There must be one."""
    return (
        queue.head_arrival if queue.anchor == NO_JOB else run.jobs[oldest_job(run, queue)].arrival
    )


@inlined
def add_job(run: Run, queue: Record, size: float) -> Job:
    """Put a job that arrives now at the back of a queue. The pool must have one free."""
    jobs = run.jobs
    index = run.setup.free_job
    job, anchor = jobs[index], jobs[queue.anchor]
    run.setup.free_job = job.next
    job.arrival, job.size, job.work = run.row.now, size, size
    job.next, job.previous = queue.anchor, anchor.previous
    jobs[anchor.previous].next = index
    anchor.previous = index
    queue.count += 1
    run.row.present += 1
    return index


@inlined
def _remove_job(run: Run, queue: Record, index: Job) -> None:
    job = run.jobs[index]
    run.jobs[job.previous].next = job.next
    run.jobs[job.next].previous = job.previous
    job.next = run.setup.free_job
    run.setup.free_job = index
    queue.count -= 1
    run.row.present -= 1


@inlined
def complete_job(run: Run, queue: Record, index: Job) -> None:
    """Let a job leave served, and record its own time in the system."""
    job = run.jobs[index]
    count_served(run, queue, job.arrival, job.size)
    _remove_job(run, queue, index)


@inlined
def lose_job(run: Run, queue: Record, index: Job) -> None:
    """Let a job leave unserved."""
    queue.lost += 1
    _remove_job(run, queue, index)


@inlined
def empty_queue(run: Run, queue: Record) -> None:
    """Return all of a queue's jobs to the pool."""
    anchor = run.jobs[queue.anchor]
    if queue.count > 0:
        run.jobs[anchor.previous].next = run.setup.free_job
        run.setup.free_job = anchor.next
    anchor.next = anchor.previous = queue.anchor
    run.row.present -= queue.count
    queue.count, queue.heap, queue.attained = 0, NO_JOB, 0.0


@inlined
def push_heap(run: Run, queue: Record, index: Job, distance: float) -> None:
    """Add a job to the queue's heap, due when `attained` has grown by `distance`."""
    job = run.jobs[index]
    job.work, job.left, job.right = queue.attained + distance, NO_JOB, NO_JOB
    queue.heap = _merge(run.jobs, queue.heap, index)


@inlined
def pop_heap(run: Run, queue: Record) -> Job:
    """Take the job that is due first off the heap, and set `attained` to its key."""
    index = queue.heap
    job = run.jobs[index]
    queue.heap = _merge(run.jobs, job.left, job.right)
    # Restarting the clock whenever the heap empties keeps its precision in a long run.
    queue.attained = job.work * (queue.heap != NO_JOB)
    return index


@inlined
def distance_to_first(run: Run, queue: Record) -> float:
    """Return how far `attained` must grow for the heap's first job to be due: for ever, if none."""
    return max(run.jobs[queue.heap].work - queue.attained, 0.0)


@inlined
def _merge(jobs: Any, first: Job, second: Job) -> Job:
    if first == NO_JOB or second == NO_JOB:
        return max(first, second)
    if jobs[second].work < jobs[first].work:
        first, second = second, first
    root = first
    while True:
        parent = jobs[first]
        first, parent.right = parent.right, parent.left
        if first == NO_JOB:
            parent.left = second
            return root
        if jobs[second].work < jobs[first].work:
            first, second = second, first
        parent.left = first
