"""What a network is shown in place of raw observations. Saved agents refer to these by name."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from qenv.arrays import Array

FeatureName = Literal["raw", "log", "log-phase"]
_HARMONICS = np.arange(1, 4)


def log_features(observations: Array) -> Array:
    """Return log(1 + x) of every entry, followed by a flag for each entry that is zero."""
    return np.concatenate([np.log1p(observations), observations == 0], axis=1, dtype=np.float32)


def log_and_phase_features(observations: Array) -> Array:
    """Return the log features of the counts, and waves that join up the ends of the cycle."""
    angles = 2 * np.pi * observations[:, -1:] * _HARMONICS
    columns = [log_features(observations[:, :-1]), np.sin(angles), np.cos(angles)]
    return np.concatenate(columns, axis=1, dtype=np.float32)


FEATURES: dict[FeatureName, Callable[[Array], Array]] = {
    "raw": np.asarray,
    "log": log_features,
    "log-phase": log_and_phase_features,
}
