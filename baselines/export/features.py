"""What a rule may test: the counts, and at a pool also the waiting jobs and the busy servers."""

from typing import NamedTuple

import numpy as np

from qenv.arrays import Ints
from qenv.models.base import Model


class Feature(NamedTuple):
    """A sum of counts, each added or taken away."""

    name: str
    signs: Ints
    most: int


def list_features(model: Model) -> list[Feature]:
    """Return the counts in their order, and then whatever else is worth testing."""
    units, limits = np.eye(len(model.count_names), dtype=np.int64), model.count_limits
    features = list(map(Feature, model.count_names, units, limits))
    if (topology := model.topology) is None or len(units) == model.class_count:
        return features
    waiting = model.waiting_jobs(units).T.astype(np.int64)
    names = [f"{job_class.name} jobs waiting" for job_class in model.classes]
    features += map(Feature, names, waiting, limits)
    stations = topology.service_rates.nonzero()[0]
    for station, servers in enumerate(topology.servers):
        busy = units[model.class_count :][stations == station].sum(axis=0)
        features.append(Feature(f"busy servers at station {station}", busy, servers))
    return features


def measure_features(model: Model, counts: Ints) -> Ints:
    """Return a column for each feature."""
    return counts @ np.transpose([feature.signs for feature in list_features(model)])
