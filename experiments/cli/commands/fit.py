"""`qenv fit`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qenv.experiments.cli import options, terminal
from qenv.experiments.cli.log_arguments import LogOptions, with_log_options


@with_log_options
def command(
    trace: Annotated[
        Path, Argument(metavar="TRACE.csv", help="A log with a time and a size for each job.")
    ],
    servers: Annotated[
        int | None,
        Option(
            "--servers",
            min=1,
            metavar="N",
            help="The pool: by default one server, or with lost jobs the most ever busy.",
        ),
    ] = None,
    base: Annotated[
        str | None,
        Option(
            "--base",
            metavar="SCENARIO",
            help="Fit this scenario's classes, and keep its costs, menus and switch times.",
        ),
    ] = None,
    no_cycle: Annotated[
        bool, Option("--no-cycle", help="Fit steady rates, even to a daily or weekly cycle.")
    ] = False,
    within: Annotated[
        float,
        Option("--within", metavar="T", help="Give the share of jobs that start within this time."),
    ] = 0.0,
    as_json: options.JsonOption = False,
    *,
    log_options: LogOptions,
) -> None:
    """Print a scenario fitted to a log of jobs, and say how many servers the log needs.

    Save it with: qenv fit calls.csv --servers 7 > ours.toml
    """
    from qenv.baselines.scoring.logged_losses import lost_shares
    from qenv.scenarios import load_scenario
    from qenv.traces.fitting import fit_scenario
    from qenv.traces.reading import read_trace

    model = None if base is None else load_scenario(base)
    log = read_trace(trace, model, **log_options)
    fit = fit_scenario(log, model, servers=servers, cycle=not no_cycle, within=within)
    terminal.note(fit.summary() + "\n" + f"\nClasses in the log: {log.mapping}." * bool(base))
    for note in fit.notes:
        terminal.note(f"Note: {note}.")
    if fit.waits:
        terminal.note(f"{str(fit.waits).capitalize()}.")
    if lost := lost_shares(log, fit.model):
        terminal.note(f"{str(lost).capitalize()}.")
        fit = replace(fit, warnings=(*filter(None, [lost.warning]), *fit.warnings))
    for warning in fit.warnings:
        terminal.note(f"Warning: {warning}.")
    if not as_json:
        terminal.print_file(fit.to_toml())
        return
    terminal.print_json(
        {
            "scenario": fit.model.to_dict(),
            "mapping": log.mapping,
            "warnings": fit.warnings,
            "notes": fit.notes,
            "jobs": len(log),
            "left_out": log.left_out,
            "first_come_waits": fit.waits and fit.waits.to_dict(),
            "lost_shares": lost and lost._asdict(),
            "reading": fit.reading,
            "within": within,
            "staffing": [row._asdict() for row in fit.staffing],
            "logged_waits": fit.logged_waits and fit.logged_waits._asdict(),
        }
    )
