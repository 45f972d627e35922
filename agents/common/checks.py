"""The final check: an agent is run beside the best plain rule, by stepping the environment."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Network
from qenv.agents.common.budget import fit
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.rollouts import Envs, draw_seed, fill_pools, follow, make_envs, scatter
from qenv.agents.common.sampler import ActionSampler
from qenv.arrays import Array, Floats, PolicyFunction
from qenv.models.base import FallbackPolicy, Model

OVERLOADED = "the queues keep growing under a plain rule, so the system seems to be overloaded"
_PRIORITY = "a fixed priority order"

_STEPS_PER_JOB, _MOST_STEPS = 32, 8192
"""A run's length, for each job that it has to clear from a queue at its level."""
_FEWEST_ENVS, _MOST_ROWS = 8, 1024
_TOLERANCE, _DEVIATIONS = 0.03, 3
"""An excess must pass both this share and this many standard errors, so false alarms are rare."""
_MOST_OVERRIDDEN = 0.25
_FINALISTS, _LONGEST_RACE = 3, 2048
"""A race has two rounds, and each takes at most the steps of a run."""


class Paths(NamedTuple):
    """Each env's running totals, with a row for every few steps, and where it ended."""

    times: Floats
    costs: Floats
    observations: Array

    def cost_until(self, ends: Floats) -> Floats:
        """Return each env's cost up to a time of its own."""
        envs = np.arange(len(ends))
        step = (self.times[1:] < ends).sum(axis=0)
        start, stop = self.times[step, envs], self.times[step + 1, envs]
        share = (ends - start) / np.maximum(stop - start, np.finfo(float).tiny)
        return (1 - share) * self.costs[step, envs] + share * self.costs[step + 1, envs]

    def average_cost(self) -> float:
        """Return the cost per unit time, with the first half of the steps as a warm-up."""
        half = len(self.times) // 2
        cost, time = (each[-1].sum() - each[half].sum() for each in (self.costs, self.times))
        return float(cost / time)


def paired_costs(runs: Sequence[Paths], warm_up: float = 0.5) -> Floats:
    """Return each run's cost in each env, over the time that all covered less a warm-up share."""
    ends = np.min([run.times[-1] for run in runs], axis=0)
    return np.array([run.cost_until(ends) - run.cost_until(ends * warm_up) for run in runs])


def clear_excess(run: Paths, rival: Paths) -> float:
    """Return the share by which one run cost more than another; 0 if within noise and 3%."""
    ours, theirs = paired_costs([run, rival])
    error = np.std(ours - theirs, ddof=1) / math.sqrt(len(ours))
    is_clear = ours.mean() > (1 + _TOLERANCE) * theirs.mean() + _DEVIATIONS * error
    return float(ours.mean() / theirs.mean() - 1) if is_clear and theirs.any() else 0.0


class PairedRuns:
    """Runs policies on the same jobs, from the same scattered states.

    With `from_afar`, half of the envs start with one queue at its level. A policy that fails to
    serve a queue of some length, or hangs at the fallback, cannot get those back down.
    `make(size, **options)` returns the envs; by default the model's own. A run takes at most `most`
    steps, `longest` in each env, and a shorter run starts from shorter queues.
    """

    def __init__(
        self,
        model: Model,
        estimates: Estimates,
        generator: np.random.Generator,
        make: Callable[..., Envs] | None = None,
        *,
        size: int | None = None,
        from_afar: bool = True,
        most: float = math.inf,
        longest: int = _MOST_STEPS,
    ) -> None:
        self._model, self._generator = model, generator
        self._make, self._sampler = make or partial(make_envs, model), ActionSampler(model)
        levels = np.array(estimates.levels)
        # A long job is many steps' worth of short ones.
        jobs = levels * np.maximum(1, estimates.job_sizes / estimates.step_duration / 2)
        usual = fit(_MOST_STEPS, _STEPS_PER_JOB * jobs.max())
        self._size = max(_FEWEST_ENVS, fit(size or estimates.n_envs, most / min(usual, longest)))
        self._length = fit(min(usual, longest), most / self._size)
        self._reach = np.ceil(levels * self._length / usual) if from_afar else None
        self.draw_jobs()

    def draw_jobs(self) -> None:
        """Give later runs other jobs and starting states."""
        self._start = self._draw_start(self._size)

    def _draw_start(self, size: int) -> tuple[list[int], Floats]:
        """Return a seed and a state for each of `size` envs."""
        model, generator, reach = self._model, self._generator, self._reach
        states = scatter(model, size, 1 if reach is None else reach, generator)
        if reach is not None:
            half = np.arange(0, size, 2)
            queues = generator.integers(len(reach), size=len(half))
            states[half, np.take(model.queued_classes, queues)] = reach[queues]
        return [draw_seed(generator) for _ in range(size)], fill_pools(model, states)

    def run(self, policy: Agent | PolicyFunction, length: int | None = None) -> Paths:
        """Return a policy's paths, of `length` steps or as many as clear the longest queue."""
        (seeds, states), options = self._start, {}
        if isinstance(policy, Agent) and policy.actions == "weights":
            policy, options = policy.act, {"actions": "weights"}
        elif isinstance(policy, Agent):
            policy = self._sampler.policy(policy, np.random.default_rng(seeds[0]))
        envs = self._make(len(seeds), **options)
        return _trace_paths(envs, policy, seeds, states, length or self._length)

    def visits(self, policy: PolicyFunction, length: int) -> tuple[Array, Array]:
        """Return the distinct observations among every eighth step of a run, and their counts."""
        (seeds, states), envs = self._start, self._make(self._size)
        start, _ = envs.reset(seed=seeds, options={"state": states})  # type: ignore[arg-type]
        seen = [step.observations for step in islice(follow(envs, policy, start), 0, length, 8)]
        return np.unique(np.concatenate(seen), axis=0, return_counts=True)

    def race(self, rules: Sequence[FallbackPolicy]) -> FallbackPolicy:
        """Return the cheapest rule, by successive halving on other jobs than those of `run`.

        Where there are too few envs to give each rule two, the last rules are left out.
        """
        rules = rules[: self._size // 2]
        for keep in (_FINALISTS, 1):
            if len(rules) > keep:
                costs = self._run_side_by_side([rule.act for rule in rules])
                rules = [rules[index] for index in np.argsort(costs, kind="stable")[:keep]]
        return rules[0]

    def _run_side_by_side(self, policies: list[PolicyFunction]) -> Floats:
        count = len(policies)
        size = self._size // count
        seeds, states = self._draw_start(size)
        blocks = [slice(index * size, (index + 1) * size) for index in range(count)]

        def act(seen: Array) -> Array:
            return np.concatenate(
                [each(seen[rows]) for each, rows in zip(policies, blocks, strict=True)]
            )

        envs, states = self._make(count * size), np.tile(states, (count, 1))
        times, costs, ends = _trace_paths(envs, act, seeds * count, states, self._length)
        runs = [Paths(times[:, rows], costs[:, rows], ends[rows]) for rows in blocks]
        return paired_costs(runs).sum(axis=1)


def _trace_paths(
    envs: Envs, policy: PolicyFunction, seeds: list[int], states: Floats, length: int
) -> Paths:
    observations, _ = envs.reset(seed=seeds, options={"state": states})  # type: ignore[arg-type]
    stride = math.ceil(length / _MOST_ROWS)
    times, costs = np.zeros((2, 1 + math.ceil(length / stride), len(seeds)))
    for index, step in enumerate(islice(follow(envs, policy, observations), length)):
        times[1 + index // stride] += step.durations
        costs[1 + index // stride] -= step.rewards
    return Paths(times.cumsum(axis=0), costs.cumsum(axis=0), step.reached)


def plain_rules(model: Model, estimates: Estimates) -> list[FallbackPolicy]:
    """Return the fallback policy, the c-mu rule at the estimates, and the system's other rules."""
    rules = [] if estimates.rule is None else [model.fallback_policies()[estimates.rule]]
    drifts, others = estimates.cost_drifts, model.plain_rules()
    if model.structure and (drifts is not None or not others):
        ranks = np.zeros(len(model.action_names)) if drifts is None else drifts
        rules.append(FallbackPolicy(_PRIORITY, partial(_in_order, model, ranks)))
    return list({rule.name: rule for rule in [*rules, *others]}.values())


def _in_order(model: Model, ranks: Floats, observations: Array) -> Array:
    mask = model.action_mask(observations[:, : len(model.count_names)])
    return model.action_set.best(np.where(mask, -ranks, -np.inf))


def find_rival(
    model: Model, estimates: Estimates, generator: np.random.Generator, most: float, spare: int = 1
) -> tuple[PairedRuns, tuple[str, Paths]]:
    """Race the plain rules. Return the paired runs, and the winner's name and run on them.

    All this and `spare` further runs take at most `most` steps.
    """
    rules = plain_rules(model, estimates)
    count = spare + 1 + 2 * (len(rules) > 1)
    runs = PairedRuns(model, estimates, generator, most=most / count)
    winner = PairedRuns(model, estimates, generator, most=most / count, longest=_LONGEST_RACE).race(
        rules
    )
    return runs, (winner.name, runs.run(winner.act))


def find_fault(agent: Agent, run: Paths, rival: tuple[str, Paths] | None) -> str | None:
    """Say what is wrong with an agent that gave this `run`, beside a rival's name and run."""
    if isinstance(agent.learned, Network) and np.isnan(agent.learned(run.observations)).any():
        return "its training diverged, so that its network's outputs are not numbers"
    if rival and (excess := clear_excess(run, rival[1])):
        name = rival[0] if rival[0] == _PRIORITY else f'the rule "{rival[0]}"'
        return f"it cost {excess:,.0%} more than {name} in its final check"
    if (share := agent.uses_fallback(run.observations).mean()) > _MOST_OVERRIDDEN:
        return f"it left {share:.0%} of the last decisions of its final check to the fallback"
    return None


def final_check(
    agent: Agent, estimates: Estimates, generator: np.random.Generator, most: float = math.inf
) -> str | None:
    """Return a clause that says what is wrong with a trained agent, or None."""
    if estimates.overloaded:
        return OVERLOADED
    runs, rival = find_rival(agent.model, estimates, generator, most)
    return find_fault(agent, runs.run(agent), rival)
