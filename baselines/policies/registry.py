"""Policies by name: a system's own, and the searched ones that all systems have."""

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ValidationError, validate_call

from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import PolicyFactory, catalog_for
from qenv.baselines.policies.searched import SEARCHED_POLICIES
from qenv.errors import InputError, describe_unknown
from qenv.models.base import Model
from qenv.models.validation import describe_invalid
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

_CLASS_PARAMETERS = ("order", "orders", "queue")
"""The parameters that hold classes, which may be given by number or by name."""
_LITERAL_NAMES = {"true": True, "false": False, "null": None, "inf": float("inf")}


def policy_factories(system: str) -> dict[str, PolicyFactory]:
    """Return the factory of every policy that a system has, its own and the shared ones."""
    return {**catalog_for(system).policies, **SEARCHED_POLICIES}


def list_policies(system: str) -> dict[str, str]:
    """Return each policy of a system, written with its parameters, and a line about it.

    Args:
        system: "eager-tolerant", "polling", "multiclass" or "network".
    """
    listing = {}
    for name, factory in policy_factories(system).items():
        parameters = ", ".join(_parameter_names(factory))
        summary = (inspect.getdoc(factory) or "").partition("\n")[0]
        listing[f"{name}({parameters})" if parameters else name] = summary
    return listing


@with_numpy_defaults
def make_policy(model: Scenario, name: str, /, **parameters: Any) -> Policy:
    """Return a named policy for a model.

    Args:
        model: A built-in name, a file, a mapping or a model.
        name: One of `list_policies`.
        **parameters: That policy's parameters. A class is given by its number or its name.

    Examples:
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
        if parameter in _CLASS_PARAMETERS:
            parameters[parameter] = _number_classes(model, parameters[parameter])
    try:
        return _validated(factory)(model, **parameters)
    except ValidationError as error:
        raise InputError(f"policy {name}: {describe_invalid(error)}") from None


def _number_classes(model: Model, given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [_number_classes(model, each) for each in given]
    names = [each.name for each in model.classes]
    if not isinstance(given, str) or (given not in names and given.isdecimal()):
        return given
    if given not in names:
        raise InputError(describe_unknown("class", given, names))
    return names.index(given)


def _parameter_names(factory: PolicyFactory) -> list[str]:
    return list(inspect.signature(factory).parameters)[1:]


def _validated(factory: PolicyFactory) -> Callable[..., Policy]:
    return validate_call(factory) if _parameter_names(factory) else factory


def resolve_policy(model: Model, written: str | Mapping[str, Any]) -> Policy:
    """Return the policy for `name(key=value, ...)`, or for a mapping with a `name`."""
    if isinstance(written, str):
        name, parameters = parse_call("policy", written)
    elif (name := (parameters := dict(written)).pop("name", None)) is None:
        raise InputError(f"a policy given as a mapping needs a name, got {written!r}")
    return make_policy(model, name, **parameters)


def parse_call(what: str, written: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the parameters in `name(key=value, ...)`. Nothing in it is run.

    >>> parse_call("agent", "ppo(steps=5_000, net_arch=[8])")
    ('ppo', {'steps': 5000, 'net_arch': [8]})
    """
    name, bracket, rest = written.partition("(")
    try:
        call = ast.parse(f"name({rest.strip() if bracket else ')'}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            parameters = {word.arg: _literal(word.value) for word in call.keywords if word.arg}
            if len(parameters) == len(call.keywords):
                return name.strip(), parameters
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"{what} {written!r:.80}: write each parameter once, as name=value with a number, a"
        ' quoted text or a list, as in "threshold(level=5)"'
    )


class _NamesAsConstants(ast.NodeTransformer):
    """Lets parameters be spelt as in a scenario file, and texts go without their quotes."""

    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_LITERAL_NAMES.get(node.id, node.id))


def _literal(node: ast.expr) -> Any:
    return ast.literal_eval(_NamesAsConstants().visit(node))
