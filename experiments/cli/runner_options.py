"""What the commands that use the runner share: their options, and how they end."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qenv.experiments.cli.terminal import Progress, note, progress_bar
from qenv.experiments.results.folders import REPORT

if TYPE_CHECKING:
    from qenv.experiments.suites.result import SuiteResult
    from qenv.experiments.sweeps.driver import SweepResult

TASKS_FAILED = 1

WorkersOption = Annotated[
    int | None,
    typer.Option("--workers", min=1, metavar="N", help="Local processes; by default one a core."),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]
TimeoutOption = Annotated[
    float | None,
    typer.Option("--timeout", metavar="SECONDS", help="Stop a run that takes longer, and fail it."),
]


@contextmanager
def resumable_progress(label: str) -> Iterator[Progress]:
    """Show progress, and on Ctrl-C say that the work so far is kept."""
    try:
        with progress_bar(label) as progress:
            yield progress
    except KeyboardInterrupt:
        note("Interrupted. Finished results are stored; the same command runs the rest.")
        raise


def conclude(result: "SweepResult | SuiteResult", rows: Sequence[dict[str, Any]]) -> None:
    """Say what ran and where the files are, and exit with 1 if anything failed."""
    from qenv.experiments.pipeline.summaries import MAX_FAILURES_SHOWN, warnings_about

    for failure in result.failures[:MAX_FAILURES_SHOWN]:
        note(f"failed: {failure.task}: {failure.error}")
    for warning in warnings_about(rows, result.failures):
        note(warning.text)
    note("Tasks: {ran} ran, {reused} reused, {failed} failed.".format(**result.counts))
    if result.folder:
        note(f"Report: {result.folder / REPORT}")
    exit_if_failed(rows, bool(result.failures))


def exit_if_failed(rows: Sequence[dict[str, Any]], has_failed: bool = False) -> None:
    """Exit with 1 if a run failed, after its traceback, or if a result is faulty."""
    from qenv.experiments.pipeline.rows import FAILED, FAULTY

    for row in [row for row in rows if row.get("traceback")][:1]:
        note(f"The first failure, of {row['policy']}:\n{row['traceback']}")
    if has_failed or any(row.get("status") in (FAILED, FAULTY) for row in rows):
        raise typer.Exit(TASKS_FAILED)
