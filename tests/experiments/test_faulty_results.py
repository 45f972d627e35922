"""A score below the optimum or the lower bound shows that one of the two is wrong."""

import json
from dataclasses import replace

import pytest

from qenv.baselines import solve
from qenv.experiments import compare, frontier
from qenv.experiments.comparison import entries
from qenv.experiments.parallel.tasks import Outcome
from qenv.experiments.pipeline import runs
from qenv.experiments.pipeline.rows import finish_rows
from qenv.experiments.pipeline.summaries import warnings_about

EXACT = {"method": "exact", "error_bound": 0.01}
SIMULATED = {"method": "simulation", "intervals": {"cost": 0.1}}


def finish(best, *scores, **result):
    heads = {"scenario": "s", "policy": "p"}
    stable = {"status": "stable", "stable": True}
    return finish_rows([(heads, Outcome({"row": stable | s, **result})) for s in scores], best)


@pytest.mark.parametrize("name", ["optimum", "lower_bound"])
@pytest.mark.parametrize(
    ("score", "within", "beyond"), [(EXACT, 9.98, 9.96), (SIMULATED, 9.7, 9.6)]
)
def test_a_score_may_fall_short_only_by_both_errors(name, score, within, beyond):
    best = {name: 10, "error": 0.02}
    assert finish(best, score | {"cost": within})[0]["status"] == "stable"
    rows = finish(best, score | {"cost": beyond}, score | {"cost": 11})
    assert [(row["status"], row["gap"]) for row in rows] == [("faulty", None)] * 2
    assert f"below the {name.replace('_', ' ')} of 10" in warnings_about(rows, [])[0].text


def test_what_may_rightly_cost_less_is_no_fault():
    best, low = {"optimum": 10}, {"cost": 5}
    rows = finish(
        best,
        low | {"method": "theory", "kind": "limit"},
        low | EXACT | {"objective": 5, "keeps_limit": False},
    )
    rows += finish(best, low | EXACT, adds_actions=True)
    assert [row["gap"] for row in rows] == [-0.5] * 3


def test_the_commands_say_so_and_print_no_gap(monkeypatch, qenv_cli):
    def too_high(model, limit=None):
        return replace(solution := solve(model, limit), objective=1.07 * solution.objective)

    monkeypatch.setattr(entries, "solve", too_high)
    monkeypatch.setattr(runs, "solve", too_high)
    outcome = qenv_cli("compare", "multiclass-two", "--agent", "none")
    assert (outcome.status, "%" in outcome.out) == (1, False)
    assert "The result is faulty" in outcome.out
    assert {row["gap"] for row in compare("multiclass-two", None).rows} == {None}
    assert '"gap": 0' not in json.dumps(frontier("multiclass-two").to_dict())
