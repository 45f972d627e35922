"""Figures pooled over scenarios, with intervals from a bootstrap of the runs within each.

They follow Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical Precipice".
The scenarios are held fixed, so an interval says what other seeds would give on this same set.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.experiments.pipeline.rows import UNSCORED, Row
from qenv.experiments.pipeline.summaries import group_rows

RESAMPLES, BOOTSTRAP_SEED = 2000, 0
_CURVE_POINTS = 40

Gaps = Mapping[str, Sequence[float]]
"""Each scenario's gaps, one for each run. That of a run which is not stable is infinite."""


def interquartile_mean(values: Floats) -> Floats:
    """Return the mean without the lowest and the highest quarter, along the last axis.

    >>> float(interquartile_mean(np.array([1, 2, 4, math.inf])))
    3.0
    """
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def resample(counts: Sequence[int], generator: np.random.Generator) -> Ints:
    """Return indices of pooled runs: first as they are, then redrawn within each scenario."""
    starts, sizes = np.repeat(np.cumsum(counts) - counts, counts), np.repeat(counts, counts)
    drawn = starts + generator.integers(sizes, size=(RESAMPLES, len(sizes)))
    return np.vstack([np.arange(len(sizes)), drawn])


def interval(draws: Floats) -> Floats:
    """Return the 95% percentile interval along the first axis. A NaN may be any value."""
    # Interpolating between two infinite values would give NaN.
    ends = zip((0.025, 0.975), (-math.inf, math.inf), strict=True)
    return np.array(
        [
            np.quantile(np.where(np.isnan(draws), far, draws), q, 0, method="inverted_cdf")
            for q, far in ends
        ]
    )


def compare_gaps(first: Gaps, second: Gaps) -> dict[str, Any]:
    """Return how `first` differs from `second`, on the scenarios on which both have gaps.

    The difference is below zero, and the probability above a half, if `first` is the better.
    """
    shared = [name for name in first if name in second]
    figures: dict[str, Any] = {"scenarios": len(shared)}
    names = "interquartile_mean_difference", "probability_of_improvement"
    if not shared:
        return figures | {name + end: None for name in names for end in ("", "_interval")}
    generator = np.random.default_rng(BOOTSTRAP_SEED)
    counts = [[len(gaps[name]) for name in shared] for gaps in (first, second)]
    ours, theirs = (
        np.concatenate([gaps[name] for name in shared])[resample(sizes, generator)]
        for gaps, sizes in zip((first, second), counts, strict=True)
    )
    with np.errstate(invalid="ignore"):  # Two infinite means have no difference.
        differences = interquartile_mean(ours) - interquartile_mean(theirs)
    parts = (np.split(x, np.cumsum(n)[:-1], 1) for x, n in zip((ours, theirs), counts, strict=True))
    chances = np.mean([_chance_of_less(*pair) for pair in zip(*parts, strict=True)], axis=0)
    for name, draws in zip(names, (differences, chances), strict=True):
        has_spread = min(map(max, counts)) > 1
        figures[name] = float(draws[0])
        figures[f"{name}_interval"] = interval(draws[1:]).tolist() if has_spread else None
    return figures


def _chance_of_less(ours: Floats, theirs: Floats) -> Floats:
    """Return, for each row, the share of pairs in which ours is less. A tie counts as a half."""
    wins = ((run[:, None] < theirs) + (run[:, None] == theirs) / 2 for run in ours.T)
    return np.mean([each.mean(axis=1) for each in wins], axis=0)


def pool_curves(rows: Sequence[Row]) -> tuple[Floats, Floats, Floats | None] | None:
    """Return steps, the interquartile mean of the latest gaps by then, and its band; or None.

    A run counts as infinitely bad until its first checkpoint. The curve starts at a finite mean.
    """
    rows = [r for r in rows if r["optimum"] and r["curve"] and r["status"] not in UNSCORED]
    groups = list(group_rows([row for row in rows if "fault" not in row], ["scenario"]).values())
    if not (curves := [row["curve"] for group in groups for row in group]):
        return None
    met = np.unique([point["steps"] for curve in curves for point in curve])
    wanted = np.linspace(met[0], met[-1], _CURVE_POINTS)
    steps = np.unique(met[np.searchsorted(met, wanted, side="right") - 1])
    gaps = np.empty((len(steps), len(curves)))
    for run, curve in enumerate(curves):
        latest = np.searchsorted([point["steps"] for point in curve], steps, side="right")
        known = [math.inf, *(math.inf if each["gap"] is None else each["gap"] for each in curve)]
        gaps[:, run] = np.array(known)[latest]
    chosen = resample([len(group) for group in groups], np.random.default_rng(BOOTSTRAP_SEED))
    means = np.column_stack([interquartile_mean(each[chosen]) for each in gaps])
    kept = slice(np.argmax(np.isfinite(means[0])), None)
    band = interval(means[1:])[:, kept] if len(curves) > len(groups) else None
    return steps[kept], means[0, kept], band


def profile(gaps: Gaps, thresholds: Floats) -> tuple[Floats, Floats]:
    """Return the share of runs within each gap, with scenarios weighed alike, and its band."""
    counts = [len(runs) for runs in gaps.values()]
    chosen = resample(counts, np.random.default_rng(BOOTSTRAP_SEED))
    drawn = np.concatenate(list(gaps.values()))[chosen]
    weights = np.repeat(1 / np.array(counts), counts) / len(counts)
    shares = np.column_stack([(drawn <= threshold) @ weights for threshold in thresholds])
    return shares[0], interval(shares[1:])
