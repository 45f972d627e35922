"""Intervals from independent replications."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from qenv.arrays import Floats


def half_width(samples: Floats | Sequence[float]) -> Floats:
    """Return half the 95% Student interval for the mean of independent samples, on axis 0."""
    count = len(samples)
    return stdtrit(count - 1, 0.975) * np.std(samples, axis=0, ddof=1) / math.sqrt(count)
