"""Saying how a log was read and what it needs, so that a misreading is plain to see."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qenv.models.base import Model
from qenv.traces.options import SECONDS_PER_UNIT
from qenv.traces.resemblance import offered_load
from qenv.traces.staffing import PERCENTILES, Staffing, found_in_service
from qenv.traces.trace import Trace
from qenv.traces.wording import figure, servers_text


def summarise(log: Trace, model: Model) -> dict[str, Any]:
    """Return what was read, as plain data."""
    jobs = np.bincount(log.classes, minlength=len(log.labels))
    sizes, is_known = log.likely_sizes, ~np.isnan(log.sizes)

    def describe_class(k: int) -> dict[str, Any]:
        own = log.classes == k
        mean_size = float(log.sizes[own & is_known].mean()) if is_known[own].any() else None
        row = {"class": log.labels[k], "jobs": int(jobs[k]), "mean_size": mean_size}
        if log.lost is not None:
            rate = model.classes[k].patience_rate
            row |= {"lost": int(log.lost[own].sum()), "mean_patience": 1 / rate if rate else None}
        return row

    span, clock = float(log.times[-1]), log.clock
    return {
        "jobs": len(log),
        "unit": log.unit,
        "span": span,
        "first_arrival": clock and clock.spell(0),
        "last_arrival": clock and clock.spell(span),
        "mean_size": float(log.sizes[is_known].mean()),
        "servers": model.pool_size,
        "load": offered_load(log, model),
        "found_in_service": found_in_service(log.times, sizes),
        "classes": [describe_class(k) for k in np.flatnonzero(jobs).tolist()],
        "first_rows": [dict(row) for row in log.first_rows],
    }


def describe_reading(reading: Mapping[str, Any]) -> str:
    """Return what `summarise` gave, as text."""
    unit, rows = reading["unit"], reading["first_rows"]
    dates = f", from {reading['first_arrival']} to {reading['last_arrival']}"
    pool = servers_text(reading["servers"]) if reading["servers"] else "the busiest station"
    lines = [
        f"Read {reading['jobs']:,} jobs over {_in_plain_unit(reading['span'], unit)}"
        f"{dates * bool(reading['first_arrival'])}.",
        f"The mean size is {_length(reading['mean_size'], unit)}, and the load on {pool} is"
        f" {figure(reading['load'], 3)}.",
        f"If no job waited, an arrival would find {figure(reading['found_in_service'], 3)} servers"
        " busy on average.",
        "",
        *_table(
            [name.replace("_", " ") for name in reading["classes"][0]],
            (each.values() for each in reading["classes"]),
        ),
    ]
    if rows:
        origin = ", with times from the first arrival" * (not reading["first_arrival"])
        lines += ["", f"The first rows as understood{origin}:"]
        lines += _table(list(rows[0]), (row.values() for row in rows), digits=10)
    return "\n".join(lines)


def describe_staffing(rows: Sequence[Staffing], within: float, unit: str | None) -> str:
    """Return a table of waits by the number of servers."""
    prompt = f"within {figure(within, 10)}" if within else "no wait"
    header = ["servers", "mean wait", prompt, *(f"{p}th pct" for p in PERCENTILES), "fewest for"]
    cells = (
        [
            row.servers or "as logged",
            row.mean_wait,
            f"{row.service_level:.2%}",
            *row.wait_percentiles.values(),
            ", ".join(f"{level:.0%}" for level in row.fewest_for),
        ]
        for row in rows
    )
    how = ", with the log replayed first come, first served" * bool(rows[0].servers)
    title = f"Waits{f' in {unit}' * bool(unit)}{how}:"
    return "\n".join([title, *_table(header, cells)])


def _length(value: float, unit: str | None) -> str:
    return f"{figure(value)} {unit or 'units of time'}"


def _in_plain_unit(value: float, unit: str | None) -> str:
    """Return a span in the longest unit of which it is two or more."""
    if unit is None:
        return _length(value, unit)
    seconds = value * SECONDS_PER_UNIT[unit]
    fitting = [name for name, each in SECONDS_PER_UNIT.items() if seconds >= 2 * each] or [unit]
    return _length(seconds / SECONDS_PER_UNIT[fitting[-1]], fitting[-1])


def _table(header: list[str], rows: Iterable[Iterable[Any]], digits: int = 5) -> list[str]:
    def spell(cell: Any) -> str:
        if isinstance(cell, int | float):
            return figure(cell, digits if isinstance(cell, float) else 12)
        return "unknown" if cell is None else str(cell)

    lines = [header, *(list(map(spell, row)) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  " + "  ".join(map(str.rjust, line, widths)).rstrip() for line in lines]
