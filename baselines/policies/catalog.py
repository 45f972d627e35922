"""Each system's named policies, and the other things that shared code asks of its theory."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from qenv.baselines.exact.values import ValueFunction
from qenv.baselines.formulas.trade_off import TradeOff
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.systems import find_system

PolicyFactory = Callable[..., Policy]
"""Takes the model, then keyword parameters, which are validated against their annotations. The
first line of its docstring describes the policy in `qenv list`."""


class PublishedCost(NamedTuple):
    """What a paper reports for a policy on a benchmark, and how it was measured."""

    policy: str
    cost: float
    source: str
    title: str
    protocol: str
    plus_minus: float | None = None
    note: str | None = None


def _refuse(what: str, model: Model, *arguments: Any) -> Any:
    raise NotApplicableError(f"for a {model.system} system, theory has no {what}")


@dataclass(frozen=True)
class Catalog:
    """What a system offers, as `CATALOG` in `qenv.baselines.<system>.catalog`."""

    policies: Mapping[str, PolicyFactory]
    baselines: tuple[str, str]
    """The policy that theory recommends, and a simpler rule. Neither needs parameters."""
    threshold_family: Callable[[Any], Sequence[Policy]]
    """The simple rules, a few dozen at most, among which `tuned-threshold` picks by simulation.
    They must run on any model, whatever its shapes or cycle."""
    limit_theory_optimum: Callable[[Any], Policy] = partial(
        _refuse, "formula for the optimal policy"
    )
    """The policy that `optimal` stands for under the method "theory"."""
    within_limit: Callable[[Any, Limit], Policy | None] = partial(
        _refuse, "formula for the best policy under a limit"
    )
    """Theory's answer to the constrained problem, or None if it finds the limit infeasible."""
    trade_off: Callable[[Any], TradeOff] = partial(_refuse, "trade-off curve")
    """What theory says about the trade-off between the classes."""
    further_rules: Callable[[Any], Sequence[Policy]] = lambda model: ()
    """What `best-rule` tries beside the baselines and the threshold family."""
    known_optimum: Callable[[Any], Policy | None] = lambda model: None
    """A policy that is proved optimal and has a closed form, so that no chain need be solved."""
    known_values: Callable[[Any], ValueFunction | None] = lambda model: None
    """The relative values and advantages of `known_optimum`, if a formula gives them."""
    baselines_without_optimum: tuple[str, ...] = ("tuned-threshold", "exponential-optimal")
    """What joins the baselines where no optimum is known."""
    lower_bound: Callable[[Any], float] = partial(_refuse, "lower bound on the cost")
    fallback_source: Callable[[Any, int], str] = partial(_refuse, "fallback rule to write out")
    """A numpy expression for one of the model's `fallback_policies`, at the rows of counts `x`."""
    class_valued_counts: tuple[int, ...] = ()
    """The entries of an observation that hold a class's number, which a rule calls by its name."""
    published_costs: Callable[[Any], Sequence[PublishedCost]] = lambda model: ()


def catalog_for(system: str) -> Catalog:
    """Return the catalog of the system with this name."""
    return import_module(f"qenv.baselines.{find_system(system).package}.catalog").CATALOG
