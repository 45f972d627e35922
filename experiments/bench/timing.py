"""Timing two things side by side, so that a busy machine slows both alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median
from time import perf_counter

Trial = Callable[[], float]
"""Does some work, and returns the seconds that one unit of it took."""


@dataclass(frozen=True)
class Effort:
    """How much work the benchmark does: the repeats of each trial, and a factor on its size."""

    repeats: int = 9
    scale: float = 1.0

    def size(self, full: int) -> int:
        return max(int(full * self.scale), 1)


@dataclass(frozen=True)
class Race:
    """Our time for a unit of work beside another's, in seconds."""

    name: str
    beside: str
    unit: str
    times: Sequence[float]
    """Ours, then theirs."""
    target: float | None
    """The least `speedup` that we aim for."""
    agree: bool | None = None
    """Whether both sides gave the same answer, where they compute one."""

    @property
    def speedup(self) -> float:
        return self.times[1] / self.times[0]

    @property
    def is_met(self) -> bool | None:
        if self.target is None:
            return None
        return self.speedup >= self.target and self.agree is not False


def medians(trials: Sequence[Trial], effort: Effort) -> list[float]:
    """Warm each trial up, then run them in turns and return each one's median."""
    rounds = [[trial() for trial in trials] for _ in range(1 + effort.repeats)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def seconds(work: Callable[[], object]) -> float:
    """Return the wall time of one call."""
    start = perf_counter()
    work()
    return perf_counter() - start
