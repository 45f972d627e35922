"""`--where` and `--lost`: finding the rows that meet some conditions."""

import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from qenv.arrays import Array
from qenv.errors import InputError
from qenv.io.text import quote, quote_all
from qenv.traces.columns import PADDING, Column
from qenv.traces.kinds import Kind, kind_of_cell, kind_of_column
from qenv.traces.labels import label_key
from qenv.traces.numbers import find_decimal_mark, read_numbers
from qenv.traces.timestamps import read_durations, read_timestamps

Where = str | Mapping[str, Any] | Iterable[str]

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"(.+?)(==?|!=|<=?|>=?)(.*)", re.DOTALL)


class Condition(NamedTuple):
    """A column, a relation such as `=`, and the values of which one must stand in it."""

    column: str
    relation: str
    values: tuple[str, ...]
    flag: str = "--where"

    def __str__(self) -> str:
        return f"{self.column}{self.relation}{'|'.join(self.values)}"

    @property
    def is_ordering(self) -> bool:
        return self.relation in _ORDERINGS

    def test(
        self,
        column: Column,
        date_order: str | None,
        mark: str | None,
        separator: str,
        needs_one: bool = True,
    ) -> Array:
        """Return whether each row meets the condition."""
        if self.is_ordering:
            meets = _ORDERINGS[self.relation](
                *self._comparable(column, date_order, mark, separator)
            )
        else:
            keys, column = set(map(label_key, self.values)), _as_printed(column)
            meets = column.test(lambda cell: label_key(cell) in keys) == (self.relation == "=")
        if needs_one and not meets.any():
            cells = list(dict.fromkeys(text.strip(PADDING) for text in column.texts))
            raise InputError(
                f"{self.flag} {self}: no row that is left meets it; they have {quote_all(cells)}"
                + ("; write a choice of values as A|B" if self.relation == "=" else "")
            )
        return meets

    def near_misses(self, column: Column) -> str | None:
        """Return a note if a value is in no row, or if rows that are kept merely begin with it."""
        if self.is_ordering:
            return None
        cells = {label_key(text.strip(PADDING)): text for text in set(_as_printed(column).texts)}
        keys = {label_key(value): value for value in self.values}
        if absent := [value for key, value in keys.items() if key not in cells]:
            return (
                f"{self.flag} {self} met no row with {quote_all(absent)}; the rows have"
                f" {quote_all(sorted(cells.values()), 8)}"
            )
        begins = re.compile(rf"({'|'.join(map(re.escape, filter(None, keys)))})[ +(:]")
        longer = [text for key, text in cells.items() if key not in keys and begins.match(key)]
        if longer and self.relation == "!=":
            verb = "keeps" if self.flag == "--where" else "marks"
            return f"{self.flag} {self} {verb} the rows with {quote_all(sorted(longer), 8)}"
        return None

    def _comparable(
        self, column: Column, date_order: str | None, mark: str | None, separator: str
    ) -> Any:
        (bound,) = self.values
        kind = kind_of_column(column)
        if kind is None or kind != kind_of_cell(bound):
            raise InputError(
                f"{self.flag} {self}: compares two numbers, two timestamps or two durations,"
                f" but the column has {quote_all(column.sample(3))}"
            )
        limit = Column(column.name, "value", [bound], lambda _: f"{self.flag} {self}")
        if kind is Kind.NUMBER:
            numbers = read_numbers(column, mark or find_decimal_mark([column], separator))
            return numbers.values, read_numbers(
                limit, mark or find_decimal_mark([limit], ",")
            ).values
        if kind is Kind.DURATION:
            return read_durations(column).nanoseconds, read_durations(limit).nanoseconds
        return [each.nanoseconds for each in read_timestamps([(column,), (limit,)], date_order)]


def _as_printed(column: Column) -> Column:
    """Spell a data frame's times as pandas does: without the time of day, if that is midnight."""
    if column.is_text or column.cells.dtype.kind != "M":
        return column
    return replace(column, cells=[re.sub(r"T00:00:00\.?0*$", "", text) for text in column.texts])


def parse_conditions(where: Where, flag: str = "--where") -> tuple[Condition, ...]:
    """Return the conditions of a text, a list of texts, or a mapping from columns to values.

    >>> [str(each) for each in parse_conditions("state = done|failed, size>0")]
    ['state=done|failed', 'size>0']
    """
    if isinstance(where, Mapping):
        return tuple(
            Condition(str(name), "=", _values(given), flag) for name, given in where.items()
        )
    texts = list(where) if isinstance(where, Iterable) and not isinstance(where, str) else [where]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{flag}: should be a text, a list of texts or a mapping, got {where!r}")
    parts = (part for text in texts if text for part in re.split(r",(?=[^,]*[=<>])", text))
    return tuple(_parse(part, flag) for part in parts)


def _values(given: Any) -> tuple[str, ...]:
    is_choice = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(str, given if is_choice else [given]))


def _parse(text: str, flag: str) -> Condition:
    if match := _CONDITION.fullmatch(text.strip()):
        name, relation, values = match.groups()
        choices = [values] if relation in _ORDERINGS else values.split("|")
        values = tuple(value.strip() for value in choices)
        return Condition(name.strip(), relation.replace("==", "="), values, flag)
    raise InputError(
        f"{flag}: should be like outcome=served, state!=lost|failed or size>0, got {quote(text)}"
    )
