"""Chaudhary, Kavitha and Nair on policies that look at the tolerant queue."""

import numpy as np

from qenv.arrays import Floats
from qenv.baselines import eager_tolerant as theory
from qenv.experiments.papers.eager_systems import (
    BLOCKING,
    JOBS,
    Measures,
    eager_system,
    measure,
    measure_statics,
)
from qenv.experiments.papers.evidence import matches
from qenv.experiments.papers.findings import Chart, Claim, Findings, Paper, Series, Study, Value

_ARRIVAL_RATE, _SERVICE_RATE, _EAGER_LOAD = _RATES = 4, 8, 0.4
_SYSTEM = "cd with 5 servers, tolerant arrival rate 4 and service rate 8, eager load 0.4"
_RANDOM_POLICIES = 1500
_LEVELS = range(1, 13)
_EAGER_RATES = (1, 3, 10, 30, 100, 300, 1000, 3000, 10_000)


def _blocking_at(admit: float) -> float:
    return theory.standalone_blocking({"kind": "cd", "servers": 5, "admit": admit}, _EAGER_LOAD, 1)


def _load_at(blocking: float) -> float:
    jobs = theory.static_conservation(*_RATES, blocking).mean_tolerant_jobs
    return jobs / (1 + jobs)


def _thresholds(method: str, rate: float, levels: range, flush: bool = False) -> Measures:
    model = eager_system("cd", 5, (0, 1), _EAGER_LOAD, rate).replace(flush=flush)
    return measure(model, method, "threshold", "level", levels)


def _random_policies() -> Floats:
    """Return the jobs and the blocking of policies that change their admit at a random level."""
    generator, points = np.random.default_rng(0), []
    for _ in range(_RANDOM_POLICIES):
        below, above = map(_blocking_at, generator.random(2))
        level = int(generator.integers(1, 13))
        found = theory.dynamic_conservation(*_RATES, (below,) * level + (above,))
        points.append((found.mean_tolerant_jobs, found.blocking_probability))
    return np.transpose(points)


def _equation_10_as_printed(level: int, blocking: float) -> tuple[float, float]:
    high, middle, low = (_load_at(each) for each in (_blocking_at(1), blocking, 1))
    reach = middle * high ** (level - 1)
    total = high ** (level - 1) / (high - 1) + reach + reach * low / (1 - low)
    jobs = (
        high * (1 - high**level) / (1 - high) ** 2
        - level * high ** (level - 1) / (1 - high)
        + reach * (low + level - level * low) / (1 - low) ** 2
    )
    lost = blocking * reach + reach * low / (1 - low) + blocking * (high**level - 1) / (high - 1)
    return jobs / total, lost / total


def _equation_36_as_printed(level: int) -> float:
    blocking = np.where(np.arange(200) < level, _blocking_at(1), 1)
    weights = np.cumprod([1, *map(_load_at, blocking[1:])])
    return float(blocking[1:] @ weights[1:] / weights.sum())


def _region() -> Findings:
    least = _blocking_at(1)
    jobs, blocking = _random_policies()
    frontier = theory.pareto_frontier(*_RATES, least, 1)
    margin = (blocking - np.interp(jobs, *frontier.points.T)).min()
    summed = theory.dynamic_conservation(*_RATES, (least, least, least, 0.5, 1))
    our_jobs, our_blocking = summed.mean_tolerant_jobs, summed.blocking_probability
    printed_jobs, printed_blocking = _equation_10_as_printed(3, 0.5)
    slips = "Equation (10) has a wrong power, a wrong normaliser and a wrong blocking term."
    fewest = _thresholds("exact", 20, range(1)).jobs[0]
    static = theory.static_region(*_RATES, least, 1)
    series = [
        Series("random policies", blocking, jobs, "cloud", 4),
        Series(
            "Pareto frontier", frontier.blocking_probability, frontier.mean_tolerant_jobs, colour=0
        ),
        Series(
            "static policies", static.blocking_probability, static.mean_tolerant_jobs, "dashed", 1
        ),
    ]
    return Findings(
        f"{_SYSTEM}, in the limit. Equation (10) is taken as printed, at L = 3 and d = 0.5, beside"
        " a direct sum over the stationary distribution.",
        [
            Value("tolerant load, admit 1", "0.8134", _load_at(least)),
            Value("tolerant load, admit 0", "0.5", _load_at(1), within=1e-9),
            Value.of_formula("(10), tolerant jobs", printed_jobs, our_jobs, 1.648946, slips),
            Value.of_formula("(10), blocking", printed_blocking, our_blocking, 0.215356, slips),
        ],
        [
            Claim(
                "No policy beats the (L, d) policies.",
                bool(margin > -1e-9),
                f"Of {len(jobs):,} random policies, the nearest blocks {margin:.1e} more than the"
                " frontier does with as many jobs.",
            ),
            Claim(
                "Problem (7) has a solution for any limit on the jobs, however low.",
                theory.least_blocking_given_jobs(*_RATES, least, 1, 0.9 * fewest).feasible,
                f"Blocking every eager job still leaves {fewest:.4f} tolerant jobs.",
                "Theorem 3 needs a limit no lower than the jobs of the most-blocking policy.",
                matches(fewest, 1),  # An M/M/1 queue at load 1/2.
            ),
        ],
        [Chart("Figure 2: the region and its frontier.", BLOCKING, JOBS, series)],
    )


def _finite_rates() -> Findings:
    menu = eager_system("cd", 5, np.linspace(0, 1, 11), _EAGER_LOAD, 20)
    limit, exact = (_thresholds(method, 20, _LEVELS) for method in ("theory", "exact"))
    static_limit, static = (measure_statics(menu, method) for method in ("theory", "exact"))
    errors = [
        np.abs(m.jobs / at.jobs - 1).max() for m, at in ((exact, limit), (static, static_limit))
    ]
    static_jobs = np.interp(exact.blocking, static.blocking[::-1], static.jobs[::-1])
    saved = 1 - exact.jobs / static_jobs
    by_rate = [Series("limit", limit.blocking, limit.jobs)]
    for rate in (8, 20, 100):
        m = _thresholds("exact", rate, _LEVELS)
        by_rate.append(Series(f"eager service rate {rate}", m.blocking, m.jobs, "points"))
    both = [
        Series("thresholds, limit", limit.blocking, limit.jobs, "line", 0),
        Series("thresholds, exact", exact.blocking, exact.jobs, "points", 0),
        Series("static, limit", static_limit.blocking, static_limit.jobs, "dashed", 1),
        Series("static, exact", static.blocking, static.jobs, "rings", 1),
    ]
    return Findings(
        f"{_SYSTEM}, thresholds of level 1 to 12. Finite rates are solved exactly, at eager service"
        " rate 20 unless another is named. There the jobs differ from the limit by up to"
        f" {errors[0]:.0%} under thresholds, and {errors[1]:.0%} under static policies.",
        claims=[
            Claim(
                "Thresholds do better than static policies.",
                bool(saved.min() > 0),
                f"At equal blocking they hold {saved.min():.0%} to {saved.max():.0%} fewer jobs.",
            ),
            Claim(
                "The level falls as blocking falls.",
                bool(exact.blocking[0] < exact.blocking[-1]),
                f"Level 1 blocks {exact.blocking[0]:.3f} and level 12 {exact.blocking[-1]:.3f}.",
                "Section 6.2 has the direction reversed: less blocking needs a higher level.",
                matches(exact.blocking[[0, -1]], [0.568063, 0.067124]),
            ),
        ],
        charts=[
            Chart("Figure 3: thresholds at finite rates.", BLOCKING, JOBS, by_rate),
            Chart("Figure 4: static and dynamic policies.", BLOCKING, JOBS, both),
        ],
    )


def _convergence() -> Findings:
    level = range(5, 6)
    jobs, _, blocking = np.ravel(_thresholds("theory", 20, level))
    plain, flushed = (
        Measures(*np.hstack([_thresholds("exact", rate, level, flush) for rate in _EAGER_RATES]))
        for flush in (False, True)
    )
    errors = {
        "tolerant jobs": np.abs(plain.jobs / jobs - 1),
        "blocking": np.abs(plain.blocking / blocking - 1),
        "blocking, with flush": np.abs(flushed.blocking / blocking - 1),
    }
    worst = np.maximum(errors["tolerant jobs"], errors["blocking"])
    at_100 = _EAGER_RATES.index(100)
    return Findings(
        f"{_SYSTEM}, the threshold of level 5, solved exactly at eager service rates from 1 to"
        " 10,000. Equation (36) is taken as printed, beside the blocking at the highest rate.",
        [
            Value.of_formula(
                "(36), blocking",
                _equation_36_as_printed(level.start),
                plain.blocking[-1],
                0.145144,
                "The sum in (36) must start at no tolerant jobs, not at one.",
            )
        ],
        [
            Claim(
                "Jobs and blocking tend to their limits (Theorems 1 and 2).",
                bool(np.all(np.diff(worst) < 0) and worst[-1] < 0.001),
                f"The larger error is {worst[at_100]:.1%} at rate 100, and {worst[-1]:.3%} at"
                " 10,000.",
            ),
            Claim(
                "In the limit, the flush of Assumption A.1 does not change blocking.",
                bool(errors["blocking, with flush"][-1] < 0.05),
                f"But it gets there slowly: at rate 100 blocking is {flushed.blocking[at_100]:.3f}"
                f" with flush and {plain.blocking[at_100]:.3f} without. At 10,000 it is"
                f" {flushed.blocking[-1]:.3f} with flush, and the limit is {blocking:.3f}.",
            ),
        ],
        [
            Chart(
                "The error of the limit falls in proportion to the eager rate.",
                "eager service rate",
                "distance from the limit (%)",
                [Series(name, _EAGER_RATES, 100 * y, "joined") for name, y in errors.items()],
                "xy",
            )
        ],
    )


PAPER = Paper(
    "dynamic",
    "Chaudhary, Kavitha and Nair",
    "Dynamic scheduling in a partially fluid, partially lossy queueing system",
    (
        Study("dynamic-region", "Figure 2: the Pareto frontier", _region),
        Study("dynamic-thresholds", "Figures 3 and 4: finite rates", _finite_rates, in_kind=True),
        Study("dynamic-convergence", "Convergence as the eager rate grows", _convergence),
    ),
)
