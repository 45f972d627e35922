"""Counting the steps of every environment that a learner makes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

_current: ContextVar["StepCounter | None"] = ContextVar("step_counter", default=None)


class StepCounter:
    """The steps of all the environments made inside `counting()`, and of their copies.

    A vector step counts once for each row that moves. A counter that is made while another is
    counting passes its steps on to that one.
    """

    def __init__(self) -> None:
        self.steps = 0
        self._outer = _current.get()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def add(self, steps: int) -> None:
        """Count steps that are about to be taken."""
        if self._outer:
            self._outer.add(steps)
        self.steps += steps

    @contextmanager
    def counting(self) -> Iterator[Self]:
        """Attach the environments made in this block to the counter, for as long as they live."""
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)


def current_counter() -> StepCounter | None:
    """Return the counter that an environment made now would report to."""
    return _current.get()
