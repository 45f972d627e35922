"""The dynamics of a network.

Each class stores its jobs in order of arrival, and servers take them from the front. With
pre-emption every server gives its job back at each event. Without, a started job stands in its
activity's heap until it finishes. A job's `size` ends up as the time that it spent in service.
"""

import math

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.kernel.arrivals import draw_size, size_of_arrival
from qenv.kernel.dynamics import Dynamics
from qenv.kernel.jit import inlined, prefetch
from qenv.kernel.job_store import Job, add_job, complete_job, merge_heaps, oldest_job
from qenv.kernel.records import start_job
from qenv.kernel.state import NO_JOB, Record, Run, as_class
from qenv.kernel.streams import draw_uniform, draw_word
from qenv.network.model import MAX_CLASSES
from qenv.network.state import SLOT, busy_times, further_counts, pack_layout, server_shares

ANOTHER_DECISION = -1
"""The `finisher` when a station has started one job and could start another at once."""
_ONE = np.uint32(1)


@inlined
def _start(run: Run, slots: Array, layouts: Array, state: Floats) -> None:
    layout, classes = layouts[0], len(run.queues)
    for job_class in range(classes):
        queue, line = run.queues[job_class], slots[job_class]
        run.env.coin_stream, line.route_stream = draw_word(run.env.coin_stream)
        index = line.next_job = oldest_job(run, queue)
        for _ in range(queue.count):
            _give_ticket(run, slots, index)
            index = run.jobs[index].next
    for activity in range(0 if layout.preemptive else len(slots)):
        for _ in range(int(state[classes + activity])):
            if _has_waiting(run, slots, layout.job_class[activity]):
                _begin_service(run, slots, layout, layout.station[activity], activity)


@inlined
def _give_ticket(run: Run, slots: Array, index: Job) -> None:
    job = run.jobs[index]
    job.left, job.size = slots[0].tickets, 0.0
    slots[0].tickets += _ONE


@inlined
def _has_waiting(run: Run, slots: Array, job_class: int) -> bool:
    return slots[job_class].next_job != run.queues[job_class].sentinel


@inlined
def _begin_service(run: Run, slots: Array, layout: Record, station: int, activity: int) -> None:
    """Give the class's oldest waiting job to a server of the station."""
    job_class, server = layout.job_class[activity], slots[station]
    index = slots[job_class].next_job
    job = run.jobs[index]
    slots[job_class].next_job = job.next
    prefetch(run.jobs, job.next)
    server.busy += _ONE
    time = max(job.work, 0.0) * run.tables[layout.stretches_at + activity]
    if layout.preemptive:
        server.job, server.job_class = index, job_class
        server.speed = run.tables[layout.speeds_at + activity]
        if run.env.now + time < run.env.next_finish:
            run.env.next_finish, slots[0].finisher = run.env.now + time, station
    else:
        job.start, job.size, job.work = run.env.now, time, run.env.now + time
        job.left = job.right = NO_JOB
        slots[activity].heap = merge_heaps(run.jobs, slots[activity].heap, index)
        slots[activity].in_service += _ONE


@inlined
def _look_ahead(jobs: Array, slots: Array, layouts: Array, action: Ints) -> None:
    """Start loading the chosen jobs. With many envs, most of the job store is out of the cache."""
    layout = layouts[0]
    for station in range(layout.stations):
        activity = layout.first_activity[station] + np.uint64(action[station])
        job_class = layout.job_class[min(activity, np.uint64(len(slots) - 1))]
        prefetch(jobs, slots[job_class].next_job)


@inlined
def _begin_step(run: Run, slots: Array, layouts: Array) -> None:
    layout, env = layouts[0], run.env
    while True:
        env.next_finish = math.inf
        claim_jobs(run, slots, layout)
        if not layout.preemptive:
            find_finisher(run, slots, layout)
        if min(env.next_finish, env.next_arrival) < math.inf or env.present == 0 or env.drained > 0:
            return
        # A trace has run out and every station idles, so from here on none may.
        env.drained = env.present


@inlined
def claim_jobs(run: Run, slots: Array, layout: Record) -> None:
    """Let each station start its chosen class, and then those that found it empty any other."""
    disappointed = 0
    for station in range(layout.stations):
        server = slots[station]
        first, stop = layout.first_activity[station], layout.first_activity[station + 1]
        activity = first + server.action
        if layout.preemptive:
            server.job, server.busy = NO_JOB, 0
        server.is_idling = (server.is_idling | (activity == stop)) & (run.env.drained == 0)
        if server.is_idling | (server.busy == layout.servers[station]):
            continue
        if activity < stop and _has_waiting(run, slots, layout.job_class[activity]):
            _begin_service(run, slots, layout, station, activity)
        else:
            disappointed |= 1 << station
    for station in range(layout.stations if disappointed else 0):
        if disappointed >> station & 1:
            activity = _first_waiting(run, slots, layout, station)
            if activity < layout.first_activity[station + 1]:
                _begin_service(run, slots, layout, station, activity)


@inlined
def _first_waiting(run: Run, slots: Array, layout: Record, station: int) -> int:
    """Return the station's first activity with a waiting job, or else the one after its last."""
    activity, stop = layout.first_activity[station], layout.first_activity[station + 1]
    while activity < stop and not _has_waiting(run, slots, layout.job_class[activity]):
        activity += _ONE
    return activity


@inlined
def _could_start(run: Run, slots: Array, layout: Record) -> bool:
    for station in range(layout.stations):
        server, stop = slots[station], layout.first_activity[station + 1]
        is_free = server.busy < layout.servers[station] and not server.is_idling
        if is_free and _first_waiting(run, slots, layout, station) < stop:
            return True
    return False


@inlined
def find_finisher(run: Run, slots: Array, layout: Record) -> None:
    """Without pre-emption, find the servers' next event, which may be a decision at once."""
    if _could_start(run, slots, layout):
        run.env.next_finish, slots[0].finisher = run.env.now, ANOTHER_DECISION
        return
    soonest, finisher = math.inf, 0
    for activity in range(len(slots)):
        finish = run.jobs[slots[activity].heap].work
        finisher = activity if finish < soonest else finisher
        soonest = min(finish, soonest)
    run.env.next_finish, slots[0].finisher = soonest, finisher


@inlined
def _elapse(run: Run, slots: Array, layouts: Array, duration: float) -> None:
    layout = layouts[0]
    if not layout.preemptive and slots[0].finisher == ANOTHER_DECISION:
        return
    for station in range(layout.stations):
        server = slots[station]
        server.busy_time += server.busy * layout.share_of_one[station] * duration
        server.is_idling = False
        if layout.preemptive:
            # An idle server works on `NO_JOB`, whose work stays infinite.
            job = run.jobs[server.job]
            job.work -= server.speed * duration
            job.size += duration
            slots[server.job_class].next_job = oldest_job(run, run.queues[server.job_class])


@inlined
def _note_starts(run: Run, slots: Array, layouts: Array) -> None:
    """Without pre-emption a start is final, so `_begin_service` has noted it."""
    for station in range(layouts[0].stations if layouts[0].preemptive else 0):
        start_job(run, slots[station].job)


@inlined
def _join(run: Run, slots: Array, job_class: int, size: float) -> None:
    queue, line = run.queues[job_class], slots[job_class]
    index = add_job(run, queue, size)
    _give_ticket(run, slots, index)
    line.next_job = index if line.next_job == queue.sentinel else line.next_job


@inlined
def _on_arrival(run: Run, slots: Array, layouts: Array, job_class: int) -> bool:
    _join(run, slots, job_class, size_of_arrival(run, job_class))
    return layouts[0].preemptive or _could_start(run, slots, layouts[0])


@inlined
def _on_finish(run: Run, slots: Array, layouts: Array) -> bool:
    layout, finisher = layouts[0], slots[0].finisher
    if finisher == ANOTHER_DECISION:
        return True
    slot = slots[finisher]
    if layout.preemptive:
        index, job_class = slot.job, slot.job_class
    else:
        index, job_class = slot.heap, as_class(layout.job_class[finisher])
        slot.heap = merge_heaps(run.jobs, run.jobs[index].left, run.jobs[index].right)
        slot.in_service -= _ONE
        slots[layout.station[finisher]].busy -= _ONE
    complete_job(run, run.queues[job_class], index)
    if layout.preemptive:
        slots[job_class].next_job = oldest_job(run, run.queues[job_class])
    _route(run, slots, layout, job_class)
    if layout.preemptive:
        return True
    find_finisher(run, slots, layout)
    is_drained = run.env.present == 0 and run.env.next_arrival == math.inf
    return slots[0].finisher == ANOTHER_DECISION or is_drained


@inlined
def _route(run: Run, slots: Array, layout: Record, job_class: int) -> None:
    route, stop = layout.first_route[job_class], layout.first_route[job_class + 1]
    if route < stop and run.tables[layout.routes_at + route] < 1:
        slots[job_class].route_stream, uniform = draw_uniform(slots[job_class].route_stream)
        while route < stop and run.tables[layout.routes_at + route] <= uniform:
            route += _ONE
    if route < stop:
        destination = as_class(layout.destination[route])
        run.queues[destination].arrived += 1
        _join(run, slots, destination, draw_size(run, destination))


@inlined
def _describe(run: Run, slots: Array, layouts: Array, observation: Array, memory: Array) -> None:
    layout, classes = layouts[0], len(run.queues)
    for activity in range(0 if layout.preemptive else len(slots)):
        observation[classes + activity] = slots[activity].in_service
    if len(memory) > 0:
        _describe_first_come(run, slots, layout, memory)


@inlined
def _describe_first_come(run: Run, slots: Array, layout: Record, actions: Array) -> None:
    """Write the action by which each free station in turn takes its longest-waiting job."""
    for job_class in range(len(run.queues)):
        slots[job_class].cursor = slots[job_class].next_job
    for station in range(layout.stations):
        first, stop = layout.first_activity[station], layout.first_activity[station + 1]
        is_free = layout.preemptive or slots[station].busy < layout.servers[station]
        chosen, seniority = stop, np.uint32(0)
        for activity in range(first, stop if is_free else first):
            index = slots[layout.job_class[activity]].cursor
            since = np.uint32(slots[0].tickets - run.jobs[index].left)
            if index != run.queues[layout.job_class[activity]].sentinel and since > seniority:
                chosen, seniority = np.uint32(activity), since
        actions[station] = chosen - first
        if chosen < stop:
            line = slots[layout.job_class[chosen]]
            line.cursor = run.jobs[line.cursor].next


DYNAMICS = Dynamics(
    class_counts=(1, MAX_CLASSES),
    server_type=SLOT,
    pack_settings=pack_layout,
    start=_start,
    begin_step=_begin_step,
    elapse=_elapse,
    note_starts=_note_starts,
    on_arrival=_on_arrival,
    on_finish=_on_finish,
    describe=_describe,
    server_shares=server_shares,
    stores_jobs=lambda job_class, weighted: True,
    server_records=lambda model: len(model.activities[0]),
    busy_times=busy_times,
    further_counts=further_counts,
    look_ahead=_look_ahead,
    loss_kernel="loss_kernel",
)
