"""`suite`: learners or policies on every scenario, beside the baselines and the optimum."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from qenv.agents.training import AUTO, check_seeds
from qenv.baselines.policies.adapters import Features, PolicyLike
from qenv.baselines.policies.catalog import catalog_for
from qenv.baselines.policies.searched import BEST_RULE
from qenv.baselines.scoring.methods import MEASURING_METHODS, check_method
from qenv.errors import InputError, QenvError
from qenv.experiments.cli.terminal import Progress
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.tasks import digest
from qenv.experiments.pipeline.entries import AgentLike, Entry
from qenv.experiments.pipeline.resolving import (
    as_list,
    check_sizes,
    refuse_repeats,
    resolve_entries,
)
from qenv.experiments.pipeline.resumable import ResumableFolder, Run, carry_out
from qenv.experiments.pipeline.rows import MISFIT, Row
from qenv.experiments.pipeline.runs import Case
from qenv.experiments.pipeline.scoring import UNSAID_JOBS, Scoring
from qenv.experiments.results.folders import RUNS, file_stem
from qenv.experiments.results.published import reference_fields
from qenv.experiments.suites.result import SuiteResult
from qenv.experiments.suites.statistics import against_best_baseline, summarise_scenario
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, list_scenarios, load_scenario
from qenv.scenarios.sets import DEFAULT_SET

AGENT_SEEDS = 3


@with_numpy_defaults
def suite(
    agent: AgentLike = None,
    *,
    policy: PolicyLike = None,
    seeds: int | None = None,
    scenarios: Sequence[Scenario] | None = None,
    all_scenarios: bool = False,
    steps: int | None = None,
    jobs: int = UNSAID_JOBS,
    features: Features | str | None = None,
    observe: str | None = None,
    out: str | os.PathLike[str] | bool | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    scenario_set: str | None = None,
    method: str | None = None,
    wrappers: Any = None,
    budget: int | None = None,
    timeout: float | None = None,
    online: bool = False,
) -> SuiteResult:
    """Train learners on each scenario, or score policies, and summarise.

    Args:
        agent: What to train, or a list, as for `compare`; by default "auto".
        policy: A policy to score instead, or a list.
        seeds: How many runs on each scenario: by default 3 for an agent and 1 for a policy.
        scenarios: The scenarios, in place of a set.
        all_scenarios: Whether to take every built-in one, in place of a set.
        steps: As for `compare`.
        jobs: How many jobs to simulate for each score that is not exact.
        features: As for `evaluate`, for your functions and trained models, given or learned.
        observe: Likewise.
        out: A folder for the tables and the report. Results are stored there as they finish, so a
            second call runs only what is missing. True picks one under runs/, the same one for the
            same arguments.
        workers: How many local processes to use; by default one to a core.
        client: A Dask `Client` or a scheduler's address, in place of local processes.
        overwrite: Whether `out` may replace the results of another run.
        progress: Called now and then as `progress(done, total)`.
        scenario_set: A frozen set: "classic" (the default), "uneven" or "networks".
        method: As for `evaluate`. It leaves the baselines alone.
        wrappers: As `features`.
        budget: In place of `steps`, all the environment steps that each run may take.
        timeout: The seconds after which a run is stopped, and fails.
        online: Whether each run is one path of `jobs` arrivals, by default 10,000, with its regret.
    """
    runner, sizes = Runner(workers, client, progress, timeout), check_sizes(steps, budget)
    agents, policies = as_list(agent), as_list(policy)
    if policies and (agents or sizes):
        raise InputError("a policy is scored as it is: drop the agent and its steps")
    inputs = {"features": features, "observe": observe, "wrappers": wrappers}
    entries = resolve_entries(agents or (None if policies else AUTO), policies, **inputs)
    entries = [entry.with_training(sizes).with_steps_in_label().portable() for entry in entries]
    refuse_repeats("policies", (entry.label for entry in entries))
    scoring = Scoring.of(check_method(method, MEASURING_METHODS), 0, jobs, online)
    seeds = len(check_seeds(0, (1 if policies else AGENT_SEEDS) if seeds is None else seeds))
    cases = _choose_cases(scenarios, all_scenarios, scenario_set)
    # A lone `auto` goes by the names of the agents that it stands for.
    chosen = dict.fromkeys(entries[0].for_model(case.model, online=online).label for case in cases)
    labels = [entry.label for entry in entries] if entries[1:] else [" and ".join(chosen)]
    scorings, runs = [replace(scoring, seed=seed) for seed in range(seeds)], []
    for entry, label in zip(entries, labels, strict=True):
        runs += _plan_entry(entry, label, cases, scorings, runner.timeout)
    fitting = {run.case for run in runs if not isinstance(run.task, QenvError)}
    runs += [run for case in cases if case in fitting for run in _plan_baselines(case, scorings)]
    label = ", ".join(labels)
    if out is True:
        asked: list[Any] = [
            label,
            seeds,
            scoring.jobs,
            *(v if isinstance(v, str) else None for v in (features, observe)),
        ]
        asked += [[case.label for case in cases]]
        asked += [
            each
            for each in (method, wrappers, budget, scoring.online)
            if isinstance(each, str | int)
        ]
        out = RUNS / f"suite-{file_stem(label)}-{digest(asked)[:6]}"
    folder = ResumableFolder(out, f"Suite: {label}", overwrite) if out else None

    rows, results, best, finished = carry_out(runs, runner, folder)
    by_scenario: dict[str, list[tuple[Row, Row]]] = {case.label: [] for case in cases}
    for row, own in zip(rows, results, strict=True):
        by_scenario[row["scenario"]].append((row, own))
    result = SuiteResult(
        f"Suite: {label}",
        label,
        seeds,
        scenarios=[
            _summarise(case, each, by_scenario[case.label], best.get(case, {}))
            for case in cases
            for each in labels
        ],
        rows=[row for row in rows if "entry" in row],
        baseline_rows=[row for row in rows if "entry" not in row],
        failures=finished.failures,
        counts=finished.counts,
        budget=sizes.get("budget"),
        online=scoring.online,
    )
    if folder is None:
        return result
    from qenv.experiments.suites.report import suite_files

    return replace(result, folder=folder.write(suite_files(result)))


def _choose_cases(
    scenarios: Sequence[Scenario] | None, all_scenarios: bool, scenario_set: str | None
) -> list[Case]:
    if scenarios is not None and all_scenarios:
        raise InputError("ask for all scenarios or name some, not both")
    if scenario_set is not None and (all_scenarios or scenarios is not None):
        raise InputError("a set is frozen: ask for it, or for other scenarios, not both")
    if scenarios is None and not all_scenarios:
        scenarios = list_scenarios(DEFAULT_SET if scenario_set is None else scenario_set)
    if isinstance(scenarios, str | os.PathLike | dict | Model):
        scenarios = [scenarios]
    models = map(load_scenario, list_scenarios() if scenarios is None else scenarios)
    if not (cases := [Case(model, model.title) for model in models]):
        raise InputError("scenarios: needs at least one")
    refuse_repeats("scenarios", (case.label for case in cases))
    return cases


def _plan_entry(
    entry: Entry, label: str, cases: list[Case], scorings: list[Scoring], timeout: float | None
) -> list[Run]:
    misfits, runs = {case: _find_misfit(entry, case.model) for case in cases}, []
    if all(misfits.values()):
        # The first reason in each system, since one of them is the system that was meant.
        firsts = {case.model.system: case for case in reversed(cases)}.values()
        reasons = {str(misfits[case]): case.label for case in firsts}
        lines = [f"\n  on {place}: {reason}" for reason, place in reversed(reasons.items())]
        why = "".join(lines) if lines[1:] else f" {next(iter(reasons))}"
        raise InputError(f"{label} fits no scenario:{why}")
    for case in cases:
        own = entry.for_model(case.model, online=bool(scorings[0].online))
        for scoring in scorings:
            head = {"scenario": case.label, "policy": own.label, "seed": scoring.seed}
            task = misfits[case] or case.run_task(own, scoring.seed, scoring, timeout)
            runs.append(Run(head | {"entry": label}, case, task))
    return runs


def _plan_baselines(case: Case, scorings: list[Scoring]) -> Iterator[Run]:
    catalog = catalog_for(case.model.system)
    others = () if case.is_solvable else catalog.baselines_without_optimum
    for name in (*catalog.baselines, *others, BEST_RULE):
        # A simulated baseline must meet the same jobs as each run that it is compared with.
        for scoring in scorings[: 1 if case.is_solvable else None]:
            task = case.run_task(Entry.of(name), scoring.seed, replace(scoring, method=None))
            yield Run({"scenario": case.label, "policy": name, "seed": scoring.seed}, case, task)


def _find_misfit(entry: Entry, model: Model) -> QenvError | None:
    if entry.systems and model.system not in entry.systems:
        return InputError(f"{entry.label} is a policy for {' and '.join(entry.systems)} systems")
    try:
        entry.check(model)
    except QenvError as error:
        return error
    return None


def _summarise(case: Case, label: str, runs: list[tuple[Row, Row]], best: Row) -> Row:
    """Return one entry's figures on one scenario, from all the rows there with their results."""
    own = [run for run in runs if run[0].get("entry") == label]
    baselines: dict[str, list[tuple[Row, Row]]] = {}
    for run in runs:
        if "entry" not in run[0]:
            baselines.setdefault(run[0]["policy"], []).append(run)
    summary = {"scenario": case.label, "entry": label, "optimum": best.get("optimum")}
    summary |= summarise_scenario(own)
    summary["baselines"] = [{"policy": k} | summarise_scenario(v) for k, v in baselines.items()]
    if summary["optimum"] is None:
        summary |= against_best_baseline(own, baselines)
    if own[0][0]["status"] != MISFIT:
        summary |= reference_fields(case.model, best.get("lower_bound"))
    return summary | {"model": case.model.to_dict()}
