"""The part of the cost that no policy changes."""

import numpy as np

from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario


@with_numpy_defaults
def service_cost(scenario: Scenario) -> float | None:
    """Return the cost per unit time of jobs in service, if every stable policy has the same.

    The rest of a policy's cost is that of waiting, and of any losses. It is None where no policy is
    stable, or where a class's time in service depends on the station that it is given to, or on
    how many jobs are lost.

    Args:
        scenario: A built-in name, a file, a mapping or a model.

    Examples:
        >>> service_cost(dict(system="multiclass", arrival_rates=[1, 1], service_rates=[4, 2]))
        0.75
    """
    model = load_scenario(scenario)
    if model.is_overloaded or not has_fixed_service_cost(model):
        return None
    costs = model.class_costs * model.throughputs * model.mean_sizes
    return float(costs[list(model.queued_classes)].sum())


def has_fixed_service_cost(model: Model) -> bool:
    """Return whether no policy changes the time in service of a job that costs anything."""
    # A class's wait follows from its number of jobs just when that time is fixed.
    is_open = np.isnan(model.averages_from_parts(np.zeros(model.part_count)).waits)
    if model.leaving_classes:
        is_open |= ~np.isclose(model.required_flows, model.throughputs, 1e-12, 0)
    return not (is_open * model.class_costs * model.throughputs)[list(model.queued_classes)].any()
