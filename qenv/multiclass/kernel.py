"""The dynamics of the multiclass queue.

Under discrete actions each class is a FIFO queue. Under weights its jobs stand in a heap. With
pre-emption a job's key is the service per job at which it finishes. Without, it is an exponential
draw, and because that distribution has no memory the heap's first is a uniform pick among the
waiting jobs.
"""

import math

import numpy as np

from qenv.arrays import Array, Floats
from qenv.kernel.arrivals import size_of_arrival
from qenv.kernel.dynamics import Dynamics
from qenv.kernel.fifo import join_fifo, leave_fifo
from qenv.kernel.jit import inlined
from qenv.kernel.job_store import (
    Job,
    add_job,
    complete_job,
    distance_to_first,
    oldest_arrival,
    oldest_job,
    pop_heap,
    push_heap,
)
from qenv.kernel.records import start_head, start_job, start_jobs_before
from qenv.kernel.state import Record, Run, Tables, record_type
from qenv.kernel.streams import draw_exponential, draw_uniform
from qenv.multiclass.model import MAX_CLASSES, MulticlassModel

SETTINGS = record_type(preemptive="?")
SERVER = record_type(
    job="u4",  # The stored job in service, without pre-emption.
    job_class="u4",  # Of the job in service or, when sharing, of the next to finish.
    weight_total="f8",
    busy_period="i8",
    busy_period_coin="f8",
)


def _pack_settings(model: MulticlassModel, tables: Tables) -> Array:
    return np.array([(model.preemptive,)], SETTINGS)


@inlined
def _start(run: Run, server: Record, settings: Array, state: Floats) -> None:
    for job_class in range(len(run.queues) if run.setup.weighted else 0):
        queue = run.queues[job_class]
        index = oldest_job(run, queue)
        for _ in range(queue.count):
            _enlist(run, settings, queue, index)
            index = run.jobs[index].next
    if run.env.present > 0:
        _open_busy_period(run, server)


@inlined
def _enlist(run: Run, settings: Array, queue: Record, index: Job) -> None:
    distance = run.jobs[index].size
    if not settings[0].preemptive:
        run.env.server_stream, distance = draw_exponential(run.env.server_stream)
    push_heap(run, queue, index, distance)


@inlined
def _open_busy_period(run: Run, server: Record) -> None:
    server.busy_period += 1
    run.env.coin_stream, server.busy_period_coin = draw_uniform(run.env.coin_stream)


@inlined
def _begin_step(run: Run, server: Record, settings: Array) -> None:
    if run.env.present == 0:
        delay = math.inf
    elif not run.setup.weighted:
        delay = _serve_class(run, server)
    else:
        server.weight_total = _total_weight(run)
        delay = _share(run, server) if settings[0].preemptive else _serve_at_random(run, server)
    run.env.next_finish = run.env.now + delay


@inlined
def _serve_class(run: Run, server: Record) -> float:
    """Serve the chosen class's oldest job or, if it has none, the first class that has."""
    job_class = run.env.action
    if run.queues[job_class].count == 0:
        job_class = 0
        while run.queues[job_class].count == 0:
            job_class += 1
    server.job_class = job_class
    return max(run.queues[job_class].head_work, 0.0)


@inlined
def _total_weight(run: Run) -> float:
    """Return the weight of all jobs together, after making the weights equal if that is zero."""
    total = 0.0
    for job_class in range(len(run.queues)):
        total += run.queues[job_class].count * run.queues[job_class].weight
    if total > 0:
        return total
    for job_class in range(len(run.queues)):
        run.queues[job_class].weight = 1.0
    return float(run.env.present)


@inlined
def _share(run: Run, server: Record) -> float:
    soonest = math.inf
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        if queue.count > 0 and queue.weight > 0:
            delay = distance_to_first(run, queue) * (server.weight_total / queue.weight)
            if delay < soonest:
                soonest, server.job_class = delay, job_class
    return soonest


@inlined
def _serve_at_random(run: Run, server: Record) -> float:
    run.env.server_stream, uniform = draw_uniform(run.env.server_stream)
    uniform *= server.weight_total
    for job_class in range(len(run.queues)):
        tickets = run.queues[job_class].count * run.queues[job_class].weight
        if tickets > 0 and uniform >= 0:
            server.job_class = job_class
        uniform -= tickets
    server.job = pop_heap(run, run.queues[server.job_class])
    return run.jobs[server.job].size


@inlined
def _elapse(run: Run, server: Record, settings: Array, duration: float) -> None:
    if not run.setup.weighted:
        run.queues[server.job_class].head_work -= duration * (run.env.present > 0)
    elif settings[0].preemptive:
        for job_class in range(len(run.queues)):
            queue = run.queues[job_class]
            if queue.count > 0:
                queue.attained += duration * (queue.weight / server.weight_total)


@inlined
def _note_starts(run: Run, server: Record, settings: Array) -> None:
    if run.env.present == 0:
        return
    if not run.setup.weighted:
        start_head(run, run.queues[server.job_class])
    elif not settings[0].preemptive:
        start_job(run, server.job)
    else:
        for job_class in range(len(run.queues)):
            if run.queues[job_class].weight > 0:
                start_jobs_before(run, run.queues[job_class].sentinel)


@inlined
def _on_arrival(run: Run, server: Record, settings: Array, job_class: int) -> bool:
    queue, was_empty = run.queues[job_class], run.env.present == 0
    if run.setup.weighted:
        _enlist(run, settings, queue, add_job(run, queue, size_of_arrival(run, job_class)))
    else:
        join_fifo(run, queue)
    if was_empty:
        _open_busy_period(run, server)
    return was_empty or settings[0].preemptive


@inlined
def _on_finish(run: Run, server: Record, settings: Array) -> bool:
    queue = run.queues[server.job_class]
    if run.setup.weighted:
        complete_job(run, queue, pop_heap(run, queue) if settings[0].preemptive else server.job)
    else:
        leave_fifo(run, server.job_class)
    # An empty system needs no decision, so the step runs on to the next arrival.
    run.env.next_finish = math.inf
    return run.env.present > 0


@inlined
def _describe(run: Run, server: Record, settings: Array, observation: Array, memory: Array) -> None:
    if len(memory) == 0:
        return
    oldest_class, earliest = 0, (math.inf, 0)
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        came = oldest_arrival(run, queue), int(queue.head_place)  # A trace's order breaks ties.
        if queue.count > 0 and came < earliest:
            oldest_class, earliest = job_class, came
    memory[0], memory[1], memory[2] = oldest_class, server.busy_period, server.busy_period_coin


def _server_shares(model: MulticlassModel, server: Record, queues: Array) -> list[float]:
    claims = queues["count"] * queues["weight"]
    if model.preemptive and claims.any():
        return list(claims / claims.sum())
    has_served = server["busy_period"] > 0
    return [float(has_served and server["job_class"] == k) for k in range(model.class_count)]


DYNAMICS = Dynamics(
    class_counts=(1, MAX_CLASSES),
    server_type=SERVER,
    pack_settings=_pack_settings,
    start=_start,
    begin_step=_begin_step,
    elapse=_elapse,
    note_starts=_note_starts,
    on_arrival=_on_arrival,
    on_finish=_on_finish,
    describe=_describe,
    server_shares=_server_shares,
    stores_jobs=lambda job_class, weighted: weighted,
)
