import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from qenv.baselines import eager_tolerant as theory
from qenv.errors import InputError, NotApplicableError, TooLargeError

LIGHT = (4, 8, 0.4, 0.0367, 1.0)
OVERLOADED = (4, 8, 0.8, 0.2, 1.0)
NARROW = (3, 8, 0.7, 0.3, 0.8)
SETTINGS = [LIGHT, OVERLOADED, NARROW]


def linear_programme(setting, weights, bounded, bound, levels=120):
    """Minimise over the time shares of (level, least or most blocking), for every policy."""
    arrival_rate, service_rate, eager_load, *blocking = setting
    speeds = service_rate * (1 - eager_load * (1 - np.array(blocking)))
    flows = np.kron(np.eye(levels - 1, levels), [arrival_rate] * 2)
    flows -= np.kron(np.eye(levels - 1, levels, k=1), speeds)
    parts = np.array([np.repeat(np.arange(levels), 2), np.tile(blocking, levels)])
    # The upper half must drain, or the programme would let the cap drop jobs.
    upper = [
        (0, 0 if level > levels / 2 and k == 0 else 1) for level in range(levels) for k in (0, 1)
    ]
    equalities = np.vstack([flows, np.ones(2 * levels)])
    totals = np.eye(levels)[-1]
    return linprog(weights @ parts, parts[[bounded]], [bound], equalities, totals, upper).fun


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("max_jobs", [1.1, 1.7, 2.6, 6])
def test_least_blocking_matches_a_linear_programme(setting, max_jobs):
    best = theory.least_blocking_given_jobs(*setting, max_jobs)
    expected = linear_programme(setting, np.array([0, 1]), 0, max_jobs)
    assert best.blocking_probability == pytest.approx(expected, abs=1e-6)
    assert best.mean_tolerant_jobs <= max_jobs + 1e-9


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("limit", [0.39, 0.45, 0.9])
def test_fewest_jobs_matches_a_linear_programme_and_its_own_policy(setting, limit):
    best = theory.fewest_jobs_given_blocking(*setting, limit)
    expected = linear_programme(setting, np.array([1, 0]), 1, limit)
    assert best.mean_tolerant_jobs == pytest.approx(expected, rel=1e-5)
    point = theory.pareto_point(*setting, best.level, best.level_blocking)
    assert point.mean_tolerant_jobs == pytest.approx(best.mean_tolerant_jobs)
    assert point.blocking_probability == pytest.approx(best.blocking_probability)


def test_constrained_answers_at_the_ends_of_the_frontier():
    assert theory.least_blocking_given_jobs(*LIGHT, 1).level == 1
    assert theory.least_blocking_given_jobs(*LIGHT, 100).level is None
    assert theory.fewest_jobs_given_blocking(*LIGHT, 0.0367).level is None
    assert not theory.fewest_jobs_given_blocking(*LIGHT, 0.03).feasible
    assert not theory.fewest_jobs_given_blocking(*OVERLOADED, 0.375).feasible
    assert not theory.least_blocking_given_jobs(9, 8, 0.4, 0.1, 1, 1e9).feasible
    assert theory.fewest_jobs_given_blocking(4, 8, 0.4, 0.5, 0.5, 0.7).level_blocking == 0.5


def test_a_long_overloaded_threshold_does_not_overflow():
    best = theory.least_blocking_given_jobs(*OVERLOADED, 20_000)
    point = theory.pareto_point(*OVERLOADED, best.level, best.level_blocking)
    assert point.mean_tolerant_jobs == pytest.approx(20_000, rel=1e-8)
    assert point.blocking_probability == pytest.approx(0.375)
    with pytest.raises(TooLargeError, match="level above"):
        theory.least_blocking_given_jobs(*OVERLOADED, 1e7)


@given(st.lists(st.floats(0.2, 1), min_size=1, max_size=8))
def test_dynamic_conservation_matches_a_direct_sum(blocking):
    assume(blocking[-1] > 0.45)
    levels = np.arange(2000)
    used = np.take(blocking, levels, mode="clip")
    weights = np.cumprod(np.append(1, 0.5 / (1 - 0.8 * (1 - used[1:]))))
    found = theory.dynamic_conservation(4, 8, 0.8, blocking)
    assert found.mean_tolerant_jobs == pytest.approx(np.average(levels, weights=weights))
    assert found.blocking_probability == pytest.approx(np.average(used, weights=weights))


def test_only_the_last_entry_decides_stability():
    assert theory.dynamic_conservation(4, 8, 0.8, [0, 0, 1]).stable
    assert not theory.dynamic_conservation(4, 8, 0.8, [1, 1, 0.375]).stable
    assert theory.static_conservation(4, 8, 0.8, 0.3).mean_tolerant_sojourn == math.inf


def test_admitting_all_when_idle_saves_blocking_for_free():
    static = theory.static_conservation(4, 8, 0.5, 0.5)
    found = theory.admit_all_when_idle(4, 8, 0.5, idle_blocking=0.05, busy_blocking=0.5)
    assert found.mean_tolerant_jobs == pytest.approx(static.mean_tolerant_jobs)
    assert found.blocking_probability == pytest.approx(0.05 / 3 + 0.5 * 2 / 3)


@pytest.mark.parametrize("setting", SETTINGS)
def test_static_optima_match_a_search(setting):
    blocking = np.linspace(*setting[3:], 2001)
    jobs = np.array(
        [theory.static_conservation(*setting[:3], d).mean_tolerant_jobs for d in blocking]
    )
    for price in (0, 0.1, 8, 1000):
        cheapest = theory.static_optimum(*setting, 1, price)
        assert cheapest.cost == pytest.approx((jobs + price * blocking).min(), rel=1e-5)
    least = theory.static_least_blocking_given_jobs(*setting, 2)
    assert least.blocking_probability == pytest.approx(blocking[jobs <= 2].min(), abs=5e-4)
    fewest = theory.static_fewest_jobs_given_blocking(*setting, 0.6)
    assert fewest.mean_tolerant_jobs == pytest.approx(jobs[blocking <= 0.6].min(), rel=2e-3)
    assert not theory.static_least_blocking_given_jobs(*setting, 0.99 * jobs.min()).feasible
    assert not theory.static_fewest_jobs_given_blocking(*setting, 0.01).feasible


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_dynamic_region_is_convex_and_holds_random_tables(setting):
    outline = theory.dynamic_region(*setting, max_jobs=12).points
    hull = ConvexHull(outline)
    x, y = outline.T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(hull.volume)
    generator = np.random.default_rng(0)
    tables = [generator.choice(setting[3:], generator.integers(1, 9)) for _ in range(200)]
    scores = [theory.dynamic_conservation(*setting[:3], table) for table in tables]
    points = [(s.mean_tolerant_jobs, s.blocking_probability) for s in scores]
    points = np.vstack([points, theory.static_region(*setting, max_jobs=12).points])
    points = points[points[:, 0] <= 12]
    assert (points @ hull.equations[:, :2].T + hull.equations[:, 2]).max() < 1e-8


def test_the_frontier_runs_through_the_thresholds_to_the_static_end():
    frontier = theory.pareto_frontier(*LIGHT)
    third = theory.pareto_point(*LIGHT, level=3, level_blocking=1)
    assert frontier.points[2] == pytest.approx(
        [third.mean_tolerant_jobs, third.blocking_probability]
    )
    assert frontier.points[-1] == pytest.approx(theory.static_region(*LIGHT).points[-1], rel=1e-6)
    assert theory.dynamic_region(9, 8, 0.4, 0.1, 1).mean_tolerant_jobs == ()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.static_conservation(-4, 8, 0.4, 0.2), "tolerant_arrival_rate: should be"),
        (lambda: theory.static_conservation(4, 8, 0.4), "blocking_probability: is required"),
        (lambda: theory.static_conservation(4, 8, eager_lod=1), "did you mean 'eager_load'"),
        (lambda: theory.static_conservation(4, 8, 2, 0.2), "blocks at least 0.5"),
        (lambda: theory.pareto_point(4, 8, 0.4, 0.6, 0.5, 1, 0.5), "min_blocking must not exceed"),
        (lambda: theory.pareto_point(*LIGHT, 0, 0.5), "level: should be"),
        (lambda: theory.pareto_point(*LIGHT, 2, 0.01), "level_blocking must lie"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_sizes_of_infinite_variance_are_refused():
    with pytest.raises(NotApplicableError, match="finite variance"):
        theory.static_conservation(4, 8, 0.4, 0.25, {"kind": "pareto", "index": 1.5})
