"""What service levels and percentiles add to the time of a simulation."""

from collections.abc import Iterator
from functools import partial
from time import process_time
from typing import Any

from qenv.baselines.policies.registry import make_policy
from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS
from qenv.experiments.bench.timing import Effort, Race, medians
from qenv.scenarios import load_scenario

CASES = {
    "eager-calls": "best-static",
    "polling-weighted": "exhaustive",
    "multiclass-three": "c-mu",
    "criss-cross-bm": "c-mu",
}
ASKED = {"within": 1, "percentiles": range(1, 100)}


def beside_means_alone(effort: Effort) -> Iterator[Race]:
    """Simulate each system with a service level and 99 percentiles, and without."""
    for scenario, policy in CASES.items():
        yield _race(scenario, policy, effort)


def _race(scenario: str, policy_name: str, effort: Effort) -> Race:
    model, jobs = load_scenario(scenario), max(effort.size(DEFAULT_JOBS), MIN_JOBS)
    policy, costs = make_policy(model, policy_name), set()

    def trial(**asked: Any) -> float:
        start = process_time()
        costs.add(evaluate(model, policy, "simulation", jobs=jobs, **asked).cost)
        return (process_time() - start) / jobs

    times = medians([partial(trial, **ASKED), trial], effort)
    return Race(f"{scenario}, percentiles", "means alone", "job", times, 1 / 1.25, len(costs) == 1)
