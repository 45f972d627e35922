import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qenv import InputError, load_scenario
from qenv.agents import Agent, load, train
from qenv.baselines import evaluate
from qenv.experiments import Comparison, compare
from qenv.models.fallback import Fallback

SAMPLE = Path(__file__).parents[1] / "samples" / "results-v1.json"
QUICK = {"agent": "q-learning", "steps": 20_000}


def by_name(comparison):
    return {row["policy"]: row for row in comparison.rows}


@pytest.mark.parametrize(
    ("scenario", "optimum", "gaps"),
    [
        ("eager-slow", 5.2405, {"pareto-threshold": 0.088, "best-static": 0.711}),
        ("polling-weighted", 9.1136, {"exhaustive": 0.216, "priority": None}),
        ("multiclass-jobshop", 8.1948, {"c-mu": 0, "fcfs": 0.082}),
    ],
)
def test_baselines_stand_beside_the_optimum(scenario, optimum, gaps):
    comparison = compare(scenario, agent=None)
    assert comparison.optimum == pytest.approx(optimum, abs=1e-4)
    found = {name: row["gap"] for name, row in by_name(comparison).items()}
    assert -1e-9 <= found.pop("best-rule") <= found[next(iter(gaps))] + 1e-9
    assert found == pytest.approx({"optimal": 0, **gaps}, abs=5e-4)
    assert load_scenario(comparison.to_dict()["scenario"]) == load_scenario(scenario)
    recommended = comparison.rows[1]
    assert recommended["theory_cost"] == evaluate(scenario, recommended["policy"], "theory").cost


def test_agents_are_trained_on_successive_seeds_saved_and_read_back(tmp_path):
    comparison = compare("eager-calls", seed=7, seeds=2, **QUICK)
    folder = comparison.save(tmp_path / "run")
    for seed, row in zip((7, 8), comparison.rows, strict=False):
        agent = load(folder / f"q-learning-seed{seed}.npz")
        assert (row["policy"], row["seed"], row["steps"]) == ("q-learning", seed, agent.steps)
        assert row["cost"] == evaluate("eager-calls", agent).cost
    assert "over 2 seeds" in comparison.verdict
    again = Comparison.load(folder)
    assert again.to_dict() == comparison.to_dict()
    assert repr(again) == repr(comparison)
    with pytest.raises(InputError, match="already exists"):
        comparison.save(folder)


def test_given_policies_come_first_and_are_told_apart():
    def refuse_all(observations):
        return np.zeros(len(observations), int)

    policies = [refuse_all, "threshold(level=2)", {"name": "threshold", "level": 9}, "best-static"]
    comparison = compare("eager-calls", agent="none", policies=policies)
    assert [row["role"] for row in comparison.rows] == [
        *["given"] * 3,
        "optimal",
        *["baseline"] * 3,
    ]
    # An M/M/1 queue at load one half, and every eager job lost.
    assert comparison.rows[0]["cost"] == pytest.approx(1 + 8)
    for shown in (repr(comparison), comparison._repr_html_()):
        assert all(text in shown for text in ("9.0000", "threshold(level=2)", "threshold(level=9)"))


def test_features_reach_only_the_policies_that_take_them():
    def below_three(shown):
        return 4 * (shown < 0)

    policies = [below_three, "threshold(level=3)"]
    comparison = compare("eager-calls", None, policies=policies, features=lambda raw: raw[:, 0] - 3)
    assert comparison.rows[0]["cost"] == pytest.approx(comparison.rows[1]["cost"])


def test_the_frame_has_one_column_for_each_number():
    frame = compare("polling-weighted", agent=None).to_frame().set_index("policy")
    assert frame.loc["exhaustive", ["mean_jobs[0]", "mean_jobs[1]"]] @ [1, 4] == pytest.approx(
        frame.loc["exhaustive", "cost"]
    )
    assert "mean_jobs" not in frame
    assert math.isnan(frame.loc["priority", "cost"])


def test_an_overloaded_system_trains_no_agent():
    comparison = compare(load_scenario("polling-even", arrival_rates=[60, 60]), policies=["gated"])
    assert [row["stable"] for row in comparison.rows] == [False] * 4
    assert (comparison.optimum, comparison.agents) == (None, ())
    assert "unstable" in comparison.verdict
    assert "No agent was trained" in comparison.to_html()


def test_the_verdict_says_what_learning_adds_over_the_best_rule():
    results = compare("eager-slow", agent=None).to_dict()
    rule = results["rows"][-1]
    assert Comparison(results).verdict.endswith(f"best simple rule is {rule['gap']:.1%} above it.")
    for factor, words in [
        (0.98, "saves 2.0% over"),
        (1, "adds nothing to"),
        (1.1, "costs 10.0% more"),
    ]:
        agent = rule | {"policy": "ppo", "role": "agent", "cost": factor * rule["cost"]}
        assert words in Comparison(results | {"rows": [agent, *results["rows"]]}).verdict


def test_without_an_optimum_differences_have_paired_intervals():
    model = load_scenario("multiclass-two", arrival_shapes=["deterministic", "exponential"])
    comparison = compare(model, agent=None, seed=5, jobs=50_000)
    rows, best = by_name(comparison), comparison.to_dict()["best_baseline"]
    assert list(rows) == ["c-mu", "fcfs", "tuned-threshold", "exponential-optimal", "best-rule"]
    assert {(row["method"], row["gap"]) for row in rows.values()} == {("simulation", None)}
    assert rows[best]["cost"] == min(row["cost"] for row in rows.values())
    pair = [evaluate(model, name, "simulation", seed=5, jobs=50_000) for name in ("fcfs", best)]
    low, high = stats.ttest_rel(*(score.replication_costs for score in pair)).confidence_interval()
    assert rows["fcfs"]["difference_interval"] == pytest.approx((high - low) / 2)
    assert rows["fcfs"]["difference_interval"] < rows["fcfs"]["intervals"]["cost"] / 2
    assert low < rows["fcfs"]["difference"] < high
    assert comparison.verdict.startswith("No optimum is known")


def test_under_a_limit_the_gap_is_that_of_the_objective():
    comparison = compare(
        "eager-calls", None, limit="mean_tolerant_jobs=2", policies="static(action=0)"
    )
    strict, optimal, answer = comparison.rows
    assert (optimal["limited_value"], optimal["keeps_limit"]) == (pytest.approx(2), True)
    assert comparison.optimum == pytest.approx(8 * optimal["blocking_probability"])
    assert (strict["objective"], strict["keeps_limit"]) == (pytest.approx(8), True)
    assert strict["gap"] == pytest.approx(8 / comparison.optimum - 1)
    # The limit theory spends the whole allowance, and finite rates then take more.
    assert (answer["theory_limited_value"], answer["keeps_limit"]) == (pytest.approx(2), False)
    assert "over the limit" in comparison.verdict
    assert "Left out" not in comparison.to_html().partition("each policy does")[2][:200]


def test_an_infeasible_limit_is_said_and_trains_no_agent():
    comparison = compare("eager-calls", limit={"mean_tolerant_jobs": 0.9})
    assert (comparison.to_dict()["status"], comparison.agents) == ("infeasible", ())
    assert comparison.verdict.startswith("The limit is infeasible")
    assert not any(row["keeps_limit"] for row in comparison.rows)


def test_on_a_log_every_policy_meets_the_same_jobs():
    log = pd.DataFrame({"time": [0, 1, 2], "class": ["a", "b", "a"], "size": [0.01] * 3})
    comparison = compare("polling-weighted", trace=log, **QUICK)
    assert {(row["method"], row["served_jobs"]) for row in comparison.rows} == {("trace", 3)}
    assert comparison.optimum is None
    # The optimum goes to the second queue at once, and two jobs at the first never call it back.
    rows = by_name(comparison)
    assert (rows["optimal"]["drained_jobs"], rows["exhaustive"]["drained_jobs"]) == (2, 0)
    assert all(text in repr(comparison) for text in ("'a' -> queue 0", "drained jobs"))


@pytest.fixture(scope="module")
def leaning_agent():
    """An agent of an M/M/1 queue at load one half, whose fallback acts from three jobs on."""
    model = load_scenario("eager-calls", sub_policies=[{"kind": "cd", "servers": 1, "admit": 0}])
    learned = train(model, "q-learning", steps=2000).learned
    return Agent(model, learned, name="leaning", seed=0, steps=2000, guard=Fallback(0, 3))


def test_a_notable_fallback_share_is_shown_prominently(leaning_agent):
    comparison = compare(leaning_agent.model, None, policies=[leaning_agent])
    assert comparison.rows[0]["fallback_share"] == pytest.approx(0.5**3, rel=1e-5)
    assert '<p class="warning">leaning leaves 12.5% of the time' in comparison.to_html()


def test_on_a_log_the_fallback_share_is_that_of_the_log(leaning_agent):
    log = pd.DataFrame({"time": [0, 0, 0, 0], "class": ["tolerant"] * 4, "size": [1] * 4})
    row = compare(leaning_agent.model, None, policies=leaning_agent, trace=log).rows[0]
    assert row["fallback_share"] == pytest.approx(2 / 4)


@pytest.mark.parametrize(
    ("scenario", "tolerance"),
    [
        ("eager-calls", 1e-9),
        (load_scenario("multiclass-three", arrival_rates=[0.2, 0.1, 0.05]), 0.01),
    ],
    ids=["exact", "simulated"],
)
def test_the_curve_has_the_gap_of_each_checkpoint_by_all_steps(scenario, tolerance):
    comparison = compare(scenario, jobs=20_000, **QUICK)
    (agent,), row = comparison.agents, comparison.rows[0]
    assert row["curve"][-1] == {"steps": agent.total_steps, "gap": row["gap"]}
    assert [point["steps"] for point in row["curve"]] == [
        c.total_steps for _, c in agent.checkpoints
    ]
    gap = evaluate(scenario, agent.checkpoints[3][1]).cost / comparison.optimum - 1
    assert row["curve"][3]["gap"] == pytest.approx(gap, abs=tolerance)


def test_a_picture_that_fails_costs_no_results():
    is_scored = False

    def fragile(observations):
        assert not is_scored, "asked again"
        return np.zeros(len(observations), int)

    comparison = compare("eager-calls", None, policies=[fragile])
    is_scored = True
    assert all(text in comparison.to_html() for text in ("9.0000", "asked again"))


def test_the_first_format_is_still_read_and_written():
    sample = Comparison.load(SAMPLE)
    assert "pareto-threshold is 8.8% above it" in sample.to_html()
    fresh = compare("eager-slow", **QUICK).to_dict()
    assert set(sample.to_dict()) <= set(fresh)
    assert all(
        set(old) <= set(new) for old, new in zip(sample.rows, fresh["rows"][:-1], strict=True)
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 2}, "reads version 1"), ({"rows": [{}]}, "not the results.json")],
)
def test_other_results_are_refused(tmp_path, change, cause):
    (tmp_path / "results.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        Comparison.load(tmp_path)


NAMED = {"system": "network", "arrival_rates": [4, 4], "service_rates": [[1, 1]], "servers": 10}
NAMED |= {"class_names": ["help", "sales"], "holding_costs": [1, 3], "preemptive": False}


def test_waits_are_shown_by_class_name_with_erlang_cs_service_level():
    policies = ["priority(order=[help, sales])", "fcfs"]
    comparison = compare(NAMED, None, policies=policies, within=0.5, percentiles=[95], jobs=200_000)
    rows, delayed = by_name(comparison), 0.409180  # Erlang C at 8 erlangs on 10 servers.
    assert rows["priority"]["parameters"] == {"order": [0, 1]}
    level = rows["fcfs"]["overall_service_level"]
    assert level == pytest.approx(1 - delayed * math.exp(-2 * 0.5), rel=1e-5)
    waits = comparison.tables()[1:]
    assert [table.columns[:3] for table in waits] == [
        [title, "help", "sales"]
        for title in ("mean wait", "start within 0.5", "wait, percentile 95")
    ]
    # Cobham's formula, in which the waits of help and sales are W / 0.6 and W / 0.12.
    waiting = 4 * (1 / 0.6 + 3 / 0.12) * delayed / 10
    error = 2 * rows["priority"].get("intervals", {}).get("cost", 1e-3)
    assert rows["priority"]["waiting_cost"] == pytest.approx(waiting, abs=error)
    assert "The distribution of waits of sales" in comparison.to_html()


def test_the_gap_on_waiting_leaves_out_the_jobs_in_service():
    model = load_scenario("multiclass-jobshop")
    rows = by_name(comparison := compare(model, None))
    weights = np.multiply(model.holding_costs, model.arrival_rates)
    first_come, best = (weights @ rows[name]["mean_waits"] for name in ("fcfs", "optimal"))
    assert rows["fcfs"]["waiting_gap"] == pytest.approx(first_come / best - 1)
    assert f"{rows['fcfs']['gap']:+.1%} {first_come / best - 1:+.1%}" in " ".join(
        repr(comparison).split()
    )


def test_a_log_that_overloads_its_pool_has_no_optimal_policy():
    log = pd.DataFrame({"time": range(6), "class": ["help", "sales"] * 3, "size": [9] * 6})
    comparison = compare(NAMED | {"servers": 2}, None, trace=log)
    assert "optimal" not in {row["policy"] for row in comparison.rows}
    assert "optimal" not in comparison.verdict


def test_noise_is_not_said_to_beat_the_optimum_and_a_missing_wait_is_explained():
    results = json.loads(SAMPLE.read_text(encoding="utf-8"))
    agent, optimal = results["rows"][:2]
    agent |= {"cost": 0.99 * results["optimum"], "gap": -0.01, "intervals": {"cost": 0.2}}
    optimal["mean_waits"] = [None, 1.0]
    assert "ppo cannot be told apart from it (-1.0%)" in Comparison(results).verdict
    assert "an exact score has no mean wait" in Comparison(results).to_html()
