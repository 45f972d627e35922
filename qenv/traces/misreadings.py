"""Columns that could be read, but most likely do not mean what they would be read as.

Each error names the option that gives the right reading, and one that takes the column as it is.
"""

import re
from collections.abc import Sequence

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.io.text import fold
from qenv.traces.columns import Column, Table
from qenv.traces.compact_dates import SPREADSHEET_DAYS, is_named_as_date, possible_orders
from qenv.traces.expressions import Selection
from qenv.traces.kinds import Kind, kind_of_cells
from qenv.traces.timestamps import DAY, NANOSECONDS, Durations

_AS_THEY_ARE = "to take the times as they are, pass --time-unit seconds"
_HOUR = 3600 * NANOSECONDS
_END = re.compile(r"(?<![a-z])(end|finish|complet|exit|depart|stop|delet|clos|leav)")
_LENGTH = re.compile(r"elapsed|duration|length|wall|total|to[-_ ]")


def find_other_halves(table: Table, selection: Selection) -> list[int]:
    """Return the unused columns that may hold the dates of the times of day, or the reverse."""
    if len(selection.time) > 1:
        return []
    kind = kind_of_cells(table.head(selection.time[0])[:5])
    heads = {k: table.head(k) for k in range(len(table.names)) if k not in selection.positions}
    if kind is Kind.DURATION:
        dates = [k for k, head in heads.items() if kind_of_cells(head[:5]) is Kind.TIMESTAMP]
        named = [k for k in heads if is_named_as_date(table.names[k])]
        compact = [k for k, head in heads.items() if possible_orders(head, "")]
        return list(dict.fromkeys(named + dates + compact))
    return [k for k, head in heads.items() if kind_of_cells(head[:5]) is Kind.DURATION]


def refuse_dates_as_numbers(
    column: Column, times: Floats, sizes: Floats, clocks: Sequence[Column]
) -> None:
    """Refuse times such as 970303 and 45352.33."""
    if len(times) > 1 and (orders := possible_orders(column.sample(100), column.name)):
        join = f"--columns time={column.name}+{clocks[0].name if clocks else 'TIME'}"
        raise column.error(
            0,
            f"looks like a date; if it is, join a time of day to it with {join}, or pass"
            f" --date-order {orders[0]}; {_AS_THEY_ARE}",
        )
    if not SPREADSHEET_DAYS[0] <= times.min() < times.max() <= SPREADSHEET_DAYS[-1]:
        return

    def are_whole(values: Floats) -> bool:
        return bool(np.allclose(values, np.round(values), rtol=0, atol=1e-3))

    fall_on_seconds = are_whole(times * 86_400) and not are_whole(times * 10_000)
    if fall_on_seconds or sizes.sum() > 20 * np.ptp(times) or is_named_as_date(column.name):
        raise column.error(
            0,
            "looks like a spreadsheet's date, which counts days; if it is, pass --time-unit days;"
            f" {_AS_THEY_ARE}",
        )


def refuse_dates_without_times(column: Column, moments: Ints, clocks: Sequence[Column]) -> None:
    """Refuse to let all the jobs of a day come at midnight, if another column may say when."""
    if clocks and not (moments % DAY).any():
        joins = " or ".join(f"time={column.name}+{clock.name}" for clock in clocks[:3])
        raise column.error(0, f"has no time of day; add one with --columns {joins}; {_AS_THEY_ARE}")


def refuse_days_laid_over(column: Column, clocks: Ints, dates: Sequence[Column]) -> None:
    """Refuse times of day that belong to several days."""
    if clocks.max() > DAY:
        return
    for date in dates:
        texts = set(date.texts)
        days = {re.sub(r"[ T]+\d\d?:.*", "", text.strip()) for text in texts} - {""}
        if len(days) > 1:
            raise column.error(
                0,
                f"is a time of day, but {date.name} has {len(days):,} values, so days would be laid"
                f" over each other; join the two with --columns time={date.name}+{column.name};"
                f" {_AS_THEY_ARE}",
            )
    # A log may be in the order of departures, or have the newest job first, but it seldom jumps.
    steps = np.diff(clocks)
    is_newest_first = (steps < 0).sum() > 2 * (steps > 0).sum()
    longest = np.clip(np.ptp(clocks) // 2, _HOUR // 12, _HOUR)
    is_jump = (steps <= -12 * _HOUR) | ((steps if is_newest_first else -steps) > longest)
    if column.is_text and not dates and is_jump.any():
        raise column.error(
            int(np.argmax(is_jump)) + 1,
            "is far out of order, as if a new day began; times need their dates, as in"
            f" --columns time=DATE+{column.name}; {_AS_THEY_ARE}",
        )


def refuse_clock_as_size(column: Column, sizes: Durations, arrivals: Ints | None) -> None:
    """Refuse sizes that are times of day: they say so, or follow the arrivals round the day."""
    name, lengths = fold(column.name), sizes.nanoseconds
    is_clock = sizes.has_am_or_pm
    if lengths.max() <= DAY and not _LENGTH.search(name):
        is_long = bool(np.median(lengths) >= _HOUR)
        if arrivals is not None:
            apart = np.abs((lengths - arrivals % DAY + DAY // 2) % DAY - DAY // 2)
            is_clock |= bool(np.mean(apart < lengths / 2) >= 0.9) and (
                is_long or len(lengths) >= 20
            )
            is_long = is_long or bool(np.mean(apart < _HOUR) >= 0.9)
        is_clock |= bool(is_long and (_END.search(name) or name.startswith(("start", "begin"))))
    if is_clock:
        raise column.error(0, _subtract_hint("a time of day", column, "hours"))


def refuse_ends_as_sizes(column: Column, sizes: Floats, times: Floats) -> None:
    """Refuse numbers that are named as ends, and of which none is less than its job's arrival."""
    name = fold(column.name)
    is_end = _END.search(name) and not _LENGTH.search(name)
    if is_end and len(times) > 2 and np.ptp(times) > 0 and (sizes >= times).all():
        raise column.error(0, _subtract_hint("the time at which a job ends", column, "seconds"))


def _subtract_hint(what: str, column: Column, unit: str) -> str:
    return (
        f"looks like {what}; subtract the start with --columns size={column.name}-START;"
        f" to take the sizes as they are, pass --size-unit {unit}"
    )
