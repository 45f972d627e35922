"""A trained agent: a policy that runs in numpy, whichever library trained it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qenv.agents.common.approximators import Learned, Network, Preferences, Table
from qenv.agents.common.phase_bounds import chord_deviations, leads_throughout
from qenv.agents.common.storage import StoredAgent, read_agent, write_agent
from qenv.agents.model_based.plan import Plan
from qenv.arrays import Array, Floats, PolicyFunction
from qenv.baselines.policies.base import Policy
from qenv.errors import InputError
from qenv.models.base import Model
from qenv.models.fallback import Fallback
from qenv.numerics import with_numpy_defaults


class Agent(Policy):
    """What `train` returns and `load` reads: call it with observations, or pass it to `evaluate`.

    Args:
        model: The scenario that it was trained on.
        learned: The network, table, preferences or plan that choose its actions.
        name: The algorithm's name.
        seed: The seed of its training.
        steps: The environment steps that it learned from.
        total_steps: All the environment steps that its training took, with the pilot run and the
            checks. None if they were not counted, as in a file of version 1 or 2.
        guard: Its fallback policy, and the levels from which that acts.
        checkpoints: `(steps, policy)` pairs from along the way, for display. They are not saved.
        warning: None, or a clause that says how it failed the check at the end of training.
    """

    def __init__(
        self,
        model: Model,
        learned: Learned,
        *,
        name: str,
        seed: int,
        steps: int,
        total_steps: int | None = None,
        guard: Fallback | None = None,
        checkpoints: Sequence[tuple[int, Policy]] = (),
        warning: str | None = None,
    ) -> None:
        self.model, self.learned, self.guard = model, learned, guard
        self.name, self.seed, self.steps = name, int(seed), int(steps)
        self.total_steps = None if total_steps is None else int(total_steps)
        self.checkpoints, self.warning = tuple(checkpoints), warning
        self.path: str | None = None
        """The file that it was loaded from, if any."""
        output = learned.output if isinstance(learned, Network) else "greedy"
        self.actions = "weights" if output == "weights" else "discrete"
        self.randomises = output == "sampled"
        self.ignores_phase = isinstance(learned, Table)
        self._observation_names = model.observation_names()
        self._action_set, self._count_width = model.action_set, len(model.count_names)
        self._rule: Any = None
        self._generator = np.random.default_rng(self.seed)

    @property
    def fallback(self) -> str | None:
        """A sentence that describes the fallback policy, or None if the agent has none."""
        if isinstance(self.learned, Plan):
            return self.learned.fallback
        return self.guard.describe(self.model) if self.guard else None

    @property
    def remarks(self) -> Mapping[str, str]:  # type: ignore[override]
        """What a score's `details` disclose: the fallback policy, beside its share of the time."""
        return {"fallback": self.fallback} if self.fallback else {}

    def uses_fallback(self, observations: Array) -> Array:
        """Return a mask of the observations at which the fallback policy acts."""
        observations = self._check(observations)
        if isinstance(self.learned, Plan):
            return self.learned.is_outside(observations)
        if self.guard is None:
            return np.zeros(len(observations), bool)
        return self.guard.applies(self.model, observations)

    @with_numpy_defaults
    def act(self, observations: Array) -> Array:
        if self.randomises:
            return self._action_set.draw(self.probabilities(observations), self._generator)
        observations = self._check(observations)
        if isinstance(self.learned, Preferences):
            return self._decide(observations, self.as_compiled_rule().act, np.asarray)
        if self.actions == "weights":
            return np.tanh(self.learned(observations)).astype(np.float32)
        if isinstance(self.learned, Table | Plan):
            return self._decide(observations, self.learned, np.asarray)
        return self._decide(observations, self._best, np.asarray)

    @with_numpy_defaults
    def probabilities(self, observations: Array) -> Floats:
        if not self.randomises:
            return super().probabilities(observations)
        observations = self._check(observations)
        return self._decide(observations, self._softmax, self._action_set.one_hot)

    def is_steady(self, starts: Array, ends: Array) -> Array | None:
        if not isinstance(self.learned, Network) or self.learned.output != "greedy":
            return None
        starts, ends = self._check(starts), self._check(ends)
        bounds = chord_deviations(self.learned, starts, ends)
        arrays = self._prefer(starts), self._prefer(ends), bounds
        entries = (np.split(each, self._action_set.starts[1:], axis=1) for each in arrays)
        leads = [leads_throughout(*entry) for entry in zip(*entries, strict=True)]
        return np.all(leads, axis=0) | self.uses_fallback(starts)

    def as_compiled_rule(self) -> Any:
        if not isinstance(self.learned, Preferences):
            return None
        if self._rule is None or self._rule.fallback != self.guard:
            from qenv.agents.npg.greedy import GreedyActor

            self._rule = GreedyActor(self.model, self.learned.weights, self.guard)
        return self._rule

    def _decide(
        self, observations: Array, learned: PolicyFunction, convert: PolicyFunction
    ) -> Array:
        """Return the `learned` answers, or where the fallback acts its actions after `convert`."""
        if not (self.guard and (overridden := self.guard.applies(self.model, observations)).any()):
            return learned(observations)
        answers = convert(self.guard.act(self.model, observations))
        answers[~overridden] = learned(observations[~overridden])
        return answers

    def _prefer(self, observations: Array) -> Floats:
        assert isinstance(self.learned, Network)
        values = self.learned(observations)
        if self.learned.masked:
            values[~self.model.action_mask(observations[:, : self._count_width])] = -np.inf
        return values

    def _best(self, observations: Array) -> Array:
        return self._action_set.best(self._prefer(observations))

    def _softmax(self, observations: Array) -> Floats:
        return self._action_set.softmax(self._prefer(observations))

    def _check(self, observations: Array) -> Array:
        observations, names = np.asarray(observations, np.float32), self._observation_names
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
        write_agent(StoredAgent(*(getattr(self, name) for name in StoredAgent._fields)), path)


def load(path: str | os.PathLike[str]) -> Agent:
    """Read an agent that `Agent.save` wrote. It needs no torch, and runs no code from the file.

    Args:
        path: The agent's file.
    """
    agent = Agent(**read_agent(path)._asdict())
    agent.path = str(path)
    return agent


def _describe_spaces(model: Model) -> dict[str, object]:
    return {
        "the system": model.system,
        "observations of length": len(model.observation_names()),
        "an action count of": len(model.action_names),
        "choices by station of": model.action_set.sizes,
        "counts up to": model.count_limits,
    }
