"""How time and memory grow when a problem is about ten times as large."""

import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import gymnasium
import numpy as np

from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.chain_values import search
from qenv.baselines.exact.policy_iteration import Optimiser
from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.methods import MIN_JOBS
from qenv.experiments.bench.timing import Effort, medians, seconds
from qenv.scenarios import load_scenario

Work = Callable[[], int]
"""Does some work, and returns its size."""


@dataclass(frozen=True)
class Growth:
    """A small and a large run: their sizes, their seconds, and the peak bytes of their arrays."""

    name: str
    sizes: list[int]
    seconds: list[float]
    peak_bytes: list[int]


def growths(effort: Effort) -> Iterator[Growth]:
    """Grow the rows of a vector environment, the length of a simulation, and the solver's chain."""
    steps, jobs = effort.size(1000), max(effort.size(2_000_000), MIN_JOBS)
    yield _grow("vector rows", [partial(_step, rows, steps) for rows in (1024, 10_240)], effort)
    yield _grow("simulated jobs", [partial(_simulate, n) for n in (jobs, 10 * jobs)], effort)
    yield _grow("solver states", [partial(_solve, load) for load in (0.5, 0.82)], effort)


def _grow(name: str, works: list[Work], effort: Effort) -> Growth:
    times = medians([partial(seconds, work) for work in works], Effort(min(effort.repeats, 3)))
    sizes, peaks = [], []
    for work in works:
        tracemalloc.start()
        sizes.append(work())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return Growth(name, sizes, times, peaks)


def _step(rows: int, steps: int) -> int:
    env = gymnasium.make_vec("qenv/EagerTolerant-v0", rows)
    env.reset(seed=0)
    actions = np.full(rows, 2)
    for _ in range(steps):
        env.step(actions)
    return rows


def _simulate(jobs: int) -> int:
    evaluate("polling-weighted", "exhaustive", "simulation", jobs=jobs)
    return jobs


def _solve(load: float) -> int:
    model = load_scenario("polling-heavy", arrival_rates=[5 * load] * 2)
    return search(Optimiser(chains_for(model))).occupation.chain.size
