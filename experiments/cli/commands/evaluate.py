"""`qenv evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from qenv.experiments.cli import options, terminal
from qenv.experiments.cli.log_arguments import LogOptions, read_log, with_log_options
from qenv.experiments.cli.runner_options import SchedulerOption, WorkersOption

if TYPE_CHECKING:
    from qenv.baselines.scoring.result import Score
    from qenv.models.base import Model

_REMARKS = {
    "wrappers": "Wrappers applied: {}.",
    "rollout_reason": "It was rolled out because {}.",
    "within": "Service levels are the shares of arrivals that start within {:g}.",
    "waits_method": "Method for service levels and percentiles: {}.",
    "waits_reason": "It gave none: {}.",
    "waits_warning": "Warning about that run: {}.",
    "warning": "Warning: {}.",
}


@with_log_options
def command(
    scenario: options.ScenarioArgument,
    policy: options.PolicyOption,
    method: Annotated[
        str | None,
        Option(
            "--method",
            metavar="METHOD",
            help="theory, exact, simulation or rollout; by default exact or the next that applies.",
        ),
    ] = None,
    seed: options.SeedOption = 0,
    jobs: options.JobsOption = options.DEFAULT_JOBS,
    replications: Annotated[
        int | None,
        Option("--replications", min=1, metavar="N", help="Pool this many simulations of --jobs."),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: options.JsonOption = False,
    features: options.FeaturesOption = None,
    observe: options.ObserveOption = None,
    wrappers: options.WrappersOption = None,
    trace: options.TraceOption = None,
    within: options.WithinOption = None,
    percentiles: options.PercentilesOption = None,
    records: Annotated[
        Path | None,
        Option("--records", metavar="FILE.csv", help="Write a row for each job's visit."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the file at --records.")
    ] = False,
    *,
    log_options: LogOptions,
) -> None:
    """Score one policy, on the scenario or on a log of jobs."""
    from qenv.baselines.policies.adapters import as_policy
    from qenv.baselines.scoring.evaluation import evaluate
    from qenv.baselines.scoring.methods import SAMPLING_METHODS
    from qenv.errors import InputError
    from qenv.scenarios import load_scenario

    if replications is None and (workers, scheduler) != (None, None):
        raise InputError("--workers and --scheduler share out --replications, so give that too")
    if replications and (trace is not None or method not in (None, *SAMPLING_METHODS)):
        raise InputError("--replications are simulations or rollouts, so drop --trace and --method")
    if replications and (within, percentiles, records) != (None, None, None):
        raise InputError(
            "--replications pools means, so drop --within, --percentiles and --records"
        )
    if records is not None:
        _check_records_file(records, trace, overwrite)
    model = load_scenario(scenario)
    chosen = as_policy(model, policy, features=features, observe=observe, wrappers=wrappers)
    log = read_log(trace, model, log_options)
    if replications:
        from qenv.experiments.parallel.replications import replicate

        with terminal.progress_bar("Simulating") as progress:
            score = replicate(
                model,
                policy,
                replications=replications,
                jobs=jobs,
                seed=seed,
                workers=workers,
                client=scheduler,
                features=features,
                observe=observe,
                progress=progress,
                method=method or "simulation",
                wrappers=wrappers,
            )
    else:
        score = evaluate(
            model,
            chosen,
            method,
            seed=seed,
            jobs=jobs,
            trace=log,
            within=within,
            percentiles=percentiles,
            records=records,
        )
    remarks = _remarks(chosen.name, score)
    if records is not None:
        remarks.append(f"Wrote {score.details['recorded_visits']:,} visits to {records}.")
    if log is not None:
        remarks.insert(0, f"Classes in the log: {log.mapping}.")
    if as_json:
        terminal.print_json(score.to_dict())
    else:
        _describe(f"{chosen!r} on {log.source if log else model.title}", model, score)
    if remarks:
        (terminal.note if as_json else terminal.say)("\n".join([""] * (not as_json) + remarks))


def _describe(subject: str, model: "Model", score: "Score") -> None:
    from qenv.experiments.cli.score_text import print_score
    from qenv.experiments.report.formats import format_number

    method = f"{score.method}: {score.kind}" if score.kind else score.method
    if not score.stable:
        verdict = "unstable" if score.stable is False else "undecided"
        terminal.say(f"{subject} is {verdict} ({method}): {score.reason}.")
        return
    terminal.say(f"{subject} costs {format_number(score.cost)} per unit time ({method}).\n")
    print_score(score, model)


def _remarks(name: str, score: "Score") -> list[str]:
    details = score.details
    remarks = [text.format(details[key]) for key, text in _REMARKS.items() if key in details]
    if "fallback" in details:
        from qenv.experiments.comparison.wording import fallback_warning

        rule, share = details["fallback"], details.get("fallback_share")
        remarks.insert(0, rule if share is None else fallback_warning(name, rule, share))
    return remarks


def _check_records_file(path: Path, trace: Path | None, overwrite: bool) -> None:
    from qenv.errors import InputError
    from qenv.experiments.results.folders import check_output_file

    if not check_output_file(path, overwrite=True).exists():
        return
    if trace is not None and trace.exists() and path.samefile(trace):
        raise InputError(f"{path}: is the log being replayed; choose another --records")
    if not overwrite:
        raise InputError(f"{path}: already exists; choose another --records, or pass --overwrite")
