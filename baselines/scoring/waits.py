"""What a score says of waits beyond their means: service levels and percentiles."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.formulas.wait_distribution import Waits, mix
from qenv.errors import InputError
from qenv.models.base import Metrics, Model

MAX_PERCENTILES = 10_000


@dataclass(frozen=True)
class WaitQuery:
    """The service level and the percentiles that were asked for."""

    within: float | None
    percentiles: tuple[float, ...]

    @classmethod
    def of(cls, within: Any = None, percentiles: Any = None) -> Self | None:
        """Check both, and return None if neither is given. Percentiles may be "50,90,99"."""
        if within is not None and not (_is_number(within) and 0 <= within < math.inf):
            raise InputError(f"within: should be a time from 0 up, got {within!r}")
        query = cls(None if within is None else float(within), _check_percentiles(percentiles))
        return query if query.within is not None or query.percentiles else None

    @property
    def shares(self) -> Floats:
        return np.array(self.percentiles) / 100

    def metrics(self, levels: Floats, quantiles: Floats) -> Metrics:
        """Name the figures asked for. Each has a row for each class, then one for all jobs."""
        found: Metrics = {}
        if self.within is not None:
            found["service_levels"] = levels[:-1].tolist()
            found["overall_service_level"] = float(levels[-1])
        if names := [f"{percentile:.15g}" for percentile in self.percentiles]:
            found["wait_percentiles"] = dict(zip(names, quantiles[:-1].T.tolist(), strict=True))
            found["overall_wait_percentiles"] = dict(
                zip(names, quantiles[-1].tolist(), strict=True)
            )
        return found

    def blank_figures(self, model: Model) -> tuple[Floats, Floats]:
        """Return the arguments of `metrics`, all NaN, as they stay for a class with no jobs."""
        rows = model.class_count + 1
        return np.full(rows, np.nan), np.full((rows, len(self.percentiles)), np.nan)

    def from_distributions(self, model: Model, by_class: Sequence[Waits]) -> Metrics:
        """Return the metrics of waits that have a closed form."""
        (levels, quantiles), flows = self.blank_figures(model), model.throughputs
        distributions = [*by_class, mix(by_class, flows)]
        for row in np.flatnonzero([*flows, 1]):
            levels[row] = 1 - distributions[row].tail(self.within or 0.0)
            quantiles[row] = distributions[row].quantiles(self.shares)
        return self.metrics(levels, quantiles)

    def from_records(self, model: Model, rows: Array) -> Metrics:
        """Return the metrics of exactly these jobs."""
        from qenv.kernel.records import CLOCK_ROUNDING, SERVED  # Exact scores load no numba.

        levels, quantiles = self.blank_figures(model)
        is_prompt = rows["start"] - rows["arrival"] <= (
            (self.within or 0.0) + CLOCK_ROUNDING * rows["end"]
        )
        for row in range(len(levels)):
            own = (rows["job_class"] == row) | (row == model.class_count)
            if own.any():
                levels[row] = is_prompt[own].mean()
            if len(waits := np.sort(rows["wait"][own & (rows["outcome"] == SERVED)])):
                quantiles[row] = waits[ranks(self.shares, len(waits)) - 1]
        return self.metrics(levels, quantiles)


def ranks(shares: Floats, count: int) -> Array:
    """Return the least number of jobs, out of `count`, that make up each share; at least one."""
    # Without the allowance, 7% of 100 would round up to 8.
    return np.ceil(shares * count * (1 - 1e-14)).clip(1, count).astype(np.int64)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_percentiles(given: Any) -> tuple[float, ...]:
    wrong = InputError(
        f"percentiles: should be numbers above 0 and below 100, such as 50,90,99, got {given!r:.60}"
    )
    if isinstance(given, str):
        try:
            given = [float(part) for part in given.split(",")]
        except ValueError:
            raise wrong from None
    values = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(_is_number(value) and 0 < value < 100 for value in values):
        raise wrong
    if len(values) > MAX_PERCENTILES:
        raise InputError(f"percentiles: at most {MAX_PERCENTILES:,}, got {len(values):,}")
    return tuple(dict.fromkeys(float(f"{float(value):.12g}") for value in values))
