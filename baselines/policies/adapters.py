"""Turning what users hand in (a text, a function, a trained model) into a `Policy`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from qenv.arrays import Observe
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.functions import Caller, FunctionPolicy
from qenv.baselines.policies.functions import Features as Features
from qenv.baselines.policies.registry import resolve_policy
from qenv.baselines.policies.snapshot import trained_model_in
from qenv.baselines.policies.user_code import (
    NO_WRAPPERS,
    is_function_reference,
    load_function,
    load_wrappers,
)
from qenv.baselines.policies.written import is_users_code, load_named_or_saved, load_users_code
from qenv.errors import InputError, describe_unknown
from qenv.models.base import Model

PolicyLike = Any
"""A `Policy`, a function, a trained model, a mapping with a name and parameters, or the text that
the command line's `--policy` takes."""

_FLAGS = {
    "as features=": "as --features file.py:function",
    "as wrappers=": "as --wrappers file.py:name (or the file of VecNormalize.save)",
    "wrappers=[]": f"--wrappers {NO_WRAPPERS}",
    "observe=": "--observe ",
}


def as_policy(
    model: Model,
    policy: PolicyLike,
    *,
    features: Features | str | None = None,
    observe: Any = None,
    wrappers: Any = None,
) -> Policy:
    """Return `policy` behind the common interface.

    `observe` says how much the raw observations hold, `wrappers` go round the environment, and
    `features` turns a batch of what they show into what the policy was trained on. Each may be
    written as on the command line.
    """
    if observe is not None and observe not in get_args(Observe):
        raise InputError(f"observe: {describe_unknown('value', observe, get_args(Observe))}")
    transform = load_function(features) if isinstance(features, str) else features
    if transform is not None and not callable(transform):
        raise InputError(f"features: expected a function, got {features!r:.60}")
    if isinstance(wrappers, str | os.PathLike):
        wrappers = load_wrappers(os.fspath(wrappers))
    if isinstance(policy, Mapping) and not callable(policy):
        policy = resolve_policy(model, policy)
    elif isinstance(policy, str | os.PathLike):
        if is_users_code(written := os.fspath(policy)):
            return _adapt_users_code(model, written, transform, observe, wrappers)
        policy = load_named_or_saved(model, written)
    return _adapt(model, policy, transform, observe, wrappers)


def _adapt_users_code(model: Model, written: str, *inputs: Any) -> Policy:
    loaded = load_users_code(written)
    try:
        policy = _adapt(model, loaded, *inputs)
    except InputError as error:
        message = str(error)
        for keyword, flag in _FLAGS.items():
            message = message.replace(keyword, flag)
        raise InputError(f"{written}: {message}") from None
    if policy is not loaded or policy.name == Policy.name:
        is_function = is_function_reference(written)
        policy.name = written.rpartition(":")[2] if is_function else Path(written).name
    return policy


def _adapt(
    model: Model, policy: Any, features: Features | None, observe: Observe | None, wrappers: Any
) -> Policy:
    if isinstance(policy, Policy):
        if features is not None or observe not in (None, policy.observe):
            raise InputError(
                f"{policy.name} reads its own observations: features and observe are for a"
                " function or a trained model"
            )
        if wrappers is None or wrappers in ([], ()):
            return policy
        model = policy.equip(model)
    if not (callable(policy) or hasattr(policy, "predict")):
        raise InputError(f"a policy is a name, a function or a trained model, got {policy!r:.60}")
    observe = observe or getattr(policy, "observe", None)
    wrappers = getattr(policy, "wrappers", None) if wrappers is None else wrappers
    if wrappers is None and trained_model_in(policy) is None:
        return FunctionPolicy(model, Caller(policy, features), observe or "counts")
    from qenv.baselines.policies.wrapped import adapt_wrapped

    return adapt_wrapped(model, policy, features, observe, wrappers)
