"""The suite's figures: each scenario's gaps, and their summary over all scenarios."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qenv.experiments.pipeline.rows import MISFIT, Row
from qenv.experiments.pipeline.summaries import (
    TROUBLES,
    count_troubles,
    group_rows,
    mean_of,
    paired_interval,
    scored_values,
)
from qenv.experiments.suites.pooling import (
    BOOTSTRAP_SEED,
    RESAMPLES,
    Gaps,
    interquartile_mean,
    interval,
)

Runs = Sequence[tuple[Row, Row]]
"""Rows, each with the result of its task."""


def bootstrap_interval(gaps: Sequence[Sequence[float]]) -> list[float]:
    """Return a 95% interval for the interquartile mean of the gaps, given by scenario.

    Scenarios are resampled, and then the runs within each, so it allows for the luck of both.
    """
    generator = np.random.default_rng(BOOTSTRAP_SEED)
    counts = np.array([len(runs) for runs in gaps])
    starts, pooled = np.cumsum(counts) - counts, np.concatenate(gaps)
    means = []
    for chosen in generator.integers(len(gaps), size=(RESAMPLES, len(gaps))):
        owners = np.repeat(chosen, counts[chosen])
        means.append(
            interquartile_mean(pooled[starts[owners] + generator.integers(counts[owners])])
        )
    return interval(np.array(means)).tolist()


def gaps_by_scenario(rows: Sequence[Row]) -> Gaps:
    """Return the gaps of the runs that were scored against an optimum."""
    groups = group_rows((row for row in rows if row["optimum"] is not None), ["scenario"])
    return {name: gaps for (name,), runs in groups.items() if (gaps := scored_values(runs, "gap"))}


def summarise_gaps(rows: Sequence[Row]) -> dict[str, Any]:
    """Summarise the runs on scenarios whose optimum is known.

    A run that was not found stable has an infinite gap. One with no score has none, and is
    only counted.
    """
    rows = [row for row in rows if row["optimum"] is not None or row["status"] == MISFIT]
    by_scenario = list(gaps_by_scenario(rows).values())
    gaps = [gap for runs in by_scenario for gap in runs]
    waiting = scored_values(rows, "waiting_gap")
    return {
        "scenarios": len(by_scenario),
        "runs": len(gaps),
        **_counts(rows),
        "mean_gap": mean_of(gaps),
        "mean_waiting_gap": mean_of(waiting) if len(waiting) == len(gaps) else None,
        "mean_stable_gap": mean_of([gap for gap in gaps if math.isfinite(gap)]),
        "median_gap": float(np.median(gaps)) if gaps else None,
        "worst_gap": max(gaps, default=None),
        "interquartile_mean_gap": float(interquartile_mean(np.array(gaps))) if gaps else None,
        "interquartile_mean_interval": bootstrap_interval(by_scenario) if len(gaps) > 1 else None,
        **_regrets(rows),
        "mean_total_steps": mean_of([row["total_steps"] for row in rows if row.get("total_steps")]),
    }


def summarise_scenario(done: Runs) -> dict[str, Any]:
    """Summarise one policy's or learner's runs on one scenario."""
    runs, seconds = [row for row, _ in done], [own.get("training_cpu_seconds") for _, own in done]
    gaps = scored_values(runs, "gap") if runs[0]["optimum"] is not None else []
    shares = [row["fallback_share"] for row in runs if row.get("fallback_share") is not None]
    return {
        "runs": len(runs),
        **_counts(runs),
        "mean_cost": mean_of(scored_values(runs, "cost")),
        "mean_gap": mean_of(gaps),
        "worst_gap": max(gaps, default=None),
        **_regrets(runs),
        "fallback_share": max(shares, default=None),
        "training_cpu_seconds": mean_of([each for each in seconds if each is not None]),
    }


def against_best_baseline(own: Runs, baselines: Mapping[str, Runs]) -> dict[str, Any]:
    """Set an entry's runs on a scenario beside those of the cheapest baseline."""

    def mean_cost(runs: Runs) -> float | None:
        return mean_of(scored_values((row for row, _ in runs), "cost"))

    costs = {name: cost for name, runs in baselines.items() if (cost := mean_cost(runs))}
    if not (costs := {name: cost for name, cost in costs.items() if cost < math.inf}):
        return {}
    best, cost = min(costs, key=costs.__getitem__), mean_cost(own)
    sides = [
        [result.get("replication_costs", []) for _, result in runs]
        for runs in (own, baselines[best])
    ]
    is_paired = all(map(all, sides))
    for side, runs in enumerate((own, baselines[best])):
        if all(row.get("method") == "exact" and row["stable"] for row, _ in runs):
            # An exact cost has no noise, so it is the same in each of the other's replications.
            sides[side] = [[runs[0][0]["cost"]] * len(other) for other in sides[1 - side]]
    half_width = compare_costs(*sides)
    return {
        "best_baseline": best,
        "best_baseline_cost": costs[best],
        "relative_difference": None if cost is None else cost / costs[best] - 1,
        "relative_interval": half_width,
        "paired": is_paired and half_width is not None,
    }


def compare_costs(
    costs: Sequence[Sequence[float]], reference: Sequence[Sequence[float]]
) -> float | None:
    """Return the 95% half-width of the relative difference of paired replications, if they pair.

    Both are given by seed.
    """
    if not all(costs) or list(map(len, costs)) != list(map(len, reference)):
        return None
    ours, theirs = np.concatenate(costs), np.concatenate(reference)
    # The delta method, since the cost that we divide by is an estimate too.
    return paired_interval(ours / theirs.mean(), ours.mean() / theirs.mean() ** 2 * theirs)


def _regrets(rows: Sequence[Row]) -> dict[str, Any]:
    if not (shares := [r["relative_regret"] for r in rows if r.get("relative_regret") is not None]):
        return {}
    return {"mean_relative_regret": mean_of(shares), "worst_relative_regret": max(shares)}


def _counts(rows: Sequence[Row]) -> dict[str, int]:
    troubles = count_troubles(rows)
    return {name.replace(" ", "_"): troubles.get(name, 0) for name in TROUBLES}
