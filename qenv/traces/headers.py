"""Finding where the table of a text file begins, and what separates its cells."""

import csv
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from qenv.errors import InputError
from qenv.traces.columns import PADDING, header_key
from qenv.traces.kinds import kind_of_cell

MAX_HEADER_LINE = 100
MAY_BE_UNQUOTED = "|\t"
"""Many programs that separate cells with these quote nothing, as sacct does."""

_SEPARATORS = ",;\t| "


@dataclass(frozen=True)
class Header:
    """The names of the columns, which are their positions in a file without a header."""

    first_line: int
    last_line: int
    """The jobs begin below this one."""
    separator: str
    names: list[str]


def split_rows(lines: Iterable[str], separator: str, has_quotes: bool, strict: bool = False) -> Any:
    """Return a `csv.reader`. Unless the table `has_quotes`, a quote is a letter like any other."""
    quote = '"' if has_quotes else None
    return csv.reader(
        lines, delimiter=separator, skipinitialspace=True, quotechar=quote, strict=strict
    )


def first_row(lines: list[str], separator: str) -> list[str]:
    """Return the cells of the row with which `lines` begin, or none if one is far too long."""
    with suppress(csv.Error):
        return next(split_rows(lines, separator, True, strict=True), [])
    with suppress(csv.Error):
        return next(split_rows(lines, separator, separator not in MAY_BE_UNQUOTED), [])
    return []


def is_blank(row: list[str]) -> bool:
    """Whether there is nothing but padding."""
    return not "".join(row).strip(PADDING)


def line_count(row: list[str]) -> int:
    """Return the lines that a row takes up, which is more than one if a cell has a line break."""
    return 1 + "".join(row).count("\n")


def find_header(lines: list[str], names: Collection[str], positions: Sequence[int]) -> Header:
    """Return the line with the most of these `names`, or the one above the first job.

    `positions` count from 1, and are those of the time and the size if these have no names.
    """
    if is_blank(lines):
        raise InputError("is empty; a log needs a time and a size for each job")
    if positions:
        named = _find_by_names(lines, set(map(str, positions)))
        if _has_numbers_for_names(named, positions):
            return named
        if found := _find_by_values(lines, positions):
            return found
    return _find_by_names(lines, names)


def _header_at(lines: list[str], number: int, separator: str) -> Header:
    cells = first_row(lines[number - 1 :], separator)
    if separator == " " and cells[:1] == ["#"]:
        del cells[0]
    return Header(number, number + line_count(cells) - 1, separator, cells)


def _find_by_names(lines: list[str], names: Collection[str]) -> Header:
    has_separators = re.search("[,;\t|]", "".join(lines)) is not None

    def likeness(header: Header) -> tuple[int, bool, int]:
        # Spaces also split a title such as "Time, class and size of jobs".
        is_prose = header.separator == " " and has_separators
        found = len(set(names).intersection(map(header_key, header.names)))
        return 0 if is_prose else found, not is_prose, min(len(header.names), 3)

    numbers = range(1, len(lines) + 1)
    return max((_header_at(lines, n, s) for n in numbers for s in _SEPARATORS), key=likeness)


def _has_numbers_for_names(header: Header, positions: Sequence[int]) -> bool:
    """Whether the numbers are names, as in the header 0,1,2 that pandas writes by default."""
    keys = [key for key in map(header_key, header.names) if key]
    if not set(map(str, positions)) <= set(keys):
        return False
    are_positions = min(positions) >= 1 and max(positions) <= len(header.names)
    counts = ([str(first + k) for k in range(len(keys))] for first in (0, 1))
    return not are_positions or (header.first_line == 1 and keys in counts)


def _find_by_values(lines: list[str], positions: Sequence[int]) -> Header | None:
    def values(line: str, separator: str) -> int:
        cells = first_row([line], separator)
        if not 1 <= min(positions) <= max(positions) <= len(cells):
            return 0
        return sum(kind_of_cell(cells[position - 1]) is not None for position in positions)

    # Commas and spaces also occur inside values, so the other separators come first.
    counts = {separator: [values(line, separator) for line in lines] for separator in "\t|;, "}
    jobs = {separator: each.count(len(positions)) for separator, each in counts.items()}
    if not (most := max(jobs.values())):
        return None
    separator = next(separator for separator, count in jobs.items() if 2 * count >= most)
    width = len(first_row([lines[counts[separator].index(len(positions))]], separator))
    rows = [_header_at([line], 1, separator).names for line in lines]
    first = next(
        index
        for index, count in enumerate(counts[separator])
        if count == len(positions) or (count and len(rows[index]) == width)
    )
    above = max((index for index in range(first) if not is_blank(rows[index])), default=None)
    if above is not None and len(rows[above]) == width:
        return Header(above + 1, above + 1, separator, rows[above])
    return Header(first + 1, first, separator, [str(k + 1) for k in range(width)])
