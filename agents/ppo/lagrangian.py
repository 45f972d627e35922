"""Satisfying a constraint by Lagrangian relaxation.

To minimise the cost f subject to h <= bound, train on the cost f + multiplier * h. A controller
moves the Lagrange multiplier until h is near the bound. The constrained optimum randomises between
two policies that are best at nearly equal multipliers, so a blend of two is calibrated at the end.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Network
from qenv.agents.common.checks import PairedRuns, clear_excess, find_fault, plain_rules
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.pilot import pilot_policy
from qenv.agents.common.rollouts import Envs, draw_seed, follow, record
from qenv.agents.ppo.algorithm import AverageCostPPO, anneal
from qenv.agents.ppo.constraint import WeightedCosts
from qenv.arrays import Floats, PolicyFunction
from qenv.baselines.scoring.constraints import Limit
from qenv.models.base import Model

_SEARCH_SHARE, _LEG_SHARE, _LEG_START = 0.8, 0.2, 0.3
_MULTIPLIER_STEPS = (1.15, 1.25, 1.6, 3, 10)
"""The factors by which the multiplier moves in each further leg, until the bound is crossed."""
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.15, 1.0
_SHARPNESS = 5.0
"""The power that turns the stochastic policy of training into one that mixes only near ties."""
_MOST_EXCESS = 0.03
_STEPS_TO_MEASURE = 2**18
"""From then on, training has seen more jobs than the pilot, and gives the better bound."""


class LagrangianRun:
    """Finds two policies on either side of the constraint, and the blend that just satisfies it.

    `build(envs, estimates)` returns the learner. The bound on the constrained cost component is
    measured from steps, since `limit.part_bound` comes from the true rates.
    """

    def __init__(
        self,
        model: Model,
        limit: Limit,
        estimates: Estimates,
        n_envs: int,
        build: Callable[[Envs, Estimates], AverageCostPPO],
        generator: np.random.Generator,
    ) -> None:
        self._model, self._limit = model, limit
        pilot = WeightedCosts(model, 64, np.ones(model.class_count))
        start, _ = pilot.reset(seed=draw_seed(generator))
        record(follow(pilot, pilot_policy(model, estimates.rule), start), 1024)
        self._pilot_components = components = pilot.take_means(slice(None))
        self._bound = pilot.measure_bound(limit, slice(None))

        # At first, the constrained component matters about as much as the objective does.
        weights = limit.objective_weights(model)
        objective = float(weights @ components) or float(weights.max())
        weights[limit.part] = objective / max(self._bound, components[limit.part] / 100)
        costs = weights[list(model.queued_classes)]
        self._envs = WeightedCosts(model, n_envs, weights)
        estimates = replace(
            estimates, average_cost=float(weights @ components), holding_costs=costs
        )
        self.ppo = build(self._envs, estimates)
        self._evaluation_size = min(max(8, estimates.n_envs), max(16, n_envs // 2))
        self._rollouts: dict[int, PairedRuns] = {}

    def train(self, *, may_extend: bool) -> Agent:
        """Search for the multiplier, and then step it until the constraint is crossed."""
        ppo = self.ppo
        self._search_multiplier()
        earlier = ppo.snapshot("sampled")
        was_over = self._excess(_sharpen(earlier)) > 0
        for factor in _MULTIPLIER_STEPS if may_extend else _MULTIPLIER_STEPS[2:3]:
            multiplier = self._envs.weights[self._limit.part]
            self._set_multiplier(multiplier * (factor if was_over else 1 / factor))
            for share in anneal(_LEG_START, _LEG_SHARE * ppo.plan.rollouts):
                ppo.iterate(share)
            later = ppo.snapshot("sampled")
            if (self._excess(_sharpen(later)) > 0) != was_over:
                return self._finish(earlier, later)
            earlier = later
        return self._finish(later, later)

    def _search_multiplier(self) -> None:
        """Train while a PI controller moves the multiplier, and end on its recent median."""
        ppo, weights, component = self.ppo, self._envs.weights, self._limit.part
        integral, multipliers = math.log(weights[component]), []
        for share in anneal(1, _SEARCH_SHARE * ppo.plan.rollouts):
            ppo.iterate(share)
            if ppo.num_timesteps > _STEPS_TO_MEASURE:
                self._bound = self._envs.measure_bound(self._limit, ppo.steady_envs)
            measured = self._envs.take_means(ppo.steady_envs)[component]
            error = math.log(np.clip(measured / self._bound, 0.6, 1.6))
            # Early on, the barrier decides the costs more than the multiplier does.
            integral += _INTEGRAL_GAIN * error * min(1, 3 * (1 - share), 4 * share)
            self._set_multiplier(math.exp(integral + _PROPORTIONAL_GAIN * error))
            multipliers.append(weights[component])
        self._set_multiplier(float(np.median(multipliers[-(len(multipliers) // 3 + 1) :])))

    def _set_multiplier(self, multiplier: float) -> None:
        self._envs.weights[self._limit.part] = multiplier
        self.ppo.known_average_cost = float(self._envs.weights @ self._pilot_components)
        self.ppo.logger.record("train/price", multiplier)

    def _plan_rollout(self, weights: Floats, size: int, *, from_afar: bool) -> PairedRuns:
        ppo, make = self.ppo, partial(WeightedCosts, self._model, weights=weights)
        return PairedRuns(
            self._model, ppo.estimates, ppo.generator, make, size=size, from_afar=from_afar
        )

    def _excess(self, policy: Agent | PolicyFunction, effort: int = 1) -> float:
        """Return the share by which a policy passes the bound. Equal efforts meet equal jobs."""
        if effort not in self._rollouts:
            component = np.eye(self._model.class_count)[self._limit.part]
            size = self._evaluation_size * (3 if effort > 1 else 1)
            self._rollouts[effort] = self._plan_rollout(component, size, from_afar=False)
        return self._rollouts[effort].run(policy, 4096 * effort).average_cost() / self._bound - 1

    def _finish(self, first: Agent, second: Agent) -> Agent:
        """Return the calibrated blend, sharpened unless that traps it, after the final check."""
        agent, mix, excess = self._calibrate(first, second, _SHARPNESS)
        rollout = self._plan_rollout(self._envs.weights, self._evaluation_size, from_afar=True)
        if clear_excess(rollout.run(agent), rollout.run(_blend(first, second, mix, 1))):
            agent, _, excess = self._calibrate(first, second, 1)
        if excess > (_MOST_EXCESS if first is not second else 0):
            agent.warning = f"it found no policy with {self._limit}, and kept the nearest"
        else:
            agent.warning = self._find_fault(agent)
        return agent

    def _find_fault(self, agent: Agent) -> str | None:
        """Judge by the objective, since the last multiplier can favour a rule past the bound."""
        weights = self._limit.objective_weights(self._model)
        rollout = self._plan_rollout(weights, self._evaluation_size, from_afar=True)
        name, rule = plain_rules(self._model, self.ppo.estimates)[0]
        rival = (name, rollout.run(rule)) if self._excess(rule) <= 0 else None
        return find_fault(agent, rollout.run(agent), rival)

    def _calibrate(
        self, first: Agent, second: Agent, sharpness: float
    ) -> tuple[Agent, float, float]:
        """Return the best blend, its mix and its excess.

        It bisects on short runs, and then corrects their shared error with one long run.
        """

        @cache
        def excess(mix: float) -> float:
            return self._excess(_blend(first, second, mix, sharpness))

        mix = error = 0.0
        if first is not second:
            mix = _find_crossing(excess, 0)
            error = excess(mix) - self._excess(_blend(first, second, mix, sharpness), effort=10)
            mix = _find_crossing(excess, error)
        return _blend(first, second, mix, sharpness), mix, excess(mix) - error


def _find_crossing(function: Callable[[float], float], target: float) -> float:
    """Return where a monotone function meets `target`, searching a little beyond 0 to 1."""
    low, high = -0.5, 1.5
    sign = np.sign(function(1.0) - function(0.0))
    for _ in range(16):
        middle = (low + high) / 2
        if abs(miss := function(middle) - target) < 1e-3:
            break
        low, high = (middle, high) if sign * miss < 0 else (low, middle)
    return middle


def _sharpen(agent: Agent) -> Agent:
    return _blend(agent, agent, 0, _SHARPNESS)


def _blend(first: Agent, second: Agent, mix: float, sharpness: float) -> Agent:
    """Return the policy whose network lies a share `mix` of the way from `first` to `second`."""
    start, end = first.learned, second.learned
    assert isinstance(start, Network)
    assert isinstance(end, Network)
    layers = [
        tuple((1 - mix) * ours + mix * theirs for ours, theirs in zip(*pair, strict=True))
        for pair in zip(start.layers, end.layers, strict=True)
    ]
    layers[-1] = tuple(sharpness * values for values in layers[-1])
    network = replace(start, layers=tuple(layers))  # type: ignore[arg-type]
    return Agent(first.model, network, name=first.name, seed=0, steps=0, guard=second.guard)
