"""What every system's estimator shares: arrivals, sizes and costs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.identification.costs import fit_cost_weights
from qenv.baselines.identification.history import History
from qenv.models.base import JobClass, Model
from qenv.models.distributions import EXPONENTIAL, Shape
from qenv.systems import find_system
from qenv.traces.shape_fitting import fit_shape, rounded

UNSEEN = 0.5
"""What stands for a count of zero, where the structure says that a rate is above zero."""
_DIGITS = 6
_BLANK_ARRIVALS = 0.05
"""So light a load is quick to solve, if any is."""
_MOST_CUT_SHORT = 0.01
"""Where more of the services are broken off, those that finish do not show the shape of sizes."""


class Trial(NamedTuple):
    """Steps to take against the policy, to see what it would otherwise never learn."""

    steps: float
    change: Callable[[Ints, Any], Any]
    """Takes the counts and the policy's action. Gives the action to try there, or None."""


class Estimator:
    """Estimates a model: the class `ESTIMATOR` of `baselines.<system>.estimator`.

    It keeps only the structure of the model that it is given, as `blank`. A subclass erases and
    fits the numbers that belong to no class.
    """

    least_holding_cost = 1e-30

    def __init__(self, model: Model) -> None:
        model, rate = self.erase_others(model), _BLANK_ARRIVALS / model.class_count
        classes = [
            JobClass(
                c.name,
                rate * (c.arrival_rate > 0),
                1.0,
                lossy=c.lossy,
                patience_rate=float(c.patience_rate > 0),
                waiting_room=c.waiting_room,
            )
            for c in model.classes
        ]
        model = model.with_classes(classes).with_cost_weights(np.ones(model.part_count))
        self.blank: Any = model.replace(name=None, description=None, trace_options=None)

    def erase_others(self, model: Any) -> Model:
        """Return the model with a stand-in for each number that `fit_others` estimates."""
        return model

    def fit_others(self, model: Any, history: History) -> Model:
        """Return a model whose classes are fitted, with its other numbers fitted too."""
        return model

    def trials(self, history: History) -> Iterator[Trial]:
        """Yield a trial for each number that only some actions reveal."""
        yield from ()

    def estimate(self, history: History) -> Model:
        """Return the model that the history suggests. It may be overloaded."""
        if not history.times[-1]:
            return self.blank
        classes = [_fit_class(c, k, history) for k, c in enumerate(self.blank.classes)]
        model = self.fit_others(self.blank.with_classes(classes), history)
        least = [self.least_holding_cost * (part.kind == "jobs") for part in model.cost_parts]
        weights = np.maximum(fit_cost_weights(model, history), least)
        return model.with_cost_weights(np.array([tidy(weight) for weight in weights]))


def estimator_for(model: Model) -> Estimator:
    """Return the estimator for the structure of `model`."""
    module = import_module(f"qenv.baselines.{find_system(model.system).package}.estimator")
    return module.ESTIMATOR(model)


def shortfall(history: History, events: float) -> float:
    """Return how many more events of a kind to seek, so that bad luck hides no good action.

    A trial can be very dear, and the chance that n events mislead falls exponentially in n.
    """
    return math.log(history.steps) - events


def tidy(number: float) -> float:
    """Round an estimate, and keep it within what a model takes."""
    return rounded(min(max(number, 1e-30), 1e30), _DIGITS) if number else 0.0


def shape_of(times: Floats) -> Shape:
    """Return the shape of a sample, which may be empty or all zeros."""
    return fit_shape(times) if times.any() else EXPONENTIAL


def _fit_class(blank: JobClass, index: int, history: History) -> JobClass:
    visits, time = history.visits[index], history.times[-1]
    work, served = visits.work, visits.served.sum()
    if served and work.any():
        mean_size = work.sum() / served
    else:
        others = np.concatenate([each.work[each.served] for each in history.visits])
        mean_size = max(others.mean() if others.any() else time / history.steps, work.sum())
    is_censored = work[~visits.served].sum() > _MOST_CUT_SHORT * work.sum()
    return replace(
        blank,
        arrival_rate=tidy(max(history.joined[index], UNSEEN) / time),
        service_rate=tidy(1 / mean_size),
        arrival_shape=shape_of(np.diff(history.complete(index).arrivals)),
        service_shape=EXPONENTIAL if is_censored else shape_of(work[visits.served]),
    )
