"""FIFO queues, served in order of arrival, which store no jobs.

Only a FIFO queue's first job matters. When it leaves, the next one's arrival time is drawn again
from a copy of the arrival stream that trails behind, and its size is drawn for the first time. So a
FIFO queue of any length takes constant memory and time.
"""

from qenv.kernel.arrivals import draw_arrival, draw_size, read_job
from qenv.kernel.jit import inlined
from qenv.kernel.records import NOT_STARTED, SERVED, record_job
from qenv.kernel.state import Record, Run


@inlined
def start_fifo(run: Run, job_class: int, jobs: int) -> None:
    """Begin with `jobs` fresh jobs. Call it before the class's first arrival is drawn."""
    queue = run.queues[job_class]
    run.env.present += jobs - queue.count
    queue.count = queue.fresh = jobs
    queue.head_arrival, queue.head_place = run.env.now, run.env.first_place - 1
    queue.head_stream, queue.head_clock = queue.arrival_stream, queue.arrival_clock
    _find_next_head(run, job_class)


@inlined
def join_fifo(run: Run, queue: Record) -> None:
    """Count a job that arrives now."""
    queue.count += 1
    run.env.present += 1


@inlined
def leave_fifo(run: Run, job_class: int) -> None:
    """Let the first job leave served, and record its own time in the system."""
    queue = run.queues[job_class]
    count_served(run, queue, queue.head_arrival, queue.head_start, queue.head_size)
    queue.count -= 1
    run.env.present -= 1
    _find_next_head(run, job_class)


@inlined
def count_served(run: Run, queue: Record, arrival: float, start: float, size: float) -> None:
    """Add a job that leaves served to the queue's totals."""
    queue.served += 1
    queue.sojourn_total += run.env.now - arrival
    queue.size_total += size
    if run.setup.keeps_records:
        record_job(run, queue, arrival, start, size, size, SERVED)


@inlined
def _find_next_head(run: Run, job_class: int) -> None:
    """Make the class's next job the head, whether or not it has arrived yet."""
    queue = run.queues[job_class]
    queue.head_start = NOT_STARTED
    if run.setup.trace_length > 0 and queue.fresh == 0:
        _read_next_head(run, queue, job_class)
        return
    queue.head_size = queue.head_work = draw_size(run, job_class)
    if queue.fresh > 0:
        queue.fresh -= 1
    else:
        drawn = draw_arrival(run, job_class, queue.head_stream, queue.head_clock)
        queue.head_stream, queue.head_clock, queue.head_arrival = drawn


@inlined
def _read_next_head(run: Run, queue: Record, job_class: int) -> None:
    length = run.setup.trace_length
    first = queue.head_place + 1
    for place in range(first, first + length if run.setup.trace_lap > 0 else length):
        time, found, size = read_job(run, place)
        if found == job_class:
            queue.head_place, queue.head_arrival = place, time
            queue.head_size = queue.head_work = size
            return
