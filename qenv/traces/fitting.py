"""Fitting a scenario to a log of jobs."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from qenv.arrays import Floats
from qenv.errors import InputError
from qenv.io.text import name_after_file, quote
from qenv.models.base import JobClass, Model
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario, scenario_to_toml
from qenv.traces.cycles import fit_cycle, to_arrival_clock
from qenv.traces.diagnostics import class_warnings, idle_warning
from qenv.traces.labels import find_class
from qenv.traces.patience import fit_losses
from qenv.traces.reading import read_trace
from qenv.traces.resemblance import (
    FirstComeWaits,
    first_come_waits,
    logged_waits,
    lost_from_queues,
    plain_pool_size,
    remarks_on,
)
from qenv.traces.shape_fitting import fit_shape, rounded
from qenv.traces.staffing import Replays, Staffing, describe_waits, most_in_service
from qenv.traces.summary import describe_reading, describe_staffing, summarise
from qenv.traces.trace import Trace
from qenv.traces.wording import servers_text

if TYPE_CHECKING:
    from pandas import DataFrame

_RATE_DIGITS = 6
_NEGLIGIBLE_SIZE = 1e-6
"""What stands for a mean size of zero, as a share of the log's."""
_CLOCK_TICKS = (60, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
_SERVERS_NOTE = "the pool has {}, the most that the log shows busy at once; --servers sets another"
_CLASS_FIELD = re.compile(r"(.+_)?(arrival|service)_(rate|shape)s?")


@dataclass(frozen=True)
class Fit:
    """A scenario fitted to a log, with warnings on where it describes the log poorly."""

    model: Model
    """The fitted scenario, in the log's unit of time."""
    warnings: tuple[str, ...]
    """One for each way in which the log is unlike the model."""
    _comments: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)
    waits: FirstComeWaits | None = None
    """The mean first-come wait in the `model`, and in the log's `replay`."""
    notes: tuple[str, ...] = ()
    """How the log was read, such as the rows left out, and whether it has a cycle."""
    reading: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """What was read: the jobs of each class, the span, the unit, the load and the first rows."""
    staffing: tuple[Staffing, ...] = ()
    """First-come replays at a few numbers of `servers`, each with its `mean_wait`, `service_level`
    and `wait_percentiles`, and the service levels that it is the `fewest_for`. There are none
    unless the model is a pool without losses or switch times."""
    logged_waits: Staffing | None = None
    """The same figures for the waits that the log gives, if it does."""
    within: float = 0.0
    """The time within which a job must start to count towards a service level."""

    def summary(self) -> str:
        """Return how the log was read, and its waits by the number of servers, as text."""
        parts = [describe_reading(self.reading)] if self.reading else []
        if rows := [*self.staffing, *filter(None, [self.logged_waits])]:
            parts.append(describe_staffing(rows, self.within, self.reading.get("unit")))
        return "\n\n".join(parts)

    def to_toml(self) -> str:
        """Return a scenario file that marks where each field came from, under the warnings."""
        lines = [f"Warning: {warning}." for warning in self.warnings]
        lines += [f"Note: {note}." for note in self.notes]
        return scenario_to_toml(self.model, self._comments, heading="\n".join(lines))


@with_numpy_defaults
def fit_scenario(
    trace: "str | os.PathLike[str] | DataFrame | Trace",
    base: Scenario | None = None,
    *,
    servers: int | None = None,
    cycle: bool = True,
    within: float = 0.0,
    **options: Any,
) -> Fit:
    """Return a scenario with the rates and shapes of a log.

    It has the log's own classes at equal costs. `class_names` and `trace_options` are set so that
    the log replays on it.

    Args:
        trace: A file, a data frame or a `Trace`.
        base: A scenario to fit instead, which keeps its own costs, menus and switch times.
        servers: The size of the pool that serves the log. By default it is one or, for a log with
            lost jobs and waits, the most jobs that are in service at once.
        cycle: Whether to give it the log's daily or weekly cycle, if there is one.
        within: The time, in the log's unit, for the service levels of the result's `staffing`.
        **options: Keywords for `read_trace`.
    """
    if base is not None and servers is not None:
        raise InputError("--servers: a --base has its own servers, so give one or the other")
    servers = None if servers is None else check_whole("--servers", servers, 1)
    if isinstance(within, bool) or not isinstance(within, Real) or not 0 <= within < math.inf:
        raise InputError(f"--within: should be a time from 0 up, got {within!r}")
    base = None if base is None else load_scenario(base)
    log = read_trace(trace, base, **options)
    shown = _servers_shown(log) if base is None and servers is None else None
    try:
        if log.times[-1] == 0:
            raise InputError("needs jobs at two different times or more to give an arrival rate")
        if not (log.sizes > 0).any():
            raise InputError("every job has size 0, so there is no service rate")
        fit = _fit(log, base or _own_base(log, servers or shown or 1), base is not None, cycle)
    except InputError as error:
        raise InputError(f"{log.source}: {error}") from None
    pool = plain_pool_size(fit.model)
    return replace(
        fit,
        notes=(*fit.notes, *[_SERVERS_NOTE.format(servers_text(shown or 1))] * bool(shown)),
        reading=summarise(log, fit.model),
        staffing=Replays(log.times, log.likely_sizes, within).advice(pool) if pool else (),
        logged_waits=_as_logged(log, fit.model, within),
        within=float(within),
    )


def _servers_shown(log: Trace) -> int | None:
    """Return the servers that a log with lost jobs shows, since their number decides the losses."""
    if log.lost is None or log.waits is None:
        return None
    is_timed = ~log.lost & ~np.isnan(log.waits)
    starts, sizes = (log.times + log.waits)[is_timed], log.sizes[is_timed]
    # Rounded times, waits and sizes let a job seem to start two ticks before the last one ends.
    slack = min(2.5 * _clock_tick(log.times), 0.1 * float(np.nanmean(log.sizes)))
    return most_in_service(starts, np.maximum(sizes - slack, 0))


def _as_logged(log: Trace, model: Model, within: float) -> Staffing | None:
    """Describe the served jobs' logged waits. Lost jobs count against the service level."""
    if (waits := logged_waits(log, model)) is None:
        return None
    is_lost = lost_from_queues(log, model)[np.isin(log.classes, model.queued_classes)]
    served = describe_waits(waits, within)
    return served._replace(service_level=served.service_level * float(1 - is_lost.mean()))


def _own_base(log: Trace, servers: int) -> Model:
    """Return a model with the log's classes. Its rates stay only for a class without jobs."""
    count, mean_size = len(log.labels), float(np.nanmean(log.sizes))
    rates = [1 / mean_size] * count
    fields = {"arrival_rates": [0.5 / float(log.times[-1])] * count}
    if servers == 1 and log.lost is None:
        return load_scenario({"system": "multiclass", **fields, "service_rates": rates})
    pool = {"service_rates": [rates], "servers": [servers]}
    return load_scenario({"system": "network", **fields, **pool})


def _fit(log: Trace, base: Model, is_given: bool, seeks_cycle: bool) -> Fit:
    found = fit_cycle(log.times, log.clock) if seeks_cycle else None
    arrivals = found.times if found else log.times
    # The first job only starts the clock.
    rate = found.rate if found else (len(log) - 1) / log.times[-1]
    classes: list[JobClass] = []
    samples, warnings = [], []
    for index, name in enumerate(_class_names(log, base)):
        kept = replace(base.classes[index], name=name, arrival_rate=base.mean_arrival_rates[index])
        is_member = log.classes == index
        if is_member.any():
            times, sizes = _untied(np.sort(arrivals[is_member]), arrivals), log.sizes[is_member]
            gaps = np.diff(to_arrival_clock(found.cycle, times) if found else times)
            if not len(sizes := sizes[~np.isnan(sizes)]):
                warnings.append(
                    f"every job of class {quote(name)} is lost, so its sizes are a guess"
                )
                sizes = np.array([1 / kept.service_rate])
            if not sizes.any():
                warnings.append(f"every job of class {quote(name)} has size 0; see --where")
                sizes = np.full(len(sizes), _NEGLIGIBLE_SIZE * np.nanmean(log.sizes))
            if _fits_losses(log, base):
                kept, doubts = fit_losses(log, index, kept)
                warnings += doubts
            classes.append(_fit_class(kept, rate * len(times) / len(log), gaps, sizes))
            samples.append((classes[-1], gaps, sizes))
        else:
            classes.append(kept)
            origin = "those of the base" if is_given else "guesses"
            warnings.append(
                f"the log has no jobs of class {quote(name)}, whose rates and shapes are {origin}"
            )
    warnings += class_warnings(samples, has_cycle=found is not None)
    if base.cycle and not found:
        warnings.append("the base's cycle is left out: the rates are means over the whole log")
    unit = log.unit or "units of time"
    model = base.with_classes(classes).replace(
        name=f"{name_after_file(log.source)}-fitted".replace(" ", "-"),
        description=f"Fitted to {len(log):,} jobs over {log.times[-1]:.6g} {unit}.",
        class_names=[job_class.name for job_class in classes],
        cycle=found and found.cycle,
        trace_options=log.options or None,
    )
    waits = first_come_waits(log, model)
    notes, on_log = remarks_on(log, model)
    gravest = [*on_log, *filter(None, [waits and waits.warning, idle_warning(model)])]
    comments = _comments(log, base, is_given)
    if not is_given and model.leaving_classes:
        notes.append("set loss_costs: while a loss is free, a policy gains by losing jobs")
    if log.options:
        comments["trace_options"] = "how the log was read, and how --trace reads one by default"
    if found:
        comments["cycle"] = f"fitted: {found.description}"
        notes.append(f"arrivals follow {found.description}; --no-cycle leaves it out")
    return Fit(model, (*gravest, *warnings), comments, waits, tuple(notes))


def _fits_losses(log: Trace, base: Model) -> bool:
    return log.lost is not None and "patience_rates" in type(base).model_fields


def _class_names(log: Trace, base: Model) -> list[str]:
    """Return the log's labels, but the base's names where they spell those or there is none."""
    names = [job_class.name for job_class in base.classes]
    return [
        names[index] if label is None or find_class(label, names) == index else label
        for index, label in enumerate(log.labels)
    ]


def _fit_class(kept: JobClass, arrival_rate: float, gaps: Floats, sizes: Floats) -> JobClass:
    return replace(
        kept,
        arrival_rate=rounded(arrival_rate, _RATE_DIGITS),
        service_rate=rounded(1 / sizes.mean(), _RATE_DIGITS),
        arrival_shape=fit_shape(gaps if gaps.any() else gaps[:0]),
        service_shape=fit_shape(sizes),
    )


def _untied(times: Floats, all_times: Floats) -> Floats:
    """Return times of arrival without the ties that a coarse clock makes.

    Poisson arrivals logged to the second would otherwise look like batches. Spreading each at
    random over its second makes them Poisson again, and leaves true batches close together.
    """
    if np.diff(times).all():
        return times
    spread = np.random.default_rng(0).uniform(0, _clock_tick(all_times), len(times))
    return np.sort(times + spread)


def _clock_tick(times: Floats) -> float:
    """Return the step to which times were rounded, or 0."""
    ticks = (
        tick
        for tick in _CLOCK_TICKS
        if np.allclose(times / tick, np.round(times / tick), rtol=0, atol=1e-3)
    )
    return next(ticks, 0)


def _comments(log: Trace, base: Model, is_given: bool) -> dict[str, str]:
    is_whole = len(np.unique(log.classes)) == base.class_count or not is_given
    fitted = "fitted" if is_whole else "fitted, or from the base for a class without jobs"
    names = [name for name in type(base).model_fields if name not in Model.model_fields]
    comments = {name: fitted for name in names if _CLASS_FIELD.fullmatch(name)}
    if _fits_losses(log, base):
        comments["patience_rates"] = "fitted: the jobs that abandon, over the time waited by all"
        comments["waiting_rooms"] = "fitted, where jobs are turned away and no --base gives a room"
    if not is_given:
        return comments | {"holding_costs": "equal, since a log does not show them: set your own"}
    unfitted = dict.fromkeys(names, f"from the base, {base.title}")
    return unfitted | comments | {"class_names": log.mapping}
