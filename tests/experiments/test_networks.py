"""Every command works on a network, or says why not."""

from pathlib import Path

import pytest

from qenv import NetworkModel
from qenv.experiments import Comparison, compare, frontier, suite
from tests.variety import POOLS


def test_a_report_draws_the_network_and_sets_published_costs_beside_ours(tmp_path):
    comparison = compare("criss-cross-bl", agent=None)
    assert comparison.optimum == pytest.approx(0.8432, abs=1e-4)
    assert [row["policy"] for row in comparison.rows] == [
        "optimal",
        "max-pressure",
        "c-mu",
        "best-rule",
    ]
    page = Comparison.load(comparison.save(tmp_path)).to_html()
    for text in (
        "classes and routes of the network",
        "0.844 ± 0.004",
        "Dai and Gluzman",
        "from empty",
    ):
        assert text in page
    assert "each station makes its own" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_without_an_optimum_the_best_rule_and_the_lower_bound_are_shown():
    large = {"arrival_rates": [6, 0, 3], "servers": [30, 20]}
    model = NetworkModel(**POOLS | large | {"service_shapes": ["exponential"] * 3})
    comparison = compare(model, agent=None, jobs=50_000)
    bound, best = comparison.to_dict()["lower_bound"], comparison.rows[-1]
    assert best["policy"] == "best-rule"
    assert 0 < bound < best["cost"]
    assert f"No policy costs less than {bound:.3f}" in repr(comparison)


def test_a_suite_cites_the_best_published_learner():
    result = suite(policy="lbfs", scenarios=["criss-cross-il"], workers=1)
    assert result.tables()["Published costs"].rows[0][2:] == [
        "0.671 ± 0.001",
        "ppo (algorithm 2)",
        "Dai and Gluzman",
    ]


def test_the_frontier_shows_the_simple_rules():
    found = frontier("criss-cross-il")
    assert min(row["gap"] for row in found.rows) == pytest.approx(0, abs=0.02)


def test_solve_evaluate_and_watch(qenv_cli):
    assert "0.6706" in qenv_cli("solve", "criss-cross-il").out
    score = qenv_cli("evaluate", "criss-cross-il", "--policy", "max-weight", "--json").json
    assert score["utilisations"] == pytest.approx([0.3, 0.2], rel=1e-3)
    assert (
        qenv_cli("watch", "n-model", "--policy", "fcfs", "--steps", 5, "--out", "a.gif").status == 0
    )
    assert Path("a.gif").stat().st_size > 1000


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve reentrant-1-21", "chain"),
        ("solve criss-cross-il --out map.png", "each station makes its own"),
        ("solve criss-cross-il --limit mean_jobs[0]=0.2", "randomise jointly"),
        ("solve criss-cross-il --limit utilisations[0]=0.2", "does not follow from"),
        ("frontier lu-kumar", "two or three classes"),
    ],
)
def test_what_does_not_apply_says_why(qenv_cli, command, cause):
    outcome = qenv_cli(*command.split())
    assert (outcome.status, cause in outcome.err) == (2, True)
