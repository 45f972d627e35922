"""`qenv compare`."""

from typing import Any

from qenv.errors import InputError
from qenv.experiments.cli import options, runner_options, terminal
from qenv.experiments.cli.log_arguments import HoldoutOption, LogOptions, read_log, with_log_options


@with_log_options
def command(
    scenario: options.ScenarioArgument,
    agents: options.AgentsOption = None,
    policy: options.PoliciesOption = None,
    seed: options.SeedOption = 0,
    seeds: options.SeedsOption = 1,
    steps: options.StepsOption = None,
    budget: options.BudgetOption = None,
    timeout: runner_options.TimeoutOption = None,
    workers: runner_options.WorkersOption = None,
    scheduler: runner_options.SchedulerOption = None,
    limit: options.LimitOption = None,
    online: options.OnlineOption = False,
    jobs: options.TrackJobsOption = None,
    out: options.FolderOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
    features: options.FeaturesOption = None,
    observe: options.ObserveOption = None,
    wrappers: options.WrappersOption = None,
    method: options.MethodOption = None,
    within: options.WithinOption = None,
    percentiles: options.PercentilesOption = None,
    trace: options.TraceOption = None,
    holdout: HoldoutOption = None,
    *,
    log_options: LogOptions,
) -> None:
    """Train agents or your own learners, and score them beside theory and the optimum.

    By default it trains auto; --agent none trains nothing. Writes report.html, results.json, the
    table and the trained policies, by default to a new folder under runs/.
    """
    from qenv.agents.training import AUTO, check_seeds
    from qenv.experiments.comparison import wording
    from qenv.experiments.comparison.driver import agents_to_train, compare
    from qenv.experiments.comparison.result import policy_stem
    from qenv.experiments.pipeline.resolving import resolve_entries, takes_inputs
    from qenv.experiments.pipeline.scoring import UNSAID_JOBS
    from qenv.experiments.results.folders import FILES, REPORT, OutputFolder
    from qenv.scenarios import load_scenario

    model, trainings = load_scenario(scenario), agents_to_train(agents or AUTO)
    inputs: dict[str, Any] = {"features": features, "observe": observe, "wrappers": wrappers}
    if not any(map(takes_inputs, [*trainings, *(policy or ())])):
        for name in filter(inputs.get, inputs):
            raise InputError(f"--{name} needs a --policy that is a function or a zip, or a learner")
    labels = [
        e.for_model(model, limit, bool(holdout), online).label for e in resolve_entries(trainings)
    ]
    stems = (policy_stem(name, labels, k) for name in labels for k in check_seeds(seed, seeds))
    names = [*FILES, *(stem + suffix for stem in stems for suffix in (".npz", ".zip"))]
    folder = OutputFolder(out, model.title, overwrite=overwrite, names=names)
    log = read_log(trace, model, log_options, with_notes=as_json)  # The table has its own.
    comparison = compare(
        model,
        trainings,
        seed=seed,
        seeds=seeds,
        policies=policy or (),
        method=method,
        limit=limit,
        trace=log,
        holdout=holdout,
        steps=steps,
        jobs=UNSAID_JOBS if jobs is None else jobs,
        online=online,
        progress=True,
        budget=budget,
        timeout=timeout,
        workers=workers,
        client=scheduler,
        within=within,
        percentiles=percentiles,
        **inputs,
    )
    with terminal.progress_bar("Drawing the report"):
        written = f"Report: {comparison.write_to(folder) / REPORT}"
    results = comparison.to_dict()
    warnings = [f"Warning: {warning}" for warning in wording.warnings(results)]
    if as_json:
        terminal.note("\n".join([*warnings, written]))
        terminal.print_json(results)
    else:
        terminal.say(f"{model.title}: {comparison.verdict}")
        for table in comparison.tables():
            terminal.say()
            terminal.print_table(table)
        terminal.say("\n".join(["", *warnings, *wording.notes(results), written]))
    runner_options.exit_if_failed(comparison.rows)
