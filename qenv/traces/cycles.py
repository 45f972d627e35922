"""Finding a daily or weekly cycle in a log's arrivals.

Arrivals are counted by the hour, on the log's own clock if it has one. A cycle is taken only if it
is beyond chance, large enough to matter, and a better forecast of each hour from the other days or
weeks alone.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import special

from qenv.arrays import Floats, Ints
from qenv.models.base import Cycle
from qenv.traces.clock import LocalClock
from qenv.traces.shape_fitting import rounded

# A log of plain numbers does not say what its unit is.
_HOURS = {"seconds": 3600.0, "minutes": 60.0, "hours": 1.0}
_PERIODS = {"daily": 24, "weekly": 168}
_FEWEST_PERIODS = 1.5
_MOST_HOURS = 1_000_000
_CHANCE = 1e-4
_NOTABLE_SWING = 0.1


class FittedCycle(NamedTuple):
    """A cycle whose phase is zero at the log's first arrival."""

    cycle: Cycle
    rate: float
    """The arrival rate of all classes together at factor one."""
    description: str
    times: Floats
    """The arrivals on the clock that the cycle follows."""


def fit_cycle(times: Floats, local: LocalClock | None = None) -> FittedCycle | None:
    """Return the cycle of arrivals at these times, in rising order from zero, if they have one.

    Opening hours follow the `local` clock, also when it is put forward or back.
    """
    gaps = np.diff(times)
    tick = gaps[gaps > 0].min()
    found = []
    for unit, hour in _HOURS.items():
        # Evenly spaced arrivals would beat against hours that hold few of them.
        if times[-1] / hour > min(_MOST_HOURS, 24 * len(times)) or hour / 10 < tick != hour:
            continue
        clock, past_hour, hours = times, 0.0, "from the log's first arrival"
        if local is not None and unit == "seconds":
            past_hour, hours = round(local.origin % hour, 3), "on the log's clock"
            clock = np.maximum(times + local.shifts(times), 0)
        # The last hour is incomplete, and so is the first unless the log begins with it.
        skipped = int(past_hour > 0)
        counts = np.bincount(((clock + past_hour) // hour).astype(int))[skipped:-1].astype(float)
        if best := _best_period(counts):
            means = np.roll(best[1], skipped)
            cycle = _cycle_of(means / means.mean(), hour, past_hour)
            rate = means.mean() / hour / cycle.mean_factor
            description = f"a {best[0]} cycle for times in {unit}, hour by hour {hours}"
            found.append((means.std() / means.mean(), FittedCycle(cycle, rate, description, clock)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _cycle_of(factors: Floats, hour: float, past_hour: float) -> Cycle:
    """Return the cycle of these hours that begins `past_hour` into the first."""
    durations = [hour - past_hour, *[hour] * (len(factors) - 1), past_hour]
    hours = zip(durations, (rounded(each, 3) for each in [*factors, factors[0]]), strict=True)
    runs = groupby((each for each in hours if each[0] > 0), key=lambda each: each[1])
    pieces = [(round(sum(duration for duration, _ in run), 3), factor) for factor, run in runs]
    return Cycle(durations=tuple(p[0] for p in pieces), factors=tuple(p[1] for p in pieces))


def to_arrival_clock(cycle: Cycle, times: Floats) -> Floats:
    """Return times on a clock that runs at the cycle's factor, and on which arrivals are steady."""
    return _convert(times, *_starts(cycle))


def to_real_time(cycle: Cycle, clock: Floats) -> Floats:
    """Undo `to_arrival_clock`."""
    return _convert(clock, *reversed(_starts(cycle)))


def _starts(cycle: Cycle) -> tuple[Floats, Floats]:
    flows = np.multiply(cycle.durations, cycle.factors)
    return np.cumsum([0, *cycle.durations]), np.cumsum([0, *flows])


def _convert(times: Floats, source: Floats, target: Floats) -> Floats:
    cycles, offsets = np.divmod(times, source[-1])
    return cycles * target[-1] + np.interp(offsets, source, target)


def _best_period(counts: Floats) -> tuple[str, Floats] | None:
    """Return the name of the best period, and the mean count in each of its hours."""
    best, simpler = None, 1
    for name, period in _PERIODS.items():
        if len(counts) >= _FEWEST_PERIODS * period and _is_better(counts, period, simpler):
            best, simpler = (name, _profile(counts, period)[0][:period]), period
    return best


def _profile(counts: Floats, period: int) -> tuple[Floats, Ints]:
    """Return, for each hour, the mean count at its phase and the number of hours in that mean."""
    phases = np.arange(len(counts)) % period
    repeats = np.bincount(phases)
    return (np.bincount(phases, counts) / repeats)[phases], repeats[phases]


def _is_better(counts: Floats, period: int, simpler: int) -> bool:
    (means, repeats), (plain_means, plain_repeats) = (
        _profile(counts, p) for p in (period, simpler)
    )
    is_repeated = (repeats > 1) & (plain_repeats > 1)
    errors, plain_errors = ((counts - each)[is_repeated] for each in (means, plain_means))

    def left_out(errors: Floats, repeats: Ints) -> float:
        return float(np.sum((errors * repeats[is_repeated] / (repeats[is_repeated] - 1)) ** 2))

    swing = np.std(means - plain_means) / counts.mean()
    if swing < _NOTABLE_SWING or left_out(errors, repeats) >= left_out(plain_errors, plain_repeats):
        return False
    unexplained = float(errors @ errors)
    if unexplained == 0:
        return True
    # An F test, in which a burst that lasts for hours counts as fewer observations.
    correlation = max(float(errors[1:] @ errors[:-1]) / unexplained, 0)
    worth = (1 - correlation**2) / (1 + correlation**2)
    added, spare = min(period, len(counts) - period) - simpler, len(counts) - period
    ratio = (plain_errors @ plain_errors / unexplained - 1) * spare / added
    return bool(special.fdtrc(worth * added, worth * spare, ratio) < _CHANCE)
