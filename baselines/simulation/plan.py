"""How many replications a run has, and the times at which their totals are read."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from qenv.arrays import Floats
from qenv.errors import TooLargeError
from qenv.kernel.batch import Batch
from qenv.kernel.tally import Tally
from qenv.models.base import Model

MIN_REPLICATIONS, MAX_REPLICATIONS = 10, 32
JOBS_PER_REPLICATION = 20_000
"""Shorter replications would carry more bias from their empty start, so fewer are run instead."""
WARM_UP_SHARE = 0.2
MAX_DOUBLINGS = 3
MAX_ARRIVALS_PER_JOB = 20
"""Where lossy jobs outnumber queued ones by more, the run is cut short to bound its work."""
MAX_VISITS_PER_JOB = 64
"""Where jobs are routed through more classes than this, the run has fewer of them instead."""
MAX_VISITS = 10**11
_LEAST_JOBS, _ALWAYS_ALLOWED_VISITS = 1000, 10**8
_LEAST_PERIODS = 6


class Marks(NamedTuple):
    """Times within a run, named by their share of it. A run twice as long shares six of them."""

    twelfth: float
    eighth: float
    sixth: float
    quarter: float
    third: float
    half: float
    two_thirds: float
    end: float


_SHARES = Marks(1 / 12, 1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1)


class Plan(NamedTuple):
    """Each stage is twice as long as the last, and is run only if that one has not settled."""

    replications: int
    stages: tuple[Marks, ...]

    @property
    def times(self) -> list[float]:
        """Every time at which totals may be read, in order."""
        return sorted({time for marks in self.stages for time in marks})


class Replications(Protocol):
    """Independent runs of one policy: what the simulator and a rollout have in common."""

    batches: list[Batch]
    """One for all the runs, or one for each."""

    @property
    def asks_every_step(self) -> bool: ...

    def totals_at(self, time: float, max_steps: int) -> Tally | None:
        """Return each run's totals at its first decision past `time`; None if steps ran out."""

    def totals(self) -> Tally:
        """Return each run's totals so far."""

    def observations(self) -> Floats:
        """Return each run's latest observation, as the environment gave it."""


def replication_generator(seed: int, index: int) -> np.random.Generator:
    """Return the generator that fixes one replication's jobs, whatever the policy or the method."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def visits_by_class(model: Model) -> Floats:
    """Return the mean number of services that a job needs in all, by the class that it joins."""
    ones, topology = np.ones(model.class_count), model.topology
    if topology is None:
        return ones
    return np.linalg.solve(np.diag(ones) - topology.routing, ones).astype(float)


def check_work(visits: float) -> None:
    """Refuse a run in which jobs would join a class more than `MAX_VISITS` times."""
    if visits > MAX_VISITS:
        raise TooLargeError(
            f"the run would take {visits:.3g} jobs, counting each visit; the limit is"
            f" {MAX_VISITS:g}"
        )


def job_pace(model: Model) -> float:
    """Return the rate at which a run counts its jobs: those that queue, unless they are few."""
    return max(model.queued_arrival_rate, model.mean_arrival_rates.sum() / MAX_ARRIVALS_PER_JOB)


def affordable_jobs(model: Model, jobs: int) -> float:
    """Return how many jobs from outside a run has: fewer, if each makes very many visits."""
    visits = float(model.throughputs.sum() / model.mean_arrival_rates.sum())
    if visits * _LEAST_JOBS > max(MAX_VISITS_PER_JOB * jobs, _ALWAYS_ALLOWED_VISITS):
        check_work(visits * _LEAST_JOBS)
        needed = math.ceil(visits * _LEAST_JOBS / MAX_VISITS_PER_JOB)
        raise TooLargeError(
            f"the routing makes a job visit {visits:,.0f} classes, so even {_LEAST_JOBS:,} jobs"
            f" take {visits * _LEAST_JOBS:.3g} services; to run that many, set jobs to {needed}"
        )
    return min(jobs, max(jobs * MAX_VISITS_PER_JOB / visits, _LEAST_JOBS))


def plan_run(model: Model, jobs: int) -> Plan:
    """Split a run into replications. Under a cycle every mark ends a whole period."""
    count, pace = affordable_jobs(model, jobs), job_pace(model)
    period = model.cycle.period if model.cycle else 0.0
    shortest = max(JOBS_PER_REPLICATION, (_LEAST_PERIODS - 1) * pace * period)
    replications = min(max(int(count // shortest), MIN_REPLICATIONS), MAX_REPLICATIONS)
    length = max((1 + WARM_UP_SHARE) * count / replications / pace, _LEAST_PERIODS * period)
    check_work(visits := replications * length * model.throughputs.sum())

    def mark(time: float) -> float:
        return period * math.ceil(time / period - 1e-9) if period else time

    factors = [2**k for k in range(MAX_DOUBLINGS + 1) if 2**k * visits <= MAX_VISITS]
    stages = (Marks(*(mark(factor * length * share) for share in _SHARES)) for factor in factors)
    return Plan(replications, tuple(stages))


def step_budget(runs: Replications, arrivals: float, is_proved_stable: bool) -> int:
    """Return how many decisions a replication may take for so many arrivals, so that it ends."""
    if runs.asks_every_step:
        return int(20 * arrivals) + 10_000
    return int((2000 if is_proved_stable else 200) * arrivals) + 1_000_000
