"""A user's own learner, through every command."""

import csv
import json
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

from qenv import InputError, load_scenario
from qenv.agents import load
from qenv.baselines import evaluate
from qenv.experiments import compare, frontier, suite, sweep

CALLS = "eager-calls"
EXAMPLES = Path(__file__).parents[2] / "examples"
MINE = """
import os, time
import numpy as np
from levels import LEVEL

def walk(env, steps):
    env.reset()
    for _ in range(steps):
        env.step(0)

def below(level):
    return lambda observations: 4 * (observations[:, 0] < level)

def good(make_env, steps, seed):
    env = make_env()
    for level in (1, LEVEL + seed):
        walk(env, steps // 2)
        yield below(level)

def greedy(make_env, steps, seed):
    while True:
        try:
            walk(make_env(), 70)
        except Exception:
            pass

def raises(make_env, steps, seed):
    return 1 / 0

def hangs(make_env, steps, seed):
    time.sleep(3600)

def dies(make_env, steps, seed):
    os._exit(5)

def forgets(make_env, steps, seed):
    walk(make_env(), steps)

def babbles(make_env, steps, seed):
    return 3.5
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    Path("levels.py").write_text("LEVEL = 3")


def cost_at(level):
    return evaluate(CALLS, f"threshold(level={level})").cost


def test_each_checkpoint_is_scored_as_it_was_and_the_last_is_the_result():
    def learner(make_env, steps, seed):
        level, env = np.zeros(1), make_env(num_envs=10)
        env.reset(seed=seed)
        for level[0] in (1, 8, 3):
            env.step(np.zeros(10, int))
            yield lambda observations: 4 * (observations[:, 0] < level[0])
        level[0] = 20

    comparison = compare(CALLS, learner, budget=30)
    row, gaps = comparison.rows[0], [cost_at(level) / comparison.optimum - 1 for level in (1, 8, 3)]
    assert (row["policy"], row["status"], row["total_steps"]) == ("learner", "stable", 30)
    assert [point["steps"] for point in row["curve"]] == [10, 20, 30]
    assert [point["gap"] for point in row["curve"]] == pytest.approx(gaps, abs=1e-5)
    assert row["gap"] == row["curve"][-1]["gap"]


def test_scoring_does_not_disturb_the_learners_random_numbers():
    drawn = []

    def learner(make_env, steps, seed):
        for _ in range(2):
            drawn.append(np.random.random())  # noqa: NPY002
            yield lambda observations: np.random.randint(1, size=len(observations))  # noqa: NPY002

    compare(CALLS, learner, seed=5, jobs=1000)
    assert drawn == np.random.RandomState(5).random(2).tolist()


def test_a_suite_goes_on_past_every_kind_of_failure(mine, qenv_cli, open_report):
    names = "good", "greedy", "raises", "dies", "forgets", "babbles"
    agents = [word for name in names for word in ("--agent", f"mine.py:{name}")]
    options = "--scenario", CALLS, "--budget", 200, "--seeds", 1, "--workers", 1, "--out", "out"
    outcome = qenv_cli("suite", *agents, *options, "--json")
    rows = dict(zip(names, json.loads(outcome.out)["rows"], strict=True))
    assert outcome.status == 1
    assert [row["status"] for row in rows.values()] == ["stable", "over budget", *["failed"] * 4]
    assert (rows["good"]["total_steps"], rows["greedy"]["total_steps"]) == (200, 220)
    assert rows["good"]["cost"] == pytest.approx(cost_at(3), rel=1e-5)
    assert "return 1 / 0" in rows["raises"]["traceback"]
    assert "exit status 5" in rows["dies"]["reason"]
    assert "returned None" in rows["forgets"]["reason"]
    assert "got 3.5" in rows["babbles"]["reason"]
    assert "over budget" in open_report(Path("out/report.html")).inner_text("main")


def test_a_run_that_hangs_is_stopped_and_says_where(mine):
    comparison = compare(CALLS, "mine.py:hangs", timeout=3)
    row = comparison.rows[0]
    assert (row["status"], row["reason"]) == ("failed", "timed out after 3 s")
    assert "mine.py" in row["traceback"]
    assert "mine.py:hangs has no score (failed)" in comparison.verdict
    assert "timed out" in comparison.to_html()


def test_an_edit_to_a_learner_or_to_what_it_imports_runs_it_again(mine):
    study = {"scenarios": CALLS, "agents": "mine.py:good", "grid": {"budget": [20, 40]}}

    def run():
        return sweep(study, "out", workers=1)

    assert [(row["budget"], row["total_steps"]) for row in run().rows] == [(20, 20), (40, 40)]
    assert run().counts["ran"] == 0
    Path("levels.py").write_text("LEVEL = 5 + 1")
    assert run().rows[0]["cost"] == pytest.approx(cost_at(6), rel=1e-5)
    Path("mine.py").write_text(MINE.replace("LEVEL + seed", "2"))
    assert (edited := run()).counts == {"ran": 2, "reused": 1, "failed": 0}
    assert edited.rows[0]["cost"] == pytest.approx(cost_at(2), rel=1e-5)


def test_two_files_each_import_their_own_neighbour(mine):
    for level in 2, 7:
        Path(f"v{level}").mkdir()
        Path(f"v{level}/mine.py").write_text(MINE)
        Path(f"v{level}/levels.py").write_text(f"LEVEL = {level}")
    rows = compare(CALLS, ["v2/mine.py:good", "v7/mine.py:good"], budget=2, workers=1).rows
    assert [row["cost"] for row in rows[:2]] == pytest.approx([cost_at(2), cost_at(7)], rel=1e-5)


def test_the_example_is_compared_with_a_built_in_agent_at_one_budget(tmp_path, open_report):
    learner = f"{EXAMPLES}/q_learning.py:train"
    scenarios = ["eager-calls", "eager-slow"]
    options = {"budget": 50_000, "seeds": 2, "workers": 1, "out": tmp_path}
    result = suite([learner, "q-learning"], scenarios=scenarios, **options)
    assert all(25_000 < row["total_steps"] <= 50_000 for row in result.rows)
    assert result.rows[0]["cost"] < 0.6 * evaluate(CALLS, "static(action=0)").cost  # Untrained.
    written = json.loads((tmp_path / "results.json").read_text())
    (pair,) = written["differences"]
    means = [written["summaries"][pair[k]]["interquartile_mean_gap"] for k in ("first", "second")]
    assert pair["interquartile_mean_difference"] == pytest.approx(means[0] - means[1])
    kept = result.rows[-1]
    assert evaluate(kept["scenario"], load(tmp_path / kept["policy_file"])).cost == pytest.approx(
        kept["cost"]
    )
    curves = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert len(curves) == sum(len(row["curve"]) for row in result.rows)
    assert r"q\_learning.py:train &" in (tmp_path / "table.tex").read_text()
    page = open_report(tmp_path / "report.html")
    for picture in "Learning curves", "Performance profiles":
        assert page.get_by_alt_text(picture).count() == 1


def test_the_stable_baselines3_example_keeps_its_budget_and_its_model(tmp_path):
    comparison = compare(CALLS, f"{EXAMPLES}/sb3_ppo.py:train", budget=8000)
    row = comparison.rows[0]
    assert (row["status"], 7000 < row["total_steps"] <= 8000) == ("stable", True)
    (tmp_path / "ppo.zip").write_bytes(comparison._files[row["policy_file"]])
    again = evaluate(CALLS, tmp_path / "ppo.zip", wrappers=f"{EXAMPLES}/rules.py:WRAPPERS")
    assert again.cost == pytest.approx(row["cost"], rel=1e-3)


def oldest(observations):
    return observations[:, 2:].argmax(axis=1)


def test_a_function_is_shown_what_its_learner_saw():
    def learner(make_env, steps, seed):
        make_env()  # Only to look at its spaces.
        (env := make_env(observe="ages")).reset()
        env.step(0)
        return oldest

    expected = evaluate("multiclass-two", oldest, observe="ages", jobs=2000).cost
    assert compare("multiclass-two", learner, jobs=2000).rows[0]["cost"] == expected


def test_a_learner_that_saw_two_levels_must_say_which():
    def learner(make_env, steps, seed):
        make_env(), make_env(observe="ages")
        return oldest

    assert "say which" in compare("multiclass-two", learner).rows[0]["reason"]


def test_a_function_may_carry_its_wrappers():
    def learner(make_env, steps, seed):
        def policy(seen):
            return 4 * (seen[:, 0] < 30)

        env = make_env()
        policy.wrappers = gymnasium.wrappers.TransformObservation(
            env, lambda row: 10 * row, env.observation_space
        )
        return policy

    row = compare(CALLS, learner, jobs=2000).rows[0]
    assert row["cost"] == evaluate(CALLS, "threshold(level=3)", "rollout", jobs=2000).cost


def test_one_spelling_of_a_policy_with_its_inputs_works_everywhere(mine):
    Path("rule.py").write_text("def ages(o): return o[:, 2:]\ndef act(a): return a.argmax(axis=1)")
    policy, two = "rule.py:act", "multiclass-two"
    inputs = {"observe": "ages", "features": "rule.py:ages", "jobs": 2000}
    costs = [
        evaluate(two, policy, **inputs).cost,
        compare(two, None, policies=[policy], **inputs).rows[0]["cost"],
        frontier(two, [policy], **inputs).rows[-1]["cost"],
        sweep({"scenarios": two, "policies": policy, **inputs}, workers=1).rows[0]["cost"],
    ]
    assert costs == [evaluate(two, oldest, observe="ages", jobs=2000).cost] * 4


def test_a_frontier_trains_a_learner_at_each_weighting():
    def learner(make_env, steps, seed):
        return "threshold(level=4)"

    rows = frontier(CALLS, ["threshold(level=4)"], agent=learner).series[-1].rows
    jobs = evaluate(CALLS, "threshold(level=4)").metrics["mean_tolerant_jobs"]
    assert [row["mean_tolerant_jobs"] for row in rows] == pytest.approx([jobs] * 3)
    assert len({row["cost"] for row in rows}) == 3


def test_with_a_holdout_a_learner_meets_only_the_first_part_of_the_log():
    sizes = set()

    def learner(make_env, steps, seed):
        (env := make_env()).reset()
        sizes.update(round(env.step(0)[-1]["duration"] % 1, 6) for _ in range(20))
        return "c-mu"

    log = pd.DataFrame({"time": range(8), "class": ["a", "b"] * 4, "size": [0.25] * 4 + [0.5] * 4})
    compare(load_scenario("multiclass-two", preemptive=False), learner, trace=log, holdout=0.5)
    assert sizes <= {0, 0.25}
    assert sizes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"agent": "mine.py:god"}, "did you mean 'good'"),
        ({"agent": "mine.py"}, "as file.py:function"),
        ({"agent": "mine.py:below"}, r"called as train\(make_env, steps, seed\)"),
        ({"agent": "mine.py:good(rate=2)"}, "unexpected keyword argument 'rate'"),
        ({"agent": ["mine.py:good"] * 2}, "given twice"),
        ({"agent": 3}, "should be a name or a learner"),
        ({"budget": 10, "steps": 10}, "not both"),
        ({"budget": 0.5}, "budget: should be a whole number"),
        ({"timeout": -1}, "timeout: should be"),
    ],
)
def test_a_wrong_request_is_refused_before_any_work(mine, settings, message):
    for command in compare, lambda model, **given: suite(scenarios=model, **given):
        with pytest.raises(InputError, match=message):
            command(CALLS, **settings)
