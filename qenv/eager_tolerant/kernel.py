"""The dynamics of the eager/tolerant system.

The eager jobs in service all advance at one speed, so they stand in a heap by the moment they
finish. The others follow them in the queue's ring, from `first_waiting` on.
"""

import numpy as np

from qenv.arrays import Array, Floats
from qenv.eager_tolerant.model import EAGER, TOLERANT, EagerTolerantModel
from qenv.kernel.arrivals import size_of_arrival
from qenv.kernel.dynamics import Dynamics
from qenv.kernel.fifo import join_fifo, leave_fifo
from qenv.kernel.jit import inlined
from qenv.kernel.job_store import (
    add_job,
    block_job,
    complete_job,
    distance_to_first,
    empty_queue,
    lose_job,
    oldest_job,
    pop_heap,
    push_heap,
)
from qenv.kernel.records import ABANDONED, FLUSHED, start_head, start_jobs_before
from qenv.kernel.state import NO_JOB, Record, Run, Tables, as_class, record_type
from qenv.kernel.streams import draw_exponential, draw_uniform

EAGER_FINISHES, TOLERANT_FINISHES, EAGER_ABANDONS = range(3)
_SOME_WORK = 1e-300

MENU_ENTRY = record_type(
    servers="i8",
    places="i8",
    joining_at="i8",  # The probabilities of joining, by eager jobs found; the last one repeats.
    last_joining="i8",
    patience_rate="f8",
    shares_all="?",
    flush="?",
    every_event="?",
)
SERVER = record_type(
    in_service="i8",
    first_waiting="u4",  # The eager queue's sentinel when nobody waits.
    next_event="i4",
    eager_speed="f8",
    tolerant_speed="f8",
    abandonment_rate="f8",
    patience="f8",  # An exponential budget, spent at `abandonment_rate`.
)


def _pack_menu(model: EagerTolerantModel, tables: Tables) -> Array:
    entries = [
        (
            entry.servers,
            entry.places,
            tables.add(np.multiply(entry.admit, entry.balking)),
            len(entry.balking) - 1,
            entry.patience_rate,
            entry.kind == "lps",
            model.flush,
            model.decide_at == "every-event",
        )
        for entry in model.sub_policies
    ]
    return np.array(entries, MENU_ENTRY)


@inlined
def _start(run: Run, server: Record, menu: Array, state: Floats) -> None:
    server.first_waiting = oldest_job(run, run.queues[EAGER])
    run.env.server_stream, server.patience = draw_exponential(run.env.server_stream)


@inlined
def _begin_step(run: Run, server: Record, menu: Array) -> None:
    entry = menu[run.env.action]
    if server.in_service > entry.servers:
        _interrupt_eager_jobs(run, server)
    _schedule(run, server, entry)


@inlined
def _interrupt_eager_jobs(run: Run, server: Record) -> None:
    """Make every eager job wait, with the work it has left."""
    eager = run.queues[EAGER]
    index = server.first_waiting = oldest_job(run, eager)
    for _ in range(server.in_service):
        job = run.jobs[index]
        job.work, index = max(job.work - eager.attained, 0.0), job.next
    server.in_service, eager.heap, eager.attained = 0, NO_JOB, 0.0


@inlined
def _schedule(run: Run, server: Record, entry: Record) -> None:
    """Fill the free eager servers, divide the capacity, and find the server's next event."""
    eager, tolerant = run.queues[EAGER], run.queues[TOLERANT]
    while server.in_service < min(eager.count, entry.servers):
        job = run.jobs[server.first_waiting]
        push_heap(run, eager, server.first_waiting, job.work)
        server.first_waiting = job.next
        server.in_service += 1

    slices = max(server.in_service, 1) if entry.shares_all else entry.servers
    tolerant_slices = (slices - server.in_service) * (tolerant.count > 0)
    server.eager_speed = min(server.in_service, 1) / slices
    server.tolerant_speed = tolerant_slices / slices

    # A class that is not being served gets an infinite delay, without a branch to mispredict.
    eager_delay = distance_to_first(run, eager) * slices
    tolerant_delay = max(tolerant.head_work, _SOME_WORK) * (slices / tolerant_slices)
    delay = min(eager_delay, tolerant_delay)
    event = TOLERANT_FINISHES * (tolerant_delay < eager_delay)
    server.abandonment_rate = 0.0
    if eager.count > server.in_service:
        server.abandonment_rate = entry.patience_rate * (eager.count - server.in_service)
        if server.patience < delay * server.abandonment_rate:
            delay, event = max(server.patience, 0.0) / server.abandonment_rate, EAGER_ABANDONS
    run.env.next_finish, server.next_event = run.env.now + delay, event


@inlined
def _elapse(run: Run, server: Record, menu: Array, duration: float) -> None:
    run.queues[TOLERANT].head_work -= server.tolerant_speed * duration
    run.queues[EAGER].attained += server.eager_speed * duration
    server.patience -= server.abandonment_rate * duration


@inlined
def _note_starts(run: Run, server: Record, menu: Array) -> None:
    start_jobs_before(run, server.first_waiting)
    if server.tolerant_speed > 0:
        start_head(run, run.queues[TOLERANT])


@inlined
def _on_arrival(run: Run, server: Record, menu: Array, job_class: int) -> bool:
    entry, queue = menu[run.env.action], run.queues[job_class]
    if job_class == TOLERANT:
        join_fifo(run, queue)
        return _after_tolerant_change(run, server, entry)
    # Also of a refused job, so that every policy meets the same.
    size = size_of_arrival(run, EAGER)
    run.env.coin_stream, coin = draw_uniform(run.env.coin_stream)
    probability = run.tables[entry.joining_at + min(queue.count, entry.last_joining)]
    if (queue.count >= entry.places) | (coin >= probability):
        block_job(run, queue, size)
        return False
    index = add_job(run, queue, size)
    if server.first_waiting == queue.sentinel:
        server.first_waiting = index
    return _after_eager_change(run, server, entry)


@inlined
def _on_finish(run: Run, server: Record, menu: Array) -> bool:
    entry, eager = menu[run.env.action], run.queues[EAGER]
    if server.next_event == TOLERANT_FINISHES:
        leave_fifo(run, as_class(TOLERANT))
        return _after_tolerant_change(run, server, entry)
    if server.next_event == EAGER_FINISHES:
        complete_job(run, eager, pop_heap(run, eager))
        server.in_service -= 1
    else:
        _abandon(run, server)
    return _after_eager_change(run, server, entry)


@inlined
def _abandon(run: Run, server: Record) -> None:
    """Lose one of the waiting eager jobs, each as likely as the next."""
    env, eager = run.env, run.queues[EAGER]
    env.server_stream, server.patience = draw_exponential(env.server_stream)
    env.server_stream, pick = draw_uniform(env.server_stream)
    index = server.first_waiting
    for _ in range(int(pick * (eager.count - server.in_service))):
        index = run.jobs[index].next
    if index == server.first_waiting:
        server.first_waiting = run.jobs[index].next
    lose_job(run, eager, index, run.jobs[index].work, ABANDONED)


@inlined
def _after_tolerant_change(run: Run, server: Record, entry: Record) -> bool:
    if entry.flush:
        eager = run.queues[EAGER]
        for place in range(eager.count if run.setup.keeps_records else 0):
            index = oldest_job(run, eager)
            work_left = run.jobs[index].work - eager.attained * (place < server.in_service)
            lose_job(run, eager, index, work_left, FLUSHED)
        eager.lost += eager.count
        empty_queue(run, eager)
        server.in_service, server.first_waiting = 0, eager.sentinel
    return True


@inlined
def _after_eager_change(run: Run, server: Record, entry: Record) -> bool:
    if not entry.every_event:
        _schedule(run, server, entry)
    return entry.every_event


@inlined
def _describe(run: Run, server: Record, menu: Array, observation: Array, memory: Array) -> None:
    """The two job counts are the whole state that a policy sees."""


def _server_shares(model: EagerTolerantModel, server: Record, queues: Array) -> list[float]:
    eager_share = server["in_service"] * server["eager_speed"]
    return [(1 - eager_share) * (queues["count"][TOLERANT] > 0), eager_share]


DYNAMICS = Dynamics(
    class_counts=(2, 2),
    server_type=SERVER,
    pack_settings=_pack_menu,
    start=_start,
    begin_step=_begin_step,
    elapse=_elapse,
    note_starts=_note_starts,
    on_arrival=_on_arrival,
    on_finish=_on_finish,
    describe=_describe,
    server_shares=_server_shares,
    stores_jobs=lambda job_class, weighted: job_class == EAGER,
)
