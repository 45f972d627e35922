"""What the solver finds on one truncation, and how far its arithmetic can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.exact.chain import Chain
from qenv.errors import TooLargeError

WORST_ERROR = 1e-3
"""The relative error above which a result is withheld."""
ROUNDING = 2 * float(np.finfo(float).eps)
"""The relative error of a step's probabilities, and of a sum over them."""


class PrecisionError(TooLargeError):
    """A solution needs more digits than the solver has."""


def require_precision(relative_error: float) -> None:
    """Refuse a result whose numerical error is too large, or is not a number."""
    if not relative_error <= WORST_ERROR:
        raise PrecisionError(
            f"the answer cannot be verified to {WORST_ERROR:.1%}, because the rates or the costs"
            " are too far apart for the solver's precision"
        )


def relative_error(errors: Floats | float, sizes: Floats | float) -> float:
    """Return the largest ratio of an error to its size. No error in nothing counts as exact."""
    with np.errstate(over="ignore"):
        return float(np.max(errors / np.maximum(sizes, 1e-300)))


@dataclass(frozen=True, eq=False)
class OccupationMeasure:
    """How often per unit time each action is taken in each state."""

    chain: Chain
    rates: Floats
    has_metastable_sets: bool = False
    part_errors: Floats | float = 0.0
    """The most by which each part may be off, since `rates` misses the balance equations."""
    optimality_gap: float = 0.0
    """For an optimum: the most that another policy may save on this truncation."""

    @cached_property
    def parts(self) -> Floats:
        return np.tensordot(self.rates, self.chain.accruals, 2)

    @cached_property
    def exit_rates(self) -> Floats:
        """The flow over each boundary of the truncation."""
        return np.tensordot(self.rates, self.chain.exits, 2)

    @property
    def part_scales(self) -> Floats:
        """The size against which the error of each part is measured."""
        return np.maximum(self.parts, self.chain.least_parts)

    @property
    def imprecision(self) -> float:
        """The largest relative numerical error of a part."""
        return relative_error(self.part_errors, self.part_scales)

    def numerical_error(self, weights: Floats) -> float:
        """Return the error in a weighted sum of the parts, leaving out that of the truncation."""
        return float(np.sum(weights * self.part_errors) + self.optimality_gap)
