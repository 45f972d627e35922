"""The base of every validated value, its number types, and readable validation errors."""

from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from qenv.errors import InputError, describe_unknown

MAX_PROBLEMS_SHOWN = 5
MAX_MAGNITUDE = 1e30
"""The largest time, rate or cost. Sums and products of a few such numbers stay finite."""
SINGLE_ROUNDING = 1e-6
"""How far rounding may take a probability, or a sum of some, beyond its range: float32's error."""


def _plain_number(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    # Pydantic would read `true` as 1.
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    return value


def _rounded_probability(value: Any) -> Any:
    """Take a remainder such as 1 - 0.9 - 0.1 for the bound that it misses by rounding."""
    value = _plain_number(value)
    if isinstance(value, float) and -SINGLE_ROUNDING <= value <= 1 + SINGLE_ROUNDING:
        return min(max(value, 0.0), 1.0)
    return value


def _rounded_count(value: Any) -> Any:
    """Take a product such as 0.14 * 100 for the whole number that it misses by rounding."""
    value = _plain_number(value)
    if isinstance(value, float) and 0 < abs(value) < 1e9 and abs(round(value) / value - 1) < 1e-14:
        return round(value)
    return value


def _zero_remainders(given: Any) -> Any:
    if not is_list(given):
        return given
    numbers = [
        entry for entry in given if isinstance(entry, float | int) and entry <= MAX_MAGNITUDE
    ]
    noise = 1e-14 * max(numbers, default=0)
    return [0.0 if isinstance(entry, float) and -noise <= entry < 0 else entry for entry in given]


def is_list(given: Any) -> bool:
    """Return whether a field was given entries, in any container, and not one number or text."""
    is_scalar = isinstance(given, str | bytes | Mapping) or getattr(given, "ndim", 1) == 0
    return isinstance(given, Collection) and not is_scalar


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_plain_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(ge=0, le=1), BeforeValidator(_rounded_probability)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_rounded_count)]
ZERO_REMAINDERS = BeforeValidator(_zero_remainders)
"""For a list: an entry that is below zero only by the rounding of the others counts as zero."""


class Value(BaseModel):
    """A frozen, hashable record that refuses unknown fields and suggests the near ones."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    # Pydantic's `model_copy` and `model_construct` check nothing, and neither fills a slot.
    __slots__ = ("_was_validated",)

    @model_validator(mode="wrap")
    @classmethod
    def _validate_once(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        if isinstance(given, cls) and not hasattr(given, "_was_validated"):
            return type(given).model_validate(given._given_fields())
        value = validate(given)
        object.__setattr__(value, "_was_validated", True)
        return value

    def _given_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.model_fields_set}

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_fields(cls, fields: Any) -> Any:
        if isinstance(fields, Mapping):
            unknown = [name for name in fields if name not in cls.model_fields]
            if unknown:
                raise ValueError(describe_unknown("field", unknown[0], cls.model_fields))
        return fields


AnyValue = TypeVar("AnyValue", bound=Value)


def parse_options(kind: type[AnyValue], options: Mapping[str, Any], owner: str) -> AnyValue:
    """Return `options` as a `kind`, or raise an error that names their `owner`."""
    try:
        return kind.model_validate(options)
    except ValidationError as error:
        raise InputError(f"{owner}: {describe_invalid(error)}") from None


def revalidated(value: AnyValue) -> AnyValue:
    """Return `value` if it has passed validation, and otherwise a copy that has."""
    try:
        return value if hasattr(value, "_was_validated") else type(value).model_validate(value)
    except ValidationError as error:
        raise InputError(describe_invalid(error)) from None


def check_format_version(given: Any, current: int) -> None:
    """Refuse a hand-written file of a later version. It may write 1 as "1" or 1.0."""
    if str(given).strip().removesuffix(".0") not in map(str, range(1, current + 1)):
        known = f"versions 1 to {current}" if current > 1 else "version 1"
        raise InputError(f"format_version: this qenv reads {known}, got {given!r}")


def describe_invalid(error: ValidationError) -> str:
    """Return one line that names each wrong field, what it should be and what it was."""
    problems = [p for p in error.errors() if p["type"] != "default_factory_not_called"]
    # A list with a wrong entry is also reported as too short, which would only mislead.
    causes = [
        problem
        for problem in problems
        if not any(_is_inside(other["loc"], problem["loc"]) for other in problems)
    ]
    lines = [_describe_problem(problem) for problem in causes[:MAX_PROBLEMS_SHOWN]]
    if len(causes) > MAX_PROBLEMS_SHOWN:
        lines.append(f"and {len(causes) - MAX_PROBLEMS_SHOWN} more")
    return "; ".join(lines)


def _is_inside(inner: tuple[Any, ...], outer: tuple[Any, ...]) -> bool:
    return len(inner) > len(outer) and inner[: len(outer)] == outer


def _describe_problem(problem: Mapping[str, Any]) -> str:
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    if problem["type"].startswith("missing"):
        text = "is required"
    elif problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    else:
        given = repr(problem["input"])
        rule = problem["msg"].removeprefix("Input ").replace("valid tuple", "list")
        rule = rule.replace("Tuple should", "should").split(" after validation")[0]
        text = f"{rule}, got {given if len(given) <= 60 else given[:57] + '...'}"
    return f"{place.lstrip('.')}: {text}" if place else text


def check_whole(name: str, given: Any, least: int) -> int:
    """Return `given` as an int, or raise an error that names it."""
    is_number = isinstance(given, int | float | np.integer | np.floating) and not isinstance(
        given, bool
    )
    if not is_number or not given >= least or given % 1 != 0:
        raise InputError(f"{name}: should be a whole number from {least} up, got {given!r}")
    return int(given)
