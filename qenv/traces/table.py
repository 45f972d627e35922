"""Splitting a text file into the cells of a log, so that every row keeps its line number."""

import csv
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from operator import itemgetter

import numpy as np

from qenv.arrays import Ints
from qenv.errors import InputError
from qenv.io.text import TextFile, quote
from qenv.traces.columns import SKIP_HINT, UNREADABLE, Rows, check_job_count
from qenv.traces.headers import MAY_BE_UNQUOTED, Header, first_row, is_blank, line_count, split_rows

_HEAD_LINES = 100
# Small batches die young, which spares the garbage collector.
_BATCH_ROWS = 512
_Batch = list[list[str]]


class _QuoteError(InputError):
    """The quotes of a file are not those of CSV."""


class TextTable:
    """The rows of a file as a `Table`. Blank rows and those above the header do not count."""

    def __init__(self, file: TextFile, header: Header, is_aligned: bool = False) -> None:
        self.file, self._header = file, header
        self.is_aligned, self._has_quotes = is_aligned, True
        self.names, self.separator = header.names, header.separator
        self.header_place = f"line {header.first_line}: "
        below = (line for line in islice(file.open(), header.last_line, None) if line.strip())
        self._head = [first_row([line], self.separator) for line in islice(below, _HEAD_LINES)]

    def head(self, position: int) -> list[str]:
        return [row[position] for row in self._head if position < len(row)]

    def whole_rows(self, numbers: Sequence[int]) -> list[list[str]]:
        wanted, width = set(numbers), len(self.names)
        lines = enumerate(islice(self.file.open(), max(wanted)), start=1)
        found = {number: line for number, line in lines if number in wanted}
        rows = (first_row([found[k]], self.separator) for k in numbers)
        return [[cell.strip() for cell in row + [""] * width][:width] for row in rows]

    def read(self, positions: Sequence[int], valued: Sequence[int], skips_bad_rows: bool) -> Rows:
        try:
            return self._read(positions, valued, skips_bad_rows)
        except _QuoteError as error:
            # A program that quotes its texts does so in the header too.
            header = next(islice(self.file.open(), self._header.first_line - 1, None))
            is_quoted = '"' in header and self._header.last_line >= self._header.first_line
            if self.separator not in MAY_BE_UNQUOTED or is_quoted:
                raise InputError(str(error)) from None
        self._has_quotes = False
        return self._read(positions, valued, skips_bad_rows)

    def _read(self, positions: Sequence[int], valued: Sequence[int], skips_bad_rows: bool) -> Rows:
        above = islice(self.file.open(), self._header.first_line - 1)
        for number, line in enumerate(above, start=1):
            if self._reads_as_job(line, valued):
                raise InputError(f"line {number}: {quote(line.strip())} is a job above the header")
        rows = Rows(self.names, {k: [] for k in positions}, np.zeros(0, int), "line {}".format)
        # Where cells repeat, one copy of each saves memory and later comparisons.
        repeating = {k for k in rows.cells if 4 * len(set(self.head(k))) < len(self._head)}
        line_batches, count = [rows.numbers], 0
        for batch, lines in self._job_batches(rows, valued, skips_bad_rows):
            for position, cells in rows.cells.items():
                column = map(itemgetter(position), batch)
                cells += map(sys.intern, column) if position in repeating else column
            line_batches.append(lines)
            check_job_count(count := count + len(batch))
        rows.numbers = np.concatenate(line_batches)
        if not count:
            why = f": {rows.account()}" if rows.left_out else ""
            last = self._header.last_line
            raise InputError(f"has no jobs{f' below the header on line {last}' * bool(last)}{why}")
        return rows

    def _reads_as_job(self, line: str, valued: Sequence[int]) -> bool:
        cells = first_row([line], self.separator)
        is_whole = len(cells) == len(self.names)
        return is_whole and all(re.match(r"\s*\d", cells[position]) for position in valued)

    def _job_batches(
        self, rows: Rows, valued: Sequence[int], skips_bad_rows: bool
    ) -> Iterator[tuple[_Batch, Ints]]:
        """Yield the rows that are not blank with their line numbers, all of one length."""
        width, least, time_of = 0, max(rows.cells) + 1, itemgetter(valued[0])
        for batch, lines in self._batches(valued):
            lengths = set(map(len, batch))
            if lengths != {width} or not width or not all(map(str.strip, map(time_of, batch))):
                is_job = [not is_blank(row) and not _is_fence(row) for row in batch]
                batch, lines = list(compress(batch, is_job)), lines[is_job]
                width = width or self._usual_width(batch, least)
                lengths = set(map(len, batch))
            if lengths - {width} or width > len(self.names):
                is_even = [len(row) == width and self._allows(row) for row in batch]
                if not all(is_even):
                    first = is_even.index(False)
                    problem = f"line {lines[first]}: {self._describe_ragged(batch[first], width)}"
                    if not skips_bad_rows:
                        raise InputError(f"{problem}; {SKIP_HINT}")
                    rows.left_out[UNREADABLE] += is_even.count(False)
                    rows.examples.setdefault(UNREADABLE, problem)
                    batch, lines = list(compress(batch, is_even)), lines[is_even]
            yield batch, lines

    def _allows(self, row: list[str]) -> bool:
        """Whether `row` differs from the header by no more than separators at the end."""
        return is_blank(row[len(self.names) :]) and is_blank(self.names[len(row) :])

    def _usual_width(self, batch: _Batch, least: int) -> int:
        if not batch:
            return 0
        widths = Counter(len(row) for row in batch if len(row) >= least and self._allows(row))
        return max([len(self.names), *widths], key=widths.__getitem__)

    def _describe_ragged(self, row: list[str], width: int) -> str:
        is_split = len(row) > width and self.separator == ","
        return (
            f"has {len(row)} cell{'s' * (len(row) != 1)} where"
            f" {width if len(row) != width else len(self.names)} are expected:"
            f" {quote(self.separator.join(row))}"
            + ("; a value with a comma in it needs quotes" if is_split else "")
        )

    def _batches(self, valued: Sequence[int]) -> Iterator[tuple[_Batch, Ints]]:
        above = self._header.last_line
        below = islice(self.file.open(), above, None)
        reader = split_rows(below, self.separator, self._has_quotes, strict=True)
        while True:
            first, batch = above + reader.line_num + 1, list[list[str]]()
            try:
                batch.extend(islice(reader, _BATCH_ROWS))
            except csv.Error as error:
                line = first + sum(map(line_count, batch))
                written = next(islice(self.file.open(), line - 1, None), "").strip()
                raise _QuoteError(
                    f"line {line}: a quote is misplaced or never closed ({error}): {quote(written)}"
                ) from None
            if not batch:
                return
            if first + len(batch) == above + reader.line_num + 1:
                yield batch, np.arange(first, first + len(batch))
            else:
                lines = first + np.cumsum([0, *map(line_count, batch[:-1])])
                self._refuse_swallowed_jobs(batch, lines, valued)
                yield batch, lines

    def _refuse_swallowed_jobs(self, batch: _Batch, lines: Ints, valued: Sequence[int]) -> None:
        """Two stray quotes make one cell of all the rows between them."""
        for row, line in zip(batch, lines, strict=True):
            inside = [part for cell in row for part in cell.split("\n")[1:]]
            first, *later = self.separator.join(row).split("\n")
            for inner in inside + (later if later and self._reads_as_job(first, valued) else []):
                if self._reads_as_job(inner, valued):
                    raise _QuoteError(f"line {line}: an open quote takes in the job {quote(inner)}")


def _is_fence(row: list[str]) -> bool:
    return len(row) == 1 and row[0].strip() == "```"
