"""`qenv suite`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from qenv.experiments.cli import options, runner_options
from qenv.experiments.cli.terminal import print_json, print_table, say


def command(
    agents: options.AgentsOption = None,
    policies: options.PoliciesOption = None,
    seeds: Annotated[
        int | None,
        Option("--seeds", min=1, metavar="N", help="By default 3 for an agent, 1 for a policy."),
    ] = None,
    scenario_set: Annotated[
        str | None,
        Option("--set", metavar="NAME", help="classic (the default), uneven or networks."),
    ] = None,
    all_scenarios: Annotated[
        bool, Option("--all", help="Every built-in scenario, simulated if no optimum is known.")
    ] = False,
    scenarios: Annotated[
        list[str] | None,
        Option("--scenario", metavar="SCENARIO", help="Only this name or file. May be repeated."),
    ] = None,
    steps: options.StepsOption = None,
    budget: options.BudgetOption = None,
    timeout: runner_options.TimeoutOption = None,
    online: options.OnlineOption = False,
    jobs: options.TrackJobsOption = None,
    features: options.FeaturesOption = None,
    observe: options.ObserveOption = None,
    wrappers: options.WrappersOption = None,
    method: options.MethodOption = None,
    out: Annotated[
        Path | None,
        Option("--out", metavar="DIR", help="Where to write and resume; by default under runs/."),
    ] = None,
    workers: runner_options.WorkersOption = None,
    scheduler: runner_options.SchedulerOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Benchmark learners, by default auto, or policies on a set of scenarios.

    Writes JSON, tables, the trained policies and a report. The same command again runs only what
    is missing or has failed. Exits with 1 if a task failed.
    """
    from qenv.experiments.pipeline.scoring import UNSAID_JOBS
    from qenv.experiments.suites.driver import suite

    with runner_options.resumable_progress("Running the suite") as progress:
        result = suite(
            agents,
            policy=policies,
            seeds=seeds,
            scenarios=scenarios or None,
            all_scenarios=all_scenarios,
            scenario_set=scenario_set,
            steps=steps,
            budget=budget,
            timeout=timeout,
            jobs=UNSAID_JOBS if jobs is None else jobs,
            online=online,
            features=features,
            observe=observe,
            wrappers=wrappers,
            method=method,
            out=out or True,
            workers=workers,
            client=scheduler,
            overwrite=overwrite,
            progress=progress,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        for heading, table in result.tables().items():
            say(heading)
            print_table(table)
            say(f"{table.caption}\n" if table.caption else "")
        for misfit in result.describe_misfits():
            say(f"{misfit}\n")
        say(result.verdict)
    runner_options.conclude(result, result.all_rows)
