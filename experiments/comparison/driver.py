"""`compare`: check the inputs, score the baselines, then train and score the learners."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from qenv.agents.training import AUTO, check_seeds
from qenv.arrays import Observe
from qenv.baselines.policies.adapters import Features, PolicyLike
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.constraints import LimitLike, parse_limit
from qenv.baselines.scoring.methods import MEASURING_METHODS, check_method
from qenv.baselines.scoring.waits import WaitQuery
from qenv.errors import InputError
from qenv.experiments.cli.terminal import progress_bar
from qenv.experiments.comparison.entries import ComparedPolicies, Entrant, choose_compared
from qenv.experiments.comparison.logs import ComparedLog, add_first_come, prepare_log
from qenv.experiments.comparison.regrets import add_regrets
from qenv.experiments.comparison.result import Comparison, policy_stem
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.tasks import Outcome
from qenv.experiments.pipeline.entries import AgentLike
from qenv.experiments.pipeline.resolving import (
    as_list,
    check_sizes,
    read_training,
    refuse_repeats,
    resolve_entries,
    takes_inputs,
)
from qenv.experiments.pipeline.rows import Row, finish_rows, policy_files, theory_fields
from qenv.experiments.pipeline.runs import Case, describe_optimum, train_entries
from qenv.experiments.pipeline.scoring import UNSAID_JOBS, Scoring
from qenv.experiments.pipeline.summaries import paired_interval
from qenv.experiments.results.provenance import command_to_repeat, versions
from qenv.experiments.results.published import reference_fields
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

NO_AGENT = "none"


@with_numpy_defaults
def compare(
    model: Scenario,
    agent: AgentLike = AUTO,
    *,
    seed: int = 0,
    seeds: int = 1,
    policies: Iterable[PolicyLike] = (),
    limit: LimitLike | None = None,
    trace: Any = None,
    holdout: float | None = None,
    steps: int | None = None,
    jobs: int = UNSAID_JOBS,
    features: Features | str | None = None,
    observe: Observe | None = None,
    progress: bool = False,
    method: str | None = None,
    wrappers: Any = None,
    budget: int | None = None,
    timeout: float | None = None,
    workers: int | None = None,
    client: Any = None,
    within: float | None = None,
    percentiles: Any = None,
    online: bool = False,
    **options: Any,
) -> Comparison:
    """Train agents or learners of your own, and score them beside the baselines and the optimum.

    Where no optimum is known, every policy is simulated on the same jobs.

    Args:
        model: A built-in name, a file, a mapping or a model.
        agent: What to train, or a list: an agent's name, or a learner `train(make_env, steps,
            seed)` as a function or as "FILE.py:NAME". None trains nothing.
        seed: The first training seed, and that of the simulations.
        seeds: How many times to train each.
        policies: Further ones to score: anything that `evaluate` takes.
        limit: A constraint such as "mean_waits[0]=0.15". The rest of the cost is minimised.
        trace: A log to score every policy on.
        holdout: The share at the end of the log to score on. Training is then on the rest.
        steps: The steps to learn from, without any pilot and checks; each agent has a default.
        jobs: How many jobs to simulate for each score that is not exact.
        features: As for `evaluate`, for your functions and trained models, given or learned.
        observe: Likewise.
        progress: Whether to show bars on standard error.
        method: "exact", "simulation" or "rollout", for `policies` and what is trained.
        wrappers: As `features`.
        budget: In place of `steps`, all the environment steps that each run may take.
        timeout: The seconds after which a run is stopped, and fails.
        workers: How many local processes train. By default several runs get one to a core, and a
            single run or a Python object stays in this process.
        client: A Dask `Client` or a scheduler's address, in place of local processes.
        within: As for `evaluate`: a time, for each policy's service levels.
        percentiles: Likewise, for its percentiles of the waits.
        online: Whether each run is one path of `jobs` arrivals, by default 10,000, with its regret.
        **options: Further keywords for `train`, or for a learner.

    Examples:
        >>> comparison = compare("polling-weighted", agent=None)
        >>> [(row["policy"], row["stable"]) for row in comparison.rows]
        [('optimal', True), ('exhaustive', True), ('priority', False), ('best-rule', True)]
        >>> round(comparison.rows[1]["gap"], 3)
        0.216
    """
    scenario, model, sizes = model, load_scenario(model), check_sizes(steps, budget)
    Runner(workers, client, timeout=timeout)  # Refuses wrong settings before any work.
    limit = None if limit is None else parse_limit(model, limit)
    waits = WaitQuery.of(within, percentiles)
    inputs = {"features": features, "observe": observe, "wrappers": wrappers}
    agents, policies = agents_to_train(agent), as_list(policies)
    if not any(map(takes_inputs, [*agents, *policies])):
        inputs = _drop_idle_inputs(inputs, policies)
    entries = [
        entry.with_training(sizes, **options).for_model(model, limit, holdout is not None, online)
        for entry in resolve_entries(agents, policies, **inputs)
    ]
    learners = [entry for entry in entries if entry.training]
    refuse_repeats("agents", (entry.label for entry in learners))
    if options and not learners:
        raise InputError(f"{', '.join(options)}: would go to an agent, but none is trained")
    if online and (limit or trace is not None):
        raise InputError(
            "online: regret is against the scenario's optimum, so drop limit and trace"
        )
    scoring = Scoring.of(None, seed := check_whole("seed", seed, 0), jobs, online)
    method, training_seeds = check_method(method, MEASURING_METHODS), check_seeds(seed, seeds)
    given = [entry.load(model) for entry in entries if not entry.training]
    log = prepare_log(trace, model, holdout)
    bar = progress_bar if progress else lambda label: nullcontext(None)

    # Finished policies come first, so that a faulty one wastes no training.
    with bar("Solving, and scoring the baselines"):
        compared = choose_compared(model, limit, on_log=log is not None)
        if log:
            add_first_come(compared, model)
        compared.add_given(given)
        # Without an optimum all are simulated, even one with a formula, so that they pair up.
        usual = "simulation" if compared.status == "unknown" else None
        logs: dict[str, Any] = {"trace": log and log.scored, "training_trace": log and log.training}
        scoring = replace(scoring, method=usual, limit=limit, waits=waits, **logs)
        asked = replace(scoring, method=method or usual)
        runs = [_score(model, e, asked if e.is_requested else scoring) for e in compared.entries]
    if learners and compared.status in ("unstable", "infeasible"):
        aim = "is stable" if compared.status == "unstable" else "keeps the limit"
        compared.notes.append(f"No agent was trained, since no policy {aim}.")
    elif learners:
        case, labels = Case(model, model.title), ", ".join(entry.label for entry in learners)
        planned = [(case, entry, each, asked) for entry in learners for each in training_seeds]
        with bar(f"Training {labels}") as shown:
            outcomes = train_entries(planned, Runner(workers, client, shown, timeout))
        heads = [{"policy": e.label, "role": "agent", "seed": each} for _, e, each, _ in planned]
        runs[:0] = zip(heads, outcomes, strict=True)
        compared.entries[:0] = [Entrant(each.live, "agent", is_requested=True) for each in outcomes]

    names = [entry.label for entry in learners]
    settings: dict[str, Any] = {
        "agent": names if names[1:] else next(iter(names), None),
        "seed": seed,
    }
    settings |= {"seeds": len(training_seeds), "steps": None, **sizes}
    settings |= {"jobs": scoring.online or scoring.jobs} | ({"online": True} if online else {})
    settings |= {"method": method} if method else {}
    settings |= {"within": waits.within, "percentiles": list(waits.percentiles)} if waits else {}
    said = {name: value for name, value in inputs.items() if isinstance(value, str)} | options
    command = command_to_repeat() or _python_call(scenario, settings | said, given, scoring, log)
    results = _gather(model, compared, runs, scoring, log) | settings
    files: dict[str, bytes] = {}
    for row, (_, outcome) in zip(results["rows"], runs, strict=True):
        files |= policy_files(row, outcome, policy_stem(row["policy"], names, row.get("seed")))
    results |= {"command": command, "versions": versions()}
    entrants = [replace(entrant, trace=scoring.trace) for entrant in compared.entries]
    return Comparison(results, add_regrets(model, results, entrants), model, files)


def agents_to_train(agent: AgentLike) -> list[Any]:
    """Return the agents and learners that were asked for, of which "none" is not one."""
    return [read_training(each) for each in as_list(agent) if each != NO_AGENT]


def _drop_idle_inputs(inputs: Mapping[str, Any], policies: Sequence[Any]) -> dict[str, Any]:
    """Go on without what only a user's code could take, since there is none, and say so."""
    kept = {"wrappers": inputs["wrappers"]} if policies else {}
    if idle := [name for name, value in inputs.items() if value is not None and name not in kept]:
        message = "qenv: %s has no effect: it is for a function, a trained model or a learner"
        logging.getLogger("qenv").warning(message, " and ".join(idle))
    return kept


def _score(model: Model, entrant: Entrant, scoring: Scoring) -> tuple[Row, Outcome]:
    policy = entrant.policy
    assert policy is not None
    result = scoring.result(model, policy)
    if file := getattr(policy, "path", None):
        result["row"]["file"] = str(file)
    if entrant.has_own_theory:
        result["row"] |= theory_fields(model, policy, scoring.limit)
    return {"policy": policy.name, "role": entrant.role}, Outcome(result)


def _gather(
    model: Model,
    compared: ComparedPolicies,
    runs: Sequence[tuple[Row, Outcome]],
    scoring: Scoring,
    log: ComparedLog | None,
) -> dict[str, Any]:
    limit, best = scoring.limit, {} if log else describe_optimum(model, compared.solution)
    rows, optimum = finish_rows(runs, best), best.get("optimum")
    costs = [(outcome.result or {}).get("replication_costs", []) for _, outcome in runs]
    return {
        "scenario": model.to_dict(),
        "optimum": optimum,
        "status": compared.status,
        "reason": compared.reason,
        "best_baseline": _set_beside_best_baseline(rows, costs) if optimum is None else None,
        "limit": limit and {"metric": limit.metric, "value": limit.value},
        "trace": log and log.summary,
        "rows": rows,
        "notes": compared.notes,
        **({} if limit or log else reference_fields(model, best["lower_bound"])),
    }


def _set_beside_best_baseline(rows: Sequence[Row], costs: Sequence[list[float]]) -> str | None:
    """Give each row its difference to the best baseline, and return that one's name."""
    measure = "objective" if any("objective" in row for row in rows) else "cost"
    candidates = [
        (row, own)
        for row, own in zip(rows, costs, strict=True)
        if row["role"] in ("baseline", "optimal") and row["status"] == "stable"
        if row.get("keeps_limit", True)
    ]
    if not candidates:
        return None
    best, best_costs = min(candidates, key=lambda candidate: candidate[0][measure])
    for row, own in zip(rows, costs, strict=True):
        row["difference"] = None if row.get(measure) is None else row[measure] - best[measure]
        row["difference_interval"] = paired_interval(own, best_costs) if measure == "cost" else None
    return best["policy"]


def _python_call(
    scenario: Any,
    settings: Mapping[str, Any],
    given: Sequence[Policy],
    scoring: Scoring,
    log: ComparedLog | None,
) -> str:
    written = repr(os.fspath(scenario)) if isinstance(scenario, str | os.PathLike) else "scenario"
    arguments = dict(settings)
    if given:
        arguments["policies"] = [getattr(policy, "path", None) or repr(policy) for policy in given]
    if scoring.limit is not None:
        arguments["limit"] = f"{scoring.limit.metric}={scoring.limit.value!r}"
    if log is not None:
        arguments["trace"] = log.scored.source
        if log.training:
            arguments["holdout"] = log.summary["holdout"]
    keywords = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    return f"qenv.experiments.compare({written}, {keywords})"
