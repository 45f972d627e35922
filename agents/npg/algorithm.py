"""The steps of a round of `npg`, which `train_npg` takes in order."""

from dataclasses import replace

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Preferences
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.rollouts import draw_seed, fill_pools, make_envs, scatter
from qenv.agents.npg.actor import first_weights
from qenv.agents.npg.choices import Choices, structure_of
from qenv.agents.npg.critic import Critic
from qenv.agents.npg.gradient import natural_step, policy_gradient
from qenv.agents.npg.rates import Rates
from qenv.agents.npg.rollout import Collector, Events, fill_shares
from qenv.agents.npg.settings import FISHER_SAMPLES, LEVEL_HEADROOM, Plan, Settings
from qenv.arrays import Array, Floats
from qenv.models.base import Model

NAME = "npg"


class NaturalPolicyGradient:
    """The actor's `weights`, and all that is needed to improve them."""

    def __init__(
        self,
        model: Model,
        estimates: Estimates,
        settings: Settings,
        plan: Plan,
        seed: int,
        generator: np.random.Generator,
    ) -> None:
        self._model, self._estimates, self._choices = model, estimates, Choices.of(model)
        self._settings, self._plan, self._seed, self._generator = settings, plan, seed, generator
        self._costs, self._rates = estimates.holding_costs, Rates(model, self._choices)
        self._critic = Critic(self._choices, self._rates, self._costs, settings.critic_fading)
        envs = make_envs(model, plan.envs, reward="vector")
        self._collector = Collector(envs, self._choices, plan.length, draw_seed(generator))
        self._longest_queues = np.zeros(model.class_count)
        weights = first_weights(self._choices, structure_of(model), model.cycle is not None)
        self.go_back(weights, fill_pools(model, scatter(model, plan.envs, 1, generator)))

    @property
    def states(self) -> Array:
        return self._collector.observations

    def snapshot(self, steps: int) -> Agent:
        """Return the greedy policy, with its fallback well beyond the last round's queues."""
        levels = np.maximum(self._estimates.levels, LEVEL_HEADROOM * self._longest_queues)
        fallback = replace(self._estimates, levels=tuple(levels.astype(int).tolist())).fallback
        learned = Preferences(self.weights)
        return Agent(self._model, learned, name=NAME, seed=self._seed, steps=steps, guard=fallback)

    def go_back(self, weights: Floats, states: Array) -> None:
        """Take up earlier weights, from the states that they had led to."""
        self.weights = weights
        self._collector.restart(states)
        self._critic.forget()

    def collect_rollout(self) -> Events:
        return self._collector.collect(self.weights, self._rates.service, self._generator)

    def estimate_rates(self, events: Events) -> None:
        """Count the events in, and work out from the new rates how long each choice would last."""
        rates = self._rates
        if events.durations.any():
            rates.update(events)
        arrival_rates = rates.arrival.sum() * rates.arrival_factors(events)
        fill_shares(self._choices, events, rates.service, arrival_rates)

    def average_cost(self, events: Events) -> float:
        time = events.durations.sum(dtype=float)
        return float(events.durations @ (events.mean_jobs @ self._costs) / time) if time else 0.0

    def fit_critic(self, events: Events, average_cost: float) -> Events:
        """Fit the critic to a sample of the steps, and return that sample."""
        rows = self._generator.integers(len(events.durations), size=self._critic.samples)
        sample = events.pick(rows)
        self._longest_queues = sample.observations[:, : self._choices.classes].max(axis=0)
        if average_cost and sample.durations.any():  # A very short rollout may meet no job.
            self._critic.fit(sample, average_cost)
        return sample

    def policy_gradient(self, events: Events) -> Floats:
        return policy_gradient(
            events,
            self._plan.envs,
            self._choices,
            self._critic,
            self._rates.phase_bins(events),
            self.weights.shape,
            self._settings.gae_lambda,
        )

    def take_natural_step(self, gradient: Floats, sample: Events, share: float) -> None:
        """Move the actor by this `share` of `target_kl`."""
        stations, settings = len(self._choices.servers), self._settings
        divergence, damping = share * settings.target_kl / stations, settings.damping * stations
        if np.isfinite(gradient).all():
            sample = sample.pick(slice(FISHER_SAMPLES))
            step = natural_step(gradient, sample, self._choices, divergence, damping)
            self.weights = self.weights + step

    def cost_drifts(self) -> Floats:
        """Return minus the c-mu index of each action, at the estimated rates."""
        drifts = -self._costs[self._choices.job_class] * self._rates.service
        return drifts if self._choices.can_idle else drifts[:-1]
