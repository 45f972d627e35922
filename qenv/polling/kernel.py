"""The dynamics of the polling system."""

import math

import numpy as np

from qenv.arrays import Array, Floats
from qenv.kernel.dynamics import Dynamics
from qenv.kernel.fifo import join_fifo, leave_fifo
from qenv.kernel.jit import inlined
from qenv.kernel.records import start_head
from qenv.kernel.sampling import DISTRIBUTION, draw_time, pack_distribution
from qenv.kernel.state import Record, Run, Tables, record_type
from qenv.polling.model import POSITION, SWITCH, PollingModel

IDLING, SERVING, SWITCHING = range(3)
MAX_FUTILE_SWITCHES = 100
"""How often a policy may switch without serving, once a trace has no more arrivals."""

SERVER = record_type(position="u4", activity="u4", served="i8", gate="i8", futile_switches="i8")


def _pack_switches(model: PollingModel, tables: Tables) -> Array:
    distributions = [
        pack_distribution(model.switch_shape, mean, tables) for mean in model.switch_times
    ]
    return np.array(distributions, DISTRIBUTION)


@inlined
def _start(run: Run, server: Record, switches: Array, state: Floats) -> None:
    _open_visit(run, server, int(state[POSITION]))


@inlined
def _open_visit(run: Run, server: Record, position: int) -> None:
    server.position, server.served, server.gate = position, 0, run.queues[position].count


@inlined
def _begin_step(run: Run, server: Record, switches: Array) -> None:
    env, queue = run.env, run.queues[server.position]
    leaves = env.action == SWITCH
    if env.next_arrival == math.inf:
        leaves = _drain_if_stuck(run, server, leaves)
    if leaves:
        distribution = switches[server.position]
        env.server_stream, duration = draw_time(distribution, run.tables, env.server_stream)
        server.activity = SWITCHING
    elif queue.count > 0:
        server.activity, duration = SERVING, queue.head_size
    else:
        server.activity, duration = IDLING, math.inf
    env.next_finish = env.now + duration


@inlined
def _drain_if_stuck(run: Run, server: Record, leaves: bool) -> bool:
    """After a trace's last arrival, let exhaustive service replace a policy that cannot finish."""
    env, is_empty = run.env, run.queues[server.position].count == 0
    server.futile_switches = server.futile_switches + 1 if leaves else 0
    is_stuck = server.futile_switches > MAX_FUTILE_SWITCHES or (is_empty and not leaves)
    if is_stuck and env.drained == 0:
        env.drained = env.present
    return is_empty and env.present > 0 if env.drained > 0 else leaves


@inlined
def _elapse(run: Run, server: Record, switches: Array, duration: float) -> None:
    """Nothing is interrupted here, so `next_finish` is all the progress there is to track."""


@inlined
def _note_starts(run: Run, server: Record, switches: Array) -> None:
    if server.activity == SERVING:
        start_head(run, run.queues[server.position])


@inlined
def _on_arrival(run: Run, server: Record, switches: Array, job_class: int) -> bool:
    join_fifo(run, run.queues[job_class])
    return server.activity == IDLING


@inlined
def _on_finish(run: Run, server: Record, switches: Array) -> bool:
    if server.activity == SWITCHING:
        _open_visit(run, server, 1 - server.position)
    else:
        leave_fifo(run, server.position)
        server.served += 1
        server.gate = max(server.gate - 1, 0)
    return True


@inlined
def _describe(run: Run, server: Record, switches: Array, observation: Array, memory: Array) -> None:
    observation[POSITION] = server.position
    if len(memory) > 0:
        memory[0], memory[1] = server.served, server.gate


def _server_shares(model: PollingModel, server: Record, queues: Array) -> list[float]:
    return [float(server["position"] == queue) for queue in range(2)]


DYNAMICS = Dynamics(
    class_counts=(2, 2),
    server_type=SERVER,
    pack_settings=_pack_switches,
    start=_start,
    begin_step=_begin_step,
    elapse=_elapse,
    note_starts=_note_starts,
    on_arrival=_on_arrival,
    on_finish=_on_finish,
    describe=_describe,
    server_shares=_server_shares,
)
