"""A study's grid: which scenario fields vary, and the model at each point."""

import copy
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qenv.errors import InputError, describe_unknown
from qenv.io.text import quote
from qenv.models.base import Model

Settings = dict[str, Any]
"""A value for each field of the grid."""

_PATH = re.compile(r"\w+(\.\w+|\[\d{1,9}\])*")
_STEP = re.compile(r"\[(\d+)\]|(\w+)")
_FIXED_FIELDS = ("system", "name", "description")


@dataclass(frozen=True)
class Axis:
    """Fields that move together, each with as many values."""

    values: Mapping[str, Sequence[Any]]

    @property
    def field(self) -> str:
        """The field that stands for the axis in charts."""
        return next(iter(self.values))

    def __len__(self) -> int:
        return len(self.values[self.field])

    def __iter__(self) -> Iterator[Settings]:
        for point in zip(*self.values.values(), strict=True):
            yield dict(zip(self.values, point, strict=True))


def read_axes(grid: Mapping[str, Any], together: Sequence[Mapping[str, Any]]) -> list[Axis]:
    """Return an axis for each table of `together`, then one for each field of `grid`."""
    axes = [_axis("together", dict(_lists("together", table))) for table in together]
    axes += [_axis("grid", {path: values}) for path, values in _lists("grid", grid)]
    paths = [path for axis in axes for path in axis.values]
    for first, second in itertools.permutations(paths, 2):
        if second == first or second.startswith((f"{first}.", f"{first}[")):
            raise InputError(f"{second}: is set twice in the grid")
    return axes


def count_points(axes: Sequence[Axis]) -> int:
    """Return the size of the grid without making it."""
    return math.prod(map(len, axes))


def list_points(axes: Sequence[Axis]) -> list[Settings]:
    """Return every combination of the axes. The last one moves fastest."""
    return [
        {path: value for settings in point for path, value in settings.items()}
        for point in itertools.product(*axes)
    ]


def model_at(base: Model, settings: Settings) -> Model:
    """Return the base model with the settings, which may reach inside a field."""
    whole = base.model_dump(mode="json", exclude_none=True)
    changed: dict[int | str, Any] = {}
    for path, value in settings.items():
        field, *inner = (int(index) if index else key for index, key in _STEP.findall(path))
        if field not in type(base).model_fields:
            raise InputError(describe_unknown("field", field, type(base).model_fields))
        if inner:
            changed.setdefault(field, copy.deepcopy(whole.get(str(field))))
        changed[field] = _with_entry(changed[field], inner, value, path) if inner else value
    return base.replace(**{str(field): value for field, value in changed.items()})


def as_cell(value: Any) -> Any:
    """Return a setting as one cell of a table: a list or a table becomes its JSON."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def describe_settings(settings: Settings) -> str:
    """Write settings on one line.

    >>> describe_settings({"switch_time": 0.1, "arrival_rates": [1, 2]})
    'switch_time=0.1, arrival_rates=[1, 2]'
    """
    return ", ".join(f"{path}={as_cell(value)}" for path, value in settings.items())


def _lists(place: str, table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list]]:
    """Yield each field with its values. TOML reads a dotted name as tables within tables."""
    for name, given in table.items():
        path = prefix + name
        if not _PATH.fullmatch(path):
            raise InputError(
                f"{place}: {quote(path)} is not a field, nor a part of one such as"
                ' "arrival_rates[0]" or "switch_shape.phases"'
            )
        if path in _FIXED_FIELDS:
            raise InputError(f"{place}.{path}: cannot vary; list several scenarios instead")
        if given in ([], {}):
            raise InputError(f"{place}.{path}: needs at least one value")
        if isinstance(given, dict):
            yield from _lists(place, given, f"{path}.")
        else:
            yield path, given if isinstance(given, list) else [given]


def _axis(place: str, values: Mapping[str, list[Any]]) -> Axis:
    if not values:
        raise InputError(f"{place}: needs at least one field")
    if len({len(column) for column in values.values()}) > 1:
        lengths = ", ".join(f"{path} has {len(column)}" for path, column in values.items())
        raise InputError(f"{place}: fields that move together need as many values, but {lengths}")
    axis, seen = Axis(values), set()
    for settings in axis:
        if (point := tuple(map(as_cell, settings.values()))) in seen:
            raise InputError(f"{place}: {describe_settings(settings):.200} is given twice")
        seen.add(point)
    return axis


def _with_entry(holder: Any, steps: Sequence[int | str], value: Any, path: str) -> Any:
    if not steps:
        return value
    step, *rest = steps
    if isinstance(step, int):
        if not isinstance(holder, list) or step >= len(holder):
            raise InputError(f"{path}: the scenario has no entry {step} there; they count from 0")
    elif not isinstance(holder, dict):
        raise InputError(f"{path}: the scenario has no table there to hold {step!r}")
    entry = holder[step] if isinstance(holder, list) else holder.get(step)  # type: ignore[index]
    holder[step] = _with_entry(entry, rest, value, path)
    return holder
