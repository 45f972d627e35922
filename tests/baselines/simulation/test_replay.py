"""Replays of logs small enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest

import qenv
from qenv.baselines import evaluate

POLLING = qenv.load_scenario("polling-even", switch_time=1)


def log(*jobs):
    return pd.DataFrame(jobs, columns=["time", "class", "size"])


def test_a_priority_queue_worked_by_hand():
    jobs = log((10, "b", 4), (11, "b", 1), (12, "a", 2))
    policy = {"name": "priority", "order": [0, 1]}
    waits = [
        evaluate(model, policy, trace=jobs).metrics["mean_waits"]
        for model in (qenv.load_scenario("multiclass-two", preemptive=p) for p in (False, True))
    ]
    assert waits == [[2, (0 + 5) / 2], [0, (2 + 5) / 2]]


def test_exhaustive_polling_worked_by_hand():
    score = evaluate(POLLING, "exhaustive", trace=log((0, 0, 2), (1, 1, 1), (3.5, 0, 1)))
    assert score.metrics["mean_waits"] == [(0 + 1.5) / 2, 2]
    assert score.cost == pytest.approx((2 + 3 + 2.5) / 6)
    assert (score.details["duration"], score.details["drained_jobs"]) == (6, 0)


def test_a_departure_comes_before_an_arrival_at_the_same_time():
    model = qenv.load_scenario("eager-calls", sub_policies=[{"kind": "lps", "servers": 1}])
    # In floating point 0.1 + 0.2 is a little more than 0.3.
    times = (0, 0.1), (0.1, 0.2), (0.3, 1), (0.5, 1)
    score = evaluate(model, "best-static", trace=log(*((t, "eager", size) for t, size in times)))
    assert (score.details["served_jobs"], score.details["lost_jobs"]) == (3, 1)
    assert score.metrics["blocking_probability"] == 1 / 4


def test_first_come_first_served_follows_the_log_at_equal_times():
    score = evaluate("multiclass-two", "fcfs", trace=log((0, 1, 3), (0, 0, 1), (0, 1, 2)))
    assert score.metrics["mean_waits"] == [3, (0 + 4) / 2]


@pytest.mark.parametrize(("action", "drained"), [(0, 2), (1, 3)])
def test_jobs_that_a_policy_would_never_serve_are_drained_and_counted(action, drained):
    jobs = log((0, 0, 1), (2, 1, 1), (3, 1, 1))
    score = evaluate(POLLING, lambda seen: np.full(len(seen), action), trace=jobs)
    assert (score.details["served_jobs"], score.details["drained_jobs"]) == (3, drained)


def test_a_long_log_gives_the_waits_of_lindleys_recursion():
    generator = np.random.default_rng(0)
    gaps, sizes = generator.exponential([[1], [0.8]], (2, 20_000))
    waits = [0.0]
    for gap, size in zip(gaps[1:], sizes, strict=False):
        waits.append(max(waits[-1] + size - gap, 0))
    classes = generator.integers(2, size=len(gaps))
    jobs = log(*zip(gaps.cumsum(), classes, sizes, strict=True))
    expected = [np.mean(np.array(waits)[classes == k]) for k in range(2)]
    assert evaluate("multiclass-two", "fcfs", trace=jobs).metrics["mean_waits"] == pytest.approx(
        expected
    )
