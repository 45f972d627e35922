"""Vector environments that never end, states to start them from, and the loop that steps them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from qenv.arrays import Array, Floats, PolicyFunction
from qenv.envs.making import make_env
from qenv.models.base import Model
from qenv.traces.trace import Trace

Envs = VectorEnv[Array, Array, Array]


_training_log: ContextVar[Trace | None] = ContextVar("training_log", default=None)


@contextmanager
def jobs_from(log: Trace | None) -> Iterator[None]:
    """Let all that `make_envs` returns in this block play a log round and round, if given."""
    token = _training_log.set(log and log.repeated())
    try:
        yield
    finally:
        _training_log.reset(token)


def training_log() -> Trace | None:
    """Return the log that `jobs_from` has set, if any."""
    return _training_log.get()


def make_envs(model: Model, size: int, **options: Any) -> Envs:
    """Return `size` copies of the model whose episodes go on until they are reset."""
    options = {"horizon": math.inf, "trace": _training_log.get(), **options}
    return make_env(model, size, **options)


def draw_seed(generator: np.random.Generator) -> int:
    """Return a seed for `reset`. Neighbouring seeds would share all their envs but one."""
    return int(generator.integers(2**62))


def scatter(model: Model, size: int, reach: ArrayLike, generator: np.random.Generator) -> Floats:
    """Return random states. Most queues are short, and a few hold up to `reach` jobs.

    `reach` is one number, or one for each queue. Each queue draws its own scale, so that long
    queues also turn up beside empty ones.
    """
    limits, queued = np.array(model.count_limits), list(model.queued_classes)
    reaches = np.full(len(limits), np.max(reach), float)
    reaches[queued] = reach
    scales = reaches ** generator.random((size, len(limits))) / max(1, len(queued) / 2)
    counts = np.floor(scales * generator.exponential(0.7, scales.shape))
    counts %= np.minimum(limits, np.ceil(reaches)) + 1
    counts = model.make_feasible(counts)
    return np.column_stack([counts, generator.random(size)]) if model.cycle else counts


def queue_lengths(model: Model, observations: Array) -> Array:
    """Return the entries of observations that count jobs in a queue without bound."""
    return observations[..., list(model.queued_classes)]


def fill_pools(model: Model, states: Floats) -> Floats:
    """Return the states within their waiting rooms, with a job at every server of a pool.

    A large pool would otherwise spend a whole run on filling, or on starting its jobs one by one.
    """
    states = model.make_feasible(states)
    if (structure := model.structure) is None or max(structure.servers) == 1:
        return states
    stations, classes = np.nonzero(structure.can_serve)
    in_service = np.take(structure.servers, stations) // np.bincount(stations)[stations]
    filled, jobs = states.copy(), np.bincount(classes, in_service, model.class_count)
    filled[:, : model.class_count] = np.maximum(model.waiting_jobs(states), jobs)
    filled[:, model.class_count : len(model.count_names)] = in_service
    return filled


class Steps(NamedTuple):
    """One step of every env or, from `record`, many with time as the first axis."""

    observations: Array
    actions: Array
    rewards: Floats
    durations: Floats
    reached: Array


def follow(envs: Envs, policy: PolicyFunction, observations: Array) -> Iterator[Steps]:
    """Step the envs under `policy` for as long as asked, from where they stand."""
    while True:
        actions = policy(observations)
        reached, rewards, _, _, info = envs.step(actions)
        yield Steps(observations, actions, rewards, info["duration"], reached)
        observations = reached


def record(steps: Iterable[Steps], count: int) -> Steps:
    """Return the next `count` steps as one record."""
    return Steps._make(map(np.array, zip(*islice(steps, count), strict=True)))
