"""The cells of a log as written, with the means to point at a wrong one and to leave rows out."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Protocol, TypeVar

import numpy as np

from qenv.arrays import Array, Ints
from qenv.errors import InputError, TooLargeError
from qenv.io.text import fold, quote

MAX_JOBS = 20_000_000
PADDING = " \t\n\0\x1a\xa0\u200b\u3000\ufeff"
"""What exports leave around a value."""

_Item = TypeVar("_Item", bound=Hashable)
_Result = TypeVar("_Result")


class BadRowsError(InputError):
    """Some rows are wrong in themselves, so that the log can be read without them."""

    def __init__(self, message: str, is_bad: Array) -> None:
        super().__init__(message)
        self.is_bad = is_bad


@dataclass(frozen=True)
class Column:
    """A list of texts or, from a data frame, an array of numbers or times."""

    name: str
    """Its name in the header, or else its position."""
    role: str
    """What an error calls it."""
    cells: Any
    place: Callable[[int], str]
    """Says where the user finds a row, such as "line 7"."""

    @property
    def is_text(self) -> bool:
        return isinstance(self.cells, list)

    @property
    def texts(self) -> list[str]:
        if self.is_text:
            return self.cells
        is_span = self.cells.dtype.kind == "m"
        return (np.datetime64(0, "s") + self.cells if is_span else self.cells).astype(str).tolist()

    def sample(self, size: int = 25) -> list[str]:
        """Return some cells that are not empty, spread evenly from the first on."""
        cells = list(filter(None, self.cells)) if self.is_text else self.cells
        return [str(cell).strip(PADDING) for cell in cells[:: len(cells) // size + 1]]

    def error(self, row: int, problem: str) -> InputError:
        """Return the error for one cell. `problem` continues "size '-1' ..."."""
        written = str(self.cells[row]).strip(PADDING)
        what = f"{quote(written)} {problem}" if written else "is missing"
        return InputError(f"{self.place(row)}: {self.role} {what}")

    def require(self, is_right: Array, problem: str) -> None:
        """Raise a `BadRowsError` for the cells that are not right, which names the first."""
        if not is_right.all():
            raise BadRowsError(str(self.error(int(np.argmin(is_right)), problem)), ~is_right)

    def test(self, predicate: Callable[[str], object]) -> Array:
        """Return whether each cell meets `predicate`, which is asked once for each spelling."""
        texts, codes = factorize(self.texts)
        return np.array([bool(predicate(text.strip(PADDING))) for text in texts], bool)[codes]


@dataclass
class Rows:
    """Some columns of a table, by position, and an account of the rows that were left out."""

    names: Sequence[str]
    cells: dict[int, Any]
    numbers: Ints
    """Each row's number in the source, which `place` turns into words."""
    place: Callable[[int], str]
    left_out: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    """The first row that was left out for each reason."""
    utc_offsets: dict[int, Ints] = field(default_factory=dict)
    """For a data frame's columns with a time zone, the seconds from UTC by row number."""

    def __len__(self) -> int:
        return len(self.numbers)

    def column(self, position: int, role: str | None = None) -> Column:
        name, numbers = self.names[position].strip(PADDING) or str(position + 1), self.numbers
        role = role or f"column {name}" * name.isdigit() or name
        return Column(name, role, self.cells[position], lambda row: self.place(numbers[row]))

    def leave_out(self, is_left: Array, reason: str, example: str | None = None) -> None:
        """Drop rows, and count them under `reason`, which continues "3 rows ..."."""
        if not is_left.any():
            return
        self.left_out[reason] += int(is_left.sum())
        self.examples.setdefault(reason, example or self.place(self.numbers[np.argmax(is_left)]))
        is_kept = ~is_left
        self.numbers, kept = self.numbers[is_kept], is_kept.tolist()
        self.cells = {
            position: list(compress(cells, kept)) if isinstance(cells, list) else cells[is_kept]
            for position, cells in self.cells.items()
        }
        if not len(self):
            raise InputError(f"has no jobs: {self.account()}")

    def past_bad_rows(self, read: Callable[[], _Result], skips_bad_rows: bool) -> _Result:
        """Call `read` until it finds no bad rows. Each check finds all of its own at once."""
        while True:
            try:
                return read()
            except BadRowsError as error:
                if error.is_bad.all():
                    raise InputError(str(error)) from None
                if not skips_bad_rows:
                    count = int(error.is_bad.sum())
                    raise InputError(f"{error}; {SKIP_HINT} ({count:,} here)") from None
                self.leave_out(error.is_bad, UNREADABLE, str(error))

    def account(self) -> str:
        """Say how many rows were left out, and why."""
        reasons = "; ".join(
            f"{count:,} {reason} (first at {self.examples[reason]})"
            for reason, count in self.left_out.items()
        )
        total = self.left_out.total()
        return f"left out {total:,} of {total + len(self):,} rows: {reasons}"


UNREADABLE = "unreadable"
"""The reason under which `--skip-bad-rows` counts."""
SKIP_HINT = "--skip-bad-rows leaves out such rows"


class Table(Protocol):
    """A source of rows whose columns are known."""

    names: list[str]
    separator: str
    is_aligned: bool
    """Whether its columns have fixed widths, to which a text may have been cut."""
    header_place: str
    """What an error about the columns begins with."""

    def head(self, position: int) -> list[str]:
        """Return a column's first cells."""

    def read(self, positions: Sequence[int], valued: Sequence[int], skips_bad_rows: bool) -> Rows:
        """Return these columns. Those that are `valued` hold a number or a time in every job."""

    def whole_rows(self, numbers: Sequence[int]) -> list[list[str]]:
        """Return a cell for each column in the few rows with these numbers."""


def check_job_count(count: int) -> None:
    """Refuse a log that is too long."""
    if count > MAX_JOBS:
        raise TooLargeError(f"has more than the limit of {MAX_JOBS:,} jobs")


def header_key(name: str) -> str:
    """Return a column's name as it is compared. NumPy opens a header with a hash sign."""
    return fold(name.strip(PADDING).removeprefix("#"))


def factorize(items: Sequence[_Item]) -> tuple[list[_Item], Ints]:
    """Return the distinct items in order of first appearance, and each item's index there."""
    codes = {item: code for code, item in enumerate(dict.fromkeys(items))}
    return list(codes), np.fromiter(map(codes.__getitem__, items), np.int64, len(items))
