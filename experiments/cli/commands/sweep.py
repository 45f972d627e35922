"""`qenv sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qenv.experiments.cli.options import JsonOption, OnlineOption, OverwriteOption
from qenv.experiments.cli.runner_options import (
    SchedulerOption,
    TimeoutOption,
    WorkersOption,
    conclude,
    resumable_progress,
)
from qenv.experiments.cli.terminal import print_json, print_table, say

_LINES_SHOWN = 40


def command(
    study: Annotated[str, Argument(metavar="FILE", help="The study, in TOML or JSON.")],
    out: Annotated[
        Path, Option("--out", metavar="DIR", help="Where to write, and to resume from.")
    ],
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    online: OnlineOption = False,
    timeout: TimeoutOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a grid of scenarios, policies or agents, and seeds.

    Writes a tidy CSV, plots and a report. The same command again runs only what is missing or has
    failed. Exits with 1 if a task failed.
    """
    from qenv.experiments.sweeps.driver import sweep

    with resumable_progress("Running the study") as progress:
        result = sweep(
            study,
            out,
            workers=workers,
            client=scheduler,
            overwrite=overwrite,
            progress=progress,
            timeout=timeout,
            online=online,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        from qenv.experiments.sweeps.report import overviews, verdict

        for table in overviews(result.study, result.rows, _LINES_SHOWN):
            print_table(table)
            say(f"{table.caption}\n")
        say(verdict(result.study, result.rows))
    conclude(result, result.rows)
