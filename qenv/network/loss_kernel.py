"""The dynamics of a network whose jobs can leave, as a layer round those of a plain network.

It is compiled apart, so a network that loses no job pays nothing for it. Every job draws its
patience as it joins a class, from that class's own stream, so all policies meet the same jobs.
"""

import math
from dataclasses import replace

import numpy as np

from qenv.arrays import Array, Floats
from qenv.kernel.arrivals import draw_size, logged_patience
from qenv.kernel.jit import inlined
from qenv.kernel.job_store import Job, lose_job, oldest_job
from qenv.kernel.patience import IMPATIENT_JOB, draw_patience, start_waiting, stop_waiting
from qenv.kernel.records import ABANDONED, BLOCKED
from qenv.kernel.sampling import pack_distribution
from qenv.kernel.state import NO_JOB, Record, Run, Tables, as_class, extend_record
from qenv.kernel.streams import draw_word
from qenv.network import kernel
from qenv.network.kernel import ANOTHER_DECISION, claim_jobs, find_finisher
from qenv.network.model import MAX_CLASSES, NetworkModel
from qenv.network.state import LAYOUT, SLOT, pack_layout

LOSS_LAYOUT = extend_record(
    LAYOUT,
    patience_at=f"({MAX_CLASSES},)i8",  # Its distribution in the tables; 0 if jobs wait for ever.
    room=f"({MAX_CLASSES},)f8",
    loss_cost=f"({MAX_CLASSES},)f8",
)
LOSS_SLOT = extend_record(
    SLOT,
    # Of a class.
    patience_stream="u8",
    joined="f8",  # How many of its jobs have been given a patience.
    losses_paid="f8",
    last_losses="f8",  # In the last step.
    may_overflow="?",
    # Of the whole env, in record 0.
    abandons_next="?",  # The event at `next_finish` is an abandonment.
    least_patient="u4",  # The root of the heap of deadlines.
)

_start_serving, _admit, _finish = (
    kernel.DYNAMICS.start,
    kernel.DYNAMICS.on_arrival,
    kernel.DYNAMICS.on_finish,
)


def _pack_layout(model: NetworkModel, tables: Tables) -> Array:
    layout, plain = np.zeros(1, LOSS_LAYOUT), pack_layout(model, tables)
    for name in LAYOUT.names or ():
        layout[name] = plain[name]
    for k, each in enumerate(model.classes):
        layout["room"][0, k], layout["loss_cost"][0, k] = each.waiting_room, each.loss_cost
        if each.patience_rate:
            law = pack_distribution(each.patience_shape, 1 / each.patience_rate, tables)
            layout["patience_at"][0, k] = tables.add(law)
    return layout


@inlined
def _start(run: Run, slots: Array, layouts: Array, state: Floats) -> None:
    _start_serving(run, slots, layouts, state)
    for job_class in range(len(run.queues)):
        queue = run.queues[job_class]
        run.env.server_stream, slots[job_class].patience_stream = draw_word(run.env.server_stream)
        index = oldest_job(run, queue)
        while index != queue.sentinel:
            _meet(run, slots, layouts[0], as_class(job_class), index, 0.0, False)
            index = run.jobs[index].next
    _follow_servers(run, slots, layouts[0])


# fmt: off
@inlined
def _meet(
    run: Run, slots: Array, layout: Record, job_class: int, index: Job, least: float, is_exact: bool
) -> None:
    """Give a job that has joined its patience: exactly `least`, or a draw of at least that."""
    line, job, at = slots[job_class], run.jobs[index], layout.patience_at[job_class]
    line.joined += 1
    line.may_overflow, job.is_waiting = True, False
    if at > 0:
        job.job_class, job.deadline = job_class, least
        if not is_exact:
            line.patience_stream, job.deadline = draw_patience(
                run.tables, at, line.patience_stream, least
            )
        slots[0].least_patient = start_waiting(run.jobs, slots[0].least_patient, index, run.env.now)
# fmt: on


@inlined
def _newest_job(run: Run, job_class: int) -> Job:
    return run.jobs[run.queues[job_class].sentinel].previous


@inlined
def _follow_servers(run: Run, slots: Array, layout: Record) -> None:
    """Stop the patience of jobs that servers have taken, and resume that of any they gave back."""
    jobs, root = run.jobs, slots[0].least_patient
    for job_class in range(len(run.queues)):
        if layout.patience_at[job_class] > 0:
            first_waiting = slots[job_class].next_job
            index = jobs[first_waiting].previous
            while jobs[index].is_waiting:
                root, index = stop_waiting(jobs, root, index, run.env.now), jobs[index].previous
            index = first_waiting
            while index != run.queues[job_class].sentinel and not jobs[index].is_waiting:
                root, index = start_waiting(jobs, root, index, run.env.now), jobs[index].next
    slots[0].least_patient = root


@inlined
def _lose(run: Run, slots: Array, job_class: int, index: Job, outcome: float) -> None:
    job, line = run.jobs[index], slots[job_class]
    if job.is_waiting:
        slots[0].least_patient = stop_waiting(run.jobs, slots[0].least_patient, index, run.env.now)
    if line.next_job == index:
        line.next_job = job.next
    job.size += job.work
    lose_job(run, run.queues[job_class], index, job.work, outcome)


@inlined
def _end_instant(run: Run, slots: Array, layout: Record) -> None:
    """With no decision left to make, turn away what does not fit, and find the next abandonment."""
    for job_class in range(len(run.queues)):
        excess = run.queues[job_class].count - layout.room[job_class]
        if slots[job_class].may_overflow and excess > 0:
            for activity in range(len(slots)):
                excess -= slots[activity].in_service * (layout.job_class[activity] == job_class)
            for _ in range(int(excess)):
                _lose(
                    run, slots, as_class(job_class), _newest_job(run, as_class(job_class)), BLOCKED
                )
        slots[job_class].may_overflow = False
    root = slots[0].least_patient
    if root != NO_JOB and run.jobs[root].deadline < run.env.next_finish:
        run.env.next_finish, slots[0].abandons_next = run.jobs[root].deadline, True


@inlined
def _begin_step(run: Run, slots: Array, layouts: Array) -> None:
    layout, env = layouts[0], run.env
    while True:
        env.next_finish, slots[0].abandons_next = math.inf, False
        claim_jobs(run, slots, layout)
        _follow_servers(run, slots, layout)
        if not layout.preemptive:
            find_finisher(run, slots, layout)
            if slots[0].finisher == ANOTHER_DECISION:
                return
        _end_instant(run, slots, layout)
        if min(env.next_finish, env.next_arrival) < math.inf or env.present == 0 or env.drained > 0:
            return
        # A trace has run out and every station idles, so from here on none may.
        env.drained = env.present


@inlined
def _on_arrival(run: Run, slots: Array, layouts: Array, job_class: int) -> bool:
    is_decision = _admit(run, slots, layouts, job_class)
    index = _newest_job(run, job_class)
    if math.isnan(run.jobs[index].work):  # The log lost this job, and never saw its size.
        run.jobs[index].work = draw_size(run, job_class)
    least, is_exact = logged_patience(run)
    _meet(run, slots, layouts[0], job_class, index, least, is_exact)
    if not is_decision:
        _end_instant(run, slots, layouts[0])
    return is_decision


@inlined
def _on_finish(run: Run, slots: Array, layouts: Array) -> bool:
    layout, whole = layouts[0], slots[0]
    if whole.abandons_next:
        whole.abandons_next, index = False, whole.least_patient
        _lose(run, slots, as_class(run.jobs[index].job_class), index, ABANDONED)
        if layout.preemptive:
            return True
        find_finisher(run, slots, layout)
        is_decision = whole.finisher == ANOTHER_DECISION
    else:
        is_decision = _finish(run, slots, layouts)
        for job_class in range(len(run.queues)):
            if slots[job_class].joined < run.queues[job_class].arrived:
                routed = _newest_job(run, as_class(job_class))
                _meet(run, slots, layout, as_class(job_class), routed, 0.0, False)
    if not is_decision:
        _end_instant(run, slots, layout)
    return is_decision


@inlined
def _charge_losses(run: Run, slots: Array, layouts: Array) -> float:
    cost = 0.0
    for job_class in range(len(run.queues)):
        line, lost = slots[job_class], run.queues[job_class].lost
        line.last_losses, line.losses_paid = lost - line.losses_paid, lost
        cost += layouts[0].loss_cost[job_class] * line.last_losses
    return cost


DYNAMICS = replace(
    kernel.DYNAMICS,
    server_type=LOSS_SLOT,
    job_type=IMPATIENT_JOB,
    pack_settings=_pack_layout,
    start=_start,
    begin_step=_begin_step,
    on_arrival=_on_arrival,
    on_finish=_on_finish,
    charge_further_parts=_charge_losses,
    further_parts=lambda model, slots: slots["last_losses"][:, model.leaving_classes],
)
