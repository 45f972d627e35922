"""What the polling system offers to the shared machinery."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from qenv.baselines.formulas.trade_off import Curve, Family, TradeOff
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import Catalog
from qenv.baselines.polling import count_policies, visit_policies
from qenv.baselines.polling.count_policies import MAX_LEVEL, exhaustive, linger, threshold
from qenv.baselines.polling.fluid import exhaustive_waits
from qenv.baselines.polling.lingering import (
    cycle_of,
    fluid_best_cycle,
    fluid_cycle_given_wait,
    level_at,
)
from qenv.baselines.polling.quantities import Queues
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import NotApplicableError
from qenv.polling.model import POSITION, PollingModel

_HEAVY_LOAD = 0.8
_LONGEST_STRETCH = 3
"""Pictures and families reach this multiple of the exhaustive cycle."""


def _ordered(queue: int, here: Any, there: Any) -> tuple[Any, Any]:
    return (here, there) if queue == 0 else (there, here)


def _lingering_levels(queues: Queues, queue: int) -> list[int]:
    """Return rising levels that stretch the cycle by lingering at `queue`, starting from one."""
    levels = [1]
    for stretch in (1.5, 2, _LONGEST_STRETCH):
        fluid = level_at(queues, queue, stretch * queues.cycle_time) if queues.spare > 0 else 0
        levels.append(max(min(round(fluid), MAX_LEVEL - 3), levels[-1] + 1))
    return levels


def _threshold_family(model: PollingModel) -> list[Policy]:
    """Return exhaustive service, then rules that linger at a queue or hurry to the urgent one."""
    queues, steady = Queues.of(model), model.steady_exponential()
    settings = dict.fromkeys([*_lingering_settings(queues), *_hurrying_settings(queues)])
    first, *rest = (threshold(model, *setting) for setting in settings)
    # Where the model's own test does not apply, its exponential twin is the best guide.
    return [
        first,
        *(p for p in rest if p.is_stable(model if model.has_poisson_arrivals else steady)),
    ]


def _lingering_settings(queues: Queues) -> Iterator[tuple[Any, Any]]:
    for home, away_level in product((0, 1), (1, 0)):
        for level in _lingering_levels(queues, home):
            yield ("exhaustive", "exhaustive"), _ordered(home, level, away_level)


def _hurrying_settings(queues: Queues) -> Iterator[tuple[Any, Any]]:
    urgent = count_policies.urgent_queue(queues.model)
    calls = _lingering_levels(queues, 1 - urgent)
    for call, level, away_level in product(calls, _lingering_levels(queues, urgent)[:3], (1, 0)):
        yield _ordered(urgent, "exhaustive", call), _ordered(urgent, level, away_level)


def _further_rules(model: PollingModel) -> list[Policy]:
    """Return lingering at and near the level of the best fluid cycle, and gated service."""
    cycle = fluid_best_cycle(model.steady_exponential())
    rules = [count_policies.exhaustive_cycling(model), visit_policies.gated(model)]
    if cycle.queue is None or cycle.level is None:
        return rules
    fluid = math.ceil(cycle.level)
    nearby = {fluid - 1, fluid + 1, round(0.75 * fluid), round(1.25 * fluid)} - {fluid}
    levels = [fluid, *sorted(nearby)]
    return [*(linger(model, cycle.queue, level) for level in levels), *rules]


def _limit_theory_optimum(model: PollingModel) -> Policy:
    raise NotApplicableError(
        "theory has no formula for the optimal polling policy; use the method exact, or"
        " qenv.baselines.polling.fluid_best_cycle for the best cycle of the fluid model"
    )


def _within_limit(model: PollingModel, limit: Limit) -> Policy | None:
    """Return the policy of the best fluid cycle at the mean rates."""
    # Fluid takes no time to serve, so `limit.part_bound`, which counts that time, does not apply.
    is_on_jobs = limit.metric in model.part_names
    wait_limit = limit.value / model.mean_arrival_rates[limit.part] if is_on_jobs else limit.value
    cycle = fluid_cycle_given_wait(model.steady_exponential(), limit.part, wait_limit)
    if not cycle.feasible:
        return None
    if cycle.queue is None or cycle.level is None:
        return exhaustive(model)
    return linger(model, cycle.queue, cycle.level)


def _trade_off(model: PollingModel) -> TradeOff:
    queues = Queues.of(model)
    # Under heavy load every chain is large, so the families keep one policy for each queue.
    count = 1 if model.load > _HEAVY_LOAD else None
    gammas = [
        visit_policies.gamma(model, _ordered(queue, "exhaustive", ratio))
        for queue in (0, 1)
        for ratio in (1, 4)[:count]
    ]
    lingering = [
        linger(model, queue, level)
        for queue in (0, 1)
        for level in _lingering_levels(queues, queue)[:count]
    ]
    families = (
        Family("exhaustive", (exhaustive(model),)),
        Family("gamma schedulers", tuple(gammas)),
        Family("lingering", tuple(lingering)),
    )
    is_covered = model.cycle is None and math.isfinite(queues.cycle_time)
    curves = _fluid_curves(queues) if is_covered else ()
    return TradeOff(("mean_waits[0]", "mean_waits[1]"), curves, families)


def _fluid_curves(queues: Queues) -> tuple[Curve, ...]:
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    region = exhaustive_waits(queues) * _LONGEST_STRETCH**corners
    times = queues.cycle_time * np.geomspace(1, _LONGEST_STRETCH, 50)
    cycles = [cycle_of(queues, 0, time) for time in times[::-1]]
    cycles += [cycle_of(queues, 1, time) for time in times[1:]]
    return (
        Curve("beta and gamma (fluid, unbounded)", region, "region"),
        Curve("lingering cycles (fluid)", np.array([cycle.mean_waits for cycle in cycles])),
    )


CATALOG = Catalog(
    policies={
        "exhaustive": exhaustive,
        "exhaustive-cycling": count_policies.exhaustive_cycling,
        "gated": visit_policies.gated,
        "k-limited": visit_policies.k_limited,
        "priority": count_policies.priority,
        "gamma": visit_policies.gamma,
        "beta": visit_policies.beta,
        "threshold": threshold,
        "linger": linger,
    },
    baselines=("exhaustive", "priority"),
    threshold_family=_threshold_family,
    limit_theory_optimum=_limit_theory_optimum,
    within_limit=_within_limit,
    trade_off=_trade_off,
    further_rules=_further_rules,
    fallback_source=lambda model, rule: (
        "(np.where(x[:, 2] == 0, x[:, 0], x[:, 1]) == 0) & (x[:, 0] + x[:, 1] > 0)"
    ),
    class_valued_counts=(POSITION,),
)
