"""Where jobs come from: a renewal stream for each class, bent by a load cycle, or a trace."""

import math

import numpy as np

from qenv.arrays import Floats
from qenv.kernel.jit import inlined, out_of_line
from qenv.kernel.sampling import draw_time
from qenv.kernel.state import Run, Tables
from qenv.model import Cycle
from qenv.traces.trace import Trace

GAP, SIZE = 0, 1
"""The columns of `Run.laws`."""


def pack_cycle(cycle: Cycle, tables: Tables) -> int:
    """Store where each piece of a cycle starts, in real time and then in arrival time."""
    flows = np.multiply(cycle.durations, cycle.factors)
    return tables.add(np.cumsum([0, *cycle.durations]), np.cumsum([0, *flows]))


def pack_trace(trace: Trace, tables: Tables) -> int:
    """Store a trace's times, classes and sizes."""
    return tables.add(trace.times, trace.classes, trace.sizes)


@inlined
def draw_size(run: Run, job_class: int) -> float:
    """Draw the size of a class's next job."""
    queue = run.queues[job_class]
    queue.size_stream, size = draw_time(run.laws[job_class, SIZE], run.tables, queue.size_stream)
    return size


@inlined
def start_arrivals(run: Run) -> None:
    """Schedule each class's first arrival."""
    setup = run.setup
    clock = run.row.now
    if setup.cycle_pieces > 0:
        clock = _convert(run.tables, setup.cycle_at, setup.cycle_pieces, clock, False)
    for job_class in range(len(run.queues)):
        run.queues[job_class].arrival_clock = clock
        _schedule(run, job_class)
    _find_next_arrival(run)


@inlined
def take_arrival(run: Run) -> tuple[int, float]:
    """Return the class and size of the job that arrives now, and schedule the next."""
    row, setup = run.row, run.setup
    job_class = row.next_class
    if setup.trace_length > 0:
        size = run.tables[setup.trace_at + 2 * setup.trace_length + row.arrivals]
    else:
        size = draw_size(run, job_class)
        _schedule(run, job_class)
    row.arrivals += 1
    run.queues[job_class].arrived += 1
    _find_next_arrival(run)
    return job_class, size


@inlined
def _schedule(run: Run, job_class: int) -> None:
    queue, setup = run.queues[job_class], run.setup
    law = run.laws[job_class, GAP]
    queue.arrival_stream, gap = draw_time(law, run.tables, queue.arrival_stream)
    time = queue.arrival_clock = queue.arrival_clock + gap
    if setup.cycle_pieces > 0:
        time = _convert(run.tables, setup.cycle_at, setup.cycle_pieces, time, True)
        time = max(time, run.row.now)
    queue.next_arrival = time


@inlined
def _find_next_arrival(run: Run) -> None:
    row, setup = run.row, run.setup
    time, first = math.inf, 0
    if setup.trace_length == 0:
        for job_class in range(len(run.queues)):
            due = run.queues[job_class].next_arrival
            first = job_class if due < time else first
            time = min(due, time)
    elif row.arrivals < setup.trace_length:
        at = setup.trace_at + row.arrivals
        time, first = run.tables[at], int(run.tables[at + setup.trace_length])
    row.next_arrival, row.next_class = time, first


@out_of_line
def _convert(tables: Floats, cycle_at: int, pieces: int, time: float, to_real: bool) -> float:
    """Map real time to arrival time, which runs at the cycle's factor, or back."""
    source, target = cycle_at, cycle_at + pieces + 1
    if to_real:
        source, target = target, source
    cycles, offset = divmod(time, tables[source + pieces])
    # The last piece that starts by `offset`, which is never one of no length.
    low, high = 0, pieces
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tables[source + middle] <= offset else (low, middle)
    share = (offset - tables[source + low]) / (tables[source + high] - tables[source + low])
    inside = tables[target + low] + share * (tables[target + high] - tables[target + low])
    return cycles * tables[target + pieces] + inside
