"""Turning the time, size and wait columns of a log into numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.errors import InputError
from qenv.traces import misreadings
from qenv.traces.clock import LocalClock
from qenv.traces.columns import BadRowsError, Column, Rows
from qenv.traces.compact_dates import possible_orders, spell_dates
from qenv.traces.differences import from_earliest, subtract
from qenv.traces.expressions import Selection, Term
from qenv.traces.kinds import Kind, kind_of_column
from qenv.traces.numbers import find_decimal_mark, read_numbers
from qenv.traces.options import SECONDS_PER_UNIT, ReadOptions
from qenv.traces.timestamps import DAY, NANOSECONDS, read_durations, read_timestamps
from qenv.traces.units import Quantity, common_unit, unit_in_name

MAX_TIME = 1e30

_SINCE_1970 = 1e9
"""Numeric times from here up count from 1970, as 2001 began at 978,307,200 seconds."""
_TOO_LARGE = f"is beyond the limit of {MAX_TIME:g}"


@dataclass
class _Values:
    """A column, or a date with a time of day, and what it was read as."""

    term: Term
    columns: list[Column]
    kind: Kind
    is_length: bool = False
    """Whether it is a size or a wait, as opposed to a moment."""
    counts_days: bool = False
    """Whether its dates were written as a count of days."""
    read: Any = None
    """`Numbers`, `Durations` or `Moments`."""

    @property
    def column(self) -> Column:
        return self.columns[0]

    @property
    def nanoseconds(self) -> Ints:
        return self.read.nanoseconds


@dataclass
class TimeReader:
    """Reads when each job of some rows arrives, and how long it takes."""

    rows: Rows
    selection: Selection
    options: ReadOptions
    separator: str
    other_halves: Sequence[int]
    """The columns that `misreadings.find_other_halves` gave."""
    pair_unit: str | None
    """The unit in which a size such as 05:30 begins, if the layout has one."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unit: str | None = None
    clock: LocalClock | None = None
    counts_from_zero: bool = False
    """Whether the times have no dates, but are on a clock of the log's own, which could restart."""
    _numeric_columns: list[Column] = field(default_factory=list)

    def read(self) -> tuple[Floats, Floats]:
        """Return each job's time since the earliest arrival, and its size, in the log's order."""
        self.notes, self.warnings, self._numeric_columns = [], [], []
        options, selection = self.options, self.selection
        time = self._classify(selection.time, "time")
        size = self._classify_length(selection.size, "size", time)
        self._read_values([time, *size], options.size_unit)
        self._check_date_order([each for each in (time, *size) if each.kind is Kind.TIMESTAMP])
        if len(size) == 1 and options.size_unit is None:
            _refuse_moments_as_sizes(size[0], time)
        sizes = self._lengths(size, "size", options.size_unit)
        with np.errstate(over="ignore"):
            sizes = sizes * (options.size_scale or 1.0)
        size[0].column.require(sizes <= MAX_TIME, _TOO_LARGE)
        if selection.size[1:] == (selection.time,):
            self.notes.append(
                "each size is an end less the arrival, which includes any wait; if the log says"
                f" when service began, subtract that: --columns size={size[0].column.name}-START"
            )
        times = self._arrivals(time, sizes)
        self._check_units(time, size)
        return times, sizes

    def read_with_lost(self, is_lost: Array) -> tuple[Floats, Floats]:
        """Do as `read`, but give the lost jobs a size of NaN, whatever their cells hold."""
        if is_lost.all():
            raise InputError("--lost: marks every job, so the log has no sizes")
        everyone, sizes = self.rows, np.full(len(is_lost), np.nan)
        self.rows = replace(everyone, left_out=Counter(), examples={})
        self.rows.leave_out(is_lost, "lost")
        try:
            sizes[~is_lost] = self.read()[1]
        except BadRowsError as error:
            if not error.is_bad.all():
                error.is_bad = np.isin(everyone.numbers, self.rows.numbers[error.is_bad])
                raise
            raise InputError(str(error)) from None
        finally:
            self.rows = everyone
        time = self._classify(self.selection.time, "time")
        self._read_values([time], None)
        times = self._arrivals(time, np.where(is_lost, np.nanmean(sizes), sizes))
        self.notes = list(dict.fromkeys(self.notes))
        return times, sizes

    def read_waits(self) -> Floats:
        """Return the logged waits, after `read`. One that cannot be read is NaN; its job stays."""
        rows = replace(self.rows, left_out=Counter(), examples={})
        known = rows.past_bad_rows(lambda: replace(self, rows=rows, notes=[])._known_waits(), True)
        if rows.left_out:
            (count,), (first,) = rows.left_out.values(), rows.examples.values()
            self.notes.append(f"{count:,} of the jobs have no logged wait (first at {first})")
        waits = np.full(len(self.rows), np.nan)
        waits[self.rows.numbers.searchsorted(rows.numbers)] = known
        return waits

    def _known_waits(self) -> Floats:
        options = self.options
        wait = self._classify_length(self.selection.wait, "wait")
        size_unit = options.size_unit or (options.time_unit if self.selection.size[1:] else None)
        unit = options.wait_unit or (options.time_unit if wait[1:] else size_unit)
        self._read_values(wait, unit)
        is_numeric, name = wait[0].kind is Kind.NUMBER, wait[0].column.name
        named, taken = unit_in_name(name), unit or self.unit
        if is_numeric and not options.wait_unit and named and taken and named != taken:
            raise InputError(
                f"{name} would be read as {taken}, but is named as {named}; say which it is with"
                f" --wait-unit {named} or --wait-unit {taken}"
            )
        is_in_seconds = unit or not is_numeric
        waits = self._lengths(wait, "wait", unit)
        return waits / SECONDS_PER_UNIT[self.unit or "seconds"] if is_in_seconds else waits

    def _classify_length(
        self, terms: Sequence[Term], role: str, time: _Values | None = None
    ) -> list[_Values]:
        return [
            time
            if time and term == time.term
            else self._classify(term, None if terms[1:] else role)
            for term in terms
        ]

    def _read_values(self, found: list[_Values], length_unit: str | None) -> None:
        """Read columns together, since they share a decimal mark, a date order and a time zone."""
        options, distinct = self.options, {values.term: values for values in found}.values()
        numbers, durations, stamps = ([v for v in distinct if v.kind is k] for k in Kind)
        self._numeric_columns = [*self._numeric_columns, *(values.column for values in numbers)]
        mark = options.decimal or find_decimal_mark(self._numeric_columns, self.separator)
        for values in numbers:
            values.read = read_numbers(values.column, mark)
            values.column.require(np.abs(values.read.values) <= MAX_TIME, _TOO_LARGE)
        for values in durations:
            unit = (length_unit or self.pair_unit) if values.is_length else options.time_unit
            values.read = read_durations(values.column, unit)
        moments = read_timestamps([values.columns for values in stamps], options.date_order)
        for values, each in zip(stamps, moments, strict=True):
            values.read = each

    def _classify(self, term: Term, role: str | None) -> _Values:
        options = self.options
        columns = [
            self.rows.column(position, role if len(term) == 1 else None) for position in term
        ]
        first, is_length = columns[0], role in ("size", "wait")
        kind = kind_of_column(first, is_length or options.time_unit is not None)
        is_date = len(term) > 1
        if kind is Kind.NUMBER and role == "time" and options.date_order and not options.time_unit:
            is_date = is_date or bool(possible_orders(first.sample(100), "date"))
        if is_date:
            counts_days = kind is Kind.NUMBER and options.time_unit == "days"
            if kind is Kind.NUMBER:
                columns[0] = spell_dates(first, options.date_order, counts_days)
            return _Values(term, columns, Kind.TIMESTAMP, counts_days=counts_days)
        if kind is None and not is_length:
            raise first.error(0, "is neither a number nor a timestamp such as 2024-03-01 08:00:00")
        if kind is Kind.TIMESTAMP and is_length:
            earlier = "start" if role == "size" else "arrival"
            raise first.error(
                0,
                f"is a timestamp; subtract the {earlier} with --columns"
                f" {role}={first.name}-{earlier.upper()}",
            )
        return _Values(term, columns, kind or Kind.NUMBER, is_length)

    def _arrivals(self, time: _Values, sizes: Floats) -> Floats:
        unit, column = self.options.time_unit, time.column
        halves = [self.rows.column(position) for position in self.other_halves]
        if time.kind is Kind.NUMBER:
            if unit is None:
                misreadings.refuse_dates_as_numbers(column, time.read.values, sizes, halves)
            self.counts_from_zero = bool(time.read.values.min() < _SINCE_1970)
            return _in_seconds(from_earliest(time.read), unit, is_date=True)
        nanoseconds = time.nanoseconds
        if time.kind is Kind.TIMESTAMP:
            if unit is None:
                misreadings.refuse_dates_without_times(column, nanoseconds, halves)
        else:
            self.counts_from_zero = True
            if unit != "seconds":
                misreadings.refuse_days_laid_over(column, nanoseconds, halves)
            if unit is None and time.read.is_pair.any():
                self.notes.append(
                    "times such as 05:30 are read as hours and minutes;"
                    " for minutes and seconds, pass --time-unit minutes"
                )
        # Subtract before converting: a float cannot hold both a date and its microseconds.
        times = (nanoseconds - nanoseconds.min()) / NANOSECONDS
        if time.kind is Kind.TIMESTAMP:
            in_frame = self.rows.utc_offsets.get(time.term[0])
            offsets = time.read.offsets if in_frame is None else in_frame[self.rows.numbers]
            self.clock = LocalClock.of(int(nanoseconds.min()) / NANOSECONDS, times, offsets)
        return times

    def _lengths(self, found: list[_Values], role: str, unit: str | None) -> Floats:
        """Return the sizes or the waits, from a column or from an end and a start."""
        if len(found) > 1:
            return self._difference(found[0], found[1], role, unit)
        (length,), column = found, found[0].column
        if length.kind is Kind.NUMBER:
            column.require(length.read.values >= 0, "is negative")
            return _in_seconds(length.read.values, unit)
        column.require(length.nanoseconds >= 0, "is negative")
        if length.read.is_pair.any() and (unit or self.pair_unit) not in ("hours", "minutes"):
            raise column.error(
                int(np.argmax(length.read.is_pair)),
                f"may be h:mm or m:ss; say which with --{role}-unit hours or --{role}-unit minutes",
            )
        return length.nanoseconds / NANOSECONDS

    def _difference(self, end: _Values, start: _Values, role: str, unit: str | None) -> Floats:
        if end.kind is not start.kind:
            raise InputError(
                f"--columns: {end.column.name} has {end.kind.value} and {start.column.name} has"
                f" {start.kind.value}, so one cannot be taken from the other;"
                " DATE+TIME makes a timestamp"
            )
        if end.kind is Kind.NUMBER:
            # An end and a start are times, and so in the unit of the times.
            unit = unit or self.options.time_unit
            sizes = _in_seconds(subtract(end.read, start.read), unit, is_date=True)
        else:
            gaps = end.nanoseconds - start.nanoseconds
            # With no date of its own, an end far before its start is on the next day.
            is_undated = end.kind is Kind.DURATION or end.term[0] == start.term[0]
            is_overnight = (gaps < -DAY // 2) & (gaps > -DAY) & is_undated
            if count := int(is_overnight.sum()):
                self.notes.append(
                    f"{count:,} job{'s end' if count > 1 else ' ends'} past midnight"
                    f" (first at {end.column.place(int(np.argmax(is_overnight)))})"
                )
            sizes = (gaps + DAY * is_overnight) / NANOSECONDS
        last, first = end.columns[-1], start.columns[-1]
        last.require(sizes >= 0, f"is before {first.role}, so the {role} is negative")
        return sizes

    def _check_units(self, time: _Values, size: list[_Values]) -> None:
        """Refuse a unit that would change nothing, since its user expects something else."""
        time_unit, size_unit = self.options.time_unit, self.options.size_unit
        for_ends = len(size) > 1 and size[0].kind is Kind.NUMBER and size_unit is None
        if not (_takes_unit(time, time_unit) or time.counts_days or for_ends):
            raise InputError(
                f"--time-unit {time_unit}: has no effect, as the times are {time.kind.value};"
                f" if it is the unit of the sizes, pass --size-unit {time_unit}"
            )
        is_read_as_seconds = len(size) > 1 and size[0].kind is not Kind.NUMBER
        if not _takes_unit(size[0], size_unit) or (
            is_read_as_seconds and size_unit not in (None, "seconds")
        ):
            raise InputError(
                f"--size-unit {size_unit}: has no effect, as the sizes come from"
                f" {size[0].kind.value}, which are read as seconds; --size-scale multiplies them"
            )
        of_times = Quantity("time", time.column.name, time.kind is Kind.NUMBER, time_unit)
        size_unit = time_unit if for_ends else size_unit
        of_sizes = Quantity("size", size[0].column.name, size[0].kind is Kind.NUMBER, size_unit)
        scale = self.options.size_scale
        self.unit = common_unit(of_times, of_sizes, scale, self.notes, self.warnings)

    def _check_date_order(self, stamps: list[_Values]) -> None:
        order = self.options.date_order
        if order is None or any(condition.is_ordering for condition in self.options.where or ()):
            return
        if not stamps:
            raise InputError(
                f"--date-order {order}: has no effect, as the times have no dates;"
                " --columns time=DATE+TIME joins a date and a time of day"
            )
        cells = [cell for values in stamps for cell in values.column.sample()]
        if order != "ymd" and all(re.match(r"\W*\d{4}", cell) for cell in cells):
            self.notes.append(f"--date-order {order} has no effect: the dates begin with the year")


def _refuse_moments_as_sizes(size: _Values, time: _Values) -> None:
    if size.kind is Kind.DURATION:
        arrivals = None if time.kind is Kind.NUMBER else time.nanoseconds
        misreadings.refuse_clock_as_size(size.column, size.read, arrivals)
    elif time.kind is Kind.NUMBER:
        misreadings.refuse_ends_as_sizes(size.column, size.read.values, time.read.values)


def _takes_unit(values: _Values, unit: str | None) -> bool:
    if unit in (None, "seconds") or values.kind is Kind.NUMBER:
        return True
    if values.kind is Kind.TIMESTAMP:
        return False
    return unit == "hours" or (unit == "minutes" and bool(values.read.is_pair.any()))


def _in_seconds(values: Floats, unit: str | None, is_date: bool = False) -> Floats:
    factor = SECONDS_PER_UNIT[unit or "seconds"]
    if unit == "days" and is_date:
        # A spreadsheet keeps 15 digits of a date, so all below a millisecond is rounding.
        return np.round(values * factor, 3)
    return values * factor if factor >= 1 else values / round(1 / factor)
