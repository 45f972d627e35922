"""Drawing a policy's actions for many envs, while asking it once per distinct observation."""

import numpy as np

from qenv.agents.agent import Agent
from qenv.arrays import Array, Floats, Ints, PolicyFunction
from qenv.kernel.jit import entry_point
from qenv.models.base import Model

_PHASES = 48
"""The parts of a cycle that count as distinct. More would make observations repeat less."""
_EMPTY = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class ActionSampler:
    """Numbers up to `capacity` distinct observations, with an agent's probabilities at each.

    If there are `divisors`, a stochastic agent's probabilities are divided by them and rescaled.
    """

    def __init__(
        self, model: Model, capacity: int = 2**16, divisors: PolicyFunction | None = None
    ) -> None:
        self._action_set, self._divisors = model.action_set, divisors
        self._edges = np.cumsum((0, *self._action_set.sizes))
        self._has_phase, self._count = model.cycle is not None, 0
        self._known = np.zeros((capacity, len(model.observation_names())), np.float32)
        self._weights = np.zeros((capacity, len(model.action_names)), np.float32)
        self._slots = np.empty(2 << capacity.bit_length(), np.int32)

    @property
    def observations(self) -> Array:
        """The distinct observations so far, in the order of their numbers."""
        return self._known[: self._count]

    def follow(self, agent: Agent) -> None:
        """Forget every observation, and act as `agent` from now on."""
        self._agent, self._count = agent, 0
        self._slots.fill(_EMPTY)

    def policy(self, agent: Agent, generator: np.random.Generator) -> PolicyFunction:
        """Follow `agent`, and return a function that draws its actions."""
        self.follow(agent)
        return lambda observations: self.draw(self.number(observations), generator)

    def number(self, observations: Array) -> Array:
        """Return each observation's number. When there is no room, the numbers start again."""
        if self._count + len(observations) > len(self._known):
            self.follow(self._agent)
        if self._has_phase:
            observations = bin_phase(observations)
        before, numbers = self._count, np.empty(len(observations), np.int32)
        bits, known = observations.view(np.uint32), self._known.view(np.uint32)
        self._count = _number_observations(bits, self._slots, known, before, numbers)
        if self._count > before:
            unseen = slice(before, self._count)
            self._weights[unseen] = self._ask(self._known[unseen])
        return numbers

    def _ask(self, observations: Array) -> Floats:
        if not self._agent.randomises:
            return self._action_set.one_hot(self._agent.act(observations))
        probabilities = self._agent.probabilities(observations)
        return probabilities / self._divisors(observations) if self._divisors else probabilities

    def draw(self, numbers: Array, generator: np.random.Generator) -> Ints:
        """Return an action for each numbered observation."""
        actions = np.empty((len(numbers), len(self._edges) - 1), np.int64)
        _draw(numbers, self._weights, self._edges, generator.random(actions.shape), actions)
        return actions.reshape(len(numbers), *self._action_set.shape)


def bin_phase(observations: Array) -> Array:
    """Move the phase of the cycle to the middle of its bin, so that observations repeat."""
    binned = observations.copy()
    binned[:, -1] = (np.floor(observations[:, -1] * _PHASES) % _PHASES + 0.5) / _PHASES
    return binned


@entry_point
def _number_observations(
    bits: Array, slots: Array, known: Array, count: int, numbers: Array
) -> int:
    """Look each row of `bits` up in a hash table, append new ones to `known`, and count them all.

    `slots` has a power of two of entries, each `_EMPTY` or the number of a row of `known`.
    """
    width, mask = bits.shape[1], len(slots) - 1
    for row in range(len(bits)):
        digest = np.uint64(0)
        for entry in range(width):
            digest = (digest ^ (digest >> np.uint64(29)) ^ np.uint64(bits[row, entry])) * _MIXER
        slot = np.int64(digest >> np.uint64(36)) & mask
        while slots[slot] != _EMPTY:
            differences = 0
            for entry in range(width):
                differences += known[slots[slot], entry] != bits[row, entry]
            if differences == 0:
                break
            slot = (slot + 1) & mask
        if slots[slot] == _EMPTY:
            for entry in range(width):
                known[count, entry] = bits[row, entry]
            slots[slot] = count
            count += 1
        numbers[row] = slots[slot]
    return count


@entry_point
def _draw(numbers: Array, weights: Array, edges: Ints, uniforms: Floats, actions: Ints) -> None:
    """Draw each entry of each env's action, by the `weights` of its columns between two `edges`."""
    for env in range(len(numbers)):
        for entry in range(len(edges) - 1):
            total = below = 0.0
            for column in range(edges[entry], edges[entry + 1]):
                total += weights[numbers[env], column]
            choice = 0
            for column in range(edges[entry], edges[entry + 1] - 1):
                below += weights[numbers[env], column]
                choice += uniforms[env, entry] * total >= below
            actions[env, entry] = choice
