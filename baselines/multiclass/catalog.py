"""The multiclass queue's named policies, with the types of their parameters."""

from qenv.baselines.multiclass import policies, recommendations, rule_policies
from qenv.baselines.multiclass.values import CMuValues
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import Catalog
from qenv.models.base import Model
from qenv.models.validation import Count, Positive, Probability


def priority(model: Model, order: list[Count]) -> Policy:
    """Serve the classes in a fixed order, `order[0]` first."""
    return policies.Priority(model, order)


def c_mu(model: Model) -> Policy:
    """Priority by falling holding cost times service rate."""
    return policies.CMu(model)


def fcfs(model: Model) -> Policy:
    """First come, first served, whatever the class."""
    return rule_policies.Fcfs(model)


def processor_sharing(model: Model) -> Policy:
    """Serve all jobs at once, at equal rates. Needs pre-emption."""
    return policies.ProcessorSharing(model)


def dps(model: Model, weights: list[Positive]) -> Policy:
    """Serve all jobs at once, at rates in proportion to their weights. Needs pre-emption."""
    return policies.Dps(model, weights)


def relative_priority(model: Model, weights: list[Positive]) -> Policy:
    """Draw the next job with a probability in proportion to its weight. No pre-emption."""
    return policies.RelativePriority(model, weights)


def delay_priority(model: Model, rates: list[Positive]) -> Policy:
    """Start the job with the largest wait times its class's rate. No pre-emption."""
    return rule_policies.DelayPriority(model, rates)


def priority_mix(
    model: Model, orders: list[list[Count]], probabilities: list[Probability]
) -> Policy:
    """Draw one of the priority orders for each busy period."""
    return rule_policies.MixedPriority(model, orders, probabilities)


def alternating_priority(model: Model) -> Policy:
    """Swap two classes' priority at ever longer intervals, so that no mean settles."""
    return rule_policies.AlternatingPriority(model)


CATALOG = Catalog(
    policies={
        "priority": priority,
        "c-mu": c_mu,
        "fcfs": fcfs,
        "processor-sharing": processor_sharing,
        "dps": dps,
        "relative-priority": relative_priority,
        "delay-priority": delay_priority,
        "priority-mix": priority_mix,
        "alternating-priority": alternating_priority,
    },
    baselines=("c-mu", "fcfs"),
    threshold_family=recommendations.threshold_family,
    limit_theory_optimum=recommendations.proved_optimum,
    within_limit=recommendations.within_limit,
    trade_off=recommendations.trade_off,
    known_optimum=recommendations.known_optimum,
    known_values=CMuValues,
)
