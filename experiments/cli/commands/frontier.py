"""`qenv frontier`."""

from contextlib import nullcontext

from qenv.experiments.cli import options, runner_options, terminal
from qenv.experiments.results.folders import OutputFolder


def command(
    scenario: options.ScenarioArgument,
    policies: options.PoliciesOption = None,
    features: options.FeaturesOption = None,
    observe: options.ObserveOption = None,
    wrappers: options.WrappersOption = None,
    agents: options.AgentsOption = None,
    seed: options.SeedOption = 0,
    steps: options.StepsOption = None,
    budget: options.BudgetOption = None,
    timeout: runner_options.TimeoutOption = None,
    workers: runner_options.WorkersOption = None,
    jobs: options.JobsOption = 500_000,
    out: options.FolderOption = None,
    overwrite: options.OverwriteOption = False,
    json: options.JsonOption = False,
) -> None:
    """Draw the trade-off between the classes: theory, exact, and learned at a few costs."""
    from qenv.experiments.frontiers.points import frontier
    from qenv.experiments.frontiers.report import policies_table, remarks, verdict
    from qenv.experiments.frontiers.result import FILES
    from qenv.scenarios import load_scenario

    model = load_scenario(scenario)
    # Made only to hear of a folder that cannot be written before the work starts.
    OutputFolder(out, model.title, overwrite=overwrite, names=FILES)
    with terminal.progress_bar("Training") if agents else nullcontext() as progress:
        found = frontier(
            model,
            policies or (),
            agent=agents,
            seed=seed,
            steps=steps,
            jobs=jobs,
            progress=progress,
            budget=budget,
            timeout=timeout,
            workers=workers,
            features=features,
            observe=observe,
            wrappers=wrappers,
        )
    written = f"Wrote {', '.join(FILES)} to {found.save(out, overwrite=overwrite)}"
    if json:
        terminal.print_json(found.to_dict())
        terminal.note(written)
    else:
        terminal.print_table(policies_table(found))
        terminal.say(
            "\n".join(["", verdict(found), *(each.text for each in remarks(found)), written])
        )
    runner_options.exit_if_failed([row for series in found.series for row in series.rows])
