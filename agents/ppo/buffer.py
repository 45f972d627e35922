"""A rollout kept by distinct observation, so that the networks run once for each."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import BaseBuffer

from qenv.agents.ppo import kernel
from qenv.arrays import Array, Floats

PHASE_BINS = 48
_BASELINE_DOUBT = 3
"""Imagined visits with no advantage, which steady the baseline of a rare observation."""


class Sums(NamedTuple):
    """A rollout's totals, with a row for each distinct observation."""

    visits: Floats
    advantages: Floats
    """A column for each action."""
    value_errors: Floats


class DistinctBuffer(BaseBuffer):
    """Holds each distinct observation of a rollout once, and its steps as numbers of those."""

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Box,
        action_space: spaces.Discrete,
        *,
        n_envs: int,
        has_phase: bool,
        **unused: Any,
    ) -> None:
        super().__init__(buffer_size, observation_space, action_space, "cpu", n_envs)
        shape, most = (buffer_size, n_envs), (buffer_size + 1) * n_envs
        self.has_phase, self.count = has_phase, 0
        self.numbers = np.zeros((buffer_size + 1, n_envs), np.int32)
        self.actions = np.zeros(shape, np.int64)
        self.rewards, self.durations = np.zeros(shape), np.zeros(shape)
        self._known = np.zeros((most, observation_space.shape[0]), np.float32)
        self._cumulative = np.zeros((most, int(action_space.n)), np.float32)
        self._slots = np.empty(2 << most.bit_length(), np.int32)

    @property
    def observations(self) -> Array:
        """The distinct observations so far, in the order of their numbers."""
        return self._known[: self.count]

    def reset(self) -> None:
        super().reset()
        self._slots.fill(kernel.EMPTY)
        self.count = 0

    def observe(self, observations: Array) -> Array:
        """Note where each row stands, and return the observations that are new in this rollout."""
        if self.has_phase:
            observations = bin_phase(observations)
        before, bits, known = self.count, observations.view(np.uint32), self._known.view(np.uint32)
        self.count = kernel.number_observations(
            bits, self._slots, known, before, self.numbers[self.pos]
        )
        return self._known[before : self.count]

    def set_chances(self, chances: Floats) -> None:
        """Store the policy at the observations that `observe` has just returned."""
        self._cumulative[self.count - len(chances) : self.count] = chances.cumsum(axis=1)

    def draw_actions(self, generator: np.random.Generator) -> Array:
        actions, luck = self.actions[self.pos], generator.random(self.n_envs)
        kernel.draw_actions(self.numbers[self.pos], self._cumulative, luck, actions)
        return actions

    def add(self, rewards: Floats, durations: Floats) -> None:
        self.rewards[self.pos], self.durations[self.pos] = rewards, durations
        self.pos += 1

    def estimate_cost_rate(self, values: Floats, weights: Floats) -> float:
        """Return the policy's cost rate. The `values` correct for where the rows happened to be."""
        return kernel.estimate_cost_rate(
            self.numbers, self.rewards, self.durations, values, weights
        )

    def sum_up(self, values: Floats, cost_rate: float, lambdas: tuple[float, float]) -> Sums:
        """Return the totals, given the `lambdas` of the advantages and of the critic's targets."""
        visits, advantages = np.zeros((2, self.count, self._cumulative.shape[1]))
        errors, traces = np.zeros(self.count), np.zeros((self.n_envs, 2))
        steps = self.numbers, self.actions, self.rewards, self.durations
        kernel.sum_advantages(
            *steps, values, cost_rate, *lambdas, traces, visits, advantages, errors
        )
        # Each step's baseline is the mean advantage of the other visits to its observation.
        all_visits = visits.sum(axis=1, keepdims=True)
        others = visits * advantages.sum(axis=1, keepdims=True) - advantages
        advantages -= others / (all_visits - 1 + _BASELINE_DOUBT)
        return Sums(all_visits[:, 0], advantages, errors)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> Any:
        raise NotImplementedError("this buffer gives sums by observation, not single steps")


def bin_phase(observations: Array) -> Array:
    """Move the phase of the cycle to the middle of its bin, so that observations repeat."""
    binned = observations.copy()
    binned[:, -1] = (np.floor(observations[:, -1] * PHASE_BINS) % PHASE_BINS + 0.5) / PHASE_BINS
    return binned
