"""Races of the simulator: beside Ciw, beside SimPy, and beside its own random draws."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qenv.agents.training import train
from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS
from qenv.baselines.scoring.result import Score
from qenv.baselines.simulation.plan import WARM_UP_SHARE
from qenv.experiments.bench.peers import (
    exhaustive_waits_in_simpy,
    network_waits_in_ciw,
    waits_in_ciw,
)
from qenv.experiments.bench.stepping import NETWORK
from qenv.experiments.bench.timing import Effort, Race, Trial, medians, seconds
from qenv.kernel.jit import entry_point
from qenv.kernel.streams import Stream, draw_exponential
from qenv.models.base import Model
from qenv.scenarios import load_scenario

PRIORITY_QUEUE = {
    "system": "multiclass",
    "arrival_rates": [0.3, 0.2],
    "service_rates": [1.5, 0.5],
}
ORDER = [0, 1]
PRIORITY = {"name": "priority", "order": ORDER}
Peer = Callable[[int, int], list[float]]
"""Takes a number of jobs and a seed, and returns each class's mean wait."""


def beside_ciw(effort: Effort) -> Iterator[Race]:
    """Simulate a two-class priority queue."""
    model: Any = load_scenario(PRIORITY_QUEUE)
    peer = partial(waits_in_ciw, model, ORDER)
    yield _race("two-class priority queue", "Ciw", model, PRIORITY, peer, 200, effort)


def network_beside_ciw(effort: Effort) -> Iterator[Race]:
    """Simulate a re-entrant line, and one with 21 classes beside it."""
    line: Any = load_scenario(NETWORK)
    peer = partial(network_waits_in_ciw, line, range(line.class_count)[::-1])
    yield _race(f"{NETWORK} under lbfs", "Ciw", line, "lbfs", peer, 200, effort)
    models = load_scenario("reentrant-1-21"), line
    per_job = medians([_our_trial(model, "lbfs", effort) for model in models], effort)
    events = [1 + model.throughputs.sum() / model.queued_arrival_rate for model in models]
    yield Race("reentrant-1-21", NETWORK, "event", list(np.divide(per_job, events)), 1 / 3)


def many_stations(effort: Effort) -> Iterator[Race]:
    """Simulate index rules on 16 separate copies of a network with a flexible server, and on 2."""
    models = [_copies(load_scenario("n-model", arrival_rates=[0.9, 0.3]), n) for n in (16, 2)]
    # In a much shorter run, judging whether 32 queues are stable takes most of the time.
    shorter = replace(effort, scale=max(effort.scale / 4, 0.1))
    for rule in ("c-mu", "max-weight", "max-pressure-non-idling"):
        times = medians([_our_trial(model, rule, shorter) for model in models], effort)
        yield Race(f"{rule} on 32 stations", "4 stations", "job", times, 1 / 10)


def _copies(network: Any, count: int) -> Model:
    return network.replace(
        service_rates=np.kron(np.eye(count), network.rate_matrix),
        routing=np.kron(np.eye(count), network.routing_matrix),
        arrival_rates=network.arrival_rates * count,
        holding_costs=network.holding_costs * count,
    )


def agent_under_a_cycle(effort: Effort) -> Iterator[Race]:
    """Score an agent that reads the phase, beside the same agent as a plain function."""
    model = load_scenario("eager-daily")
    agent, costs = train(model, "ppo", steps=effort.size(2_000_000)), set()

    def trial(policy: Any) -> float:
        jobs = effort.size(2_000_000)
        return seconds(lambda: costs.add(evaluate(model, policy, jobs=jobs).cost)) / jobs

    policies = agent, lambda observations: agent.act(observations)
    times = medians([partial(trial, policy) for policy in policies], Effort(1))
    agree = math.isclose(min(costs), max(costs), rel_tol=1e-6)
    yield Race("ppo on eager-daily", "asked at every decision", "job", times, 10, agree)


def beside_simpy(effort: Effort) -> Iterator[Race]:
    """Simulate exhaustive polling."""
    model: Any = load_scenario("polling-weighted")
    peer = partial(exhaustive_waits_in_simpy, model)
    yield _race("exhaustive polling", "SimPy", model, "exhaustive", peer, 50, effort)


def _race(
    name: str, beside: str, model: Model, policy: Any, peer: Peer, target: float, effort: Effort
) -> Race:
    peer_jobs, peer_waits = max(effort.size(20_000), MIN_JOBS), []

    def theirs() -> float:
        return seconds(lambda: peer_waits.append(peer(peer_jobs, len(peer_waits)))) / peer_jobs

    times = medians([_our_trial(model, policy, effort), theirs], effort)
    agree = waits_agree(evaluate(model, policy, "simulation"), peer_waits, peer_jobs)
    return Race(name, beside, "job", times, target, agree)


def _our_trial(model: Model, policy: Any, effort: Effort) -> Trial:
    """Time the whole of `evaluate`, for each job that it simulates, those of the warm-up too."""
    jobs = max(effort.size(DEFAULT_JOBS), MIN_JOBS)
    simulate = partial(evaluate, model, policy, "simulation", jobs=jobs)
    return lambda: seconds(simulate) / (jobs * (1 + WARM_UP_SHARE))


def waits_agree(ours: Score, peer_runs: list[list[float]], peer_jobs: int) -> bool:
    """Return whether a peer's runs give our mean waits, within about four standard errors."""
    assert ours.intervals is not None
    widening = np.sqrt(1 + ours.details["jobs"] / (peer_jobs * len(peer_runs)))
    allowed = 2 * widening * np.array(ours.intervals["mean_waits"])
    return bool(np.all(np.abs(np.mean(peer_runs, axis=0) - ours.metrics["mean_waits"]) < allowed))


def beside_draws(effort: Effort) -> Iterator[Race]:
    """Compare an event with the draws that it needs: a job is two events, a gap and a size."""
    per_job = _our_trial(load_scenario(PRIORITY_QUEUE), PRIORITY, effort)
    draws = effort.size(5_000_000)

    def per_draw() -> float:
        return seconds(lambda: _sum_of_draws(np.uint64(1), draws)) / draws

    job_time, draw_time = medians([per_job, per_draw], effort)
    yield Race(
        "two-class priority queue", "its draws alone", "event", [job_time / 2, draw_time], None
    )


@entry_point
def _sum_of_draws(stream: Stream, draws: int) -> float:
    total = 0.0
    for _ in range(draws):
        stream, value = draw_exponential(stream)
        total += value
    return total
