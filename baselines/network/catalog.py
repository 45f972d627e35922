"""What networks offer to the shared machinery."""

import math
from itertools import permutations, product

import numpy as np

from qenv.baselines.network import policies
from qenv.baselines.network.bound import lower_bound
from qenv.baselines.network.closed_forms import find_pools
from qenv.baselines.network.published import published_costs
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import Catalog
from qenv.network.flows import mean_visits
from qenv.network.model import NetworkModel

_MOST_ORDERS = 8


def _simple_rules(model: NetworkModel) -> list[Policy]:
    """Return the named rules, and every priority order if there are few, or else two plain ones."""
    named = (policies.c_mu, policies.lbfs, policies.max_weight, policies.fcfs)
    rules = [make(model) for make in (*named, policies.max_pressure_non_idling)]
    return rules + [policies.priority(model, order) for order in _orders(model)]


def _orders(model: NetworkModel) -> list[list[int]]:
    pools = find_pools(model)
    of_class = np.zeros(model.class_count) if pools is None else pools.of_class
    groups = [np.flatnonzero(of_class == pool).tolist() for pool in np.unique(of_class)]
    if math.prod(math.factorial(len(group)) for group in groups) <= _MOST_ORDERS:
        choices = product(*map(permutations, groups))
        return [[job_class for order in each for job_class in order] for each in choices]
    visits = mean_visits(model.routing_matrix)
    cost_per_work = model.class_costs / (visits @ model.mean_sizes)
    return [np.argsort(key, kind="stable").tolist() for key in (visits.sum(axis=1), -cost_per_work)]


def _known_optimum(model: NetworkModel) -> Policy | None:
    """Return c-mu for one server with no routing, where it is optimal."""
    is_one_queue = model.servers == (1,) and not model.routing_matrix.any()
    return policies.c_mu(model) if is_one_queue and not model.leaving_classes else None


CATALOG = Catalog(
    policies={
        "priority": policies.priority,
        "lbfs": policies.lbfs,
        "c-mu": policies.c_mu,
        "max-weight": policies.max_weight,
        "max-pressure": policies.max_pressure,
        "max-pressure-non-idling": policies.max_pressure_non_idling,
        "fcfs": policies.fcfs,
    },
    baselines=("max-pressure", "c-mu"),
    threshold_family=_simple_rules,
    baselines_without_optimum=(),
    known_optimum=_known_optimum,
    lower_bound=lower_bound,
    published_costs=published_costs,
)
