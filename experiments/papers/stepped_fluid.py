"""A polling fluid with a buffer, moved in small steps of time: evidence that uses no formula."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

_STEPS_PER_SWITCH = 5000
_WARM_UP_CYCLES = 3


class SteppedCycle(NamedTuple):
    """The figures of one steady cycle."""

    loss_fraction: float
    mean_waits: tuple[float, float]


def step_fluid(
    arrival_rates: Sequence[float], service_rate: float, switch_time: float, buffer: float
) -> SteppedCycle:
    """Serve two tanks in turn until each is empty, while the second holds at most `buffer`."""
    step, levels = switch_time / _STEPS_PER_SWITCH, [0.0, 0.0]
    for _ in range(_WARM_UP_CYCLES + 1):
        time, lost, areas = 0.0, 0.0, [0.0, 0.0]
        for served in _positions(levels):
            for tank, rate in enumerate(arrival_rates):
                outflow = service_rate if tank == served else 0
                levels[tank] = max(levels[tank] + (rate - outflow) * step, 0)
                areas[tank] += levels[tank] * step
            lost += max(levels[1] - buffer, 0)
            levels[1] = min(levels[1], buffer)
            time += step
    first, second = (rate * time for rate in arrival_rates)
    return SteppedCycle(lost / second, (areas[0] / first, areas[1] / (second - lost)))


def _positions(levels: Sequence[float]) -> Iterator[int | None]:
    """Yield the tank served in each step of one cycle, or None during a switch."""
    for tank in (0, 1):
        while levels[tank] > 0:
            yield tank
        yield from [None] * _STEPS_PER_SWITCH
