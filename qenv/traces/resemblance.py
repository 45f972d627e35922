"""Setting a log beside a model: whether it overloads the servers, and the waits are alike."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qenv.arrays import Array, Floats
from qenv.models.base import Model
from qenv.traces.staffing import SERVICE_LEVELS, Replays
from qenv.traces.trace import Trace
from qenv.traces.wording import figure, servers_text

MOST_APART = 2.0
"""The ratio of the two waits beyond which a model is said not to resemble its log."""

_NEGLIGIBLE_WAIT = 0.01
_STRETCH = 20
"""The length of the stretches in which overload is looked for, in mean sizes."""

_Jobs = tuple[Floats, Floats]
"""Times of arrival, and sizes."""


class FirstComeWaits(NamedTuple):
    """The mean wait at first-come servers, in a model and in a replay of a log."""

    servers: int
    model: float
    replay: float
    warning: str | None
    """Says that the two are more than twofold apart, and why."""

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, with None for a wait without bound."""
        return self._asdict() | {"model": None if math.isinf(self.model) else self.model}

    def __str__(self) -> str:
        model = "has no bound" if math.isinf(self.model) else f"is {figure(self.model)}"
        return (
            f"first come, first served at {servers_text(self.servers)}, the mean wait {model} in"
            f" the model and {'is ' * math.isinf(self.model)}{figure(self.replay)} in the log's"
            " replay"
        )


def overload_warning(trace: Trace, model: Model) -> str | None:
    """Say so if the log brings more work than the model's servers can do, and how many could."""
    if trace.times[-1] == 0:
        return None
    if (servers := model.pool_size) is None or model.leaving_classes:
        return _network_overload(trace, model)
    if (load := offered_load(trace, model)) < 1 - 1e-12:
        return None
    times, sizes = queued_jobs(trace, model)
    replays, level = Replays(times, sizes), SERVICE_LEVELS[0]
    for_most, for_all = replays.fewest_for(level), replays.fewest_for(1)
    most = f"{level:.0%} of its jobs start at once with {servers_text(for_most)}, and "
    return (
        f"the log is overloaded: its load on {servers_text(servers)} is"
        f" {figure(load, 3)}, so waits would grow for as long as jobs came at this rate."
        f" If times and sizes are in the same unit, {most * (for_most < for_all)}no job waits with"
        f" {servers_text(for_all)} (see qenv fit --servers)"
    )


def offered_load(trace: Trace, model: Model) -> float:
    """Return the work that the log brings each server per unit time, or the busiest station's."""
    if (servers := model.pool_size) is None:
        return _with_logged_rates(trace, model).offered_load
    return float(queued_jobs(trace, model)[1].sum()) * _rate_per_job(trace) / servers


def _rate_per_job(trace: Trace) -> float:
    # The first job only starts the clock.
    return (len(trace) - 1) / len(trace) / float(trace.times[-1])


def _with_logged_rates(trace: Trace, model: Model) -> Model:
    classes, all_sizes = [], trace.likely_sizes
    for index, job_class in enumerate(model.classes):
        sizes = all_sizes[trace.classes == index]
        rates = (
            _rate_per_job(trace) * len(sizes),
            1 / sizes.mean() if sizes.any() else job_class.service_rate,
        )
        arrival_rate, service_rate = np.clip(rates, 1e-30, 1e30).tolist()
        classes.append(replace(job_class, arrival_rate=arrival_rate, service_rate=service_rate))
    return model.with_classes(classes).replace(cycle=None)


def _network_overload(trace: Trace, model: Model) -> str | None:
    if not (logged := _with_logged_rates(trace, model)).is_overloaded:
        return None
    return (
        f"the log is overloaded: its load on the busiest station is {logged.load:.3g}, so waits"
        " grow with its length; check that times and sizes are in the same unit"
    )


def first_come_waits(trace: Trace, model: Model) -> FirstComeWaits | None:
    """Return the two waits, or None unless the model is a pool whose queued jobs all stay."""
    from qenv.traces.first_come import draw_jobs, mean_wait, model_wait

    servers = model.pool_size
    times, sizes = queued_jobs(trace, model)
    if servers is None or model.leaving_classes or not len(times):
        return None
    jobs = int(np.clip(40 * len(times), 100_000, 1_000_000))
    waits = FirstComeWaits(
        servers, model_wait(model, servers, jobs), mean_wait(times, sizes, servers), None
    )
    least, most = sorted((waits.model, waits.replay))
    if not _are_apart(least, most, sizes):
        return waits
    if math.isinf(most) and overload_warning(trace, model):
        return waits
    ratio = f"{most / least:,.{int(most < 10 * least)}f} times" if 0 < least * 1e6 > most else "far"
    how = "long" if waits.model > waits.replay else "little"
    why = _explain_gap((times, sizes), draw_jobs(model, jobs), waits)
    return waits._replace(
        warning=f"the model waits {ratio} too {how} ({figure(waits.model)}, against"
        f" {figure(waits.replay)} in the log's first-come replay): {why}; trust scores on the log"
        " over scores on the model"
    )


def plain_pool_size(model: Model) -> int | None:
    """Return the servers, if a first-come replay is true to the model: no losses or switches."""
    is_plain = len(model.lossless_classes) == model.class_count and not model.other_means
    return model.pool_size if is_plain else None


def logged_waits(trace: Trace, model: Model) -> Floats | None:
    """Return the waits that the log gives for jobs that queue and are served, if it gives any."""
    if trace.waits is None:
        return None
    is_served = np.isin(trace.classes, model.queued_classes) & ~lost_from_queues(trace, model)
    waits = trace.waits[is_served & ~np.isnan(trace.waits)]
    return waits if len(waits) else None


def lost_from_queues(trace: Trace, model: Model) -> Array:
    """Return whether each job is of a class that queues, and is marked as lost."""
    if trace.lost is None:
        return np.zeros(len(trace), bool)
    return trace.lost & np.isin(trace.classes, model.queued_classes)


def _check_logged_waits(trace: Trace, model: Model) -> tuple[list[str], list[str]]:
    """Return a note of the logged wait beside the replay's, and a warning if they are far apart."""
    if (waits := logged_waits(trace, model)) is None:
        return [], []
    logged = float(waits.mean())
    note = f"the logged mean wait is {figure(logged)}"
    if (servers := plain_pool_size(model)) is None:
        return [note], []
    times, sizes = queued_jobs(trace, model)
    replays = Replays(times, sizes)
    replayed, nearest = replays.at(servers).mean_wait, replays.nearest_to(logged)
    note += f", against {figure(replayed)} in a first-come replay at {servers_text(servers)}"
    if not _are_apart(logged, replayed, sizes):
        return [note], []
    if logged > replayed:
        cause = "fewer servers were on duty at times, or a job took several or had to wait anyway"
    else:
        cause = "there were more servers, jobs were lost or reordered, or sizes include the wait"
    hint = f" (the nearest is {figure(nearest.mean_wait)}, at {servers_text(nearest.servers or 1)})"
    return [], [
        f"{note}, so a replay is not what happened{hint * (nearest.servers != servers)}; perhaps"
        f" {cause}"
    ]


def remarks_on(trace: Trace, model: Model) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings for anyone who sets this log beside this model."""
    notes, warnings = _check_logged_waits(trace, model)
    if staying := int(
        (lost_from_queues(trace, model) & np.isin(trace.classes, model.lossless_classes)).sum()
    ):
        notes.append(
            f"{staying:,} lost jobs are of classes that the scenario never loses, so in a replay"
            " they wait until they are served"
        )
    overload = filter(None, [overload_warning(trace, model)])
    return [*trace.notes, *notes], [*trace.warnings, *overload, *warnings]


def _are_apart(one: float, other: float, sizes: Floats) -> bool:
    least, most = sorted((one, other))
    return bool(most > max(MOST_APART * least, _NEGLIGIBLE_WAIT * sizes.mean()))


def _explain_gap(logged: _Jobs, drawn: _Jobs, waits: FirstComeWaits) -> str:
    from qenv.traces.first_come import mean_wait

    times, sizes = logged
    shuffled = mean_wait(times, np.random.default_rng(0).permutation(sizes), waits.servers)
    if waits.model > waits.replay:
        cause = "the log is more even than the model, or too short for its queues to build up"
    elif shuffled < waits.replay / MOST_APART:
        cause = f"long jobs come together in the log, which waits {figure(shuffled)} if shuffled"
    else:
        cause = "jobs come in bursts that are longer or heavier in the log than in the model"
    stretch = _STRETCH * sizes.mean() or 1.0
    shares = [_overloaded_share(*jobs, waits.servers, stretch) for jobs in (logged, drawn)]
    return (
        f"{cause} ({shares[0]:.1%} of the log's jobs and {shares[1]:.1%} of the model's arrive in"
        f" stretches of {figure(stretch, 2)} that bring more work than the servers can do)"
    )


def _overloaded_share(times: Floats, sizes: Floats, servers: int, stretch: float) -> float:
    stretches = np.unique(times // stretch, return_inverse=True)[1]
    return float(np.mean(np.bincount(stretches, sizes)[stretches] > servers * stretch))


def queued_jobs(trace: Trace, model: Model) -> _Jobs:
    """Return the times and sizes of the jobs that queue."""
    is_queued = np.isin(trace.classes, model.queued_classes)
    return trace.times[is_queued], trace.likely_sizes[is_queued]
