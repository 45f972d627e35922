"""Settling the greedy policy's close calls by paired runs, where a state is hidden.

A critic of the counts alone is then biased, and can rank two actions wrongly however long it
trains. Whole runs of two policies on the same jobs have no such bias.
"""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.rollouts import draw_seed, make_envs, scatter
from qenv.agents.common.sampler import ActionSampler
from qenv.agents.ppo.algorithm import AverageCostPPO
from qenv.agents.ppo.imitation import imitate
from qenv.arrays import Array, Floats
from qenv.models.base import Model

_STEPS, _ENVS_PER_PILOT_ENV = 1024, 2
_ENTRANTS_BY_HEAT = (24, 8, 4, 2, 2, 1, 1, 1)
_DEVIATIONS, _MOST_CHANGES = 4, 3
_KEPT_STATES, _GENTLE_RATE = 1024, 1e-3


class Change(NamedTuple):
    """Another action at one observation."""

    observation: Array
    action: int

    def apply(self, observations: Array, actions: Array) -> None:
        """Overwrite the `actions` of the rows that are this observation."""
        actions[(observations == self.observation).all(axis=1)] = self.action


def settle_close_calls(ppo: AverageCostPPO) -> None:
    """Teach the actor each change of one decision that paired runs show to be better."""
    model, generator = ppo.scenario, ppo.generator
    if model.cycle or model.action_set.is_vector:
        return  # No one observation is common enough for its action to show in the cost.
    runs = PairedRuns(model, ppo.estimates, generator)
    for _ in range(_MOST_CHANGES):
        agent, weights = ppo.snapshot("greedy"), deepcopy(ppo.policy.state_dict())
        observations, visits = runs.visits(agent)
        change = runs.race(agent, _list_close_calls(ppo, observations, visits))
        if change is None:
            return
        common = observations[np.argsort(-visits)[:_KEPT_STATES]]
        rare = scatter(model, _KEPT_STATES, ppo.estimates.levels, generator)
        states = np.concatenate([common, rare], dtype=np.float32)
        states = states[~agent.uses_fallback(states)]
        actions = agent.act(states)
        change.apply(states, actions)
        imitate(ppo.policy, ppo.features, model, states, actions, _GENTLE_RATE)
        if (ppo.snapshot("greedy").act(states) != actions).any():
            ppo.policy.load_state_dict(weights)
            return


class PairedRuns:
    """Runs policies from empty, on the same jobs for a seed, and for the same time."""

    def __init__(self, model: Model, estimates: Estimates, generator: np.random.Generator) -> None:
        self._envs = make_envs(model, _ENVS_PER_PILOT_ENV * max(8, estimates.n_envs))
        self._sampler, self._generator = ActionSampler(model), generator
        self._time = _STEPS * estimates.step_duration

    def costs(
        self, agent: Agent, seed: int, change: Change | None = None, met: list[Array] | None = None
    ) -> Floats:
        """Return each env's cost, and append the observations to `met` if it is given."""
        self._sampler.follow(agent)
        observations, _ = self._envs.reset(seed=seed)
        costs, time_left = np.zeros(len(observations)), np.full(len(observations), self._time)
        for _ in range(4 * _STEPS):
            actions = self._sampler.draw(self._sampler.number(observations), self._generator)
            if change:
                change.apply(observations, actions)
            if met is not None:
                met.append(observations)
            observations, rewards, _, _, info = self._envs.step(actions)
            inside = np.minimum(info["duration"], time_left)
            costs -= rewards * inside / np.maximum(info["duration"], np.finfo(float).tiny)
            time_left -= inside
            if not time_left.any():
                break
        # A policy that takes many short steps must not look cheap for having run out of them.
        return costs * self._time / np.maximum(self._time - time_left, np.finfo(float).tiny)

    def visits(self, agent: Agent) -> tuple[Array, Array]:
        """Return the distinct observations of a run, and how often each came."""
        met: list[Array] = []
        self.costs(agent, draw_seed(self._generator), met=met)
        return np.unique(np.concatenate(met[::8]), axis=0, return_counts=True)

    def race(self, agent: Agent, changes: list[Change]) -> Change | None:
        """Return the best change, by successive halving, if it clearly lowers the cost."""
        savings: dict[int, Floats] = {index: np.empty(0) for index in range(len(changes))}
        for entrants in _ENTRANTS_BY_HEAT:
            savings, seed = dict(list(savings.items())[:entrants]), draw_seed(self._generator)
            unchanged = self.costs(agent, seed)
            for index, so_far in savings.items():
                saved = unchanged - self.costs(agent, seed, changes[index])
                savings[index] = np.append(so_far, saved)
            ranked = sorted(savings.items(), key=lambda entry: -entry[1].mean())
            savings = {index: saved for index, saved in ranked if saved.mean() > 0}
            if not savings:
                return None
        index, saved = next(iter(savings.items()))
        is_clear = saved.mean() > _DEVIATIONS * saved.std() / np.sqrt(len(saved))
        return changes[index] if is_clear else None


def _list_close_calls(ppo: AverageCostPPO, observations: Array, visits: Array) -> list[Change]:
    """Return changes to the second-best action, first where it is common and nearly preferred."""
    others = ppo.snapshot("sampled").probabilities(observations)
    others[np.arange(len(others)), ppo.snapshot("greedy").act(observations)] = 0
    stakes = visits * others.max(axis=1)
    rows = np.argsort(-stakes)[: min(_ENTRANTS_BY_HEAT[0], np.count_nonzero(stakes))]
    return [Change(observations[row], int(others[row].argmax())) for row in rows]
