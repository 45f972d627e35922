"""Timestamps in the spellings that logs and spreadsheets use.

A million timestamps share a few *layouts*: what is left when every digit becomes a zero. Each
layout is matched once, and the digits of all its rows are then read together. That is several
times as fast as `strptime`, and no row's day and month are guessed apart from the others'.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from qenv.arrays import Array, Ints
from qenv.traces.columns import PADDING, Column, factorize

DATE_ORDERS = ("dmy", "mdy", "ymd")
FIRST_YEAR, LAST_YEAR = 1900, 2150
NANOSECONDS = 10**9
DAY = 86_400 * NANOSECONDS

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_NAME = rf"(?P<month_name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_FRACTION = r"(?:[.,](?P<fraction>0+))?"
_CLOCK = rf"(?P<hour>00?)[:.](?P<minute>00)(?:[:.](?P<second>00){_FRACTION})?(?: *(?P<half>[ap])m)?"
_ZONE = (
    r"(?: *(?:(?P<zone>(?![ap]m)[a-z]{1,5})|(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>00?)"
    r"(?::?(?P<zone_minute>00))?(?: [a-z]+| \(.*\))?))?"
)
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<left>00?)(?P<mark>[-/.]) ?(?P<middle>00?)(?P=mark) ?(?P<right>0000|00)",
    rf"{_DAY}\.?[-/ ]?{_NAME}[-/, ]*(?P<year>0000|00)",
    rf"{_NAME}[-/ ]+{_DAY}[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}",
)
_TIMESTAMPS = (
    *(rf"{_WEEKDAY}{date}(?:(?:[t_:]|,? +(?:at )?){_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)[-t_ ]?(?P<hour>00)(?P<minute>00)(?P<second>00)"
    + _FRACTION
    + _ZONE,
)
_DURATIONS = (
    r"(?:(?P<days>0{1,4})(?:-| days?,? ))?(?P<hour>0{1,5}):(?P<minute>00)"
    rf"(?::(?P<second>00){_FRACTION})?(?: *(?P<half>[ap])m)?",
    r"(?P<minute>00?):(?P<second>00)[.,](?P<fraction>0+)",
)
_TIMES_OF_DAY = (
    rf"(?:(?P<days>0) days )?{_CLOCK}{_ZONE}",
    r"(?P<hour>00)(?P<minute>00)(?P<second>00)?",
    rf"0000-00-(?P<day>00)[t ]{_CLOCK}",
)
_NUMBERS = ("year", "month", "day", "left", "middle", "right", "days", "hour", "minute", "second")
_NO_DATE = f"is not a date from {FIRST_YEAR} to {LAST_YEAR}"
_TO_ZEROS = bytes.maketrans(b"123456789", b"000000000")

_Fields = defaultdict[str, Ints]


def looks_like_timestamp(cell: str) -> bool:
    """Whether `cell` is laid out as a date, with or without a time of day."""
    is_recent = not cell.strip()[:14].isdigit() or re.match(r"\s*(19|20)\d\d[01]\d[0-3]", cell)
    return bool(is_recent and _match(_TIMESTAMPS, _ascii([cell]).translate(_TO_ZEROS)))


def looks_like_duration(cell: str) -> bool:
    """Whether `cell` is laid out as a duration or a time of day."""
    return bool(_match(_DURATIONS, _ascii([cell]).translate(_TO_ZEROS)))


class Durations(NamedTuple):
    """A column such as 1:30:00, which may hold durations or times of day."""

    nanoseconds: Ints
    is_pair: Array
    """Whether each is like 05:30, which may be hours and minutes or minutes and seconds."""
    has_am_or_pm: bool = False


def read_durations(column: Column, pair_unit: str | None = None) -> Durations:
    """Read [d-]h:mm[:ss]. A pair begins with hours, unless `pair_unit` is "minutes"."""
    if not column.is_text:
        column.require(abs(column.cells) < np.timedelta64(10_000, "D"), "is over 10,000 days")
        nanoseconds = column.cells.astype("timedelta64[ns]").astype(np.int64)
        return Durations(nanoseconds, np.zeros(len(nanoseconds), bool))
    fields = _read_fields(column, _DURATIONS, "is not [d-]h:mm:ss, as others are")
    nanoseconds = _clock_nanoseconds(column, fields) + fields["days"] * DAY
    is_pair = fields["is_pair"] == 1
    if pair_unit == "minutes":
        nanoseconds[is_pair] //= 60
    return Durations(nanoseconds, is_pair, bool(fields["has_half"].any()))


class Moments(NamedTuple):
    """A column of timestamps."""

    nanoseconds: Ints
    """Since 1970, in UTC if they have offsets."""
    offsets: Ints
    """The seconds by which each was written ahead of that."""


def read_timestamps(terms: Sequence[Sequence[Column]], date_order: str | None) -> list[Moments]:
    """Return the moments of each term: a column, or a date and a time of day.

    The terms are read together, since they must agree on the time zone and on the order of dates.
    """
    if all(len(term) == 1 and not term[0].is_text for term in terms):
        return [_from_array(term[0]) for term in terms]
    parsed = [_read_term(*term) for term in terms]
    columns = [term[0] for term in terms]
    for term, fields in zip(terms, parsed, strict=True):
        if (is_other := fields["zone"] != parsed[0]["zone"][0]).any():
            raise term[-1].error(
                int(np.argmax(is_other)),
                f"and the time on {columns[0].place(0)} differ in their time zones;"
                " give every time an offset such as +01:00, or none",
            )
    orders = _possible_orders(parsed, date_order)
    dates = [{order: _days(fields, order) for order in orders} for fields in parsed]
    readings = {
        order: [days[order][0] * DAY + f["clock"] for days, f in zip(dates, parsed, strict=True)]
        for order in orders
        if all(days[order][1].all() for days in dates)
    }
    if not readings:
        _refuse_dates(columns, parsed, orders)
    chosen, *others = readings.values()
    # A log of one day gives the same gaps in any order.
    gaps = np.diff(np.concatenate(chosen))
    if any(not np.array_equal(gaps, np.diff(np.concatenate(other))) for other in others):
        column, fields = next(
            pair for pair in zip(columns, parsed, strict=True) if pair[1]["is_unordered"].any()
        )
        is_telling = fields["is_unordered"] * (1 + (fields["left"] != fields["middle"]))
        raise column.error(
            int(np.argmax(is_telling)),
            "does not show which number is the day and which the month; settle it with "
            + " or ".join(f"--date-order {order}" for order in readings),
        )
    return [Moments(each, 60 * f["offset"]) for each, f in zip(chosen, parsed, strict=True)]


def _from_array(column: Column) -> Moments:
    years = column.cells.astype("datetime64[Y]").astype(np.int64) + 1970
    column.require((years >= FIRST_YEAR) & (years <= LAST_YEAR), _NO_DATE)
    return Moments(column.cells.astype("datetime64[ns]").astype(np.int64), np.zeros_like(years))


def _read_term(column: Column, time_of_day: Column | None = None) -> _Fields:
    """Return the fields of the dates, with `clock` for the nanoseconds since midnight in UTC."""
    what = "date" if time_of_day else "timestamp"
    fields = clock = _read_fields(column, _TIMESTAMPS, f"is not a {what} such as 2024-03-01")
    if time_of_day:
        column.require(
            _clock_nanoseconds(column, fields) == 0,
            f"has a time of day already, to which {time_of_day.role} cannot be joined",
        )
        column, problem = time_of_day, "is not a time of day such as 8:05:30"
        clock = _read_fields(column, _TIMES_OF_DAY, problem)
        # Spreadsheets put one dummy date before every time of day.
        column.require((clock["day"] == clock["day"][0]) & (clock["days"] == 0), problem)
    column.require(clock["hour"] + clock["minute"] / 60 <= 24, "has no such time of day")
    fields["clock"] = _clock_nanoseconds(column, clock) - clock["offset"] * 60 * NANOSECONDS
    fields["zone"], fields["offset"] = clock["zone"], clock["offset"]
    return fields


def _refuse_dates(columns: list[Column], parsed: list[_Fields], orders: list[str]) -> NoReturn:
    """A row is bad if it is no date in any order. Otherwise it may be the order that is wrong."""
    exist = [{order: _days(fields, order)[1] for order in DATE_ORDERS} for fields in parsed]
    for column, exists in zip(columns, exist, strict=True):
        column.require(np.any(list(exists.values()), axis=0), _NO_DATE)
    faults = {order: sum((~exists[order]).sum() for exists in exist) for order in DATE_ORDERS}
    best = min(orders, key=faults.__getitem__)
    column, exists = next(
        pair for pair in zip(columns, exist, strict=True) if not pair[1][best].all()
    )
    problem = f"{_NO_DATE} in the order {best} (see --date-order)"
    if len(orders) == 1 and faults[best] <= min(faults.values()):
        column.require(exists[best], problem)
    raise column.error(int(np.argmin(exists[best])), problem)


def _ascii(cells: list[str]) -> bytes:
    text = "\0".join(cells)
    if text.count("\0") >= len(cells) or not text.isascii():
        text = unicodedata.normalize("NFKC", "\0".join(c.replace("\0", " ") for c in cells))
    return text.encode("ascii", "replace").lower()


def _match(patterns: tuple[str, ...], layout: bytes) -> re.Match[str] | None:
    padded = (rf"[{PADDING}\[]*{pattern}[{PADDING}\]]*" for pattern in patterns)
    return next(filter(None, (re.fullmatch(each, layout.decode()) for each in padded)), None)


def _layouts(text: bytes) -> Iterator[tuple[bytes, Ints]]:
    layouts, codes = factorize(text.translate(_TO_ZEROS).split(b"\0"))
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return zip(layouts, rows, strict=True)


def _read_fields(column: Column, patterns: tuple[str, ...], problem: str) -> _Fields:
    text = _ascii(column.texts)
    characters = np.frombuffer(text, np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(characters == 0) + 1])
    fields: _Fields = defaultdict(lambda: np.zeros(len(starts), np.int64))
    is_matched = np.ones(len(starts), bool)
    for layout, rows in _layouts(text):
        if not (match := _match(patterns, layout)):
            is_matched[rows] = False
            continue
        for name, values in _layout_fields(match, characters, starts[rows]).items():
            fields[name][rows] = values
        # Under one unknown zone, such as CET, the gaps between times are still known.
        zone = match.groupdict().get("zone")
        is_absolute = zone in ("z", "utc", "gmt") or match.groupdict().get("sign")
        fields["zone"][rows] = int("utc" if is_absolute else zone or "0", 36)
    column.require(is_matched, problem)
    return fields


def _layout_fields(match: re.Match[str], characters: Array, starts: Ints) -> dict[str, Array | int]:
    found = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Ints:
        value = np.zeros(len(starts), np.int64)
        for position in range(*match.span(name))[:9]:
            value = 10 * value + (characters[starts + position] - ord("0"))
        return value

    fields: dict[str, Array | int] = {name: number(name) for name in _NUMBERS if name in found}
    if "month_name" in found:
        fields["month"] = _MONTHS.index(found["month_name"]) + 1
    if "fraction" in found:
        fields["nanosecond"] = number("fraction") * 10 ** max(9 - len(found["fraction"]), 0)
    if "half" in found:
        fields["hour"] = fields["hour"] % 12 + 12 * (found["half"] == "p")
        fields["has_half"] = 1
    if not found.keys() & {"second", "half", "days"}:
        fields["is_pair"] = 1
    if "sign" in found:
        minutes = 60 * number("zone_hour") + number("zone_minute")
        fields["offset"] = minutes if found["sign"] == "+" else -minutes
    if found.get("year") == "00":
        fields["year"] = _full_year(number("year"))
    if "mark" in found:
        fields["is_unordered"] = 1
        fields["is_dotted"] = found["mark"] == "."
        fields["may_open_with_year"] = found["left"] == found["middle"] == found["right"]
    return fields


def _full_year(year: Ints) -> Ints:
    return year + np.select([year < 69, year < 100], [2000, 1900], 0)


def _clock_nanoseconds(column: Column, fields: _Fields) -> Ints:
    column.require((fields["minute"] < 60) & (fields["second"] <= 60), "has no such time of day")
    seconds = (fields["hour"] * 60 + fields["minute"]) * 60 + fields["second"]
    return seconds * NANOSECONDS + fields["nanosecond"]


def _possible_orders(parsed: list[_Fields], date_order: str | None) -> list[str]:
    def all_unordered(name: str) -> bool:
        return all(fields[name][fields["is_unordered"] == 1].all() for fields in parsed)

    if date_order or not any(fields["is_unordered"].any() for fields in parsed):
        return [date_order or "ymd"]
    # No country puts the month first in a date with dots.
    if all_unordered("is_dotted"):
        return ["dmy"]
    return ["dmy", "mdy"] + ["ymd"] * all_unordered("may_open_with_year")


def _days(fields: _Fields, order: str) -> tuple[Ints, Array]:
    """Return each date as days since 1970, and whether there is such a date."""
    year, month, day = fields["year"], fields["month"], fields["day"]
    if (is_unordered := fields["is_unordered"]).any():
        written = dict(zip(order, (fields["left"], fields["middle"], fields["right"]), strict=True))
        year = np.where(is_unordered, _full_year(written["y"]), year)
        month = np.where(is_unordered, written["m"], month)
        day = np.where(is_unordered, written["d"], day)
    months = np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    first_days = months.astype("datetime64[D]").astype(np.int64)
    index = np.clip(12 * (year - FIRST_YEAR) + month - 1, 0, len(months) - 2)
    days = first_days[index] + day - 1
    exists = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    return days, exists & (day >= 1) & (days < first_days[index + 1])
