"""Counting the steps of every environment that a learner makes."""

import math
import mmap
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self
from weakref import WeakValueDictionary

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


class OverBudget(BaseException):
    """Stops a learner. It is no `Exception`, so that the learner's own handlers let it pass."""


class SharedCounter(StepCounter):
    """A counter with a limit, which goes on counting when an environment moves to another process.

    Each process keeps its tally in a file of `folder`, mapped to memory, so a killed one loses
    nothing. A process looks at the others' each time it has used a hundredth of the limit.
    """

    _tally: "memoryview[int]"
    _next_look: float

    def __init__(self, folder: Path, limit: float) -> None:
        super().__init__()
        self._folder, self._limit, self._pid = folder, limit, -1
        _shared[folder] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _counter_in_this_process, (self._folder, self._limit)

    @property
    def total(self) -> int:
        """The steps taken in all processes."""
        tallies = self._folder.glob("*.steps")
        return sum(int.from_bytes(file.read_bytes(), sys.byteorder) for file in tallies)

    @property
    def is_over(self) -> bool:
        """Whether a step beyond the limit was asked for."""
        return (self._folder / "over").exists() or self.total > self._limit

    def add(self, steps: int) -> None:
        if self._pid != os.getpid():
            self._open_tally()
        if self._tally[0] + steps > self._next_look:
            if (left := self._limit - self.total) < steps:
                if self._folder.exists():
                    (self._folder / "over").touch()
                    raise OverBudget
                left = math.inf  # The run has ended, and its policy kept an environment.
            self._next_look = self._tally[0] + min(left, self._limit / 100)
        self._tally[0] += steps

    def _open_tally(self) -> None:
        self._pid, self._next_look = os.getpid(), 0.0
        self._tally = memoryview(bytearray(8)).cast("q")
        if self._folder.exists():
            with (self._folder / f"{secrets.token_hex(8)}.steps").open("w+b", buffering=0) as file:
                file.write(bytes(8))
                self._tally = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")


_shared: WeakValueDictionary[Path, SharedCounter] = WeakValueDictionary()


def _counter_in_this_process(folder: Path, limit: float) -> SharedCounter:
    return _shared.get(folder) or SharedCounter(folder, limit)
