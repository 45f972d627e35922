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


def read_jobs(
    table: Table,
    model: Model | None,
    given: ReadOptions,
    doubt: str | None,
    needs_lost: bool = False,
) -> Trace:
    """Return the jobs of a table. `doubt` says why anything in it but ASCII may be misread.

    With `needs_lost`, it is an error if no row meets a condition of `--lost`.
    """
    is_records = set(map(header_key, table.names)) >= RECORD_FIELDS
    dialect, notes = Records(table) if is_records else dialect_of(table), []
    options = replace(given, decimal=given.decimal or dialect.decimal)
    try:
        selection = select_columns(options.columns, dialect.default_columns, table.names)
        tested = [(each, _tested_column(each, table)) for each in options.where or ()]
        marks = [(each, _tested_column(each, table)) for each in options.lost or ()]
    except InputError as error:
        raise InputError(f"{table.header_place}{error}") from None
    if (columns := dialect.default_columns | options.columns) != options.columns:
        written = ",".join(f"{role}={columns[role]}" for role in ROLES if role in columns)
        notes.append(f"read as {dialect.title}, with {written}")
    halves = find_other_halves(table, selection)
    positions = [*selection.positions, *sum(selection.wait, ()), *(k for _, k in tested), *halves]
    positions += [*(k for _, k in marks), *dialect.choose_columns(selection)]
    rows = table.read(positions, selection.valued, options.skip_bad_rows)
    notes += dialect.leave_out_others(rows)
    notes += filter(None, (each.near_misses(rows.column(k)) for each, k in tested))
    for condition, position in tested:
        _apply(condition, position, rows, options, table.separator)
    dialect.refuse_cut_labels(rows)
    reader = TimeReader(rows, selection, options, table.separator, halves, dialect.pair_unit)

    def read_rows() -> tuple[Floats, Floats, Array | None, Assignment]:
        lost: Array | None
        if marks and not is_records:
            lost = _marked(marks, rows, options, table.separator, needs_lost)
            times, sizes = reader.read_with_lost(lost)
        else:
            (times, sizes), lost = reader.read(), dialect.find_lost(rows)
        return times, sizes, lost, _classes(rows, selection.label, model, dialect, doubt)

    times, sizes, lost, found = rows.past_bad_rows(read_rows, options.skip_bad_rows)
    waits = _logged_waits(reader)
    if marks and is_records:
        notes.append("--lost has no effect: job records say which jobs were lost")
    elif lost is not None and not is_records:
        if lost.any() and model is not None and model.topology is None:
            raise InputError(
                f"--lost: needs a network, but {model.title} is a {model.system} scenario"
            )
        notes += filter(None, (each.near_misses(rows.column(k)) for each, k in marks))
        if (is_early := _left_before_the_queue(lost, waits, model)).any():
            notes.append(
                f"{lost.sum():,} of {len(lost):,} jobs are lost, but {is_early.sum():,} of them"
                " with no wait: these are taken to have left before the queue"
            )
            rows.leave_out(is_early, "lost with no wait")
            needs_lost = False
            times, sizes, lost, found = read_rows()
            waits = _logged_waits(reader)
    order, checks = np.argsort(times, kind="stable"), RowChecks(table, rows, times, sizes)
    warnings = [
        *reader.warnings,
        checks.check_totals(),
        checks.check_repeats(order, dialect.job_id),
        dialect.check_arrivals(rows, times, found.classes, model),
    ]
    if reader.counts_from_zero:
        name = rows.column(selection.time[0]).name
        warnings.append(checks.check_order(name, selection.label, options.time_unit != "seconds"))

    def understood(row: int) -> dict[str, Any]:
        time = float(times[row])
        return {
            "row": rows.place(rows.numbers[row]),
            "time": reader.clock.spell(time) if reader.clock else time,
            "class": found.labels[found.classes[row]],
            "size": None if np.isnan(sizes[row]) else float(sizes[row]),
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
        lost=None if lost is None else lost[order],
    )


def _marked(
    marks: list[tuple[Condition, int]],
    rows: Rows,
    options: ReadOptions,
    separator: str,
    needs_one: bool,
) -> Array:
    """Return which rows meet every condition."""
    how = options.date_order, options.decimal, separator, needs_one
    return np.all([each.test(rows.column(position), *how) for each, position in marks], axis=0)


def _left_before_the_queue(lost: Array, waits: Floats | None, model: Model | None) -> Array:
    """Return the jobs that were lost with no wait, unless they may have found a room full."""
    has_rooms = model is not None and any(c.waiting_room < np.inf for c in model.classes)
    if waits is None or has_rooms or not (waits[lost] > 0).any():
        return np.zeros(len(lost), bool)
    return lost & (waits == 0)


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
            f"has no column {condition.column!r} for {condition.flag},"
            f" only {quote_all(table.names)}"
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
