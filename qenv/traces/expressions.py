"""`--columns`: which columns of a table hold a job's time, class, size and logged wait.

A column is given by its name or its position. `A+B` joins a date and a time of day, and `B-A` is an
end less a start. Names may hold those signs too, so only the header can say where one ends.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from qenv.errors import InputError, describe_unknown
from qenv.io.text import fold, quote, quote_all
from qenv.traces.columns import header_key

ROLES = ("time", "class", "size", "wait")
NO_COLUMN = "none"

Term = tuple[int, ...]
"""The position of a column, or those of a date and a time of day."""

_MOST_SIGNS = 20
_FORMS = {
    "time": ("[+]?", "a column, or DATE+TIME"),
    "class": ("", "one column"),
    "size": ("([+]?-[+]?)?", "a column, or END-START, where each may be DATE+TIME"),
    "wait": ("([+]?-[+]?)?", "a column, or START-ARRIVAL, where each may be DATE+TIME"),
}


class Selection(NamedTuple):
    """The columns that make up a job."""

    time: Term
    label: int | None
    size: tuple[Term, ...]
    """The size's column, or an end and a start."""
    wait: tuple[Term, ...] = ()
    """Likewise the logged wait, if there is one."""

    @property
    def valued(self) -> list[int]:
        """The columns of numbers and times that every job needs."""
        return list(dict.fromkeys(sum(self.size, self.time)))

    @property
    def positions(self) -> list[int]:
        return self.valued + ([] if self.label is None else [self.label])


def parse_columns(columns: Mapping[str, str | int] | str | None) -> dict[str, str]:
    """Return what the user wrote for each role.

    >>> parse_columns("size=work, in s, time=arrived")
    {'size': 'work, in s', 'time': 'arrived'}
    """
    if isinstance(columns, str):
        parts = re.split(r",(?=[\s,]*\w+\s*=)", columns.strip(", "))
        pairs = [part.partition("=")[::2] for part in parts if part.strip()]
    elif isinstance(columns, Mapping | None):
        pairs = [(str(role), str(name)) for role, name in (columns or {}).items()]
    else:
        raise InputError(f"--columns: should be a mapping or a text, got {columns!r}")
    given: dict[str, str] = {}
    for role, name in pairs:
        if not name.strip() or fold(role) in given:
            raise InputError(
                f"--columns: should be like time=arrived,class=kind,size=work, got {columns!r}"
            )
        if fold(role) not in ROLES:
            raise InputError(f"--columns: {describe_unknown('column', role.strip(), ROLES)}")
        if len(re.findall("[-+]", name)) > _MOST_SIGNS:
            raise InputError(f"--columns: {quote(name)} has too many signs; give its position")
        given[fold(role)] = name.strip()
    return given


def possible_names(expression: str) -> set[str]:
    """Return the key of every name that `expression` may hold."""
    parts = re.split("([-+])", expression)
    ends = range(1, len(parts) + 1, 2)
    return {header_key("".join(parts[end - 1 : last])) for end in ends for last in ends} - {""}


def bare_positions(expression: str) -> list[int]:
    """Return the numbers in an expression that holds no name, and otherwise nothing."""
    parts = [part.strip() for part in re.split("[-+]", expression)]
    return [int(part) for part in parts] if all(map(_is_position, parts)) else []


def find_column(name: str, header: Sequence[str]) -> int | None:
    """Return the index of the column of this name, or else at this position."""
    keys, key = [header_key(each) for each in header], header_key(name)
    if key and keys.count(key) > 1:
        places = " or ".join(str(index + 1) for index, each in enumerate(keys) if each == key)
        raise InputError(f"has more than one column {name.strip()!r}; give its position, {places}")
    if key and key in keys:
        return keys.index(key)
    return int(key) - 1 if _is_position(key) and 1 <= int(key) <= len(header) else None


def select_columns(
    given: Mapping[str, str], usual: Mapping[str, str], header: Sequence[str]
) -> Selection:
    """Find each role's columns: those `given`, else the `usual` ones, else one of its own name."""
    named = {**usual, **given}
    written = {role: named.get(role, role) for role in ROLES}
    found = {role: find_terms(role, written[role], header) for role in ROLES if role != "wait"}
    try:
        found["wait"] = find_terms("wait", written["wait"], header)
    except InputError:
        if "wait" in given:
            raise
        found["wait"] = ()  # Nobody asked for it, and no job depends on it.
    optional = [role for role in ("class", "wait") if fold(given.get(role, NO_COLUMN)) == NO_COLUMN]
    if missing := [role for role in ROLES if not found[role] and role not in optional]:
        unknown = " or ".join(_unknown_part(written[role], header) for role in missing)
        raise InputError(
            f"has no column {unknown}, only {quote_all(header)}; add a header, or give other"
            f" names with --columns {','.join(f'{role}=NAME' for role in missing)},"
            " or positions from 1"
        )
    label = found["class"][0][0] if found["class"] else None
    selection = Selection(found["time"][0], label, found["size"], found["wait"])
    if selection.wait in (selection.size, (selection.time,)):
        if "wait" in given:
            raise InputError(
                f"--columns: the wait needs a column of its own, got {given['wait']!r}"
            )
        selection = selection._replace(wait=())
    terms = [selection.time, (label,), *selection.size * (len(selection.size) == 1)]
    if len(set(terms)) < len(terms) or len(set(selection.size)) < len(selection.size):
        got = tuple(written.values())[:3]
        raise InputError(f"--columns: time, class and size need different columns, got {got}")
    return selection


def _is_position(text: str) -> bool:
    return re.fullmatch("[0-9]{1,6}", text) is not None


def find_terms(role: str, expression: str, header: Sequence[str]) -> tuple[Term, ...]:
    """Return the terms of the reading with the fewest columns, or none if there is no reading."""
    if (whole := find_column(expression, header)) is not None:
        return ((whole,),)
    readings = sorted(_readings(expression, header, 3), key=len)
    pattern, form = _FORMS[role]
    allowed = [each for each in readings if re.fullmatch(pattern, "".join(s for s, _ in each))]
    if readings and not allowed:
        raise InputError(f"--columns: {role} should be {form}, got {expression!r}")
    if len(allowed) > 1 and len(allowed[0]) == len(allowed[1]):
        raise InputError(
            f"--columns: {expression!r} can be split into columns in two ways; give their positions"
        )
    terms: list[Term] = []
    for sign, position in allowed[0] if allowed else ():
        terms.append((*terms.pop(), position) if sign == "+" else (position,))
    return tuple(terms)


def _readings(
    text: str, header: Sequence[str], most_signs: int, sign: str = ""
) -> Iterator[list[tuple[str, int]]]:
    """Yield each way to split `text` into columns, as positions with the signs before them."""
    if (position := find_column(text, header)) is not None:
        yield [(sign, position)]
    for cut in re.finditer("[-+]", text) if most_signs else ():
        if (position := find_column(text[: cut.start()], header)) is not None:
            for rest in _readings(text[cut.end() :], header, most_signs - 1, cut[0]):
                yield [(sign, position), *rest]


def _unknown_part(expression: str, header: Sequence[str]) -> str:
    parts = re.split("[-+]", expression)
    unknown = [part.strip() for part in parts if find_column(part, header) is None]
    return repr(unknown[0] if len(unknown) == 1 else expression)
