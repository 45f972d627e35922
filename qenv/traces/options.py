"""The keywords of `read_trace`, checked."""

import math
import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

from qenv.errors import InputError, describe_unknown
from qenv.traces.conditions import Condition, parse_conditions
from qenv.traces.expressions import ROLES, parse_columns
from qenv.traces.timestamps import DATE_ORDERS

SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86_400.0,
}

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a log. An option that was not given is empty, false or None."""

    columns: dict[str, str]
    where: tuple[Condition, ...] | None
    """Empty only if the user asked for every row."""
    lost: tuple[Condition, ...] | None
    date_order: str | None
    decimal: str | None
    """The mark itself."""
    encoding: str | None
    time_unit: str | None
    size_unit: str | None
    size_scale: float | None
    wait_unit: str | None
    skip_bad_rows: bool

    @classmethod
    def check(cls, **given: Any) -> Self:
        """Return the options, or raise an error that names the wrong one."""
        if not isinstance(given["encoding"], str | None):
            raise InputError(f"--encoding: should be a name, got {given['encoding']!r}")
        if given["skip_bad_rows"] not in (True, False, None):
            raise InputError(f"skip_bad_rows: should be a bool, got {given['skip_bad_rows']!r}")
        return cls(
            columns=parse_columns(given["columns"]),
            where=None if given["where"] is None else parse_conditions(given["where"]),
            lost=None if given["lost"] is None else parse_conditions(given["lost"], "--lost"),
            date_order=_choice("--date-order", given["date_order"], DATE_ORDERS),
            decimal=_DECIMAL_MARKS.get(
                _choice("--decimal", given["decimal"], _DECIMAL_MARKS) or ""
            ),
            encoding=given["encoding"],
            time_unit=_choice("--time-unit", given["time_unit"], SECONDS_PER_UNIT),
            size_unit=_choice("--size-unit", given["size_unit"], SECONDS_PER_UNIT),
            size_scale=_scale(given["size_scale"]),
            wait_unit=_choice("--wait-unit", given["wait_unit"], SECONDS_PER_UNIT),
            skip_bad_rows=bool(given["skip_bad_rows"]),
        )

    def over(self, others: Self) -> Self:
        """Return these options, with the `others` for each one and each column not given."""
        given = {name: value for name, value in vars(self).items() if value or value == ()}
        given["columns"] = others.columns | self.columns
        return replace(others, **given)

    def to_keywords(self) -> dict[str, Any]:
        """Return the options that were given, as plain data that `check` reads back."""
        columns = [f"{role}={self.columns[role]}" for role in ROLES if role in self.columns]
        plain = vars(self) | {
            "columns": ",".join(columns),
            "where": [str(condition) for condition in self.where or ()],
            "lost": [str(condition) for condition in self.lost or ()],
            "decimal": self.decimal and {".": "point", ",": "comma"}[self.decimal],
        }
        return {name: value for name, value in plain.items() if value}

    @property
    def can_be_written(self) -> bool:
        """Whether `to_keywords` loses nothing. A mapping can hold names that a text cannot."""
        try:
            again = self.check(**dict.fromkeys(vars(self)) | self.to_keywords())
        except InputError:
            return False
        ours, theirs = ((each.columns, each.where or (), each.lost or ()) for each in (self, again))
        return ours == theirs

    def __str__(self) -> str:
        words = []
        for name, given in self.to_keywords().items():
            for value in given if isinstance(given, list) else [given]:
                words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
        return shlex.join(words)


def _choice(option: str, given: object, choices: Collection[str]) -> str | None:
    if given is None:
        return None
    if str(given).lower() not in choices:
        raise InputError(f"{option}: {describe_unknown('value', given, choices)}")
    return str(given).lower()


def _scale(given: object) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf:
        raise InputError(f"--size-scale: should be a number above 0, got {given!r}")
    return float(given)
