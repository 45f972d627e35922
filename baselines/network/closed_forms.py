"""Networks whose mean queues have a formula: product forms, and one pool under priorities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.formulas.arguments import load_system, require_poisson_arrivals
from qenv.baselines.formulas.wait_distribution import (
    WaitDistribution,
    Waits,
    first_come_at_one_server,
)
from qenv.baselines.network.erlang import ErlangA, erlang_c
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Averages
from qenv.network.model import NetworkModel
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario


class Pools(NamedTuple):
    """The stations in groups that have the same rates."""

    of_station: Ints
    of_class: Ints
    servers: Ints


def find_pools(model: NetworkModel) -> Pools | None:
    """Return the pools of identical servers, or None if two of them share a class."""
    rows, of_station = np.unique(model.rate_matrix, axis=0, return_inverse=True)
    if (rows > 0).sum(axis=0).max() > 1:
        return None
    servers = np.bincount(of_station.ravel(), model.servers).astype(np.int64)
    return Pools(of_station.ravel(), (rows > 0).argmax(axis=0), servers)


def _mmc_jobs(servers: int, offered_load: float) -> float:
    return offered_load * (1 + erlang_c(servers, offered_load) / (servers - offered_load))


@with_numpy_defaults
def jackson_jobs(scenario: Scenario) -> Floats:
    """Return each class's mean jobs by Jackson's product form, under first come, first served.

    Arrivals are Poisson, and each class has one pool, whose classes all have exponential sizes of
    one mean. A pool then holds the jobs of an M/M/c queue, shared in proportion to throughput.

    Args:
        scenario: A built-in name, a file, a mapping or a model.

    Examples:
        >>> tandem = dict(system="network", arrival_rates=[1, 0], service_rates=[[2, 0], [0, 3]])
        >>> jackson_jobs(tandem | {"routing": [[0, 1], [0, 0]]}).round(9).tolist()
        [1.0, 0.5]
    """
    model, pools = _load_pools(scenario, "Jackson's product form")
    loads, jobs = model.throughputs * model.mean_sizes, np.zeros(model.class_count)
    for pool, servers in enumerate(pools.servers):
        own = pools.of_class == pool
        _require_one_exponential(model, np.flatnonzero(own), "Jackson's product form")
        if offered := loads[own].sum():
            jobs[own] = loads[own] / offered * _mmc_jobs(servers, offered)
    return jobs


@with_numpy_defaults
def priority_waits(scenario: Scenario, order: Sequence[int]) -> Floats:
    """Return each class's mean wait at one pool with no routing, when `order[0]` is served first.

    Arrivals are Poisson. Several servers need exponential sizes of one mean, and give Erlang C with
    priorities. One server takes sizes of any distribution, by Cobham's formula.

    Args:
        scenario: A built-in name, a file, a mapping or a model.
        order: The classes, from the highest priority down.

    Examples:
        >>> pool = dict(system="network", arrival_rates=[1, 0.5], service_rates=[[1, 1]], servers=2)
        >>> priority_waits(pool, [0, 1]).round(4).tolist()
        [0.6429, 2.5714]
    """
    model, pools = _load_pools(scenario, "the formula for priorities")
    order = check_order(model, order)
    if len(pools.servers) > 1 or model.routing_matrix.any():
        raise NotApplicableError("the formula for priorities assumes one pool and no routing")
    servers, sizes = int(pools.servers[0]), model.mean_sizes[order]
    loads = model.mean_arrival_rates[order] * sizes
    through = np.cumsum(loads) / servers
    ahead = through - loads / servers
    if servers == 1:
        moments = np.array([model.service_shapes[k].moment(2) for k in order])
        residuals = np.cumsum(np.where(loads > 0, moments, 0) * loads * sizes / 2)
        waits = (residuals if model.preemptive else residuals[-1]) / ((1 - ahead) * (1 - through))
        waits += model.preemptive * sizes * ahead / (1 - ahead)
    else:
        _require_one_exponential(model, order, "Erlang C with priorities")
        if model.preemptive:  # The classes down to each one form an M/M/c queue of their own.
            jobs = np.diff([0, *(_mmc_jobs(servers, servers * load) for load in through)])
            waits = sizes * (
                np.divide(jobs, loads, out=np.full_like(jobs, np.nan), where=loads > 0) - 1
            )
        else:
            residual = erlang_c(servers, loads.sum()) * sizes[0] / servers
            waits = residual / ((1 - ahead) * (1 - through))
    return np.maximum(waits, 0)[np.argsort(order)]


def averages(model: NetworkModel, ranks: Floats | None, is_first_come: bool) -> Averages:
    """Return the long-run figures of a rule that never idles, or raise `NotApplicableError`."""
    if model.leaving_classes:
        found = (queue := _erlang_a(model)).averages()
        if model.station_count == 1:
            return found
        # With pre-emption, n jobs keep the first n servers busy.
        return found._replace(utilisations=1 - np.cumsum(queue.law)[: model.station_count])
    _, pools = _load_pools(model, "each closed form")
    has_no_choice = len(pools.servers) == model.class_count
    is_one_queue = len(pools.servers) == 1 and not model.routing_matrix.any()
    if is_one_queue and (ranks is not None or has_no_choice):
        rounded = [0.0] if ranks is None else [float(f"{rank:.12g}") for rank in ranks[0]]
        waits = priority_waits(model, np.argsort(np.negative(rounded), kind="stable").tolist())
        jobs = model.throughputs * (np.nan_to_num(waits, posinf=np.inf) + model.mean_sizes)
    elif is_first_come and is_one_queue and pools.servers[0] == 1:
        seconds = [each.service_shape.moment(2) / each.service_rate**2 for each in model.classes]
        wait = model.throughputs @ seconds / (2 * (1 - model.load))  # Pollaczek-Khinchine
        jobs = model.throughputs * (wait + model.mean_sizes)
    elif is_first_come or has_no_choice:
        jobs = jackson_jobs(model)
    else:
        raise NotApplicableError("no formula is known for this rule on this network")
    if not np.isfinite(jobs).all():
        raise NotApplicableError("a size has infinite variance, so the mean queue is infinite")
    found = model.averages_from_parts(jobs)
    if len(pools.servers) == model.station_count:
        return found
    return found._replace(utilisations=_repeated_utilisations(model, pools))


def wait_distributions(model: NetworkModel, is_first_come: bool) -> Sequence[Waits] | None:
    """Return each class's wait at a visit under a rule that never idles, if a formula gives it.

    In a product form, a job that joins a pool finds it as a job finds an M/M/c queue.
    """
    pools = find_pools(model)
    if model.leaving_classes:
        try:
            return [_erlang_a(model)]
        except NotApplicableError:
            return None
    if pools is None or not (is_first_come or len(pools.servers) == model.class_count):
        return None
    if model.pool_size == 1:
        return first_come_at_one_server(model)
    by_pool, loads = [], model.throughputs * model.mean_sizes
    for pool, servers in enumerate(pools.servers.tolist()):
        own = np.flatnonzero(pools.of_class == pool)
        if not (model.has_poisson_arrivals and _has_one_exponential(model, own)):
            return None
        offered = float(loads[own].sum())
        spare_rate = (servers - offered) / model.mean_sizes[own[:1]]
        by_pool.append(WaitDistribution(np.array([erlang_c(servers, offered)]), spare_rate))
    return [by_pool[pool] for pool in pools.of_class]


def _erlang_a(model: NetworkModel) -> ErlangA:
    require_poisson_arrivals(model, "Erlang A")
    is_one_pool = model.station_count == 1 or model.preemptive
    if model.class_count > 1 or model.pool_size is None or not is_one_pool:
        raise NotApplicableError("where jobs are lost, only one class at one pool has a formula")
    return ErlangA(model.classes[0], model.pool_size)


def _repeated_utilisations(model: NetworkModel, pools: Pools) -> Floats:
    """With pre-emption, the n jobs of an M/M/c queue keep a pool's first n servers busy."""
    if not model.preemptive:
        raise NotApplicableError("no formula divides the work among stations with the same rates")
    offered = np.bincount(pools.of_class, model.throughputs * model.mean_sizes)
    utilisations = np.empty(model.station_count)
    for pool, (servers, load) in enumerate(zip(pools.servers, offered, strict=True)):
        below = np.cumsum(np.cumprod([1, *(load / np.arange(1, servers))]))
        utilisations[pools.of_station == pool] = 1 - below / below[-1] * (
            1 - erlang_c(servers, load)
        )
    return utilisations


def check_order(model: NetworkModel, order: Sequence[int]) -> list[int]:
    """Return `order` as a list, or raise an error unless it names each class once."""
    if np.ndim(order) != 1 or sorted(order) != list(range(model.class_count)):
        raise InputError(
            f"order: should list each class from 0 to {model.class_count - 1} once, got {order!r}"
        )
    return [int(job_class) for job_class in order]


def _load_pools(scenario: Scenario, result: str) -> tuple[NetworkModel, Pools]:
    model = load_system(scenario, NetworkModel)
    require_poisson_arrivals(model, result)
    if model.leaving_classes:
        raise NotApplicableError(f"{result} assumes that no job is lost")
    if model.is_overloaded:
        raise NotApplicableError(model.describe_overload())
    if (pools := find_pools(model)) is None:
        raise NotApplicableError(f"{result} assumes that only identical stations share a class")
    return model, pools


def _has_one_exponential(model: NetworkModel, classes: Sequence[int] | Ints) -> bool:
    is_exponential = all(model.service_shapes[k].is_exponential for k in classes)
    return is_exponential and np.ptp(model.mean_sizes[list(classes)]) == 0


def _require_one_exponential(
    model: NetworkModel, classes: Sequence[int] | Ints, result: str
) -> None:
    if not _has_one_exponential(model, classes):
        raise NotApplicableError(f"{result} assumes exponential sizes of one mean at each pool")
