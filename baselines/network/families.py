"""The simple rules that are tried on a network, by `best-rule` and in a trade-off."""

import math
from itertools import permutations, product

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.formulas.trade_off import Family, TradeOff, competing_metrics
from qenv.baselines.network import policies
from qenv.baselines.network.closed_forms import find_pools
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.selection import TUNING_SEED
from qenv.baselines.scoring.methods import score_policy
from qenv.network.flows import mean_visits
from qenv.network.model import NetworkModel

_MOST_ORDERS = 8
_MOST_RUNGS, _MOST_SPLITS = 6, 2
"""The settings that are tried of each rule that holds back, and the sets of classes held back."""
_TRIAL_JOBS, _MOST_PROMISING = 200_000, 3
_DEVIATIONS = 3
"""The jobs in service seldom stray further from their mean, in its square roots."""


def simple_rules(model: NetworkModel) -> list[Policy]:
    """Return the named rules, and every priority order if there are few, or else two plain ones."""
    named = (policies.c_mu, policies.lbfs, policies.max_weight, policies.fcfs)
    rules = [make(model) for make in (*named, policies.max_pressure_non_idling)]
    rules += [policies.priority(model, order) for order in _orders(model)]
    return rules + ([policies.c_mu_theta(model)] if model.leaving_classes else [])


def _orders(model: NetworkModel) -> list[list[int]]:
    pools = find_pools(model)
    of_class = np.zeros(model.class_count) if pools is None else pools.of_class
    groups = [np.flatnonzero(of_class == pool).tolist() for pool in np.unique(of_class)]
    if math.prod(math.factorial(len(group)) for group in groups) <= _MOST_ORDERS:
        choices = product(*map(permutations, groups))
        return [[job_class for order in each for job_class in order] for each in choices]
    visits = mean_visits(model.routing_matrix)
    cost_per_work = model.class_costs / (visits @ model.mean_sizes)
    orders = [_falling(-visits.sum(axis=1)), _falling(cost_per_work)]
    return orders + ([_by_urgency(model)] if model.leaving_classes else [])


def holding_rules(model: NetworkModel) -> list[Policy]:
    """Return rules that keep servers of a pool from its last classes; none for other networks."""
    if model.station_count > 1 or model.servers == (1,) or model.class_count == 1:
        return []
    orders = dict.fromkeys(map(tuple, (_by_urgency(model), _falling(policies.savings(model)[0]))))
    splits = np.unique(np.linspace(model.class_count - 1, 1, _MOST_SPLITS).round().astype(int))
    rungs = _MOST_RUNGS // len(splits)
    return [
        rule
        for order, split in product(orders, splits.tolist())
        for rule in _hold_back(model, list(order), list(order[split:]), rungs)
    ]


def promising_rules(model: NetworkModel) -> list[Policy]:
    """Return the few `holding_rules` that do best in a short run, if they beat plain priority.

    Many come close, and telling them all apart would take long.
    """
    if not (rules := holding_rules(model)):
        return []

    def cost(rule: Policy) -> float:
        score = score_policy(model, rule, "simulation", seed=TUNING_SEED, jobs=_TRIAL_JOBS)
        return score.cost if score.stable else math.inf

    orders = {tuple(rule.parameters["order"]) for rule in rules}
    plain = min(cost(policies.priority(model, list(order))) for order in orders)
    by_cost = {cost(rule): rule for rule in reversed(rules)}
    return [by_cost[each] for each in sorted(by_cost)[:_MOST_PROMISING] if each < plain]


def trade_off(model: NetworkModel) -> TradeOff:
    """Return the rules to draw. Theory has no curve for a network."""
    urgent = [r for r in holding_rules(model) if r.parameters["order"] == _by_urgency(model)]
    families = {name: [r for r in urgent if r.name == name] for name in ("reserve", "capped")}
    families["simple rules"] = simple_rules(model)
    drawn = tuple(Family(label, tuple(rules)) for label, rules in families.items() if rules)
    return TradeOff(competing_metrics(model), (), drawn)


def _hold_back(model: NetworkModel, order: list[int], held: list[int], rungs: int) -> list[Policy]:
    (servers,), is_held = model.servers, np.isin(np.arange(model.class_count), held)
    offered, needed = (
        flows * model.mean_sizes for flows in (model.throughputs, model.required_flows)
    )
    spare = min(servers - needed[held].sum(), _DEVIATIONS * math.sqrt(offered.sum()) + 1)
    reserves = [is_held * count for count in _ladder(math.ceil(spare) - 1, rungs)]
    deviation = np.sqrt(offered)
    least = np.floor(np.maximum(needed, np.minimum(offered, servers) / 2 - deviation))
    most = np.minimum(np.ceil(offered + _DEVIATIONS * deviation), servers - 1)
    steps = _ladder(int((most - least)[held].max()), rungs)
    caps = [
        np.where(is_held, least + np.ceil((most - least) * step / steps[-1]), servers)
        for step in steps
    ]
    return [policies.reserve(model, order, each.tolist()) for each in reserves] + [
        policies.capped(model, order, np.maximum(each, least + 1).astype(int).tolist())
        for each in caps
    ]


def _ladder(highest: int, rungs: int) -> Ints:
    """Return whole numbers from 1 to `highest`: all if they are few, and else closest near 1."""
    if highest <= rungs:
        return np.arange(1, highest + 1)
    ratios = np.geomspace(1, highest, rungs).round().astype(np.int64)
    return np.maximum(ratios, np.arange(1, rungs + 1))


def _by_urgency(model: NetworkModel) -> list[int]:
    """Order the classes by what waiting costs, losses included, for each unit of their work."""
    losing = np.multiply(model.patience_rates, model.loss_costs)
    is_eager = (model.room_sizes == 0) & (np.array(model.loss_costs) > 0)
    indices = (model.class_costs + losing) / model.mean_sizes
    eager_indices = 2 * indices.max() + model.loss_costs / model.mean_sizes
    return _falling(np.where(is_eager, eager_indices, indices))


def _falling(keys: Floats) -> list[int]:
    return list(np.argsort(-keys, kind="stable").tolist())
