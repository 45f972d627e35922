import numpy as np
import pytest
from PIL import Image

from qenv.baselines import evaluate
from qenv.experiments.bench import stepping
from qenv.experiments.bench.simulating import PRIORITY, PRIORITY_QUEUE, waits_agree
from qenv.experiments.bench.timing import Race


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        ("eager-calls", "threshold(level=2, admit=0.4)"),
        ("polling-even", "gated"),
        ("multiclass-three", "processor-sharing"),
    ],
)
def test_watch_writes_a_frame_for_each_decision(qenv_cli, scenario, policy):
    arguments = "watch", scenario, "--policy", policy, "--steps", 6, "--out", "a.gif"
    assert qenv_cli(*arguments).status == 0
    with Image.open("a.gif") as gif:
        assert gif.n_frames == 7
    again = qenv_cli(*arguments)
    assert (again.status, "already exists" in again.err) == (2, True)


def test_bench_measures_both_sides_and_checks_their_answers(qenv_cli):
    names = "step", "queue", "counting", "ciw", "simpy"
    parts = [word for part in names for word in ("--only", part)]
    rows = qenv_cli("bench", "--quick", "--json", *parts).json["rows"]
    assert [row["agree"] for row in rows] == [None] * (4 + 5) + [True] * (2 + 1 + 1)


@pytest.mark.parametrize(
    ("ours", "agree", "verdict"),
    [(1e-6, True, "5x 3x met"), (2e-6, True, "2.5x 3x MISSED"), (1e-6, False, "5x 3x MISSED NO")],
)
def test_bench_meets_a_target_only_if_quick_enough_and_right(
    qenv_cli, monkeypatch, ours, agree, verdict
):
    race = Race("ours", "theirs", "step", [ours, 5e-6], target=3, agree=agree)
    monkeypatch.setattr(stepping, "single_steps", lambda effort: [race])
    assert verdict in " ".join(qenv_cli("bench", "--only", "step").out.split())


def test_bench_notices_a_simulator_that_gives_other_waits():
    ours = evaluate(PRIORITY_QUEUE, PRIORITY, "simulation", jobs=200_000)
    waits = np.array(evaluate(PRIORITY_QUEUE, PRIORITY, "theory").metrics["mean_waits"])
    assert waits_agree(ours, [waits], 200_000)
    assert not waits_agree(ours, [1.2 * waits], 200_000)


@pytest.mark.slow
def test_bench_runs_each_index_rule_on_many_stations(qenv_cli):
    rows = qenv_cli("bench", "--quick", "--json", "--only", "stations").json["rows"]
    assert [row["name"].split()[0] for row in rows] == [
        "c-mu",
        "max-weight",
        "max-pressure-non-idling",
    ]


def test_bench_names_a_misspelt_part(qenv_cli):
    outcome = qenv_cli("bench", "--only", "vectr")
    assert (outcome.status, "did you mean 'vector'" in outcome.err) == (2, True)


def test_bench_times_exact_answers_beside_one_factorisation(qenv_cli):
    rows = qenv_cli("bench", "--quick", "--json", "--only", "exact").json["rows"]
    assert [row["agree"] for row in rows] == [None, None, True, True, None]
    assert len({row["times"][1] for row in rows}) == 1


@pytest.mark.slow
def test_bench_scores_an_agent_alike_with_and_without_its_cache_of_phases(qenv_cli):
    (row,) = qenv_cli("bench", "--quick", "--json", "--only", "phase").json["rows"]
    assert row["agree"]
