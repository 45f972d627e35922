"""The layout of a network's constants and of its state, as the kernel holds them."""

from typing import Any

import numpy as np

from qenv.arrays import Array, Floats
from qenv.kernel.state import Tables, record_type
from qenv.network.flows import exit_probabilities
from qenv.network.model import MAX_CLASSES, MAX_STATIONS, NetworkModel

# An activity is a station at work on one class. They are numbered station by station.
LAYOUT = record_type(
    preemptive="?",
    stations="u4",
    speeds_at="u4",  # By activity, in the tables: its rate over that of the class's fastest.
    stretches_at="u4",  # One over that.
    routes_at="u4",  # By route, in the tables: the probability of this one or an earlier one.
    servers=f"({MAX_STATIONS},)u4",
    share_of_one=f"({MAX_STATIONS},)f8",  # One over the servers.
    first_activity=f"({MAX_STATIONS + 1},)u4",
    first_route=f"({MAX_CLASSES + 1},)u4",
    job_class=f"({MAX_STATIONS * MAX_CLASSES},)u1",
    station=f"({MAX_STATIONS * MAX_CLASSES},)u1",
    destination=f"({MAX_CLASSES**2},)u1",
)

# An env has a record for each activity. No network has fewer activities than stations or classes,
# so record i also serves station i and class i, and the kernel needs no further arrays.
SLOT = record_type(
    # Of a station. `job`, `job_class` and `speed` are those of its server, with pre-emption.
    action="u4",
    job="u4",
    job_class="u4",
    busy="u4",
    speed="f8",
    busy_time="f8",  # Of a mean server.
    # Of a class.
    route_stream="u8",
    next_job="u4",  # The oldest job that no server holds, or else the queue's sentinel.
    cursor="u4",
    # Of an activity, without pre-emption: its jobs, in a heap by the time at which they finish.
    heap="u4",
    in_service="u4",
    # Of the whole env, in record 0.
    tickets="u4",  # A waiting job's `left` holds its ticket, which orders jobs that came together.
    finisher="i2",  # The station, or without pre-emption the activity, that finishes next.
    is_idling="?",  # Of a station: it chose to, and no event has come since.
)


def pack_layout(model: NetworkModel, tables: Tables) -> Array:
    """Return a model's `LAYOUT`, and put its floats in the tables."""
    (stations, classes), routing = model.activities, model.routing_matrix
    sources, destinations = np.nonzero(routing)
    speeds = (model.rate_matrix / model.class_service_rates)[stations, classes]
    cumulative = routing.cumsum(axis=1)
    cumulative[(cumulative == cumulative[:, -1:]) & (exit_probabilities(routing) == 0)[:, None]] = 1
    layout = np.zeros(1, LAYOUT)
    layout["preemptive"], layout["stations"] = model.preemptive, model.station_count
    layout["speeds_at"], layout["stretches_at"] = tables.add(speeds), tables.add(1 / speeds)
    layout["routes_at"] = tables.add(cumulative[sources, destinations])
    lists: dict[str, Any] = {
        "servers": model.servers,
        "share_of_one": np.divide(1, model.servers),
        "first_activity": np.searchsorted(stations, np.arange(model.station_count + 1)),
        "first_route": np.searchsorted(sources, np.arange(model.class_count + 1)),
        "job_class": classes,
        "station": stations,
        "destination": destinations,
    }
    for name, values in lists.items():
        layout[name][0, : len(values)] = values
    return layout


def busy_times(model: NetworkModel, slots: Array) -> Floats:
    """Return the time for which a mean server of each station has been busy, for each env."""
    return slots["busy_time"][:, : model.station_count]


def further_counts(model: NetworkModel, slots: Array) -> Array:
    """Return the jobs in service that an observation shows, for each env."""
    return slots["in_service"][:, : 0 if model.preemptive else None]


def server_shares(model: NetworkModel, slots: Array, queues: Array) -> list[float]:
    """Return, for each class, the share of the servers that can serve it that last did."""
    stations, classes = model.activities
    serving = slots["in_service"]
    if model.preemptive:
        serving = slots["busy"][stations] * (slots["job_class"][stations] == classes)
    able = np.bincount(classes, np.array(model.servers)[stations])
    return list(np.bincount(classes, serving) / able)
