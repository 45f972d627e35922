"""The mean wait at a pool of first-come servers: the yardstick of how a model resembles a log.

It is taken over the jobs of the classes that queue, whatever the system's own way of serving.
"""

import math

import numpy as np

from qenv.arrays import Array, Floats
from qenv.kernel.jit import entry_point
from qenv.kernel.sampling import DISTRIBUTION, draw_time, pack_distribution
from qenv.kernel.state import Tables
from qenv.models.base import Model
from qenv.models.distributions import Shape
from qenv.traces.cycles import to_real_time

_MOST_JOBS = 5_000_000


def mean_wait(times: Floats, sizes: Floats, servers: int) -> float:
    """Return the mean wait of these jobs, which are in order of arrival.

    >>> mean_wait(np.array([0.0, 1, 2]), np.array([5.0, 5, 5]), servers=2)
    1.0
    """
    return float(job_waits(times, sizes, servers).mean())


def job_waits(times: Floats, sizes: Floats, servers: int) -> Floats:
    """Return the wait of each job."""
    free_at, waits = np.zeros(min(servers, len(times))), np.empty(len(times))
    _fill_waits(np.array(times, float), np.array(sizes, float), free_at, waits)
    # As floats, 0.1 + 0.2 ends after a job that arrives at 0.3.
    waits[waits <= 4 * np.spacing(times)] = 0
    return waits


def model_wait(model: Model, servers: int, jobs: int) -> float:
    """Return the long-run mean wait: by formula if there is one, else over about `jobs` jobs."""
    queued = list(model.queued_classes)
    rates, sizes = model.mean_arrival_rates[queued], model.mean_sizes[queued]
    if (load := float(rates @ sizes) / servers) >= 1 - 1e-12:
        return math.inf
    if servers == 1 and model.has_poisson_arrivals:
        # The Pollaczek-Khinchine formula.
        moments = sizes**2 * [model.classes[k].service_shape.moment(2) for k in queued]
        return float(rates @ moments) / (2 * (1 - load))
    return mean_wait(*draw_jobs(model, jobs), servers)


def draw_jobs(model: Model, jobs: int) -> tuple[Floats, Floats]:
    """Return the times and sizes of about `jobs` jobs, over whole cycles if the model has them."""
    random, cycle = np.random.default_rng(0), model.cycle
    horizon = jobs / model.queued_arrival_rate
    if cycle:
        whole = math.ceil(horizon / cycle.period) * cycle.period
        horizon = min(whole, horizon * _MOST_JOBS / jobs) * cycle.mean_factor
    arrivals, sizes = [], []
    for job_class in (model.classes[k] for k in model.queued_classes):
        rate, clock = job_class.arrival_rate, np.zeros(1)
        while clock[-1] < horizon and len(clock) < 2 * _MOST_JOBS:
            count = len(clock) + int(rate * horizon)
            gaps = _draw(job_class.arrival_shape, 1 / rate, count, random)
            clock = np.append(clock, clock[-1] + gaps.cumsum())
        arrivals.append(clock[1 : max(clock.searchsorted(horizon), 2)])
        mean_size = 1 / job_class.service_rate
        sizes.append(_draw(job_class.service_shape, mean_size, len(arrivals[-1]), random))
    times = np.concatenate(arrivals)
    order = np.argsort(times, kind="stable")
    return to_real_time(cycle, times[order]) if cycle else times[order], np.concatenate(sizes)[
        order
    ]


def _draw(shape: Shape, mean: float, count: int, random: np.random.Generator) -> Floats:
    tables, times = Tables(), np.empty(count)
    packed = np.array([pack_distribution(shape, mean, tables)], DISTRIBUTION)
    _fill(packed, tables.to_array(), random.bit_generator.random_raw(1), times)
    return times


@entry_point
def _fill(packed: Array, tables: Floats, streams: Array, times: Floats) -> None:
    for index in range(len(times)):
        streams[0], times[index] = draw_time(packed[0], tables, streams[0])


@entry_point
def _fill_waits(times: Floats, sizes: Floats, free_at: Floats, waits: Floats) -> None:
    """`free_at` is a heap of the times at which the servers come free."""
    for job in range(len(times)):
        start = max(times[job], free_at[0])
        waits[job] = start - times[job]
        end, place, child = start + sizes[job], 0, 1
        while child < len(free_at):
            if child + 1 < len(free_at) and free_at[child + 1] < free_at[child]:
                child += 1
            if end <= free_at[child]:
                break
            free_at[place], place, child = free_at[child], child, 2 * child + 1
        free_at[place] = end
