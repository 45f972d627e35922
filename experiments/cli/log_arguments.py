"""The options that say how to read a log of jobs, declared once for every command."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from qenv.errors import InputError
from qenv.experiments.cli import terminal

if TYPE_CHECKING:
    from qenv.models.base import Model
    from qenv.traces.trace import Trace

LogOptions = Mapping[str, Any]
"""The keywords of `read_trace` that the user gave."""


def _option(flag: str, metavar: str, help: str, kind: Any = str) -> Any:
    return Annotated[kind | None, Option(flag, metavar=metavar, help=help)]


HoldoutOption = Annotated[
    float | None,
    Option(
        "--holdout",
        metavar="SHARE",
        help="Score on this last share of the log, such as 0.5, and train on the rest of it.",
    ),
]

_UNITS = "ns, us, ms, minutes, hours or days"
_OPTIONS = {
    "columns": _option(
        "--columns",
        "NAMES",
        "The log's time, class, size and wait, as in time=Date+Clock,class=2,size=End-Start.",
    ),
    "where": _option(
        "--where",
        "CONDITION",
        "Keep only rows such as outcome=served, state!=lost|failed or size>0. May be repeated.",
        list[str],
    ),
    "lost": _option(
        "--lost",
        "CONDITION",
        "The rows of jobs that left unserved, such as outcome=HANG.",
        list[str],
    ),
    "skip_bad_rows": Annotated[
        bool | None,
        Option("--skip-bad-rows", help="Leave out, and count, rows that cannot be read."),
    ],
    "date_order": _option("--date-order", "ORDER", "The log's dates: dmy, mdy or ymd."),
    "decimal": _option("--decimal", "MARK", "The log's decimal mark: point or comma."),
    "encoding": _option("--encoding", "NAME", "The log's encoding, such as cp1250."),
    "time_unit": _option(
        "--time-unit", "UNIT", f"Turn the log's times into seconds from {_UNITS}."
    ),
    "size_unit": _option(
        "--size-unit", "UNIT", f"Turn the log's sizes into seconds from {_UNITS}."
    ),
    "size_scale": _option(
        "--size-scale",
        "FACTOR",
        "Multiply the log's sizes, as by the seconds for each token.",
        float,
    ),
    "wait_unit": _option("--wait-unit", "UNIT", "The logged waits' unit, if not the sizes'."),
}


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all the options, which reach it as its keyword `log_options`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        values = {name: arguments.pop(name) for name in _OPTIONS}
        given = {name: value for name, value in values.items() if value is not None}
        command(**arguments, log_options=given)

    own = inspect.signature(command).parameters
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _OPTIONS.items()
    ]
    kept = [parameter for name, parameter in own.items() if name != "log_options"]
    run.__signature__ = inspect.Signature([*kept, *added])  # type: ignore[attr-defined]
    return run


def read_log(
    path: Path | None, model: "Model", log_options: LogOptions, *, with_notes: bool = True
) -> "Trace | None":
    """Return the log at `path`, if any, and tell the user at once what was left out or is amiss."""
    if path is None:
        for name in log_options:
            raise InputError(f"--{name.replace('_', '-')}: says how to read a log; add --trace")
        return None
    from qenv.traces.reading import read_trace
    from qenv.traces.resemblance import remarks_on

    log = read_trace(path, model, **log_options)
    notes, warnings = remarks_on(log, model)
    for line in [
        *(f"Note: {n}" for n in notes if with_notes),
        *(f"Warning: {w}" for w in warnings),
    ]:
        terminal.note(f"{line}.")
    return log
