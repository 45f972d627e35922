"""The agent `model-based`: what it may know, what it does with a bad estimate, and its file."""

import re
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import qenv
from qenv import InputError, NotApplicableError, TooLargeError
from qenv.agents import load, train
from qenv.agents.learners import open_envs
from qenv.agents.model_based import planning
from qenv.agents.model_based.learner import learn
from qenv.baselines import evaluate, solve
from qenv.baselines.scoring.online import OnlinePath
from qenv.envs.making import make_env
from qenv.wrappers import DifferentialReward

NAME = "model-based"
SAMPLE = Path(__file__).parents[1] / "samples" / "agent-plan-v3.npz"
BURSTY = {"kind": "hyperexponential", "scv": 9}
LOMAX = {"kind": "lomax", "index": 1.5}


def scenario(system, arrival_rates, service_rates, **fields):
    rates = {"arrival_rates": arrival_rates, "service_rates": service_rates}
    return qenv.load_scenario({"system": system, **rates, **fields})


def eager(balking=(1, 0.7), patience_rate=2, **fields):
    waiting = {"waiting_room": 1, "balking": balking, "patience_rate": patience_rate}
    menu = [{"kind": "cd", "servers": 2, **waiting}, {"kind": "cd", "servers": 1, "admit": 0}]
    return qenv.load_scenario("eager-impatient", sub_policies=menu, **fields)


def pool(arrival_rates, service_rates, patience_rate, loss_cost, **fields):
    losses = {"patience_rates": [patience_rate], "loss_costs": [loss_cost], "waiting_rooms": [3]}
    return scenario("network", arrival_rates, service_rates, servers=[2, 1], **losses, **fields)


def line(arrival_rate, service_rates, onward, **fields):
    routes = {"routing": [[0, onward], [0, 0]], "preemptive": True}
    return scenario("network", [arrival_rate, 0], service_rates, **routes, **fields)


TRUE_AND_FALSE = {
    "eager-tolerant": (
        eager(),
        eager(
            (0.2, 0.1),
            70,
            tolerant_arrival_rate=90,
            tolerant_service_rate=0.1,
            eager_arrival_rate=0.01,
            eager_service_rate=3,
            holding_cost=40,
            blocking_cost=0,
            eager_service_shape=LOMAX,
            tolerant_arrival_shape=BURSTY,
        ),
    ),
    "polling": (
        scenario("polling", [1, 2], [20, 30], switch_time=0.05, holding_costs=[1, 4]),
        scenario("polling", [9, 1], [2, 1], switch_time=[0, 7], switch_shape=LOMAX),
    ),
    "multiclass": (
        scenario("multiclass", [0.3, 0.3], [1, 2], holding_costs=[5, 1]),
        scenario("multiclass", [7, 1], [1, 9], holding_costs=[1, 5], service_shapes=[LOMAX] * 2),
    ),
    "routing": (
        line(0.2, [[1, 0], [0.5, 2]], 0.6, holding_costs=[1, 3]),
        line(50, [[1, 0], [8, 0.1]], 1.0, holding_costs=[2, 0], service_shapes=[BURSTY] * 2),
    ),
    "losses": (
        pool([2], [[1], [0.3]], 0.5, 4),
        pool([0.1], [[5], [5]], 30, 0, holding_costs=[9], patience_shapes=[BURSTY]),
    ),
}


@cache
def trained(kind):
    return train(TRUE_AND_FALSE[kind][0], NAME, steps=100)


class Disguised:
    """An environment that has nothing to show but steps, records and a false model."""

    def __init__(self, true, false, **options):
        env = make_env(true, **options)
        self.reset, self.step, self.action_space = env.reset, env.step, env.action_space
        self.job_records, self.model, self.unwrapped = env.unwrapped.job_records, false, self


@pytest.mark.parametrize("kind", TRUE_AND_FALSE)
def test_a_model_with_false_numbers_gives_the_same_agent(kind):
    *_, deceived = learn(partial(Disguised, *TRUE_AND_FALSE[kind]), 100, 0)
    found, expected = deceived.learned, trained(kind).learned
    assert found.estimate == expected.estimate
    assert found.estimate.mean_arrival_rates[0] != TRUE_AND_FALSE[kind][0].mean_arrival_rates[0]
    np.testing.assert_array_equal(found.states, expected.states)
    np.testing.assert_array_equal(found.actions, expected.actions)


@pytest.mark.parametrize("kind", TRUE_AND_FALSE)
def test_a_saved_agent_acts_as_the_optimum_of_its_estimate_does(kind, tmp_path):
    agent = trained(kind)
    agent.save(tmp_path / "agent.npz")
    again, model = load(tmp_path / "agent.npz"), agent.learned.estimate
    counts = np.random.default_rng(0).geometric([[0.3], [0.003]] * 100, (200, 3)) - 1
    limits = model.count_limits
    states = model.make_feasible(np.minimum(counts[:, : len(limits)], limits))
    np.testing.assert_array_equal(again(states), solve(model).policy(states))
    assert (again.learned.estimate, again.fallback) == (model, agent.fallback)


def test_the_sample_file_opens():
    agent = load(SAMPLE)
    assert (agent.name, agent.total_steps) == (NAME, 2000)
    assert evaluate(agent.model, agent).cost == pytest.approx(solve(agent.model).cost, rel=0.01)


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays: {"actions": arrays["actions"] + 9},
        lambda arrays: {"actions": arrays["actions"][1:]},
        lambda arrays: {"states": arrays["states"][:, 1:]},
        lambda arrays: {"states": -arrays["states"]},
        lambda arrays: {"states": arrays["states"][:0]},
    ],
)
def test_a_damaged_plan_is_refused(damage, tmp_path):
    with np.load(SAMPLE) as arrays:
        np.savez(tmp_path / "bad.npz", **{**arrays, **damage(arrays)})
    with pytest.raises(InputError, match="is damaged: its plan"):
        load(tmp_path / "bad.npz")


def test_online_it_ends_with_the_path_and_has_little_regret():
    model = qenv.load_scenario("eager-calls")
    path = OnlinePath(model, 0, 4000)
    with open_envs(model, 0, None, path) as make:
        agents = list(make.checkpoints(learn, 10**6, 0))
    assert [agent.total_steps for agent in agents] == [256, 4096, path.steps]
    assert 0 < path.regret()["relative_regret"] < 0.01
    assert evaluate(model, agents[-1]).cost < 1.003 * solve(model).cost


def test_offline_it_keeps_to_a_budget_and_reports_progress():
    reports = []
    agent = train("multiclass-two", NAME, budget=300, progress=lambda *done: reports.append(done))
    assert (agent.total_steps, agent.warning, agent.fallback) == (300, None, None)
    assert [(n, each.total_steps) for n, each in agent.checkpoints] == [(256, 256), (300, 300)]
    assert reports[-1] == (300, 300)


def test_the_share_of_time_outside_its_table_is_disclosed():
    agent = load(SAMPLE)
    busier = agent.model.replace(tolerant_arrival_rate=7.95)
    score = evaluate(busier, agent)
    assert '"serve tolerant jobs fastest" acts outside' in score.details["fallback"]
    assert 0.05 < score.details["fallback_share"] < 1
    assert agent.uses_fallback([[3, 0], [5000, 0]]).tolist() == [False, True]
    wrapped = evaluate(busier, agent, wrappers=[DifferentialReward]).details
    assert wrapped["fallback_share"] == pytest.approx(score.details["fallback_share"])


def test_it_serves_a_class_that_it_has_never_seen():
    model = scenario("polling", [1, 1e-9], [10, 10], switch_time=0.1)
    agent = train(model, NAME, steps=32)
    assert agent([0, 10_000, 0]) == 1
    assert agent([0, 0, 1]) == 1
    assert agent([0, 1, 1]) == 0


def test_it_tries_a_station_that_its_policy_avoids():
    model = scenario("network", [0.1], [[1], [0.05]], preemptive=True)
    env = make_env(model, records=True, horizon=np.inf)
    step, slow_alone = env.step, []
    env.step = lambda action: slow_alone.append(action.tolist() == [1, 0]) or step(action)
    *_, agent = learn(lambda **_: env, 2048, 0)
    assert agent([1]).tolist() in ([0, 0], [0, 1])
    assert 0 < sum(slow_alone[1024:]) < 40


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (scenario("multiclass", [1, 1], [1, 2]), r"% of the arrivals, .* its load is 1\."),
        (
            scenario("multiclass", [0.5], [1], arrival_shapes=["deterministic"]),
            "Poisson arrivals, .* arrivals are not Poisson",
        ),
        (
            eager(tolerant_service_shape="deterministic"),
            "exponential times, .* sizes of tolerant jobs are not exponential",
        ),
    ],
)
def test_an_estimate_that_cannot_be_solved_is_changed_with_a_warning(model, words, caplog):
    agent = train(model, NAME, steps=200)
    assert re.search(words, agent.warning)
    assert agent.warning in caplog.text


def test_an_estimate_that_no_sub_policy_keeps_stable_is_thinned():
    menu = [{"kind": "lps", "servers": 2}]
    model = qenv.load_scenario("eager-calls", sub_policies=menu, eager_arrival_rate=30)
    plan, warning = planning.plan_for(model, jobs=10_000)
    assert "no use of the sub-policies" in warning
    assert solve(plan.estimate).stable


def test_an_estimate_that_is_too_large_is_passed_over_until_it_is_beyond_doubt(monkeypatch):
    def solve_if_light(model):
        if model.load > 0.1:
            raise TooLargeError("the chain needs too many states")
        return solve(model)

    monkeypatch.setattr(planning, "solve_afresh", solve_if_light)
    assert "earlier estimate" in train("multiclass-two", NAME, steps=100).warning
    with pytest.raises(NotApplicableError, match=r"needs the exact solver.* too many states"):
        train("multiclass-two", NAME, steps=5000)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("eager-daily", {}, "follow a cycle"),
        ("reentrant-1-21", {}, "needs the exact solver"),
        ("eager-calls", {"limit": "mean_tolerant_jobs=2"}, "cannot satisfy a constraint"),
        ("multiclass-two", {"trace": SAMPLE.with_name("trace-numbers.csv")}, "on a log"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(name, options, words):
    with pytest.raises(NotApplicableError, match=f"the agent model-based .*{words}"):
        train(name, NAME, **options)


def test_it_takes_no_options():
    with pytest.raises(InputError, match="gamma"):
        train("eager-calls", NAME, gamma=0.9)


def test_it_needs_no_torch():
    code = "import sys, qenv.agents.model_based.learner; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
