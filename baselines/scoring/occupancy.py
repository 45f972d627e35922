"""Where a policy spends its time and what it does there: from the chain, or else from a run."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.decision_rates import decision_rates
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import Decisions, decide, sees_only_counts
from qenv.baselines.policies.global_state import seeded_globals
from qenv.baselines.policies.purity import find_impurity
from qenv.baselines.scoring.result import Score
from qenv.envs.making import make_env
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Model
from qenv.models.fallback import Fallback
from qenv.traces.trace import Trace

_ROWS, _STEPS, _WARM_UP_STEPS = 64, 5000, 1000
_MOST_SETTINGS = 500
"""Of the counts that follow the jobs: 21 servers that two classes share."""
_REPLAY_STEPS, _REPLAY_QUESTIONS = 5_000_000, 50_000


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The states that a policy meets, one to a row."""

    counts: Ints
    time_shares: Floats
    """The share of time spent in the steps that start there."""
    decision_shares: Floats
    action_shares: Floats
    """How often each action is taken there, or each class's share of the weights."""
    is_sampled: bool


def find_occupancy(model: Model, policy: Policy, seed: int = 0) -> Occupancy:
    """Return the occupancy of a stable policy: exact from a small chain, else sampled."""
    model = policy.equip(model)
    is_exact = has_small_chain(model) and reads_only_counts(model, policy)
    try:
        found = decision_rates(model, policy) if is_exact else None
    except (NotApplicableError, TooLargeError):
        found = None
    if found is None:
        return _sample(model, policy, seed)
    decisions = np.bincount(found.states, found.rates, len(found.counts)) / found.rates.sum()
    shares = action_shares(model, policy, found.counts)
    return Occupancy(found.counts, found.time_shares, decisions, shares, is_sampled=False)


def has_small_chain(model: Model) -> bool:
    """Return whether a chain is quick enough for a picture. Three queues take seconds, and so
    does a large pool."""
    settings = math.prod(limit + 1 for limit in model.count_limits[model.class_count :])
    return len(model.queued_classes) <= 2 and settings <= _MOST_SETTINGS


def reads_only_counts(model: Model, policy: Policy) -> bool:
    """Return whether the counts alone fix what the policy does, or its probabilities."""
    return sees_only_counts(model, policy) and not find_impurity(policy.equip(model), policy)


def action_shares(model: Model, policy: Policy, counts: Ints) -> Floats:
    """Return how a policy that reads only counts divides each state among the actions."""
    observations = pad_counts(model, counts)
    return _as_shares(model, observations, decide(model, policy, observations))


def pad_counts(model: Model, counts: Ints) -> Array:
    """Return the observations that have these counts, at the start of any cycle."""
    return np.pad(counts, [(0, 0), (0, len(model.observation_names()) - counts.shape[1])])


def _as_shares(model: Model, observations: Array, decisions: Decisions) -> Floats:
    if decisions.kind == "stochastic":
        return decisions.values
    if decisions.kind == "choice":
        return decisions.action_set.one_hot(decisions.values)
    # A class without jobs gets no service whatever its weight, and zero weights count as equal.
    useful = model.action_mask(observations[:, : model.class_count])
    weights = (decisions.values + 1e-12) * useful
    return weights / weights.sum(axis=1, keepdims=True)


def _sample(model: Model, policy: Policy, seed: int, trace: Trace | None = None) -> Occupancy:
    from qenv.baselines.rollout.runner import Rollout

    steps: list[Any] = []
    size, skipped, most = _ROWS, _WARM_UP_STEPS, _WARM_UP_STEPS + _STEPS
    if trace is not None:
        size, skipped, most = 1, 0, _REPLAY_QUESTIONS
    with seeded_globals(seed):
        rollout = Rollout(model, policy, size, seed, trace)
        while len(steps) < most and not rollout.envs.has_ended:
            counts = rollout.envs.raw_observations()[:, : len(model.count_names)].astype(np.int64)
            start = rollout.envs.times().copy()
            rollout.step()
            steps.append((counts, rollout.envs.times() - start, rollout.envs.raw_actions()))
    counts, durations, actions = map(np.concatenate, zip(*steps[skipped:], strict=True))
    taken_decisions = Decisions("choice", actions.astype(np.int64), model.action_set)
    if policy.actions == "weights":
        taken_decisions = Decisions("weights", (actions + 1) / 2, model.action_set)
    shares = _as_shares(model, counts, taken_decisions)
    states, rows = np.unique(counts, axis=0, return_inverse=True)
    rows = rows.ravel()
    taken = np.column_stack([np.bincount(rows, column) for column in shares.T])
    time_shares = np.bincount(rows, durations) / (durations.sum() or 1)
    visits = np.bincount(rows)
    shares = taken / visits[:, np.newaxis]
    return Occupancy(states, time_shares, visits / len(rows), shares, is_sampled=True)


def occupancy_on_trace(model: Model, policy: Policy, trace: Trace, seed: int = 0) -> Occupancy:
    """Return the occupancy while a log is replayed; of its start, if it is very long."""
    if find_impurity(model, policy):
        return _sample(model, policy, seed, trace)
    env = make_env(model, trace=trace, observe=policy.observe, actions=policy.actions)
    generator, width = np.random.default_rng(seed), len(model.count_names)
    answers: dict[bytes, Decisions] = {}
    times: dict[bytes, float] = defaultdict(float)
    visits: Counter[bytes] = Counter()
    observation, _ = env.reset(seed=seed)
    for _ in range(_REPLAY_STEPS):
        if (key := observation.tobytes()) not in answers:
            answers[key] = decide(model, policy, observation[np.newaxis])
        observation, _, ended, truncated, info = env.step(answers[key].to_actions(generator)[0])
        times[key] += info["duration"]
        visits[key] += 1
        if ended or truncated or len(answers) >= _REPLAY_QUESTIONS:
            break
    seen = np.frombuffer(b"".join(times), np.float32).reshape(len(times), -1)
    durations = np.array(list(times.values()))
    shares = _as_shares(model, seen, decide(model, policy, seen))
    time_shares = cast(Floats, durations / (durations.sum() or 1))
    decisions = np.array(list(visits.values())) / visits.total()
    return Occupancy(
        seen[:, :width].astype(np.int64), time_shares, decisions, shares, is_sampled=True
    )


def fallback_share(
    model: Model, policy: Policy, score: Score, trace: Trace | None = None
) -> float | None:
    """Return the share of time for which a policy's fallback rule acts; None unless stable."""
    if isinstance(guard := getattr(policy, "guard", None), Fallback):
        applies: Any = partial(guard.applies, model)
    elif "fallback" in policy.remarks and (own := getattr(policy, "uses_fallback", None)):
        applies = own
    else:
        return 0.0
    if not score.stable:
        return None
    seed = score.details.get("seed", 0)
    if trace is None:
        occupancy = find_occupancy(model, policy, seed)
    else:
        occupancy = occupancy_on_trace(model, policy, trace, seed)
    is_fallback = applies(pad_counts(model, occupancy.counts))
    return min(float(occupancy.time_shares[is_fallback].sum()), 1.0)
