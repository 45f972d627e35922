"""The named policies of a network: index rules, and first come, first served."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qenv.arrays import Floats, Observe
from qenv.baselines.formulas.wait_distribution import Waits
from qenv.baselines.network import closed_forms, stability
from qenv.baselines.network.stability import Holds
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.compiled import Rule, RulePolicy
from qenv.baselines.scoring.result import Method, Score
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Model
from qenv.models.validation import Count
from qenv.network.model import NetworkModel


class NetworkRule(RulePolicy):
    """A compiled rule for one network, with what theory says of it.

    `ranks` orders each station's classes, highest first, if the rule is one of static priority.
    `holds` are the servers that it keeps from each class.
    """

    ignores_phase = True

    def __init__(
        self,
        model: NetworkModel,
        name: str,
        rule: Rule,
        settings: Floats,
        *,
        observe: Observe = "counts",
        may_idle: bool = False,
        ranks: Floats | None = None,
        holds: Holds | None = None,
    ) -> None:
        super().__init__(model, rule, settings.tolist())
        self.name, self.observe, self.may_idle, self.ranks = name, observe, may_idle, ranks
        self._structure, self._holds = _structure(model), holds

    def equip(self, model: Model) -> Model:
        """Return `model`, if its stations and observations are those that the rule was made for."""
        if not isinstance(model, NetworkModel) or _structure(model) != self._structure:
            raise InputError(
                f"the policy {self.name} was made for another network; make it again for this one"
            )
        return model

    def is_stable(self, model: Any) -> bool | None:
        self.equip(model)
        if not model.lossless_classes:
            return True
        if model.is_overloaded or (self._holds and stability.starves_a_class(model, self._holds)):
            return False
        if not self._holds and stability.has_overloaded_virtual_station(model, self.ranks):
            return False
        return True if not self.may_idle and stability.conserves_work(model) else None

    def theory(self, model: Model) -> Score:
        if model.is_overloaded:
            return Score.unstable(model, "theory", model.describe_overload(), kind="closed form")
        return self._by_formula(model, "theory", kind="closed form")

    def closed_form(self, model: Model) -> Score | None:
        try:
            return self._by_formula(model, "exact", error_bound=0.0)
        except NotApplicableError:
            return None

    def wait_distributions(self, model: Any) -> Sequence[Waits] | None:
        is_first_come = self.name == "fcfs"
        return None if self.may_idle else closed_forms.wait_distributions(model, is_first_come)

    def _by_formula(self, model: Any, method: Method, **accuracy: Any) -> Score:
        self.equip(model)
        if self.may_idle:
            raise NotApplicableError(f"no formula is known for {self.name}, which may idle")
        averages = closed_forms.averages(model, self.ranks, is_first_come=self.name == "fcfs")
        losses = averages.loss_rates[list(model.leaving_classes)]
        cost = float(model.cost_weights @ np.append(averages.jobs, losses))
        return Score(method, True, cost, model.metrics(averages), **accuracy)


def _structure(model: NetworkModel) -> tuple[Any, ...]:
    return (
        model.action_set.sizes,
        (model.rate_matrix > 0).tolist(),
        model.count_limits,
        not model.cycle,
    )


def _index_rule(
    model: NetworkModel,
    name: str,
    weights: Floats,
    levels: Floats,
    *,
    may_idle: bool = True,
    parameters: Mapping[str, Any] | None = None,
    holds: Holds | None = None,
) -> Policy:
    """Return the rule of index `weights[s, k] * level k`: constants, or a matrix times counts."""
    from qenv.baselines.network.assignment import assign, pack_problem

    holds = holds if holds and holds.binds(model) else None
    classes, is_static = model.class_count, levels.ndim == 1
    constants = levels if is_static else np.zeros(classes)
    factors = np.zeros((classes, classes)) if is_static else levels
    policy = NetworkRule(
        model,
        name,
        assign,
        pack_problem(model, weights, constants, factors, may_idle, holds or Holds.of(model)),
        may_idle=bool(holds or (may_idle and ((factors < 0).any() or (weights < 0).any()))),
        holds=holds,
        ranks=weights * levels if is_static else None,
    )
    policy.parameters = parameters or {}
    return policy


def _by_order(model: NetworkModel, name: str, order: Sequence[int], **options: Any) -> Policy:
    levels = model.class_count - np.argsort(closed_forms.check_order(model, order)).astype(float)
    return _index_rule(model, name, np.ones_like(model.rate_matrix), levels, **options)


def priority(model: NetworkModel, order: list[Count]) -> Policy:
    """Serve the classes in a fixed order, `order[0]` first."""
    return _by_order(model, "priority", order, parameters={"order": list(order)})


def reserve(model: NetworkModel, order: list[Count], reserves: list[Count]) -> Policy:
    """As priority, but class k starts only if its station keeps `reserves[k]` servers free."""
    if model.preemptive and any(reserves):
        raise InputError("reserves: with pre-emption no server need be kept free, so give only 0")
    parameters = {"order": list(order), "reserves": _by_class(model, "reserves", reserves)}
    return _by_order(
        model, "reserve", order, parameters=parameters, holds=Holds.of(model, reserves)
    )


def capped(model: NetworkModel, order: list[Count], caps: list[Count]) -> Policy:
    """As priority, with at most `caps[k]` jobs of class k in service."""
    parameters = {"order": list(order), "caps": _by_class(model, "caps", caps)}
    holds = Holds.of(model, caps=caps)
    return _by_order(model, "capped", order, parameters=parameters, holds=holds)


def _by_class(model: NetworkModel, name: str, counts: Sequence[int]) -> list[int]:
    if len(counts) != model.class_count:
        raise InputError(
            f"{name}: needs {model.class_count} entries, one for each class, got {len(counts)}"
        )
    return list(counts)


def lbfs(model: NetworkModel) -> Policy:
    """Last buffer first served: priority to the highest class."""
    return _by_order(model, "lbfs", range(model.class_count)[::-1])


def c_mu(model: NetworkModel) -> Policy:
    """Assign the servers so that holding cost times service rate sums to the most."""
    return _index_rule(model, "c-mu", model.rate_matrix, model.class_costs)


def c_mu_theta(model: NetworkModel) -> Policy:
    """Serve first what saves most where jobs are lost, and never what saves less than nothing."""
    return _index_rule(model, "c-mu-theta", savings(model), np.ones(model.class_count))


def savings(model: NetworkModel) -> Floats:
    """Return what a unit of each station's time saves on each class, in an overloaded network.

    A job that is served is not lost, and does not wait until it is, but costs while in service.
    There is no bound to what a lossless class saves, so those come first, in the order of c-mu.
    """
    costs, rates, patience = model.class_costs, model.rate_matrix, np.array(model.patience_rates)
    waits = np.divide(model.room_sizes > 0, patience, out=np.zeros(len(costs)), where=patience > 0)
    leaves = np.isin(np.arange(len(costs)), model.leaving_classes)
    finite = ((costs * waits + model.loss_costs) * rates - costs) * (rates > 0) * leaves
    return np.where(leaves, finite, 2 * np.abs(finite).max() + costs * rates)


def max_weight(model: NetworkModel) -> Policy:
    """As c-mu, with each index also multiplied by the class's jobs."""
    return _index_rule(model, "max-weight", model.rate_matrix, np.diag(model.class_costs))


def max_pressure(model: NetworkModel) -> Policy:
    """As max-weight, less the weight of the class that a job joins next. It idles below zero."""
    return _index_rule(model, "max-pressure", model.rate_matrix, pressures(model))


def max_pressure_non_idling(model: NetworkModel) -> Policy:
    """Max-pressure, among the assignments that keep the most servers busy."""
    name = "max-pressure-non-idling"
    return _index_rule(model, name, model.rate_matrix, pressures(model), may_idle=False)


def pressures(model: NetworkModel) -> Floats:
    """Return the matrix that turns job counts x into h[k] x[k] - sum of P[k, j] h[j] x[j]."""
    return (np.eye(model.class_count) - model.routing_matrix) * model.class_costs


def fcfs(model: NetworkModel) -> Policy:
    """Each station serves the job that has been in its present class for longest."""
    from qenv.baselines.network.assignment import copy_first_come

    settings = np.array([float(model.station_count)])
    return NetworkRule(model, "fcfs", copy_first_come, settings, observe="full")
