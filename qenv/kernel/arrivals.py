"""Where jobs come from: a renewal stream for each class, bent by a load cycle, or a trace."""

import math

import numpy as np

from qenv.arrays import Array, Floats
from qenv.kernel.jit import inlined, keep_out_of_line, out_of_line
from qenv.kernel.sampling import draw_time
from qenv.kernel.state import Run, Tables, as_class
from qenv.kernel.streams import Stream
from qenv.models.base import Cycle
from qenv.traces.trace import Trace

GAP, SIZE = 0, 1
"""The columns of `Run.distributions`."""


def pack_cycle(cycle: Cycle, tables: Tables) -> int:
    """Store where each piece of a cycle starts, in real time and then on the arrival clock."""
    flows = np.multiply(cycle.durations, cycle.factors)
    return tables.add(np.cumsum([0, *cycle.durations]), np.cumsum([0, *flows]))


def pack_trace(trace: Trace, tables: Tables, with_patience: bool) -> int:
    """Store a trace's times, classes and sizes, and if asked what `logged_patience` reads."""
    columns: list[Array] = [trace.times, trace.classes, trace.sizes]
    if with_patience:
        waits = np.full(len(trace), np.nan) if trace.waits is None else trace.waits
        columns += [np.nan_to_num(waits), trace.abandoned & ~np.isnan(waits)]
    return tables.add(*columns)


@inlined
def read_job(run: Run, place: int) -> tuple[float, int, float]:
    """Return the time, class and size of a trace's job. Past the last, the time is infinite."""
    setup, delay = run.setup, 0.0
    if place >= setup.trace_length:
        laps, place = divmod(place, setup.trace_length)
        delay = laps * setup.trace_lap if setup.trace_lap > 0 else math.inf
    at, length = setup.trace_at + place, setup.trace_length
    return run.tables[at] + delay, int(run.tables[at + length]), run.tables[at + 2 * length]


@inlined
def phase_now(run: Run) -> float:
    """Return the share of the cycle that has passed. It jumps back with a trace that repeats."""
    setup = run.setup
    time = run.env.now % setup.trace_lap if setup.trace_lap > 0 else run.env.now
    return (time + setup.trace_start) % setup.period / setup.period


@inlined
def draw_size(run: Run, job_class: int) -> float:
    """Draw the size of a class's next job."""
    queue = run.queues[job_class]
    queue.size_stream, size = draw_time(
        run.distributions[job_class, SIZE], run.tables, queue.size_stream
    )
    return size


@inlined
def draw_arrival(
    run: Run, job_class: int, stream: Stream, clock: float
) -> tuple[Stream, float, float]:
    """Advance a class's arrival clock by one gap. Return the stream, the clock and real time."""
    stream, gap = draw_time(run.distributions[job_class, GAP], run.tables, stream)
    time = clock = clock + gap
    if run.setup.cycle_pieces > 0 and clock < math.inf:
        real, pieces = run.setup.cycle_at, run.setup.cycle_pieces
        time = _convert(run.tables, real + pieces + 1, real, pieces, clock)
    return stream, clock, time


@inlined
def arrival_clock_now(run: Run) -> float:
    """Return the present on the arrival clock, which runs at the cycle's factor."""
    if run.setup.cycle_pieces == 0:
        return run.env.now
    real, pieces = run.setup.cycle_at, run.setup.cycle_pieces
    return _convert(run.tables, real, real + pieces + 1, pieces, run.env.now)


@inlined
def start_arrivals(run: Run) -> None:
    """Schedule each class's first two arrivals."""
    for turn in range(2 * len(run.queues)):
        _schedule(run, as_class(turn // 2))
    _find_next_arrival(run)


@inlined
def take_arrival(run: Run) -> int:
    """Return the class of the job that arrives now, and schedule the next."""
    job_class = run.env.next_class
    if run.setup.trace_length == 0:
        _schedule(run, job_class)
    run.env.arrivals += 1
    run.queues[job_class].arrived += 1
    _find_next_arrival(run)
    return job_class


@inlined
def size_of_arrival(run: Run, job_class: int) -> float:
    """Return the size of the job just taken. A FIFO queue leaves this until the job is its head."""
    if run.setup.trace_length == 0:
        return draw_size(run, job_class)
    return read_job(run, run.env.first_place + run.env.arrivals - 1)[2]


@inlined
def logged_patience(run: Run) -> tuple[float, bool]:
    """Return how long the job just taken is known to wait, and whether it gave up just then."""
    length = run.setup.trace_length
    if length == 0:
        return 0.0, False
    at = run.setup.trace_at + (run.env.first_place + run.env.arrivals - 1) % length
    return run.tables[at + 3 * length], run.tables[at + 4 * length] > 0


@inlined
def _schedule(run: Run, job_class: int) -> None:
    queue = run.queues[job_class]
    queue.next_arrival = max(queue.later_arrival, run.env.now)  # Rounding must not undo time.
    drawn = draw_arrival(run, job_class, queue.arrival_stream, queue.arrival_clock)
    queue.arrival_stream, queue.arrival_clock, queue.later_arrival = drawn


@inlined
def _find_next_arrival(run: Run) -> None:
    env, setup = run.env, run.setup
    time, first = math.inf, 0
    if setup.trace_length == 0:
        for job_class in range(len(run.queues)):
            due = run.queues[job_class].next_arrival
            first = job_class if due < time else first
            time = min(due, time)
    else:
        time, first, _ = read_job(run, env.first_place + env.arrivals)
    env.next_arrival, env.next_class = time, first


@out_of_line
def _convert(tables: Floats, source: int, target: int, pieces: int, time: float) -> float:
    """Map a time from one clock to the other. Their pieces start at `source` and `target`."""
    keep_out_of_line()
    cycles, offset = divmod(time, tables[source + pieces])
    # The last piece that starts by `offset`, which is never one of no length.
    low, high = 0, pieces
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tables[source + middle] <= offset else (low, middle)
    share = (offset - tables[source + low]) / (tables[source + high] - tables[source + low])
    inside = tables[target + low] + share * (tables[target + high] - tables[target + low])
    return cycles * tables[target + pieces] + inside
