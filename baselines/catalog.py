"""Each system's named policies, and the other things that shared code asks of its theory."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from pydantic import ValidationError, validate_call

from qenv.baselines.limits import Limit
from qenv.baselines.policy import Policy
from qenv.baselines.trade_off import TradeOff
from qenv.errors import InputError, describe_unknown
from qenv.model import Model
from qenv.scenarios import Scenario, load_scenario
from qenv.systems import find_system
from qenv.validation import describe_invalid

PolicyFactory = Callable[..., Policy]
"""Takes the model, then keyword parameters, which are validated against their annotations. The
first line of its docstring describes the policy in `qenv list`."""


@dataclass(frozen=True)
class Catalog:
    """What a system offers, as `CATALOG` in `qenv.baselines.<system>.catalog`."""

    policies: Mapping[str, PolicyFactory]
    baselines: tuple[str, str]
    """The policy that theory recommends, and a simpler rule. Neither needs parameters."""
    threshold_family: Callable[[Any], Sequence[Policy]]
    """The simple rules, a few dozen at most, among which `tuned-threshold` picks by simulation.
    They must run on any model, whatever its shapes or cycle."""
    limit_theory_optimum: Callable[[Any], Policy]
    """The policy that `optimal` stands for under the method "theory"."""
    within_limit: Callable[[Any, Limit], Policy | None]
    """Theory's answer to the constrained problem, or None if it finds the limit infeasible."""
    trade_off: Callable[[Any], TradeOff]
    """What theory says about the trade-off between the classes."""
    known_optimum: Callable[[Any], Policy | None] = lambda model: None
    """A policy that is proved optimal and has a closed form, so that no chain need be solved."""


def catalog_for(system: str) -> Catalog:
    """Return the catalog of the system with this name."""
    return import_module(f"qenv.baselines.{find_system(system).package}.catalog").CATALOG


def policy_factories(system: str) -> dict[str, PolicyFactory]:
    """Return the factory of every policy that a system has, its own and the shared ones."""
    from qenv.baselines.searched import SEARCHED_POLICIES

    return {**catalog_for(system).policies, **SEARCHED_POLICIES}


def list_policies(system: str) -> dict[str, str]:
    """Return each policy of a system, written with its parameters, and a line about it."""
    listing = {}
    for name, factory in policy_factories(system).items():
        parameters = ", ".join(_parameter_names(factory))
        summary = (inspect.getdoc(factory) or "").partition("\n")[0]
        listing[f"{name}({parameters})" if parameters else name] = summary
    return listing


def make_policy(model: Scenario, name: str, /, **parameters: Any) -> Policy:
    """Return a named policy for a model.

    >>> make_policy("eager-calls", "threshold", level=5)
    threshold(level=5)
    """
    model = load_scenario(model)
    factories = policy_factories(model.system)
    if name not in factories:
        raise InputError(describe_unknown(f"{model.system} policy", name, factories))
    factory = factories[name]
    known = _parameter_names(factory)
    for parameter in parameters:
        if parameter not in known:
            raise InputError(f"policy {name}: {describe_unknown('parameter', parameter, known)}")
    try:
        return _validated(factory)(model, **parameters)
    except ValidationError as error:
        raise InputError(f"policy {name}: {describe_invalid(error)}") from None


def _parameter_names(factory: PolicyFactory) -> list[str]:
    return list(inspect.signature(factory).parameters)[1:]


def _validated(factory: PolicyFactory) -> Callable[..., Policy]:
    return validate_call(factory) if _parameter_names(factory) else factory


def resolve_policy(model: Model, written: str | Mapping[str, Any]) -> Policy:
    """Return the policy for a name, or for a mapping with a `name` and parameters."""
    parameters = {"name": written} if isinstance(written, str) else dict(written)
    if "name" not in parameters:
        raise InputError(f"a policy given as a mapping needs a name, got {written!r}")
    return make_policy(model, parameters.pop("name"), **parameters)
