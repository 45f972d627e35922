"""Timestamps in the spellings that logs and spreadsheets use.

A million timestamps share a few *layouts*: what is left when every digit becomes a zero. Each
layout is matched once, and the digits of all its rows are then read together. That is several
times as fast as `strptime`, and no row's day and month are guessed apart from the others'.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.traces.columns import PADDING, Column, factorize

DATE_ORDERS = ("dmy", "mdy", "ymd")
FIRST_YEAR, LAST_YEAR = 1900, 2150
NANOSECONDS = 10**9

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
_DURATION = rf"(?P<hour>0{{1,5}}):(?P<minute>00):(?P<second>00){_FRACTION}(?: *(?P<half>[ap])m)?"
_NUMBERS = ("year", "month", "day", "left", "middle", "right", "hour", "minute", "second")
_TO_ZEROS = bytes.maketrans(b"123456789", b"000000000")

_Fields = defaultdict[str, Ints]


def looks_like_timestamp(cell: str) -> bool:
    """Whether `cell` is laid out as a date, with or without a time of day."""
    is_recent = not cell.strip()[:14].isdigit() or re.match(r"\s*(19|20)\d\d[01]\d[0-3]", cell)
    return bool(is_recent and _match(_TIMESTAMPS, _ascii([cell]).translate(_TO_ZEROS)))


def looks_like_duration(cell: str) -> bool:
    """Whether `cell` is laid out as hours, minutes and seconds."""
    return bool(_match((_DURATION,), _ascii([cell]).translate(_TO_ZEROS)))


def read_durations(column: Column) -> Ints:
    """Return each h:mm:ss in nanoseconds."""
    fields = _read_fields(column, (_DURATION,), "is not h:mm:ss, as the first one is")
    return _clock_nanoseconds(column, fields)


def read_timestamps(column: Column, date_order: str | None) -> Floats:
    """Return the seconds from the earliest timestamp to each."""
    fields = _read_fields(column, _TIMESTAMPS, "is not a timestamp, as the first time is")
    column.require(fields["hour"] + fields["minute"] / 60 <= 24, "has no such time of day")
    column.require(
        fields["zone"] == fields["zone"][0],
        f"and the time on {column.place(0)} differ in their time zones;"
        " give every time an offset such as +01:00, or none",
    )
    clock = _clock_nanoseconds(column, fields) - fields["offset"] * 60 * NANOSECONDS
    dates = {order: _days(fields, order) for order in _possible_orders(fields, date_order)}
    readings = {
        order: seconds_from_first(days * 86_400 * NANOSECONDS + clock)
        for order, (days, exists) in dates.items()
        if exists.all()
    }
    if not readings:
        order = max(dates, key=lambda order: np.argmin(dates[order][1]))
        how = f" in the order {order} (see --date-order)" if fields["is_unordered"].any() else ""
        column.require(dates[order][1], f"is not a date from {FIRST_YEAR} to {LAST_YEAR}{how}")
    times, *others = readings.values()
    # A log of one day gives the same gaps in any order.
    if any(not np.array_equal(times, other) for other in others):
        is_telling = fields["is_unordered"] * (1 + (fields["left"] != fields["middle"]))
        raise column.error(
            int(np.argmax(is_telling)),
            "does not show which number is the day and which the month; settle it with "
            + " or ".join(f"--date-order {order}" for order in readings),
        )
    return times


def seconds_from_first(nanoseconds: Ints) -> Floats:
    """Subtract before converting: a float cannot hold both a date and its microseconds."""
    return (nanoseconds - nanoseconds.min()) / NANOSECONDS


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
    text = _ascii(column.cells)
    characters = np.frombuffer(text, np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(characters == 0) + 1])
    fields: _Fields = defaultdict(lambda: np.zeros(len(starts), np.int64))
    zones: dict[str | None, int] = {}
    for layout, rows in _layouts(text):
        if not (match := _match(patterns, layout)):
            raise column.error(int(rows[0]), problem)
        for name, values in _layout_fields(match, characters, starts[rows]).items():
            fields[name][rows] = values
        # Under one unknown zone, such as CET, the gaps between times are still known.
        zone = match.groupdict().get("zone")
        is_absolute = zone in ("z", "utc", "gmt") or match.groupdict().get("sign")
        fields["zone"][rows] = zones.setdefault("utc" if is_absolute else zone, len(zones))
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


def _possible_orders(fields: _Fields, date_order: str | None) -> list[str]:
    is_unordered = fields["is_unordered"] == 1
    if date_order or not is_unordered.any():
        return [date_order or "ymd"]
    # No country puts the month first in a date with dots.
    if fields["is_dotted"][is_unordered].all():
        return ["dmy"]
    return ["dmy", "mdy"] + ["ymd"] * bool(fields["may_open_with_year"][is_unordered].all())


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
