"""`qenv evaluate`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from qenv.experiments.cli import options, terminal
from qenv.experiments.cli.log_arguments import LogOptions, read_log, with_log_options
from qenv.experiments.cli.runner_options import SchedulerOption, WorkersOption

if TYPE_CHECKING:
    from qenv.baselines.policies.base import Policy
    from qenv.baselines.scoring.result import Score
    from qenv.models.base import Model
    from qenv.traces.trace import Trace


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
    *,
    log_options: LogOptions,
) -> None:
    """Score one policy, on the scenario or on a log of jobs."""
    from qenv.baselines.scoring.evaluation import evaluate
    from qenv.baselines.scoring.methods import SAMPLING_METHODS
    from qenv.errors import InputError
    from qenv.experiments.loading.policy_arguments import parse_policy
    from qenv.scenarios import load_scenario

    if replications is None and (workers, scheduler) != (None, None):
        raise InputError("--workers and --scheduler share out --replications, so give that too")
    if replications and (trace is not None or method not in (None, *SAMPLING_METHODS)):
        raise InputError("--replications are simulations or rollouts, so drop --trace and --method")
    model = load_scenario(scenario)
    chosen = parse_policy(model, policy, features=features, observe=observe, wrappers=wrappers)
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
        score = evaluate(model, chosen, method, seed=seed, jobs=jobs, trace=log)
    remarks = _disclose_fallback(model, chosen, score, log)
    if "wrappers" in score.details:
        remarks.append(f"Wrappers applied: {score.details['wrappers']}.")
    if "rollout_reason" in score.details:
        remarks.append(f"It was rolled out because {score.details['rollout_reason']}.")
    if "warning" in score.details:
        remarks.append(f"Warning: {score.details['warning']}.")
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


def _disclose_fallback(
    model: "Model", policy: "Policy", score: "Score", log: "Trace | None"
) -> list[str]:
    from qenv.models.fallback import Fallback

    if not isinstance(fallback := getattr(policy, "guard", None), Fallback):
        return []
    from qenv.baselines.scoring.occupancy import fallback_share
    from qenv.experiments.comparison.wording import fallback_warning

    rule, share = fallback.describe(model), score.details.get("fallback_share")
    share = fallback_share(model, policy, score, log) if share is None else share
    return [rule if share is None else fallback_warning(policy.name, rule, share)]
