"""The eager/tolerant systems that two of the papers share, and their scores."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qenv.arrays import Floats
from qenv.baselines import evaluate, make_policy
from qenv.eager_tolerant.model import EagerTolerantModel

JOBS, SOJOURN, BLOCKING = "mean tolerant jobs", "mean tolerant sojourn", "blocking probability"
"""Labels for axes."""


class Measures(NamedTuple):
    """What stable policies achieve, with an entry for each policy."""

    jobs: Floats
    sojourn: Floats
    blocking: Floats


def eager_system(
    kind: str,
    servers: int,
    admits: Iterable[float],
    eager_load: float,
    eager_service_rate: float,
    tolerant_arrival_rate: float = 4,
) -> EagerTolerantModel:
    """Return a system with tolerant service rate 8 and one sub-policy for each of `admits`."""
    return EagerTolerantModel.from_fields(
        {
            "tolerant_arrival_rate": tolerant_arrival_rate,
            "tolerant_service_rate": 8,
            "eager_arrival_rate": eager_load * eager_service_rate,
            "eager_service_rate": eager_service_rate,
            "sub_policies": [{"kind": kind, "servers": servers, "admit": p} for p in admits],
        }
    )


def measure(
    model: EagerTolerantModel, method: str, policy: str, parameter: str, values: Iterable[Any]
) -> Measures:
    """Score a named policy at each value of its parameter."""
    policies = (make_policy(model, policy, **{parameter: value}) for value in values)
    scores = [evaluate(model, each, method) for each in policies]
    names = "mean_tolerant_jobs", "mean_tolerant_sojourn", "blocking_probability"
    return Measures(*(np.array([score.metrics[name] for score in scores]) for name in names))


def measure_statics(model: EagerTolerantModel, method: str) -> Measures:
    """Score each sub-policy kept for ever."""
    return measure(model, method, "static", "action", range(len(model.sub_policies)))
