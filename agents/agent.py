"""A trained agent: a policy that runs in numpy, whichever library trained it."""

import os
from collections.abc import Sequence

import numpy as np

from qenv.agents.fallback import Fallback
from qenv.agents.learned import Network, Table
from qenv.arrays import Array, Floats
from qenv.baselines.policy import Policy, draw_actions
from qenv.errors import InputError
from qenv.model import Model


class Agent(Policy):
    """What `train` returns and `load` reads: call it with observations, or pass it to `evaluate`.

    `model` is the scenario that it was trained on, for `steps` environment steps from `seed`.
    `checkpoints` holds `(steps, policy)` pairs from along the way, for display; they are not saved.
    """

    def __init__(
        self,
        model: Model,
        learned: Network | Table,
        *,
        name: str,
        seed: int,
        steps: int,
        guard: Fallback | None = None,
        checkpoints: Sequence[tuple[int, Policy]] = (),
    ) -> None:
        self.model, self.learned, self.guard = model, learned, guard
        self.name, self.seed, self.steps = name, int(seed), int(steps)
        self.checkpoints = tuple(checkpoints)
        self.path: str | None = None
        """The file that it was loaded from, if any."""
        output = learned.output if isinstance(learned, Network) else "greedy"
        self.actions = "weights" if output == "weights" else "discrete"
        self.randomises = output == "sampled"
        self.ignores_phase = isinstance(learned, Table)
        self._generator = np.random.default_rng(self.seed)

    @property
    def fallback(self) -> str | None:
        """A sentence that describes the fallback rule, or None if the agent has none."""
        return self.guard.describe(self.model) if self.guard else None

    def uses_fallback(self, observations: Array) -> Array:
        """Return a mask of the observations at which the fallback rule acts."""
        observations = self._check(observations)
        if self.guard is None:
            return np.zeros(len(observations), bool)
        return self.guard.applies(self.model, observations)

    def act(self, observations: Array) -> Array:
        observations = self._check(observations)
        if self.randomises:
            return draw_actions(self.probabilities(observations), self._generator)
        if self.actions == "weights":
            return np.tanh(self.learned(observations)).astype(np.float32)
        guarded = self.uses_fallback(observations)
        actions = np.empty(len(observations), np.int64)
        if isinstance(self.learned, Table):
            actions[~guarded] = self.learned(observations[~guarded])
        else:
            actions[~guarded] = self._preferences(self.learned, observations[~guarded]).argmax(1)
        if self.guard:
            actions[guarded] = self.guard.act(self.model, observations[guarded])
        return actions

    def probabilities(self, observations: Array) -> Floats:
        if not (self.randomises and isinstance(self.learned, Network)):
            return super().probabilities(observations)
        observations = self._check(observations)
        guarded = self.uses_fallback(observations)
        chances = np.zeros((len(observations), len(self.model.action_names)))
        chances[~guarded] = softmax(self._preferences(self.learned, observations[~guarded]))
        if self.guard:
            chances[guarded, self.guard.act(self.model, observations[guarded])] = 1
        return chances

    def _preferences(self, network: Network, observations: Array) -> Floats:
        values = network(observations)
        if network.masked:
            values[~self.model.useful_actions(observations[:, : self.model.class_count])] = -np.inf
        return values

    def _check(self, observations: Array) -> Array:
        observations, names = np.asarray(observations, np.float32), self.model.observation_names()
        if observations.ndim != 2 or observations.shape[1] < len(names):
            raise InputError(
                f"{self.name} expects rows of {', '.join(names)}, got shape {observations.shape}"
            )
        return observations[:, : len(names)]

    def equip(self, model: Model) -> Model:
        """Return `model`, or raise an `InputError` if its spaces are not those trained on."""
        trained, given = _describe_spaces(self.model), _describe_spaces(model)
        for what in trained:
            if trained[what] != given[what]:
                raise InputError(
                    f"{self.path or self.name}: the agent was trained on {self.model.title}, with"
                    f" {what} {trained[what]}, but {model.title} has {given[what]}"
                )
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly `path`. It holds numbers and JSON, and no code."""
        from qenv.agents.storage import save

        save(self, path)


def softmax(values: Floats) -> Floats:
    """Turn each row of preferences into chances."""
    weights = np.exp(values - values.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _describe_spaces(model: Model) -> dict[str, object]:
    return {
        "the system": model.system,
        "observations of length": len(model.observation_names()),
        "an action count of": len(model.action_names),
        "counts up to": model.count_limits,
    }
