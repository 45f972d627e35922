"""A policy as text: a name with any parameters, a saved agent, file.py:function, or a zip."""

import os
import re
from importlib import import_module
from typing import Any

from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.registry import policy_factories, resolve_policy
from qenv.baselines.policies.user_code import is_function_reference, load_function, load_zip
from qenv.errors import InputError, describe_unknown
from qenv.models.base import Model

_NAMED = re.compile(r"\s*([\w-]+)\s*(\(.*)?", re.DOTALL)


def is_users_code(written: str) -> bool:
    """Return whether the text names a function in a file, or a Stable-Baselines3 zip."""
    return is_function_reference(written) or written.lower().endswith(".py") or _is_zip(written)


def load_users_code(written: str) -> Any:
    """Return the function or the trained model that the text names."""
    return load_zip(written) if _is_zip(written) else load_function(written)


def _is_zip(written: str) -> bool:
    import zipfile

    # An agent is saved at exactly the path given, so only the contents tell the two apart.
    try:
        with zipfile.ZipFile(written) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):
        return written.lower().endswith(".zip")


def load_named_or_saved(model: Model, written: str) -> Policy:
    """Return the named policy, or the saved agent, that the text stands for.

    >>> from qenv import load_scenario
    >>> load_named_or_saved(load_scenario("eager-calls"), "threshold(level=5)")
    threshold(level=5)
    """
    named = _NAMED.fullmatch(written)
    known = policy_factories(model.system)
    if named and named[1] in known:
        return resolve_policy(model, written)
    # The one look from here at a later layer: a saved agent is a policy wherever one is taken.
    agents = import_module("qenv.agents")
    if named and not os.path.isfile(written):  # noqa: PTH113
        if named[1] in agents.list_agents():
            raise InputError(
                f"{named[1]} is an agent, which must be trained first: pass the file that"
                f" `qenv train SCENARIO --agent {named[1]} --out FILE` saves"
            )
        raise InputError(describe_unknown(f"{model.system} policy", named[1], known))
    if not os.path.lexists(written):
        raise InputError(f"policy {written!r}: is neither the name of a policy nor a file")
    agent = agents.load(written)
    try:
        agent.equip(model)
    except InputError as error:
        raise InputError(str(error) if written in str(error) else f"{written}: {error}") from None
    return agent
