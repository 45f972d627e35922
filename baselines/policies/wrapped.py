"""Adapting an agent that comes with wrappers or with spaces: finding the environment that fits."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple, get_args

import numpy as np

from qenv.arrays import Actions, Observe
from qenv.baselines.policies import trained as library
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.functions import (
    Caller,
    Features,
    FunctionPolicy,
    WrappedAgent,
    draws_by_probabilities,
    infer_actions,
)
from qenv.baselines.policies.global_state import seeded_globals
from qenv.baselines.policies.snapshot import borrowed, trained_model_in
from qenv.baselines.rollout.envs import Envs, Layer, spaces_of
from qenv.baselines.rollout.wrappers import (
    Stack,
    Wrappers,
    acting_wrappers,
    behind,
    detach,
    fit,
    has_no_memory,
    naming_wrapper_errors,
    without_wrappers,
)
from qenv.errors import InputError
from qenv.models.base import MAX_JOBS, Model
from qenv.models.fallback import Fallback


class _Setting(NamedTuple):
    """The options of an environment, the layers round it, and two such environments."""

    options: dict[str, Any]
    layers: list[Layer]
    envs: Envs


def own_wrappers(agent: Any, features: Features | None) -> Stack:
    """Return the wrappers that a model was trained behind, unless `features` stand for them."""
    trained = trained_model_in(agent)
    learner = library.find_learner(trained)
    env = learner.get_env() if hasattr(learner, "get_env") else None
    if features is not None:
        return without_wrappers(env)
    stack = Stack((), {}) if env is None else detach(env)
    if env is not None and learner.get_vec_normalize_env() is not None:
        return stack
    sees_raw = np.ravel(getattr(trained.observation_space, "high", 0))[0] == MAX_JOBS
    warning = library.check_not_normalised(type(trained).__name__, learner, sees_raw)
    return stack._replace(warning=warning)


def adapt_wrapped(
    model: Model, agent: Any, features: Features | None, observe: Observe | None, wrappers: Wrappers
) -> Policy:
    """Return the policy that `agent` is behind `wrappers`, or behind its own if they are None."""
    stack = own_wrappers(agent, features) if wrappers is None else detach(wrappers)
    caller = Caller(agent, features)
    if stack.system not in (None, model.system):
        raise InputError(
            f"{caller.name} comes with an environment of the {stack.system} system, but"
            f" {model.title} is one of the {model.system} system"
        )
    with seeded_globals(0):
        setting = _find_setting(model, caller, features, observe, stack)
    acting, options = acting_wrappers(setting.envs), setting.options
    unknown = [type(wrapper).__name__ for wrapper in acting if not has_no_memory(wrapper)]
    policy: WrappedAgent | FunctionPolicy
    if unknown or (acting and draws_by_probabilities(agent)):
        name = (unknown or [type(acting[0]).__name__])[0]
        reason = f"{caller.name} acts behind {name}, which may remember or draw at random"
        policy = WrappedAgent(caller, setting.layers, options, reason)
    else:
        compose = partial(behind, acting) if acting else None
        policy = FunctionPolicy(model, caller, options["observe"], options["actions"], compose)
    names = ", ".join(type(wrapper).__name__ for wrapper in reversed(acting))
    remarks = {"wrappers": names, "warning": stack.warning}
    if isinstance(agent, Policy) and "fallback" in agent.remarks:  # It may have no `guard`.
        remarks["fallback"] = agent.remarks["fallback"]
        vars(policy)["uses_fallback"] = getattr(agent, "uses_fallback", None)
    for guard in getattr(agent, "guard", None), *(vars(each).get("fallback") for each in acting):
        if isinstance(guard, Fallback):
            policy.guard, remarks["fallback"] = guard, guard.describe(model)
    policy.remarks = {key: text for key, text in remarks.items() if text}
    return policy


def _find_setting(
    model: Model, caller: Caller, features: Features | None, observe: Observe | None, stack: Stack
) -> _Setting:
    """Try each level of observation and kind of action left open; take the first fit."""
    trained = trained_model_in(caller.agent)
    observe = observe or stack.options.get("observe")
    if trained is not None and features is not None and not stack.entries:
        observe = library.level_for_features(model, trained, features, observe)
    is_open = observe is None and trained is not None and features is None
    levels = get_args(Observe) if is_open else [observe or "counts"]
    kinds = get_args(Actions) if model.takes_weights else ["discrete"]
    errors = []
    for level, kind in product(levels, kinds):
        options = stack.options | {"observe": level, "actions": kind}
        try:
            setting = _Setting(options, *fit(model, stack.entries, **options))
            _check_fit(model, caller, features, setting)
        except InputError as error:
            errors.append(error)
        else:
            return setting
    raise errors[0]


def _check_fit(model: Model, caller: Caller, features: Features | None, setting: _Setting) -> None:
    envs = setting.envs
    observations, actions = spaces_of(envs.outermost)
    if (trained := trained_model_in(caller.agent)) is not None:
        subject = model.title + " behind its wrappers" * bool(setting.layers)
        library.check_spaces(model, trained, None if features else observations, actions, subject)
    elif model.takes_weights:
        with borrowed(caller) as snapshot, naming_wrapper_errors():
            answers = snapshot.copy()(envs.reset(), envs.action_masks)
        if (infer_actions(model, answers, 2) == "weights") != (actions.shape != ()):
            raise InputError(
                f"{caller.name} gives actions of shape {answers.shape[1:]}, not {actions}"
            )
