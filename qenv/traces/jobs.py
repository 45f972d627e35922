"""From the rows of a table to jobs."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats
from qenv.errors import InputError
from qenv.io.text import quote_all
from qenv.models.base import Model
from qenv.traces.columns import Rows, Table, header_key
from qenv.traces.conditions import Condition
from qenv.traces.expressions import ROLES, find_column, select_columns
from qenv.traces.labels import Assignment, assign_classes, assign_one_class
from qenv.traces.misreadings import find_other_halves
from qenv.traces.options import ReadOptions
from qenv.traces.records import RECORD_FIELDS, Records
from qenv.traces.row_checks import RowChecks
from qenv.traces.schedulers import Dialect, dialect_of
from qenv.traces.times import TimeReader
from qenv.traces.trace import Trace

_ROWS_SHOWN = 3


def read_jobs(table: Table, model: Model | None, given: ReadOptions, doubt: str | None) -> Trace:
    """Return the jobs of a table. `doubt` says why anything in it but ASCII may be misread."""
    is_records = set(map(header_key, table.names)) >= RECORD_FIELDS
    dialect, notes = Records(table) if is_records else dialect_of(table), []
    options = replace(given, decimal=given.decimal or dialect.decimal)
    try:
        selection = select_columns(options.columns, dialect.default_columns, table.names)
        tested = [(each, _tested_column(each, table)) for each in options.where or ()]
    except InputError as error:
        raise InputError(f"{table.header_place}{error}") from None
    if (columns := dialect.default_columns | options.columns) != options.columns:
        written = ",".join(f"{role}={columns[role]}" for role in ROLES if role in columns)
        notes.append(f"read as {dialect.title}, with {written}")
    halves = find_other_halves(table, selection)
    positions = [*selection.positions, *sum(selection.wait, ()), *(k for _, k in tested), *halves]
    positions += dialect.choose_columns(selection)
    rows = table.read(positions, selection.valued, options.skip_bad_rows)
    notes += dialect.leave_out_others(rows)
    notes += filter(None, (each.near_misses(rows.column(k)) for each, k in tested))
    for condition, position in tested:
        _apply(condition, position, rows, options, table.separator)
    dialect.refuse_cut_labels(rows)
    reader = TimeReader(rows, selection, options, table.separator, halves, dialect.pair_unit)
    (times, sizes), found = rows.past_bad_rows(
        lambda: (reader.read(), _classes(rows, selection.label, model, dialect, doubt)),
        options.skip_bad_rows,
    )
    waits = _logged_waits(reader)
    order, checks = np.argsort(times, kind="stable"), RowChecks(table, rows, times, sizes)
    warnings = [
        *reader.warnings,
        checks.check_totals(),
        checks.check_repeats(order, dialect.job_id),
    ]
    if model is not None:
        warnings.append(dialect.check_against(model, found.classes))
    if reader.counts_from_zero:
        name = rows.column(selection.time[0]).name
        warnings.append(checks.check_order(name, selection.label, options.time_unit != "seconds"))

    def understood(row: int) -> dict[str, Any]:
        time = float(times[row])
        return {
            "row": rows.place(rows.numbers[row]),
            "time": reader.clock.spell(time) if reader.clock else time,
            "class": found.labels[found.classes[row]],
            "size": float(sizes[row]),
        } | ({} if waits is None else {"wait": None if np.isnan(waits[row]) else float(waits[row])})

    # With its time and size named, another log can be told to be of this kind or not.
    named = {role: columns.get(role, role) for role in ("time", "size")} | given.columns
    kept = replace(given, columns=named)
    if not kept.can_be_written:
        notes.append("a scenario cannot keep these options, as a name has a sign such as | or =")
    return Trace(
        times[order],
        found.classes[order],
        sizes[order],
        found.labels,
        mapping=found.description,
        left_out=dict(rows.left_out),
        notes=(*notes, *([rows.account()] if rows.left_out else []), *reader.notes, *found.notes),
        warnings=tuple(filter(None, warnings)),
        waits=None if waits is None else waits[order],
        unit=reader.unit or dialect.unit,
        clock=reader.clock,
        first_rows=tuple(map(understood, range(min(len(rows), _ROWS_SHOWN)))),
        options=kept.to_keywords() if given.to_keywords() and kept.can_be_written else {},
    )


def _classes(
    rows: Rows, label: int | None, model: Model | None, dialect: Dialect, doubt: str | None
) -> Assignment:
    if label is None:
        return assign_one_class(len(rows), model)
    labels = rows.column(label, "class")
    if doubt and not all(map(str.isascii, set(labels.texts))):
        raise InputError(f"{doubt}; name it with --encoding, or save the file as UTF-8")
    return assign_classes(labels, model, dialect.has_missing_labels)


def _logged_waits(reader: TimeReader) -> Floats | None:
    options = reader.options
    if not reader.selection.wait:
        if options.wait_unit:
            raise InputError("--wait-unit: has no effect without --columns wait=NAME")
        return None
    try:
        return reader.read_waits()
    except InputError as error:
        if "wait" in options.columns:
            raise
        reader.notes.append(f"the logged waits are not used: {error}")
        return None


def _tested_column(condition: Condition, table: Table) -> int:
    position = find_column(condition.column, table.names)
    if position is None:
        raise InputError(
            f"has no column {condition.column!r} for --where, only {quote_all(table.names)}"
        )
    return position


def _apply(
    condition: Condition, position: int, rows: Rows, options: ReadOptions, separator: str
) -> None:
    def test() -> Array:
        return condition.test(rows.column(position), options.date_order, options.decimal, separator)

    is_left, example = ~rows.past_bad_rows(test, options.skip_bad_rows), None
    if is_left.any() and condition.relation == "=":
        # A misspelt value would otherwise be lost among those that were meant to go.
        column = rows.column(position)
        values = list(dict.fromkeys(compress(column.texts, is_left.tolist())))
        example = f"{column.place(int(np.argmax(is_left)))}; they have {quote_all(values, 8)}"
    rows.leave_out(is_left, f"not meeting {condition}", example)
