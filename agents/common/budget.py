"""A limit on all the steps of a run, and how the pilot, learning and the checks divide it."""

import math

from qenv.envs.step_counting import StepCounter
from qenv.errors import NotApplicableError
from qenv.models.base import Model

_PILOT_SHARE, _CHECK_SHARE = 0.15, 0.1
"""Larger shares would buy better estimates and a keener check with steps taken from learning."""
_MOST_FOR_CHECKS = 10_000_000
"""Checks at their full length take fewer steps than this."""
_LEAST_BUDGET, _LEAST_PER_ACTION = 2000, 250


class StepBudget(StepCounter):
    """Counts the steps of the agent `name`, and lets it take no more than `limit`, if given."""

    def __init__(self, name: str, model: Model, limit: int | None) -> None:
        super().__init__()
        self._name, self.limit = name, limit or math.inf
        least = max(_LEAST_BUDGET, _LEAST_PER_ACTION * len(model.action_names))
        if self.limit < least:
            raise self.refuse(f"its pilot run and its final check need a budget of {least:,}")

    @property
    def is_limited(self) -> bool:
        return self.limit < math.inf

    @property
    def left(self) -> float:
        return self.limit - self.steps

    @property
    def for_pilot(self) -> float:
        return _PILOT_SHARE * self.limit

    def for_learning(self, multiple: int = 1) -> int:
        """Return the most steps, in whole `multiple`s, that leave the checks their share."""
        steps = int(self.left - min(_CHECK_SHARE * self.limit, _MOST_FOR_CHECKS))
        if steps < multiple:
            raise self.refuse(
                f"it learns from {multiple:,} steps at a time, and its pilot run and its final"
                f" check leave {max(steps, 0):,}"
            )
        return steps - steps % multiple

    def add(self, steps: int) -> None:
        if steps > self.left:
            raise self.refuse("it had not finished when they were used up")
        super().add(steps)

    def refuse(self, reason: str) -> NotApplicableError:
        """Return the error that says why the run does not fit."""
        return NotApplicableError(
            f"the agent {self._name} cannot keep to a budget of {self.limit:,} steps: {reason}"
        )


def fit(usual: int, affordable: float) -> int:
    """Return the `usual` count, or as much of it as is `affordable`, but at least one."""
    return max(1, int(min(usual, affordable)))
