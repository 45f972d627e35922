"""The unit of a log's numbers: what the options say, held against what its columns are called."""

import math
import re
from typing import NamedTuple

from qenv.errors import InputError
from qenv.traces.options import SECONDS_PER_UNIT

# An abbreviation counts only as the last word: `min_size` is no number of minutes.
_UNIT_WORDS = {
    "ns": r"ns$|nsecs?|nanos|nano ?sec(ond)?s?",
    "us": r"[uµμ]s$|usecs?|micros|micro ?sec(ond)?s?",
    "ms": r"ms$|msecs?|millis|milli ?sec(ond)?s?",
    "seconds": r"s$|secs?|seconds?",
    "minutes": r"min$|mins|minutes?",
    "hours": r"h$|hrs?|hours?",
    "days": r"day$|days",
}


def unit_in_name(name: str) -> str | None:
    """Return the smallest unit that a column's name has as a word.

    >>> [unit_in_name(name) for name in ("handle_minutes", "LatencyMs", "wait (s)", "min_size")]
    ['minutes', 'ms', 'seconds', None]
    """
    words = " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name))).lower()
    words = re.sub(r"\bof (the )?day\b", "", words)
    found = (unit for unit, word in _UNIT_WORDS.items() if re.search(rf"\b({word})\b", words))
    return next(found, None) if len(words) > 1 else None


class Quantity(NamedTuple):
    """What is known of the unit of the times, or of the sizes."""

    role: str
    name: str
    is_numeric: bool
    """If not, it holds timestamps or durations, which are read as seconds."""
    given: str | None

    @property
    def named(self) -> str | None:
        return unit_in_name(self.name) if self.is_numeric else None

    @property
    def unit(self) -> str | None:
        """The unit of its values once they are read, if anything says."""
        return "seconds" if self.given or not self.is_numeric else self.named


def common_unit(
    time: Quantity, size: Quantity, scale: float | None, notes: list[str], warnings: list[str]
) -> str | None:
    """Return the log's unit if it is known, and refuse times and sizes in two different ones."""
    if time.named and time.named == size.named and {time.given, size.given} == {"seconds", None}:
        return time.named  # A unit of seconds takes a column as it is, so the two still agree.
    for each, other in ((time, size), (size, time)):
        stated = each.given or each.named
        if each.named not in (None, stated):
            warnings.append(
                f"{each.name} is named as {each.named}, but read with --{each.role}-unit {stated}"
            )
        if each.is_numeric and stated not in (None, "seconds") and not (other.unit or scale):
            otherwise = (
                f"if they are in {stated} too, pass --{other.role}-unit {stated}"
                if each.given
                else f"if they are not, pass --{each.role}-unit {stated} and --{other.role}-unit"
            )
            notes.append(f"the {other.role}s are taken as {each.unit}; {otherwise}")
    if time.unit and size.unit and time.unit != size.unit:
        odd = [each for each in (time, size) if each.unit != "seconds"]
        problem = (
            f"the times are in {time.unit} and the sizes in {size.unit}, going by the name"
            f" {' and '.join(each.name for each in odd)}; pass"
            f" {' '.join(f'--{each.role}-unit {each.unit}' for each in odd)}"
        )
        if scale is None:
            raise InputError(f"{problem}, or --{odd[0].role}-unit seconds if the name misleads")
        if not math.isclose(scale, SECONDS_PER_UNIT[size.unit] / SECONDS_PER_UNIT[time.unit]):
            warnings.append(f"{problem}, unless --size-scale allows for that")
    return time.unit or (None if scale else size.unit)
