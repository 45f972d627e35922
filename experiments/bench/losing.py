"""What patience and waiting rooms add to the time of a simulation."""

from collections.abc import Iterator
from functools import partial
from time import process_time
from typing import Any

from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS
from qenv.experiments.bench.timing import Effort, Race, medians
from qenv.models.base import Model
from qenv.scenarios import load_scenario

WITHOUT_LOSSES: dict[str, dict[str, Any]] = {
    "call-centre": {"patience_rates": [0]},
    "blending": {"waiting_rooms": ["unlimited"] * 2},
}


def beside_no_losses(effort: Effort) -> Iterator[Race]:
    """Simulate each pool that loses jobs, and the same pool with jobs that wait for ever."""
    jobs = max(effort.size(DEFAULT_JOBS), MIN_JOBS)

    def trial(model: Model) -> float:
        start = process_time()
        score = evaluate(model, "fcfs", "simulation", jobs=jobs)
        return (process_time() - start) / score.details.get("jobs", jobs)

    for name, fields in WITHOUT_LOSSES.items():
        models = load_scenario(name), load_scenario(name, **fields)
        times = medians([partial(trial, model) for model in models], effort)
        yield Race(name, "the same without losses", "job", times, 1 / 2)
