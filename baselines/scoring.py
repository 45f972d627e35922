"""`evaluate`: the score of any policy, by theory, by the exact chain, by simulation or on a log."""

from typing import Any

import numpy as np

from qenv.arrays import Observe
from qenv.baselines.adapters import Features, PolicyLike, as_policy, is_repeatable
from qenv.baselines.policy import Policy
from qenv.baselines.score import Method, Score
from qenv.errors import InputError, NotApplicableError, TooLargeError, describe_unknown
from qenv.model import Model
from qenv.scenarios import Scenario, load_scenario

METHODS = ("theory", "exact", "simulation")
DEFAULT_JOBS = 2_000_000
MIN_JOBS = 1000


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
) -> Score:
    """Return a policy's long-run cost per unit time, with its metrics and their accuracy.

    `policy` is a name, a `Policy`, a trained agent, a Stable-Baselines3 model, or any function
    from a batch of observations to a batch of actions. `features` is applied to each batch first,
    and `observe="ages"` adds ages to it.

    `method` is "theory", "exact" or "simulation". By default it is "exact" where that applies,
    and otherwise "simulation" of `jobs` jobs from `seed`. With a `trace`, that log is replayed.

    >>> round(evaluate("polling-weighted", "exhaustive").cost, 2)
    11.08
    """
    model = load_scenario(model)
    seed, jobs = check_whole("seed", seed, 0), check_whole("jobs", jobs, MIN_JOBS)
    policy = as_policy(model, policy, features=features, observe=observe)
    model = policy.equip(model)
    if policy.actions == "weights" and not model.takes_weights:
        raise InputError(f"{policy.name} gives weights, but {model.title} takes discrete actions")
    if trace is not None:
        return _replay(model, policy, method, trace, seed)
    if method is not None and method not in METHODS:
        raise InputError(describe_unknown("method", method, METHODS))
    if method == "simulation":
        return _simulate(model, policy, seed, jobs)
    try:
        return policy.theory(model) if method == "theory" else _solve(model, policy)
    except (NotApplicableError, TooLargeError) as error:
        if method is None:
            return _simulate(model, policy, seed, jobs)
        raise type(error)(
            f'the method "{method}" does not apply: {error}; the method "simulation" does'
        ) from None


def check_whole(name: str, given: Any, least: int) -> int:
    """Return `given` as an int, or raise an error that names it."""
    is_number = isinstance(given, int | float | np.integer) and not isinstance(given, bool)
    if not is_number or not given >= least or given % 1 != 0:
        raise InputError(f"{name}: should be a whole number from {least} up, got {given!r}")
    return int(given)


def _known_instability(model: Model, policy: Policy, method: Method) -> Score | None:
    if model.is_overloaded:
        reason = f"the load is {model.load:.4g}, so no policy can keep up"
    elif policy.is_stable(model) is False:
        reason = f"{policy!r} fails its stability test"
    else:
        return None
    return Score.unstable(model, method, reason)


def _solve(model: Model, policy: Policy) -> Score:
    if score := _known_instability(model, policy, "exact") or policy.closed_form(model):
        return score
    if policy.observe == "counts" and not is_repeatable(model, policy):
        raise NotApplicableError(
            f"{policy.name} gave two answers for one observation, and has no `probabilities`"
        )
    from qenv.baselines.exact.evaluation import score_on_chain

    return score_on_chain(model, policy)


def _simulate(model: Model, policy: Policy, seed: int, jobs: int) -> Score:
    if score := _known_instability(model, policy, "simulation"):
        return score
    from qenv.baselines.simulation.estimation import score_by_simulation

    return score_by_simulation(model, policy, seed, jobs)


def _replay(model: Model, policy: Policy, method: str | None, trace: Any, seed: int) -> Score:
    if method not in (None, "simulation", "trace"):
        raise InputError(f"a trace is replayed, so the method {method!r} cannot score it")
    from qenv.baselines.simulation.replay import score_on_trace
    from qenv.traces.reading import read_trace

    return score_on_trace(model, policy, read_trace(trace, model), seed)
