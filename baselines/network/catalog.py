"""What networks offer to the shared machinery."""

from qenv.baselines.network import policies
from qenv.baselines.network.bound import lower_bound
from qenv.baselines.network.fallback_source import fallback_source
from qenv.baselines.network.families import promising_rules, simple_rules, trade_off
from qenv.baselines.network.published import published_costs
from qenv.baselines.network.values import PoolValues
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import Catalog
from qenv.network.model import NetworkModel


def _known_optimum(model: NetworkModel) -> Policy | None:
    """Return c-mu where it is optimal: for one server, or for one class that is worth serving.

    A room of one job or more may be worth keeping full, so as to turn jobs away.
    """
    if model.station_count > 1 or model.routing_matrix.any():
        return None
    if model.class_count > 1:
        is_known = model.servers == (1,) and not model.leaving_classes
    else:
        is_known = model.waiting_rooms[0] in (0, "unlimited") and policies.savings(model)[0, 0] >= 0
    return policies.c_mu(model) if is_known else None


def _known_values(model: NetworkModel) -> PoolValues | None:
    return PoolValues(model) if model.class_count == 1 and not model.preemptive else None


CATALOG = Catalog(
    policies={
        "priority": policies.priority,
        "lbfs": policies.lbfs,
        "c-mu": policies.c_mu,
        "c-mu-theta": policies.c_mu_theta,
        "reserve": policies.reserve,
        "capped": policies.capped,
        "max-weight": policies.max_weight,
        "max-pressure": policies.max_pressure,
        "max-pressure-non-idling": policies.max_pressure_non_idling,
        "fcfs": policies.fcfs,
    },
    baselines=("max-pressure", "c-mu"),
    threshold_family=simple_rules,
    further_rules=promising_rules,
    trade_off=trade_off,
    baselines_without_optimum=(),
    known_optimum=_known_optimum,
    known_values=_known_values,
    lower_bound=lower_bound,
    published_costs=published_costs,
    fallback_source=fallback_source,
)
