import math

import numpy as np
import pytest
from scipy import stats

from qenv.experiments.suites.pooling import compare_gaps, pool_curves, profile

DIFFERENCE, CHANCE = "interquartile_mean_difference", "probability_of_improvement"


def draw(generator, scenarios, seeds, factor):
    """Gaps that are lognormal within a scenario, whose scales differ a hundredfold."""
    scales = np.geomspace(1e-3, 1e-1, scenarios)[:, None]
    return factor * scales * generator.lognormal(0, 0.7, (scenarios, seeds))


def compare(first, second):
    return compare_gaps(dict(enumerate(first)), dict(enumerate(second)))


def difference(first, second, axis=-1):
    return stats.trim_mean(first, 0.25, axis) - stats.trim_mean(second, 0.25, axis)


def test_the_figures_and_their_intervals_agree_with_scipy():
    generator = np.random.default_rng(0)
    first, second = (np.round(draw(generator, 6, 8, factor), 3) for factor in (1, 1.4))
    found = compare(first, second)
    wins = stats.mannwhitneyu(second, first, axis=1).statistic.mean() / 8**2
    assert found[DIFFERENCE] == pytest.approx(difference(first.ravel(), second.ravel()))
    assert found[CHANCE] == pytest.approx(wins)

    def both(*strata, axis):
        pooled = np.concatenate(strata[:6], axis), np.concatenate(strata[6:], axis)
        u = stats.mannwhitneyu(strata[6:], strata[:6], axis=-1, method="asymptotic").statistic
        return np.stack([difference(*pooled), u.mean(axis=0) / 8**2])

    ends = stats.bootstrap(
        [*first, *second], both, n_resamples=3000, method="percentile", random_state=generator
    ).confidence_interval
    for name, low, high in zip((DIFFERENCE, CHANCE), ends.low, ends.high, strict=True):
        assert found[f"{name}_interval"] == pytest.approx([low, high], abs=0.06 * (high - low))


@pytest.mark.parametrize(("seeds", "least"), [(3, 0.8), (10, 0.9)])
def test_the_intervals_cover_the_truth(seeds, least):
    generator, covered, trials = np.random.default_rng(1), np.zeros(2), 150
    large = (draw(generator, 5, 100_000, factor).ravel() for factor in (1, 1.4))
    truths = difference(*large), stats.norm.cdf(math.log(1.4) / (0.7 * math.sqrt(2)))
    for _ in range(trials):
        found = compare(draw(generator, 5, seeds, 1), draw(generator, 5, seeds, 1.4))
        ends = (found[f"{name}_interval"] for name in (DIFFERENCE, CHANCE))
        covered += [low <= truth <= high for truth, (low, high) in zip(truths, ends, strict=True)]
    assert np.all((least * trials <= covered) & (covered < trials))


def test_unstable_runs_lose_and_one_seed_gives_no_interval():
    found = compare_gaps(
        {"a": [0.1], "b": [math.inf], "c": [0]}, {"a": [math.inf], "b": [math.inf]}
    )
    assert (found["scenarios"], found[CHANCE], found[f"{CHANCE}_interval"]) == (2, 0.75, None)
    assert math.isnan(found[DIFFERENCE])
    assert compare_gaps({"a": [0.1]}, {})[DIFFERENCE] is None


def test_a_pooled_curve_holds_each_runs_latest_gap():
    curves = [[(10, None), (20, 0.4), (40, 0.2)], [(30, 0.1)]]
    rows = [
        {"scenario": k, "optimum": 1, "status": "stable"}
        | {"curve": [{"steps": steps, "gap": gap} for steps, gap in curve]}
        for k, curve in enumerate(curves)
    ]
    steps, means, band = pool_curves(rows)
    assert (steps.tolist(), means.tolist(), band) == ([30, 40], pytest.approx([0.25, 0.15]), None)


def test_a_profile_weighs_scenarios_alike():
    shares, (low, high) = profile({"a": [0.01], "b": [0.01, 0.2, math.inf]}, np.array([0, 0.1, 9]))
    assert shares == pytest.approx([0, 2 / 3, 5 / 6])
    assert (low[1], high[1]) == pytest.approx((0.5, 1))
