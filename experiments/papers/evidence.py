"""Holding a study's numbers to derived ones, and writing them out."""

import numpy as np
from numpy.typing import ArrayLike


def matches(computed: ArrayLike, derived: ArrayLike, within: float = 0.001) -> bool:
    """Return whether computed numbers equal those derived without qenv, to a relative error."""
    return np.allclose(computed, derived, rtol=within, atol=0)


def listed(numbers: ArrayLike, spec: str, joint: str = ", ") -> str:
    """Return numbers as text, each in the format `spec`."""
    return joint.join(format(number, spec) for number in np.ravel(numbers))
