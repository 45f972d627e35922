"""Running a Stable-Baselines3 algorithm on a user's options, and copying its network out."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    CheckpointCallback,
    ConvertCallback,
    EvalCallback,
    EventCallback,
)
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Activation, Network, Output, copy_layers
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checkpoints import Checkpoints
from qenv.agents.common.features import FeatureName
from qenv.agents.training import Progress
from qenv.errors import InputError, describe_unknown

Algorithm = TypeVar("Algorithm", bound=BaseAlgorithm)
Options = Mapping[str, Any]

NO_LIBRARY_FILE = (
    "Stable-Baselines3 can neither save nor evaluate this agent, since it knows nothing of its"
    " features, its fallback policy or its cost per unit time; use agent.checkpoints, with each"
    " one's save() or qenv.baselines.evaluate"
)
_ACTIVATIONS: dict[type, Activation] = {nn.Tanh: "tanh", nn.ReLU: "relu"}


def build(name: str, algorithm: type[Algorithm], fixed: Options, options: Options) -> Algorithm:
    """Construct `algorithm`. The agent `name` relies on `fixed`, so `options` may not set those."""
    fixed = {"device": "cpu", **fixed}
    known = [option for option in inspect.signature(algorithm).parameters if option[0] != "_"]
    for option in options:
        if option in fixed:
            raise InputError(f"{name}: sets {option} itself")
        if option not in known:
            raise InputError(f"{name}: {describe_unknown('option', option, known)}")
    try:
        return algorithm(**fixed, **options)
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError(f"{name}: Stable-Baselines3 refused the options: {error}") from error


def learn(
    algorithm: BaseAlgorithm,
    steps: int,
    counter: StepBudget,
    snapshot: Callable[[int], Agent],
    progress: Progress | None,
    callback: Any,
    check: Callable[..., str | None],
    log_interval: int = 1,
) -> Agent:
    """Train for `steps`, rounded up to whole rollouts, unless the user's `callback` stops it.

    Under a budget, train for the whole rollouts that fit.
    """
    if counter.is_limited:
        library: Any = algorithm
        is_on_policy = isinstance(algorithm, OnPolicyAlgorithm)
        length = library.n_steps if is_on_policy else library.train_freq.frequency
        steps = counter.for_learning(length * library.n_envs)
    checkpoints = Checkpoints(steps, snapshot, progress, counter)
    algorithm.learn(steps, list_callbacks(checkpoints, callback), log_interval)
    warning = check(snapshot(algorithm.num_timesteps), most=counter.left)
    return checkpoints.finish(algorithm.num_timesteps, warning)


def list_callbacks(checkpoints: Checkpoints, callback: Any) -> list[BaseCallback]:
    """Return a callback that takes the `checkpoints`, followed by the user's own."""
    return [_Follower(checkpoints), *_as_callbacks(callback)]


def refuse_library_files(name: str, callback: Any) -> None:
    """Raise an error if a callback, however nested, would save or evaluate the library's model."""
    for each in _as_callbacks(callback):
        if isinstance(each, CheckpointCallback | EvalCallback):
            raise InputError(f"{name}: callback: {type(each).__name__}: {NO_LIBRARY_FILE}")
        if isinstance(each, CallbackList | EventCallback):
            inner = each.callbacks if isinstance(each, CallbackList) else each.callback
            refuse_library_files(name, inner)


def _as_callbacks(callback: Any) -> list[BaseCallback]:
    if isinstance(callback, list | tuple):
        return [each for given in callback for each in _as_callbacks(given)]
    if isinstance(callback, BaseCallback):
        return [callback]
    if callable(callback) and not isinstance(callback, type):
        return [ConvertCallback(callback)]
    if callback is not None:
        raise InputError(
            f"callback: should be a BaseCallback, a function or a list, got {callback!r:.60}"
        )
    return []


class _Follower(BaseCallback):
    def __init__(self, checkpoints: Checkpoints) -> None:
        super().__init__()
        self._checkpoints = checkpoints

    def _on_rollout_start(self) -> None:
        self._checkpoints.reach(self.model.num_timesteps)

    def _on_step(self) -> bool:
        return True


def copy_network(
    policy: Any, modules: Iterable[nn.Module], features: FeatureName, output: Output = "greedy"
) -> Network:
    """Copy the `modules` that choose `policy`'s action, or refuse what an agent cannot hold."""
    modules, activation = list(modules), _ACTIVATIONS.get(policy.activation_fn)
    is_plain = all(type(module) in (nn.Linear, policy.activation_fn) for module in modules)
    if not (activation and is_plain and policy.features_extractor_class is FlattenExtractor):
        raise InputError(
            "policy_kwargs: an agent holds linear layers with Tanh or ReLU between them, and no"
            " features extractor"
        )
    return Network(copy_layers(modules), activation, features, output)
