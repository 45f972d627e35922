"""The online track: one path, whose regret is the sum of the advantages of the actions taken."""

import copy
import json
from pathlib import Path

import pytest

from qenv import InputError, NotApplicableError, load_scenario
from qenv.baselines import evaluate, solve
from qenv.baselines.exact import chain_values
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.scoring.online import OnlinePath
from qenv.experiments import compare, sweep
from qenv.experiments.report import format_gap

CALLS = "eager-calls"
EXAMPLE = f"{Path(__file__).parents[2]}/examples/q_learning.py:train"


def regret_of(scenario, policy, jobs, seed=0):
    path = OnlinePath(model := load_scenario(scenario), seed, jobs)
    path.finish(as_policy(model, policy))
    return path.regret()


def online(learner, scenario=CALLS):
    return compare(scenario, learner, online=True, jobs=1000).rows[0]


def walk(env, action, steps=10**9):
    env.reset(seed=123)
    time = 0
    for _ in range(steps):
        *_, truncated, info = env.step(action)
        time += info["duration"]
        if truncated:
            break
    return time


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [("polling-weighted", "exhaustive"), (CALLS, "best-static"), ("multiclass-jobshop", "fcfs")],
)
def test_a_fixed_policys_relative_regret_tends_to_its_gap(scenario, policy):
    gap = evaluate(scenario, policy).cost / solve(scenario).cost - 1
    found = regret_of(scenario, policy, 20_000)
    assert found["relative_regret"] == pytest.approx(gap, rel=0.15)
    regrets = [point["regret"] for point in found["regret_curve"]]
    assert (regrets, regrets[-1]) == (sorted(regrets), found["regret"])
    assert regret_of(scenario, "optimal", 1000)["relative_regret"] < 1e-6


def test_the_path_lasts_for_the_mean_time_of_its_arrivals_whatever_the_learner_seeds():
    times = []

    def learner(make_env, steps, seed):
        times.append(walk(make_env(reward="vector"), 2))
        return "threshold(level=5)"

    comparison = compare(CALLS, learner, policies="static(action=2)", online=True, seed=4)
    (learned, fixed), rate = comparison.rows[:2], load_scenario(CALLS).tolerant_arrival_rate
    assert times == [pytest.approx(10_000 / rate, rel=1e-3)]
    assert learned["regret"] == pytest.approx(fixed["regret"])
    assert learned["cost"] == evaluate(CALLS, "threshold(level=5)").cost
    assert "Regret against time" in comparison.to_html()


def test_the_policy_of_a_learner_that_stops_early_takes_the_rest_of_the_path():
    def learner(make_env, steps, seed):
        walk(make_env(), 0, 10)
        return "static(action=0)"

    comparison = compare(CALLS, learner, policies="static(action=0)", online=True, jobs=1000)
    assert comparison.rows[0]["total_steps"] == 10
    assert comparison.rows[0]["regret"] == comparison.rows[1]["regret"] > 0


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda make_env: (make_env(), make_env()), "called once"),
        (lambda make_env: make_env(num_envs=1), "drop num_envs"),
        (lambda make_env: make_env(horizon=5), "its own length"),
        (lambda make_env: make_env().reset(options={"state": [3]}), "starts empty"),
        (lambda make_env: (walk(env := make_env(), 0, 1), env.unwrapped.reset()), "restarted"),
        (lambda make_env: (walk(env := make_env(), 0), env.reset()), "once it is truncated"),
        (lambda make_env: walk(copy.deepcopy(make_env()), 0, 1), "stepped another"),
    ],
)
def test_there_is_no_second_try(misuse, cause):
    def learner(make_env, steps, seed):
        misuse(make_env)
        return "best-static"

    row = online(learner)
    assert (row["status"], cause in row["reason"], "regret" in row) == ("failed", True, False)


def test_a_path_that_runs_away_has_its_plain_regret(monkeypatch):
    monkeypatch.setattr(chain_values, "MOST_ENLARGED", 1000)
    model = load_scenario("eager-overload", name="with no widened values in the cache")
    found = regret_of(model, "static(action=4)", 20_000)
    assert (found["regret_method"], found["relative_regret"] > 1) == (
        "cost against the optimum",
        True,
    )


def test_without_an_optimum_regret_is_against_the_best_rule_on_the_same_jobs():
    model = load_scenario("multiclass-two", arrival_shapes=["deterministic", "exponential"])
    found = regret_of(model, "best-rule", 1000)
    assert (found["regret_method"], found["regret"]) == ("cost against best-rule", 0)
    assert regret_of(model, "fcfs", 1000)["regret"] > 0


def test_the_suite_and_a_study_agree_and_draw_the_regret(qenv_cli, open_report):
    options = "--scenario", CALLS, "--seeds", 1, "--jobs", 1000, "--workers", 1, "--out", "out"
    printed = qenv_cli("suite", "--online", "--agent", EXAMPLE, "--agent", "dqn", *options)
    written = json.loads(Path("out/results.json").read_text())
    own, refused = written["rows"]
    assert (refused["status"], "online there is one" in refused["reason"]) == ("does not fit", True)
    assert written["summary"]["mean_relative_regret"] == own["relative_regret"] > 0
    assert "Relative regret online" in printed.out
    assert open_report(Path("out/report.html")).get_by_alt_text("Regret against").count() == 1
    study = {"scenarios": CALLS, "agents": EXAMPLE, "online": True, "jobs": 1000}
    again = sweep(study, "out", overwrite=True, workers=1)
    assert (again.rows[0]["regret"], again.counts["ran"]) == (own["regret"], 0)
    regrets = Path("out/table.md").read_text(encoding="utf-8").split("gap to the optimum.")[-1]
    assert format_gap(own["relative_regret"]) in regrets


def test_what_has_no_regret_is_refused():
    with pytest.raises(InputError, match="drop limit and trace"):
        compare(CALLS, None, online=True, limit="mean_tolerant_jobs=2")
    with pytest.raises(NotApplicableError, match="online there is one"):
        compare(CALLS, "ppo", online=True)


def test_the_default_agent_online_is_model_based():
    row = compare(CALLS, online=True, jobs=1000).rows[0]
    assert (row["policy"], row["regret_method"]) == ("model-based", "advantages")
    assert 0 < row["relative_regret"] < 0.05
    assert row["gap"] < 0.01
    assert row["fallback_share"] < 1e-6
