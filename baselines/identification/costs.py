"""The weights of the cost, from rewards.

A step's cost is a weighted sum of its job-times and losses, which the records give. It has no
noise, so least squares finds each weight exactly once its part has varied.
"""

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.identification.history import History, Visits, count_by
from qenv.models.base import Model
from qenv.models.classes import CostPart

_NEGLIGIBLE = 1e-7


def fit_cost_weights(model: Model, history: History) -> Floats:
    """Return the weight of each part of the cost, for a model with the estimated arrival rates.

    A holding cost that is not yet known is the mean of the others. An unknown loss is free, so that
    the best policy makes one and finds out.
    """
    times = history.times[history.is_complete]
    costs = np.diff(np.append(0, history.costs.cumsum())[history.is_complete])
    totals = [_accrued(model, p, history.visits[p.job_class], times) for p in model.cost_parts]
    parts = np.diff(totals).T
    scales = np.linalg.norm(parts, axis=0)
    scales[scales == 0] = 1
    inverse = np.linalg.pinv(parts / scales, _NEGLIGIBLE)
    is_known = np.einsum("ps,sp->p", inverse, parts / scales) > 1 - _NEGLIGIBLE
    scaled = inverse @ costs
    weights = np.where(is_known & (scaled > _NEGLIGIBLE * scaled.max()), scaled / scales, 0)
    is_holding = np.array([part.kind == "jobs" for part in model.cost_parts])
    known = weights[is_holding & (weights > 0)]
    return np.where(is_holding & ~is_known, known.mean() if len(known) else 1, weights)


def _accrued(model: Model, part: CostPart, visits: Visits, times: Floats) -> Floats:
    """Return the integral of one part of the cost up to each time."""
    if part.kind == "jobs":
        came, went = visits.arrivals[~visits.blocked], visits.ends[~visits.blocked]
        events = np.concatenate([[0], came, went])
        order = events.argsort(kind="stable")
        present = np.repeat([0, 1, -1], [1, len(came), len(went)])[order].cumsum()
        integral = np.append(0, (present[:-1] * np.diff(events[order])).cumsum())
        return np.interp(times, events[order], integral)
    losses = count_by(times, visits.ends[~visits.served])
    return losses / (model.mean_arrival_rates[part.job_class] if part.kind == "loss share" else 1)
