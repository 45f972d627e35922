"""The job store, for queues whose jobs can leave out of order.

All envs draw on one job store, so memory follows the jobs actually present. Each queue is a ring in
order of arrival, closed by a sentinel. Jobs that are served side by side also stand in a skew heap,
so no operation slows much as a queue grows.
"""

from typing import Any

from qenv.kernel.fifo import count_served
from qenv.kernel.jit import inlined, prefetch
from qenv.kernel.records import BLOCKED, NOT_STARTED, record_job
from qenv.kernel.state import NO_JOB, Record, Run

Job = Any
"""An index into the job store."""


@inlined
def oldest_job(run: Run, queue: Record) -> Job:
    """Return the queue's oldest job, or its sentinel if it is empty."""
    return run.jobs[queue.sentinel].next


@inlined
def oldest_arrival(run: Run, queue: Record) -> float:
    """Return when the oldest job of a FIFO queue or a stored queue came. There must be one."""
    return (
        queue.head_arrival if queue.sentinel == NO_JOB else run.jobs[oldest_job(run, queue)].arrival
    )


@inlined
def add_job(run: Run, queue: Record, size: float) -> Job:
    """Put a job that arrives now at the back of a queue. The job store must have one free."""
    jobs = run.jobs
    index = run.setup.free_job
    job, sentinel = jobs[index], jobs[queue.sentinel]
    run.setup.free_job = job.next
    prefetch(jobs, job.next)
    job.arrival, job.start, job.size, job.work = run.env.now, NOT_STARTED, size, size
    job.next, job.previous = queue.sentinel, sentinel.previous
    jobs[sentinel.previous].next = index
    sentinel.previous = index
    queue.count += 1
    run.env.present += 1
    return index


@inlined
def _remove_job(run: Run, queue: Record, index: Job) -> None:
    job = run.jobs[index]
    run.jobs[job.previous].next = job.next
    run.jobs[job.next].previous = job.previous
    job.next = run.setup.free_job
    run.setup.free_job = index
    queue.count -= 1
    run.env.present -= 1


@inlined
def complete_job(run: Run, queue: Record, index: Job) -> None:
    """Let a job leave served, and record its own time in the system."""
    job = run.jobs[index]
    count_served(run, queue, job.arrival, job.start, job.size)
    _remove_job(run, queue, index)


@inlined
def lose_job(run: Run, queue: Record, index: Job, work_left: float, outcome: float) -> None:
    """Let a job leave unserved."""
    queue.lost += 1
    if run.setup.keeps_records:
        job = run.jobs[index]
        record_job(run, queue, job.arrival, job.start, job.size, job.size - work_left, outcome)
    _remove_job(run, queue, index)


@inlined
def block_job(run: Run, queue: Record, size: float) -> None:
    """Turn away a job that arrives now."""
    queue.lost += 1
    if run.setup.keeps_records:
        record_job(run, queue, run.env.now, NOT_STARTED, size, 0.0, BLOCKED)


@inlined
def empty_queue(run: Run, queue: Record) -> None:
    """Return all of a queue's jobs to the job store."""
    sentinel = run.jobs[queue.sentinel]
    if queue.count > 0:
        run.jobs[sentinel.previous].next = run.setup.free_job
        run.setup.free_job = sentinel.next
    sentinel.next = sentinel.previous = queue.sentinel
    run.env.present -= queue.count
    queue.count, queue.heap, queue.attained = 0, NO_JOB, 0.0


@inlined
def push_heap(run: Run, queue: Record, index: Job, distance: float) -> None:
    """Add a job to the queue's heap, due when `attained` has grown by `distance`."""
    job = run.jobs[index]
    job.work, job.left, job.right = queue.attained + distance, NO_JOB, NO_JOB
    queue.heap = merge_heaps(run.jobs, queue.heap, index)


@inlined
def pop_heap(run: Run, queue: Record) -> Job:
    """Take the job that is due first off the heap, and set `attained` to its key."""
    index = queue.heap
    job = run.jobs[index]
    queue.heap = merge_heaps(run.jobs, job.left, job.right)
    # Restarting the clock whenever the heap empties keeps its precision in a long run.
    queue.attained = job.work * (queue.heap != NO_JOB)
    return index


@inlined
def distance_to_first(run: Run, queue: Record) -> float:
    """Return how far `attained` must grow for the heap's first job to be due: for ever, if none."""
    return max(run.jobs[queue.heap].work - queue.attained, 0.0)


@inlined
def merge_heaps(jobs: Any, first: Job, second: Job) -> Job:
    """Return the root of two heaps made one. A job's key is its `work`."""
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
