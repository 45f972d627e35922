"""`evaluate`: the score of any policy, by theory, the exact chain, simulation or a rollout."""

import os
from collections.abc import Iterable
from typing import Any

from qenv.arrays import Observe
from qenv.baselines.policies.adapters import Features, PolicyLike, as_policy
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS, score_policy
from qenv.baselines.scoring.result import Score
from qenv.baselines.scoring.waits import WaitQuery
from qenv.errors import InputError
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario


@with_numpy_defaults
def evaluate(
    model: Scenario,
    policy: PolicyLike,
    method: str | None = None,
    *,
    seed: int = 0,
    jobs: int = DEFAULT_JOBS,
    features: Features | None = None,
    observe: Observe | None = None,
    trace: Any = None,
    wrappers: Any = None,
    within: float | None = None,
    percentiles: Iterable[float] | str | None = None,
    records: str | os.PathLike[str] | None = None,
) -> Score:
    """Return a policy's long-run cost per unit time, with its metrics and their accuracy.

    Args:
        model: A built-in name, a file, a mapping or a model.
        policy: A name, a `Policy`, a trained agent, a Stable-Baselines3 model, or any function from
            a batch of observations to a batch of actions.
        method: "theory", "exact", "simulation" or "rollout". By default it is "exact" where that
            applies, "rollout" for a policy with a memory or hidden random draws, and otherwise
            "simulation".
        seed: Fixes the simulated jobs, whatever the policy.
        jobs: How many jobs to simulate.
        features: A function that is applied to each batch of observations before the policy.
        observe: What the policy sees: "counts", "ages" or "full".
        trace: A log to replay in place of random jobs.
        wrappers: The wrapped environment that the policy was trained on, or a list of wrappers,
            innermost first; by default, those of a model's `get_env()`.
        within: A time. The score gains `service_levels`: the share of arrivals that start by then.
        percentiles: Such as [50, 90, 99]. The score gains `wait_percentiles`.
        records: A CSV file to write, with a row for each job's visit in the log or in one run.

    Examples:
        >>> round(evaluate("polling-weighted", "exhaustive").cost, 2)
        11.08
        >>> pool = dict(system="network", arrival_rates=[9], service_rates=[[1]], servers=10)
        >>> round(evaluate(pool, "fcfs", within=0.5).service_levels[0], 4)
        0.5944
    """
    model = load_scenario(model)
    seed, jobs = check_whole("seed", seed, 0), check_whole("jobs", jobs, MIN_JOBS)
    waits = WaitQuery.of(within, percentiles)
    if not isinstance(records, str | os.PathLike | None):
        raise InputError(f"records: should be the path of a CSV file to write, got {records!r:.60}")
    policy = as_policy(model, policy, features=features, observe=observe, wrappers=wrappers)
    return score_policy(
        model, policy, method, seed=seed, jobs=jobs, trace=trace, waits=waits, records=records
    )
