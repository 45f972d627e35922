"""The named policies that need the ages of jobs, or a memory of the busy period."""

import math
from collections.abc import Sequence

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.multiclass import classical
from qenv.baselines.multiclass.arguments import check_order, scale_weights
from qenv.baselines.multiclass.policies import MulticlassPolicy
from qenv.baselines.multiclass.traffic import Traffic
from qenv.baselines.policies.compiled import Rule, RulePolicy
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Model

_OLDEST_CLASS, _BUSY_PERIOD, _COIN = range(3)


class _MulticlassRule(RulePolicy, MulticlassPolicy):
    def __init__(self, model: Model, rule: Rule, settings: Sequence[float]) -> None:
        RulePolicy.__init__(self, model, rule, settings)
        MulticlassPolicy.__init__(self, model)

    def equip(self, model: Model) -> Model:
        super().equip(model)
        if len(model.observation_names()) != self.widths["counts"]:
            raise InputError(
                f"the policy {self.name} was made for a scenario"
                f" {'without' if model.cycle else 'with'} a cycle; make it again for this one"
            )
        return model


def _oldest_first(settings: Array, counts: Array, ages: Array, memory: Array, classes: int) -> int:
    if memory[_OLDEST_CLASS] >= 0:
        return int(memory[_OLDEST_CLASS])
    chosen, oldest = 0, -1.0
    for job_class in range(classes):
        if counts[job_class] > 0 and ages[job_class] > oldest:
            chosen, oldest = job_class, ages[job_class]
    return chosen


class Fcfs(_MulticlassRule):
    """Serve the oldest job of all."""

    name = "fcfs"
    is_first_come = True
    observe = "ages"

    def __init__(self, model: Model) -> None:
        super().__init__(model, _oldest_first, ())

    def exact_waits(self, traffic: Traffic) -> Floats:
        return classical.fcfs_waits(traffic)


def _most_urgent(rates: Array, counts: Array, ages: Array, memory: Array, classes: int) -> int:
    chosen, highest = 0, -1.0
    for job_class in range(classes):
        urgency = rates[job_class] * ages[job_class]
        if counts[job_class] > 0 and urgency > highest:
            chosen, highest = job_class, urgency
    return chosen


class DelayPriority(_MulticlassRule):
    """Start the job whose wait so far, times its class's rate, is largest."""

    name = "delay-priority"
    observe = "ages"
    preemptive = False

    def __init__(self, model: Model, rates: Sequence[float]) -> None:
        self.rates = scale_weights("rates", rates, model.class_count)
        super().__init__(model, _most_urgent, self.rates.tolist())
        self.parameters = {"rates": [float(rate) for rate in rates]}

    def exact_waits(self, traffic: Traffic) -> Floats:
        return classical.delay_priority_waits(traffic, self.rates)


def _drawn_order(table: Array, counts: Array, ages: Array, memory: Array, classes: int) -> int:
    # Each row of the table is a cumulative probability, then an order.
    row = 0
    while table[row] <= memory[_COIN]:
        row += classes + 1
    for place in range(classes):
        job_class = int(table[row + 1 + place])
        if counts[job_class] > 0:
            return job_class
    return 0


class MixedPriority(_MulticlassRule):
    """Draw a priority order at the start of each busy period, and keep it to the end."""

    name = "priority-mix"

    def __init__(
        self, model: Model, orders: Sequence[Sequence[int]], probabilities: Sequence[float]
    ) -> None:
        orders = [
            check_order(f"orders[{index}]", order, model.class_count)
            for index, order in enumerate(orders)
        ]
        shares = _check_probabilities(probabilities, len(orders))
        self.orders = [order for order, share in zip(orders, shares, strict=True) if share > 0]
        self.shares = shares[shares > 0]
        # The last row must stop the search whatever the coin shows.
        thresholds = np.append(np.cumsum(self.shares)[:-1], math.inf)
        super().__init__(model, _drawn_order, np.c_[thresholds, self.orders].ravel().tolist())
        self.parameters = {"orders": self.orders, "probabilities": self.shares.tolist()}

    def exact_waits(self, traffic: Traffic) -> Floats:
        # Every order has the same busy periods, so the means mix linearly.
        vertices = [classical.priority_waits(traffic, order) for order in self.orders]
        return self.shares @ np.array(vertices)


def _check_probabilities(probabilities: Sequence[float], order_count: int) -> Floats:
    if len(probabilities) != order_count:
        raise InputError(
            f"probabilities: needs {order_count} entries, as orders has, got {len(probabilities)}"
        )
    if abs((total := math.fsum(probabilities)) - 1) > 1e-6:
        raise InputError(f"probabilities: should sum to 1, not {total:.9g}")
    return np.array(probabilities) / total


def _by_octave(settings: Array, counts: Array, ages: Array, memory: Array, classes: int) -> int:
    favoured, number = 0, int(memory[_BUSY_PERIOD])
    while number > 1:
        favoured, number = 1 - favoured, number >> 1
    return favoured if counts[favoured] > 0 else 1 - favoured


class AlternatingPriority(_MulticlassRule):
    """In busy period n, favour class 0 if floor(log2 n) is even, and class 1 if it is odd."""

    name = "alternating-priority"
    preemptive = False

    def __init__(self, model: Model) -> None:
        if model.class_count != 2:
            raise NotApplicableError(
                f"the policy {self.name} is defined for two classes, not {model.class_count}"
            )
        super().__init__(model, _by_octave, ())

    def exact_waits(self, traffic: Traffic) -> Floats:
        raise NotApplicableError(
            f"the mean waits of {self.name} never settle;"
            " alternating_limits gives the two limits that they swing between"
        )
