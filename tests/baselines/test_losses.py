"""Simulated scores of networks that lose jobs."""

import json
from pathlib import Path

import numpy as np
import pytest

import qenv
from qenv.baselines import evaluate, make_policy, service_cost

CASES = json.loads((Path(__file__).parents[1] / "reference" / "pools.json").read_text())
POOL = {"system": "network", "arrival_rates": [9], "service_rates": [[1]], "servers": 10}
CROWDED = POOL | {"arrival_rates": [30, 5], "service_rates": [[1, 1]], "patience_rates": [0.5, 0]}


def simulate(scenario, policy="fcfs", jobs=200_000, **options):
    return evaluate(scenario, policy, "simulation", jobs=jobs, **options)


def by_priority(scenario, order):
    return simulate(scenario, make_policy(scenario, "priority", order=order))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c["id"], marks=[pytest.mark.slow] * (c["policy"]["name"] == "optimal"))
        for c in CASES
    ],
)
def test_a_reference_case_by_simulation(case):
    parameters = dict(case["policy"])
    policy = make_policy(case["scenario"], parameters.pop("name"), **parameters)
    score = simulate(case["scenario"], policy, 1_000_000)
    for name, expected in case["expect"].items():
        error, half_width = np.subtract(score.to_dict()[name], expected), score.intervals[name]
        assert abs(error) < 1.6 * np.array(half_width) < 0.1 * np.array(expected)


@pytest.mark.parametrize(
    ("scenario", "within", "level"),
    [(POOL | {"patience_rates": [0.5]}, 0.1, 0.629905), ("call-centre", 1 / 3, 0.943019)],
)
def test_lost_jobs_count_against_the_service_level(scenario, within, level):
    score = simulate(scenario, jobs=1_000_000, within=within)
    assert abs(score.service_levels[0] - level) < 1.6 * score.intervals["service_levels"][0] < 0.01


def test_preempted_jobs_that_are_as_impatient_as_they_are_quick_are_an_infinite_pool():
    fields = {"arrival_rates": [3, 2], "service_rates": [[1, 0.5]] * 2, "patience_rates": [1, 0.5]}
    score = by_priority({"system": "network", "preemptive": True, **fields}, [1, 0])
    assert score.metrics["mean_jobs"] == pytest.approx([3, 4], rel=0.015)


def test_only_a_class_that_loses_no_jobs_can_be_unstable():
    assert by_priority(CROWDED, [1, 0]).metrics["loss_shares"] == pytest.approx(
        [5 / 6, 0], abs=0.01
    )
    assert by_priority(CROWDED, [0, 1]).stable is False
    assert "never lost is 1.25" in simulate(CROWDED | {"servers": 4}).reason


def test_a_queue_of_very_patient_jobs_is_not_called_unstable():
    assert simulate(POOL | {"servers": 3, "patience_rates": [1e-7]}, jobs=20_000).stable is None


def test_a_policy_that_serves_nothing_is_scored():
    tandem = {"service_rates": [[1, 1]], "routing": [[0, 1], [0, 0]], "arrival_rates": [9, 0]}
    scenario = POOL | tandem | {"patience_rates": [2, 0], "loss_costs": [3, 0]}
    score = simulate(scenario, lambda seen: np.full((len(seen), 1), 2), 50_000)
    assert score.cost == pytest.approx(9 / 2 + 9 * 3, rel=0.02)
    assert score.details["jobs"] == pytest.approx(50_000, rel=0.02)
    assert "warning" not in score.details


def test_the_interval_allows_for_losses_too_rare_to_be_seen():
    score = simulate(POOL | {"servers": 30, "waiting_rooms": [0], "loss_costs": [1e7]}, jobs=20_000)
    share = 1.4374e-8  # Erlang B
    assert score.metrics["loss_shares"][0] == 0
    assert score.intervals["loss_shares"][0] > share
    assert score.intervals["cost"] > 9e7 * share
    assert "too few jobs" in score.details["warning"]


def test_jobs_of_infinite_variance_leave_a_loss_system_finite():
    shapes = [{"kind": "pareto", "index": 1.9}]
    score = simulate(POOL | {"waiting_rooms": [0], "service_shapes": shapes})
    assert score.metrics["loss_shares"] == pytest.approx([0.167963], rel=0.03)


def test_the_cost_of_service_is_fixed_only_where_no_costly_job_can_be_lost():
    assert service_cost("blending") == 3
    assert service_cost("call-centre") is None
    assert service_cost(qenv.load_scenario("blending", routing=[[0, 0.1], [0, 0]])) is None
