"""A user's wrappers as layers that can go round new environments, or stand in as one function."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorRewardWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space, create_empty_array

from qenv.arrays import Array, PolicyFunction
from qenv.baselines.policies.snapshot import Snapshot
from qenv.baselines.rollout.envs import Envs, Form, Layer, form_of, spaces_of, unwrap
from qenv.envs.single import QueueEnv
from qenv.envs.vector import QueueVectorEnv
from qenv.errors import InputError, QenvError
from qenv.models.base import Model

Wrappers = Any
"""A wrapped environment; or a list, innermost first, of wrappers or functions that apply them."""

_LIBRARIES = ("gymnasium.", "mo_gymnasium.", "stable_baselines3.", "qenv.")
_BOOKKEEPERS = frozenset(
    {"Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "VecCheckNan"}
    | {"Monitor", "RecordEpisodeStatistics", "VecMonitor"}
    | {"HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"}
)
"""The libraries' wrappers that only check, record or end episodes. A rollout needs none."""
_REWARD_CHANGERS = frozenset({"LinearReward", "NormalizeReward"})
_STACKS = frozenset({"FrameStackObservation", "VecFrameStack"})
_WAY_OUT = "pass functions that make the wrappers, as wrappers=[...]"


class Stack(NamedTuple):
    """Wrappers with no environment inside, and what is known of the one that they came from."""

    entries: tuple[Any, ...]
    options: dict[str, Any]
    system: str | None = None
    warning: str | None = None
    """Why these may not be all that the agent was trained behind."""


def detach(wrappers: Wrappers) -> Stack:
    """Return `wrappers` with a copy in place of each live one, so that they can be pickled."""
    if isinstance(wrappers, Stack):
        return wrappers
    if form_of(wrappers) is not None:
        return _copy_stack(wrappers)
    entries = [wrappers] if callable(wrappers) else wrappers
    if not isinstance(entries, list | tuple) or not all(
        callable(entry) or _is_wrapper(entry) for entry in entries
    ):
        raise InputError(
            "wrappers: expected a wrapped environment, or a list of wrappers or of functions that"
            f" apply them, got {wrappers!r:.60}"
        )
    return Stack(tuple(_copy(entry) if _is_wrapper(entry) else entry for entry in entries), {})


def _copy_stack(env: Any) -> Stack:
    layers: list[Layer] = []
    are_rewards_read = False
    for wrapper in filter(_is_wrapper, unwrap(env)):
        is_idle = not are_rewards_read and _changes_no_decision(wrapper)
        if not (is_idle or _library_name(wrapper) in _BOOKKEEPERS):
            layers.insert(0, _copy(wrapper))
            is_known = _library_name(wrapper) in _STACKS or _compose(wrapper, np.asarray)
            are_rewards_read |= not is_known
    return without_wrappers(env)._replace(entries=tuple(layers))


def without_wrappers(env: Any) -> Stack:
    """Return an empty stack that describes the qenv environment inside `env`, if there is one."""
    *_, base = None, *unwrap(env)
    if not isinstance(base, QueueEnv | QueueVectorEnv):
        return Stack((), {})
    reward = "vector" if base.config.vector_reward else "scalar"
    return Stack((), {"observe": base.config.observe, "reward": reward}, base.model.system)


def _is_wrapper(env: Any) -> bool:
    is_gymnasium = isinstance(env, gymnasium.Wrapper | VectorWrapper)
    return is_gymnasium or (form_of(env) is Form.STABLE_BASELINES and "venv" in vars(env))


def _library_name(wrapper: Any) -> str | None:
    kind = type(wrapper)
    return kind.__name__ if kind.__module__.startswith(_LIBRARIES) else None


def _copy(wrapper: Any) -> Layer:
    name, holes = type(wrapper).__name__, list(unwrap(wrapper))
    state = {key: value for key, value in vars(wrapper).items() if key != "class_attributes"}
    if (snapshot := Snapshot(state, holes)).failures:
        raise InputError(
            f"the wrapper {name} cannot be copied ({snapshot.failures[0]}); {_WAY_OUT}"
        )
    spaces = spaces_of(holes[1]) if holes[1:] else spaces_of(wrapper)
    rebuild = partial(_rebuild, type(wrapper), snapshot, len(holes), spaces)
    return Layer(name, Form(form_of(wrapper) or 0), rebuild)


def _rebuild(kind: type, snapshot: Snapshot, holes: int, spaces: Any, env: Any) -> Any:
    if spaces != spaces_of(env):
        raise InputError(f"{kind.__name__} was made for the spaces {spaces}, not {spaces_of(env)}")
    wrapper: Any = object.__new__(kind)
    *_, base = unwrap(env)
    vars(wrapper).update(snapshot.copy([wrapper, *[env] * (holes - 2), base]))
    if form_of(env) is Form.STABLE_BASELINES:
        from qenv.baselines.rollout.vec_env import attach

        attach(wrapper, env)
        return wrapper
    wrapper.env = env
    if isinstance(wrapper, VectorEnv):
        observations, actions = spaces_of(wrapper)
        wrapper.observation_space = batch_space(observations, env.num_envs)
        wrapper.action_space = batch_space(actions, env.num_envs)
        # Gymnasium's wrappers that apply a function row by row keep a buffer for its results.
        if "same_out" in vars(wrapper):
            space = observations if hasattr(wrapper, "observations") else env.single_action_space
            vars(wrapper)["out"] = create_empty_array(space, env.num_envs)
    return wrapper


def fit(model: Model, entries: Sequence[Any], **options: Any) -> tuple[list[Layer], Envs]:
    """Find the form of environment that each entry wraps. Return the layers, and envs in them."""
    layers: list[Layer] = []
    envs = Envs(model, layers, 2, **options)
    for entry in entries:
        reasons = []
        for layer in _candidates(entry, layers[-1].form if layers else Form.SINGLE):
            try:
                envs = Envs(model, [*layers, layer], 2, **options)
                _check_nesting(envs.outermost)
            except Exception as error:  # The user's code, on a form that it may not be made for.
                reasons.append(f"{type(error).__name__}: {error}")
            else:
                layers.append(layer)
                break
        else:
            causes = "; ".join(dict.fromkeys(reasons)) or "wrappers go innermost first"
            raise InputError(f"wrappers: {_name(entry)} cannot be applied ({causes})")
    for wrapper in unwrap(envs.outermost):
        _require_statistics(wrapper)
    return layers, envs


@contextmanager
def naming_wrapper_errors() -> Iterator[None]:
    """Turn whatever a user's wrappers raise into an `InputError`."""
    try:
        yield
    except QenvError:
        raise
    except Exception as error:
        raise InputError(
            f"a wrapper raised {type(error).__name__}: {error}; if it is a copy that depends on the"
            f" number of environments, {_WAY_OUT}"
        ) from error


def _name(entry: Any) -> str:
    entry = entry.func if isinstance(entry, partial) else entry
    return entry.name if isinstance(entry, Layer) else getattr(entry, "__name__", repr(entry))


def _candidates(entry: Any, least: Form) -> list[Layer]:
    if isinstance(entry, Layer):
        return [entry] * (entry.form >= least)
    # Gymnasium's wrappers refuse another form at once, and Stable-Baselines3's do not.
    forms = [Form.VECTOR, Form.SINGLE]
    forms.insert(0 if "stable_baselines3" in sys.modules else 2, Form.STABLE_BASELINES)
    return [Layer(_name(entry), form, entry) for form in forms if form >= least]


def _check_nesting(env: Any) -> None:
    nested = list(unwrap(env)) if form_of(env) is not None else []
    if not nested or not without_wrappers(env).system:
        raise InputError("it must return the environment that it is given, wrapped")
    for outer, inner in pairwise(nested):
        if _is_wrapper(outer) and form_of(outer) is not form_of(inner):
            raise InputError(f"{type(outer).__name__} does not wrap a {type(inner).__name__}")


def _require_statistics(wrapper: Any) -> None:
    statistics = vars(wrapper).get("obs_rms")
    if getattr(statistics, "count", 1) < 1 and vars(wrapper).get("norm_obs", True):
        raise InputError(
            f"wrappers: this {type(wrapper).__name__} has seen no observations, and a rollout"
            " freezes its statistics; pass the one from training, or load its statistics"
        )


def acting_wrappers(envs: Envs) -> list[Any]:
    """Return the wrappers that may change what the agent sees or does, outermost first."""
    own = ("qenv.baselines.rollout.",)
    return [
        wrapper
        for wrapper in filter(_is_wrapper, unwrap(envs.outermost))
        if not (type(wrapper).__module__.startswith(own) or _changes_no_decision(wrapper))
    ]


def has_no_memory(wrapper: Any) -> bool:
    """Return whether a wrapper is known to be a function of the latest observation alone."""
    return _compose(wrapper, np.asarray) is not None


def behind(wrappers: Sequence[Any], act: PolicyFunction) -> PolicyFunction:
    """Return the policy on raw observations that `act` is, behind wrappers with no memory."""
    for wrapper in wrappers:
        act = _compose(wrapper, act) or act
    return act


def _changes_no_decision(wrapper: Any) -> bool:
    name = _library_name(wrapper)
    if name in _BOOKKEEPERS or name in _REWARD_CHANGERS:
        return True
    for base in gymnasium.RewardWrapper, VectorRewardWrapper:
        if type(wrapper).step is base.step and type(wrapper).reset is base.reset:
            return True
    return _compose(wrapper, np.asarray) is np.asarray


def _compose(wrapper: Any, act: PolicyFunction) -> PolicyFunction | None:
    name = _library_name(wrapper)
    if name and hasattr(type(wrapper), "wrap_policy"):
        return wrapper.wrap_policy(act)
    if name == "VecNormalize":
        return (lambda rows: act(wrapper.normalize_obs(rows))) if wrapper.norm_obs else act
    if name == "NormalizeObservation":
        return lambda rows: act(_normalise(wrapper, rows))
    return None


def _normalise(wrapper: Any, observations: Array) -> Array:
    is_vector = isinstance(wrapper, VectorEnv)
    return (wrapper.observations if is_vector else wrapper.observation)(observations)
