import numpy as np
import pytest

from qenv.traces.shape_fitting import MAX_EMPIRICAL_VALUES, fit_shape

SIZE = 30_000
# Balanced means at scv 4: the common branch has probability (1 + sqrt(3 / 5)) / 2.
COMMON = 0.8873


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda r: r.exponential(3, SIZE), {"kind": "exponential"}),
        (lambda r: r.exponential(10, SIZE).round(), {"kind": "exponential"}),
        (lambda r: np.full(SIZE, 0.1), {"kind": "deterministic"}),
        (lambda r: r.uniform(0, 7, SIZE), {"kind": "uniform"}),
        (lambda r: r.gamma(4, 2, SIZE), {"kind": "erlang", "phases": 4}),
        (lambda r: r.gamma(0.4, 2, SIZE), {"kind": "gamma", "scv": 2.5}),
        (lambda r: r.weibull(2, SIZE), {"kind": "weibull", "scv": 4 / np.pi - 1}),
        (
            lambda r: r.exponential(1 / r.choice([COMMON, 1 - COMMON], SIZE, p=[COMMON, 0.1127])),
            {"kind": "hyperexponential", "scv": 4},
        ),
        (
            lambda r: r.exponential(1, SIZE) * (r.random(SIZE) < 0.4),
            {"kind": "degenerate-hyperexponential", "scv": 4},
        ),
        (lambda r: r.lognormal(1, 0.8, SIZE), {"kind": "lognormal", "scv": np.expm1(0.64)}),
        (lambda r: 1 + r.pareto(1.8, SIZE), {"kind": "pareto", "index": 1.8}),
        (lambda r: r.pareto(2.5, SIZE), {"kind": "lomax", "index": 2.5}),
    ],
)
def test_a_known_law_is_recovered(draw, expected):
    fitted = fit_shape(draw(np.random.default_rng(1))).model_dump()
    for name, value in expected.items():
        assert fitted[name] == (value if name == "kind" else pytest.approx(value, rel=0.08))


def test_rare_huge_jobs_are_not_taken_for_exponential():
    random = np.random.default_rng(1)
    sizes = random.exponential(np.where(random.random(SIZE) < 0.001, 30, 1))
    assert fit_shape(sizes).variability > 1.5


def test_what_no_family_fits_is_summarised_with_its_variance():
    random = np.random.default_rng(1)
    sizes = np.where(random.random(SIZE) < 0.6, 1, 10 * random.lognormal(0, 1, SIZE))
    shape = fit_shape(sizes)
    assert (shape.kind, len(shape.values)) == ("empirical", MAX_EMPIRICAL_VALUES)
    assert shape.variability == pytest.approx(sizes.var() / sizes.mean() ** 2, rel=0.01)
    assert np.median(shape.points) == pytest.approx(1 / sizes.mean(), rel=0.03)


def test_a_short_sample_is_kept_whole():
    sizes = np.repeat([1.0, 9.0], 50)
    assert fit_shape(sizes).points == pytest.approx(sizes / 5)
