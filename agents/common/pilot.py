"""A short pilot run that picks the fallback policy and makes the estimates that learning needs.

Everything here comes from stepping the environment. No rate or cost of the model is read.
"""

import math
from typing import Any

import numpy as np

from qenv.agents.common.budget import fit
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.rollouts import (
    Envs,
    draw_seed,
    fill_pools,
    follow,
    make_envs,
    queue_lengths,
    record,
    scatter,
)
from qenv.arrays import Array, Floats, PolicyFunction
from qenv.models.base import Model
from qenv.wrappers.fallback import choose_fallback

MIN_LEVEL = 40
MAX_LEVEL = 5000
"""The longest queue that an agent trains on. A mean backlog beyond it counts as overload."""

_MOST_ENVS, _LEAST_STEPS_PER_ENV = 256, 2048
_ARRIVALS_PER_ROUND = 4096
"""How many arrivals one step of all the pilot's envs may hold, which bounds its work."""
_FIRST_STRETCH, _LAST_STRETCH = 64, 8192
_SETTLED_GROWTH, _OVERLOADED_GROWTH = 1.08, 1.33
"""Doubling the time doubles an overloaded queue, and multiplies a critical one by 1.41."""
_MEASURED_STEPS, _RANDOM_STEPS, _LONGEST_QUEUE = 512, 256, 4096
_RARE = 2e-4
"""The share of steps in which a queue may be beyond its level."""
_TRADED_SHARE = 1 / 8


def run_pilot(model: Model, generator: np.random.Generator, most: float = math.inf) -> Estimates:
    """Return the estimates, from a few million steps or about `most` if that is fewer."""
    arrivals = _count_arrivals(model, generator, most / 20)
    size = fit(_MOST_ENVS, min(_ARRIVALS_PER_ROUND / arrivals, most / _LEAST_STEPS_PER_ENV))
    rule = choose_fallback(model, size, generator, most / 4)
    envs, policy = make_envs(model, size), pilot_policy(model, rule)
    observations, overloaded = _settle(model, envs, policy, generator, most / 5)
    length = fit(16 if overloaded else _MEASURED_STEPS, most / 4 / size)
    steps = record(follow(envs, policy, observations), length)
    time, seen = float(steps.durations.sum()), queue_lengths(model, steps.observations)
    average_cost, step_duration = -float(steps.rewards.sum()) / time, time / steps.durations.size
    lengths = np.einsum("tn,tnq->q", steps.durations, seen) / time

    costs = _measure_holding_costs(model, generator)
    sizes, equivalents, drifts = _measure_drifts(model, size, step_duration, generator, most / 5)
    if len(lengths) < model.class_count:
        # The fallback policy turns jobs away. An agent will trade those losses for longer queues.
        lengths = np.maximum(lengths, _TRADED_SHARE * (average_cost - costs @ lengths) / costs)
    if leaving := list(model.leaving_classes):
        # Such a job may cost nothing to hold, and yet be lost, or keep a server from one that is.
        costs[leaving] = np.maximum(costs[leaving], average_cost / (1 + lengths.sum()))
        costs = np.maximum(costs, 1e-6 * costs.max()) if costs.any() else costs + 1
    # A few long jobs are as much work as many short ones.
    lowest = MIN_LEVEL * np.clip(2 * np.sqrt(sizes.min() / sizes), 0.5, 1)
    highest = MAX_LEVEL + (sum(model.structure.servers) if model.structure else 0)
    levels = np.clip(np.quantile(seen, 1 - _RARE, axis=(0, 1)), lowest, highest)
    return Estimates(
        rule=rule,
        overloaded=overloaded,
        # In a short pilot, no job that costs anything may have come.
        average_cost=average_cost or float(costs.max()) / steps.durations.size,
        step_duration=step_duration,
        mean_lengths=lengths,
        levels=tuple(levels.astype(int).tolist()),
        arrivals_per_step=arrivals,
        n_envs=size,
        holding_costs=costs,
        job_sizes=sizes,
        equivalents=equivalents,
        cost_drifts=None if drifts is None else drifts @ costs,
    )


def pilot_policy(model: Model, rule: int | None) -> PolicyFunction:
    """Return the fallback policy `rule`. A system that needs none gets a plain rule or action 0."""
    if rule is not None:
        return model.fallback_policies()[rule].act
    if not model.fallback_policies() and (rules := model.plain_rules()):
        return rules[0].act
    return lambda observations: np.zeros((len(observations), *model.action_set.shape), np.int64)


def _count_arrivals(model: Model, generator: np.random.Generator, most: float) -> float:
    """Return the mean arrivals in a step of one env, stopping early if they are very many."""
    env: Any = make_envs(model, 1)
    policy = pilot_policy(model, 0 if model.fallback_policies() else None)
    steps = follow(env, policy, env.reset(seed=draw_seed(generator))[0])
    for count, _ in enumerate(steps, 1):
        arrivals = float(env.unwrapped.count_arrivals().sum())
        if count >= fit(_MEASURED_STEPS, most) or arrivals >= 1e5:
            break
    return max(arrivals / count, 0.5)


def _settle(
    model: Model, envs: Envs, policy: PolicyFunction, generator: np.random.Generator, most: float
) -> tuple[Array, bool]:
    """Double the run until its backlog stops growing. Return where it stands, and if it did not."""
    states = fill_pools(model, scatter(model, envs.num_envs, 1, generator))
    observations, _ = envs.reset(seed=draw_seed(generator), options={"state": states})
    length, earlier, growth = _FIRST_STRETCH, 0.0, math.inf
    while length <= _LAST_STRETCH and growth > _SETTLED_GROWTH:
        if (most := most - length * envs.num_envs) < 0:
            return observations, False  # A queue that is still filling grows as well.
        job_time = time = 0.0
        run = follow(envs, policy, observations)
        for steps in (record(run, _FIRST_STRETCH) for _ in range(length // _FIRST_STRETCH)):
            waiting = model.waiting_jobs(np.concatenate(steps.observations))
            job_time += steps.durations.ravel() @ queue_lengths(model, waiting).sum(axis=1)
            time, observations = time + steps.durations.sum(), steps.reached[-1]
        if (backlog := job_time / (time or 1)) > MAX_LEVEL:
            return observations, True
        growth = (1 + backlog) / (1 + earlier) if length > _FIRST_STRETCH else math.inf
        length, earlier = 2 * length, backlog
    return observations, bool(growth > _OVERLOADED_GROWTH and earlier > MIN_LEVEL)


def _measure_holding_costs(model: Model, generator: np.random.Generator) -> Floats:
    """Regress the scalar reward on the vector one, over the same steps from one long queue each.

    The one is a weighted sum of the other, so this is exact but for rounding.
    """
    queues = list(model.queued_classes)
    states = np.zeros((2 * model.part_count, len(model.observation_names())))
    states[:, queues] = 2 + 1000 * np.resize(np.eye(len(queues)), (len(states), len(queues)))
    seed, options, totals = draw_seed(generator), {"state": fill_pools(model, states)}, []
    for reward in ("vector", "scalar"):
        envs, total, time = make_envs(model, len(states), reward=reward), np.zeros(1), np.zeros(1)
        start, _ = envs.reset(seed=seed, options=options)
        for step in follow(envs, pilot_policy(model, None), start):
            total, time = total + step.rewards, time + step.durations
            if time.all():
                break
        totals.append(total)
    parts, costs = totals
    units = np.abs(parts).max(axis=0).clip(min=1e-300)
    weights = (np.linalg.lstsq(parts / units, costs)[0] / units)[queues]
    return np.maximum(weights, 1e-6 * weights.max()).clip(min=0)


def _measure_drifts(
    model: Model, size: int, step_duration: float, generator: np.random.Generator, most: float
) -> tuple[Floats, Floats, Floats | None]:
    """Return the job sizes, the equivalents, and each queue's drift under each action.

    While no queue can empty, an action changes each count at a steady rate, its drift. A class
    drifts lower while it is served, by its service rate. So the queues here start long.
    """
    queues, action_count = list(model.queued_classes), len(model.action_names)
    alike, equivalents = np.full(len(queues), step_duration), np.eye(model.class_count)[:, queues]
    if model.class_count == 1 or model.action_set.is_vector:
        return alike, equivalents, None
    size = max(size, 4 * len(queues))
    envs, states = make_envs(model, size), scatter(model, size, 1, generator)
    states[:, queues] = generator.integers(_RANDOM_STEPS, _LONGEST_QUEUE, (size, len(queues)))
    start, _ = envs.reset(seed=draw_seed(generator), options={"state": states})
    at_random = follow(envs, lambda _: generator.integers(action_count, size=size), start)
    steps = record(at_random, fit(_RANDOM_STEPS, most / size))
    if len(queues) == 1:
        # The other classes do not queue, but the queue grows while they hold the server.
        tally = envs.tally().pooled()  # type: ignore[attr-defined]
        work = tally.size_total[0] / np.maximum(tally.served[0], 1)
        arrivals = work * (tally.arrived[0, queues] - states[:, queues].sum())
        return alike, np.maximum(equivalents, (arrivals / tally.time)[:, np.newaxis]), None

    before, actions, _, durations, after = map(np.concatenate, steps)
    changes = queue_lengths(model, after - before).T
    # A kind of step is an action at one value of the other counts, such as the server's position.
    others = np.delete(before[:, : len(model.count_names)], queues, axis=1)
    labels = np.column_stack([actions, others])
    _, kinds = np.unique(labels @ generator.random(labels.shape[1]), return_inverse=True)
    times = np.bincount(kinds, durations).clip(min=1e-300)
    sizes = np.array([_job_size(np.bincount(kinds, change), times) for change in changes])
    drifts = np.array([np.bincount(actions, change, action_count) for change in changes])
    times = np.bincount(actions, durations, action_count).clip(min=1e-300)
    return sizes, equivalents, (drifts / times).T


def _job_size(changes: Array, times: Array) -> float:
    """Return one over the gap between a count's lowest drift and its drift at other times."""
    serving = np.argmin(changes / times)
    arrival_rate = np.delete(changes, serving).sum() / np.delete(times, serving).sum()
    departures = arrival_rate * times[serving] - changes[serving]
    return float(times[serving] / max(departures, 1))
