"""`replicate`: independent simulations of one policy on many cores, pooled into one score."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qenv.baselines.policies.adapters import Features, PolicyLike
from qenv.baselines.policies.global_state import seed_global_generators
from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS, SAMPLING_METHODS, check_method
from qenv.baselines.scoring.result import Score, finite_or_none
from qenv.errors import InputError, TooLargeError
from qenv.experiments.cli.terminal import Progress
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.tasks import Result, Task
from qenv.experiments.parallel.warm_up import compile_simulator
from qenv.experiments.pipeline.entries import Entry
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

MAX_REPLICATIONS = 100_000
_REMARKS = ("warning", "wrappers", "rollout_reason", "fallback")


@with_numpy_defaults
def replicate(
    model: Scenario,
    policy: PolicyLike,
    *,
    replications: int = 10,
    jobs: int = DEFAULT_JOBS,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    features: Features | str | None = None,
    observe: str | None = None,
    progress: Progress | None = None,
    method: str = "simulation",
    wrappers: Any = None,
) -> Score:
    """Simulate a policy many times, and return the pooled score.

    The score is the same on any number of workers. If any replication is not found stable, neither
    is the score.

    Args:
        model: A built-in name, a file, a mapping or a model.
        policy: Anything that `evaluate` takes.
        replications: How many independent runs to make.
        jobs: How many jobs each run has.
        seed: Two policies with one seed meet the same jobs, so their `replication_costs` pair up.
        workers: How many local processes to use; by default one to a core.
        client: A Dask `Client` or a scheduler's address, in place of local processes.
        features: As for `evaluate`.
        observe: Likewise.
        progress: Called now and then as `progress(done, total)`.
        method: "simulation" or "rollout".
        wrappers: The wrapped environment that the policy was trained on, or a list of wrappers.
    """
    runner, model = Runner(workers, client, progress), load_scenario(model)
    seed, jobs = check_whole("seed", seed, 0), check_whole("jobs", jobs, MIN_JOBS)
    if (replications := check_whole("replications", replications, 1)) > MAX_REPLICATIONS:
        raise TooLargeError(f"replications: the limit is {MAX_REPLICATIONS:,}, got {replications}")
    method = check_method(method, SAMPLING_METHODS) or "simulation"
    portable = Entry.of(policy, features=features, observe=observe, wrappers=wrappers).portable()
    portable.check(model)
    shared = {"scenario": model.to_dict(), "policy": portable, "jobs": jobs, "method": method}
    warm_ups = ((compile_simulator, model.system),)
    tasks = [
        Task(simulate, shared | {"seed": replication_seed(seed, k)}, f"replication {k}", warm_ups)
        for k in range(replications)
    ]
    finished = runner.run(tasks)
    if failures := finished.failures:
        raise InputError(
            f"{len(failures)} of {replications} replications failed; {failures[0].task}:"
            f" {failures[0].error}"
        )
    return _pool(model, [finished[task].result or {} for task in tasks], seed)


def replication_seed(seed: int, index: int) -> int:
    """Return the seed with which `evaluate` repeats one replication."""
    sequence = np.random.SeedSequence(seed, spawn_key=(index,))
    return int(sequence.generate_state(1, np.uint64)[0])


def simulate(
    scenario: Mapping[str, Any], policy: Entry, seed: int, jobs: int, method: str
) -> Result:
    """Task: the fields of one simulation's score."""
    model = load_scenario(scenario)
    seed_global_generators(seed)
    score = evaluate(model, policy.load(model), method, seed=seed, jobs=jobs)
    return finite_or_none(asdict(score))


def _pool(model: Model, scores: Sequence[Result], seed: int) -> Score:
    first, each_details = scores[0], [score["details"] for score in scores]
    details: dict[str, Any] = {"seed": seed, "replications": len(scores)}
    details |= {name: each[name] for each in each_details for name in _REMARKS if name in each}
    for stable, verdict in ((False, Score.unstable), (None, Score.undecided)):
        if reasons := [score["reason"] for score in scores if score["stable"] is stable]:
            reason = f"in {len(reasons)} of {len(scores)} replications, {reasons[0]}"
            return verdict(model, first["method"], reason, details=details)
    if "fallback" in details:
        details["fallback_share"] = float(_stack(scores, "details", "fallback_share").mean())
    costs = [score["cost"] for score in scores]
    metrics = {name: _stack(scores, "metrics", name).mean(axis=0) for name in first["metrics"]}
    intervals = {name: _pool_interval(scores, name) for name in first["intervals"]}
    return Score(
        first["method"],
        stable=True,
        cost=math.fsum(costs) / len(costs),
        metrics={name: value.tolist() for name, value in metrics.items()},
        intervals=intervals,
        details=details | {"jobs": sum(score["details"]["jobs"] for score in scores)},
        replication_costs=tuple(costs),
    )


def _stack(scores: Sequence[Result], part: str, name: str) -> np.ndarray:
    return np.array([score[part][name] for score in scores], float)


def _pool_interval(scores: Sequence[Result], name: str) -> Any:
    """Pool the noise in the cost or one metric. The allowance for a shared bias does not shrink."""
    values = np.array([{"cost": each["cost"], **each["metrics"]}[name] for each in scores], float)
    allowances = (values.T * _stack(scores, "details", "bias_allowance")).T
    noise = np.sqrt(np.maximum(_stack(scores, "intervals", name) ** 2 - allowances**2, 0))
    pooled = _pool_half_widths(noise, len(scores[0]["replication_costs"]))
    return np.hypot(pooled, allowances.mean(axis=0)).tolist()


def _pool_half_widths(half_widths: np.ndarray, samples: int) -> Any:
    """Return the 95% half-width of the mean of estimates that each rest on so many samples.

    Their own variances are pooled, since the spread between two or three would say very little.
    """
    count, freedom = len(half_widths), samples - 1
    errors = half_widths / stdtrit(freedom, 0.975)
    error = np.sqrt(np.sum(errors**2, axis=0)) / count
    return (stdtrit(count * freedom, 0.975) * error).tolist()
