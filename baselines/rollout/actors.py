"""How a rollout asks a policy: about a whole batch, or where rows would mix, about each alone."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.policies.base import Policy, Proxy
from qenv.baselines.policies.decisions import decide, probe_observations, sees_only_counts
from qenv.baselines.policies.functions import WrappedAgent
from qenv.baselines.policies.purity import LONGEST_PROBE, find_impurity, mixes_rows
from qenv.baselines.policies.snapshot import Snapshot, borrowed
from qenv.baselines.rollout.envs import Envs
from qenv.baselines.rollout.wrappers import naming_wrapper_errors
from qenv.errors import InputError
from qenv.models.base import Model
from qenv.traces.trace import Trace

_MOST_REMEMBERED = 2**18
_SAMPLE_ENVS, _SAMPLE_STEPS = 8, 32


class Actor:
    """Asks a policy about raw observations."""

    def __init__(self, model: Model, policy: Any, seed: int) -> None:
        self.model, self.policy, self._action_set = model, policy, model.action_set
        self._generator = np.random.default_rng(seed)

    def make_envs(self, size: int, seed: int, trace: Trace | None = None) -> Envs:
        options = {"observe": self.policy.observe, "actions": self.policy.actions}
        return Envs(self.model, (), size, seed, trace=trace, **options)

    def act(self, seen: Any, envs: Envs) -> Array:
        return decide(self.model, self.policy, seen, self._action_set).to_actions(self._generator)

    def mixes_rows(self) -> bool:
        with suppress(InputError):  # A table may end where its queues never get to.
            return self._mixes(probe_observations(self.model, self.policy.observe, LONGEST_PROBE))
        return self._mixes(probe_observations(self.model, self.policy.observe))

    def _mixes(self, rows: Array) -> bool:
        def answer(twin: Policy, chosen: Array) -> Array:
            return decide(self.model, twin, rows[chosen]).values

        return mixes_rows(self.policy, answer, len(rows))

    def separate_rows(self, size: int) -> None:
        """From now on, give each environment its own copy of the policy."""
        with borrowed(self.policy) as snapshot:
            one = _RowByRow(self.model, [snapshot.copy()])
            decide(self.model, one, probe_observations(self.model, one.observe)[:1])
            is_pure = sees_only_counts(self.model, one) and not find_impurity(self.model, one)
        twins = [self.policy] if is_pure else _copies(self.policy, size)
        self.policy = _RowByRow(self.model, twins, remembers=is_pure)


class _WrappedActor(Actor):
    """Asks an agent about what its wrappers show."""

    _twins: list[WrappedAgent] | None = None

    def make_envs(self, size: int, seed: int, trace: Trace | None = None) -> Envs:
        return Envs(self.model, self.policy.layers, size, seed, trace=trace, **self.policy.options)

    def act(self, seen: Any, envs: Envs) -> Array:
        if self._twins is None:
            return self.policy.agent(seen, envs.action_masks)
        masks, twins = envs.action_masks(), enumerate(self._twins)
        return np.concatenate([twin.agent(_take(seen, [k]), masks[[k]].copy) for k, twin in twins])

    def mixes_rows(self) -> bool:
        def answer(twin: WrappedAgent, chosen: Array) -> Array:
            return 1.0 * twin.agent(_take(rows, chosen), masks[chosen].copy)

        rows, masks = self._sample()
        return mixes_rows(self.policy, answer, len(masks))

    def _sample(self) -> tuple[Any, Array]:
        """Return what a copy of the agent sees in a short run, and the action masks there."""
        seen, masks = [], []
        with borrowed(self.policy) as snapshot, naming_wrapper_errors():
            envs, agent = self.make_envs(_SAMPLE_ENVS, 0), snapshot.copy().agent
            shown = envs.reset()
            for _ in range(_SAMPLE_STEPS):
                seen.append(deepcopy(shown))
                masks.append(np.array(envs.action_masks()))
                shown = envs.step(agent(shown, envs.action_masks))
        return _map_arrays(lambda *parts: np.concatenate(parts), *seen), np.concatenate(masks)

    def separate_rows(self, size: int) -> None:
        self._twins = _copies(self.policy, size)


def choose_actor(model: Model, policy: Policy, size: int, seed: int) -> Actor:
    """Return the actor for a rollout of `size` environments."""
    policy.begin_rollout()
    actor = (_WrappedActor if isinstance(policy, WrappedAgent) else Actor)(model, policy, seed)
    if policy.runs_users_code and size > 1 and _may_mix_rows(actor):
        actor.separate_rows(size)
    return actor


def _may_mix_rows(actor: Actor) -> bool:
    with borrowed(actor.policy) as snapshot:
        try:
            return actor.mixes_rows()
        except InputError:
            # It may answer only real runs. A copy for each is then right, if the copies are whole.
            if snapshot.describe_sharing():
                raise
            return True


def _copies(policy: Policy, size: int) -> list[Any]:
    """Return copies that share their generators, since copies of those would all draw alike."""
    generators = Snapshot(policy).generators
    snapshot = Snapshot(policy, generators)
    return [snapshot.copy(generators) for _ in range(size)]


def _take(seen: Any, rows: Any) -> Any:
    return _map_arrays(lambda part: part[rows], seen)


def _map_arrays(function: Callable[..., Array], *batches: Any) -> Any:
    """Apply a function to batches of observations, or part by part to dicts or tuples of them."""
    if isinstance(first := batches[0], dict):
        return {key: _map_arrays(function, *(each[key] for each in batches)) for key in first}
    if isinstance(first, tuple):
        return tuple(_map_arrays(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


class _RowByRow(Proxy):
    """Gives each row, as a batch of one, to its own policy, or all to the only one."""

    def __init__(self, model: Model, policies: list[Policy], remembers: bool = False) -> None:
        super().__init__(policies[0])
        self._model, self._policies = model, policies
        self._answers: dict[bytes, Array] = {}
        self._room = _MOST_REMEMBERED * remembers

    def act(self, observations: Array) -> Array:
        values = self.probabilities(observations)
        return 2 * values - 1 if self.actions == "weights" else values

    def probabilities(self, observations: Array) -> Floats:
        return np.array([self._answer(row, seen) for row, seen in enumerate(observations)])

    def _answer(self, row: int, observation: Array) -> Array:
        if (answer := self._answers.get(key := observation.tobytes())) is None:
            policy = self._policies[row % len(self._policies)]
            try:
                answer = decide(self._model, policy, observation[np.newaxis]).values[0]
            except InputError as error:
                raise InputError(
                    f"{error}. It is asked about one row at a time, since its answers may depend on"
                    " the other rows of a batch; if it is a torch module, call its eval() first"
                ) from error.__cause__
            if len(self._answers) < self._room:
                self._answers[key] = answer
        return answer
