"""Reading a log of jobs from a file or a data frame."""

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qenv.errors import InputError, QenvError
from qenv.io.text import load_text
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario
from qenv.traces.columns import Table
from qenv.traces.conditions import Where
from qenv.traces.differences import as_numbers, from_earliest
from qenv.traces.expressions import possible_names
from qenv.traces.jobs import read_jobs
from qenv.traces.labels import describe_mapping, find_class
from qenv.traces.layouts import open_table
from qenv.traces.options import ReadOptions
from qenv.traces.remembered import for_header, remembered_options
from qenv.traces.trace import Trace

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_FILE_BYTES = 2 << 30


@with_numpy_defaults
def read_trace(
    source: "str | os.PathLike[str] | DataFrame | Trace",
    model: Scenario | None = None,
    *,
    columns: Mapping[str, str | int] | str | None = None,
    where: Where | None = None,
    lost: Where | None = None,
    skip_bad_rows: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    size_unit: str | None = None,
    size_scale: float | None = None,
    wait_unit: str | None = None,
) -> Trace:
    """Return the jobs of a table with the columns time, size and perhaps class and wait.

    The result's `left_out` counts the rows that were left out, and its `notes` and `warnings` are
    for the user.

    Args:
        source: A data frame, or a text file: CSV, Slurm's `sacct` or the Standard Workload Format.
        model: The scenario whose classes the labels are matched to. Without one, each label is a
            class. Its `trace_options` stand for the keywords that are not given.
        columns: Other names or positions, as a mapping or like "time=day+clock,size=end-start".
        where: Which rows to keep, as in "outcome=served".
        lost: Which of those are jobs that left unserved, as in "outcome=HANG". They need no size.
        skip_bad_rows: Whether to leave out the rows that cannot be read.
        date_order: "dmy", "mdy" or "ymd", where the file leaves that open.
        decimal: "point" or "comma", likewise.
        encoding: A name such as "cp1250", likewise.
        time_unit: The unit of numeric times, which become seconds: "ns", "us", "ms", "seconds",
            "minutes", "hours" or "days".
        size_unit: The same for sizes.
        size_scale: A factor on every size.
        wait_unit: The unit of the logged waits, if it is not that of the sizes.

    Examples:
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": [12, 10], "class": ["web", "batch"], "size": [0.5, 3]})
        >>> trace = read_trace(log, "polling-even")
        >>> trace.times.tolist(), trace.mapping
        ([0.0, 2.0], "'batch' -> queue 0, 'web' -> queue 1 (in sorted order)")
    """
    model = None if model is None else load_scenario(model)
    options = ReadOptions.check(
        columns=columns,
        where=where,
        lost=lost,
        skip_bad_rows=skip_bad_rows,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        time_unit=time_unit,
        size_unit=size_unit,
        size_scale=size_scale,
        wait_unit=wait_unit,
    )
    if isinstance(source, Trace):
        if given := [name for name, value in vars(options).items() if value]:
            raise InputError(f"{given[0]}: has no effect on a Trace, which has been read already")
        return _check_trace(source, model)
    title = _title(source)
    try:
        return replace(_read_source(source, model, options), source=title)
    except QenvError as error:
        raise type(error)(f"{title}: {error}") from None


def _title(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    # Whoever has a data frame has imported pandas, and nobody else need wait for it.
    if "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame):
        return "data frame"
    raise InputError(f"a trace is a path, a data frame or a Trace, got {type(source).__name__}")


def _read_source(
    source: "str | os.PathLike[str] | DataFrame", model: Model | None, given: ReadOptions
) -> Trace:
    kept, notes = remembered_options(model, given), []
    options = given.over(kept) if kept else given
    table, doubt = _open(source, model, options)
    if kept and options != given:
        usable = for_header(kept, table.names)
        options = given.over(usable) if usable else given
        if usable is None:
            table, doubt = _open(source, model, given)
            notes.append("the scenario's trace_options name other columns, and are not used")
        else:
            notes.append(f"read with the scenario's trace_options, as {options}")
            if unmet := set(given.over(kept).where or ()) - set(options.where or ()):
                notes.append(f"it has no column for --where {', '.join(sorted(map(str, unmet)))}")
        if usable and kept.lost and options.lost is None:
            notes.append("it has no column for --lost, so no job counts as lost")
    if given.encoding and not isinstance(source, str | os.PathLike):
        notes.append("--encoding has no effect on a data frame")
    try:
        trace = read_jobs(table, model, options, doubt, needs_lost=bool(given.lost))
    except InputError as error:
        raise InputError(f"{error}{''.join(f' ({note})' for note in notes[:1])}") from None
    return replace(trace, notes=(*notes, *trace.notes))


def _open(
    source: "str | os.PathLike[str] | DataFrame", model: Model | None, options: ReadOptions
) -> tuple[Table, str | None]:
    """Return the table, and any doubt about its encoding."""
    if not isinstance(source, str | os.PathLike):
        from qenv.traces.frames import FrameTable

        return FrameTable(source), None
    conditions = (*(options.where or ()), *(options.lost or ()))
    expected = [
        *(name for written in options.columns.values() for name in possible_names(written)),
        *(word for each in conditions for word in (each.column, *each.values)),
        *((model and model.class_names) or ()),
    ]
    file = load_text(source, max_bytes=MAX_FILE_BYTES, encoding=options.encoding, expected=expected)
    return open_table(file, Path(source).suffix, options), file.doubt


def _check_trace(trace: Trace, model: Model | None) -> Trace:
    times, classes, sizes = map(np.asarray, (trace.times, trace.classes, trace.sizes))
    names = (model and model.class_names) or ()
    count = model.class_count if model else len(trace.labels)
    lost = np.zeros(sizes.shape, bool) if trace.lost is None else np.asarray(trace.lost)
    problem = None
    if len(trace.labels) != count:
        problem = f"has {len(trace.labels)} classes, but the scenario has {count}"
    elif times.ndim != 1 or not times.shape == classes.shape == sizes.shape or not len(times):
        problem = "needs at least one job, and a time, a class and a size for each"
    elif not np.isfinite(times).all() or (np.diff(times) < 0).any():
        problem = "needs finite times in rising order"
    elif lost.shape != times.shape or lost.dtype != bool:
        problem = "needs `lost` to be True or False for each job"
    elif not (np.isfinite(sizes) | (lost & np.isnan(sizes))).all() or (sizes < 0).any():
        problem = "needs finite sizes that are not negative"
    elif classes.dtype.kind not in "iu" or classes.min() < 0 or classes.max() >= count:
        problem = f"needs classes from 0 to {count - 1}"
    elif not 0 <= trace.start < np.inf or (trace.repeats and times[-1] == times[0]):
        problem = "needs a finite start that is not negative and, to repeat, two different times"
    elif any(
        label is not None and find_class(label, names) not in (None, index)
        for index, label in enumerate(trace.labels)
    ):
        problem = f"has its classes in the order {trace.labels}, but class_names is {names}"
    if problem:
        raise InputError(f"{trace.source}: {problem}")
    if trace.waits is not None and np.shape(trace.waits) != times.shape:
        # Its jobs were replaced after it was read, so its waits are no longer theirs.
        trace = replace(trace, waits=None)
    if trace.lost is not None and lost is not trace.lost:
        trace = replace(trace, lost=lost)
    is_ready = times is trace.times and classes is trace.classes and sizes is trace.sizes
    is_ready &= times.dtype == sizes.dtype == np.float64 and classes.dtype == np.int64
    if is_ready and times[0] == 0 and trace.mapping:
        return trace
    return replace(
        trace,
        times=from_earliest(as_numbers(times)),
        classes=classes.astype(np.int64),
        sizes=as_numbers(sizes).values,
        mapping=trace.mapping or describe_mapping(trace.labels, model),
    )
