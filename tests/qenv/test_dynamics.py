"""The kernels against things computed without them: chains, formulas and worked examples."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import qenv
from qenv.baselines import evaluate, make_policy
from qenv.baselines.simulation.estimation import half_width
from qenv.systems import find_system
from tests.variety import CYCLE, EAGER, MULTICLASS, POLLING


def cost_rates_by_stepping(model, policy, rows=256, steps=10_000):
    env_id = find_system(model.system).env_id
    env = gym.make_vec(env_id, rows, scenario=model, horizon=np.inf, actions=policy.actions)
    observations, _ = env.reset(seed=0)
    totals = np.zeros((2, rows))
    for step in range(steps):
        observations, rewards, *_, info = env.step(policy(observations))
        totals += np.array([-rewards, info["duration"]]) * (step >= steps // 5)
    costs, times = totals
    rate = costs.sum() / times.sum()
    return rate, half_width(costs - rate * times) / times.mean()


@pytest.mark.parametrize(
    ("scenario", "fields", "policy"),
    [
        ("eager-calls", {}, "pareto-threshold"),
        ("eager-calls", {"flush": True}, "optimal"),
        ("eager-slow-events", {}, "optimal"),
        ("eager-impatient", {}, "optimal"),
        ("eager-impatient", {"decide_at": "every-event"}, "optimal"),
        ("polling-weighted", {}, "optimal"),
        ("polling-mixed", {"switch_time": [0.05, 0.2]}, "priority"),
        ("multiclass-two", {"arrival_rates": [0.5, 0.15]}, "c-mu"),
        ("multiclass-two", {"arrival_rates": [0.5, 0.15]}, "processor-sharing"),
        ("multiclass-jobshop", {}, "c-mu"),
    ],
)
def test_stepping_gives_the_exact_cost(scenario, fields, policy):
    model = qenv.load_scenario(scenario, **fields)
    policy = make_policy(model, policy)
    rate, interval = cost_rates_by_stepping(model, policy)
    # One and a half 95% half-widths is a 99.7% interval, which ten cases can all be held to.
    assert abs(rate - evaluate(model, policy, "exact").cost) < 1.5 * interval < 0.05 * rate


SHAPES = [
    "exponential",
    "deterministic",
    "uniform",
    {"kind": "erlang", "phases": 3},
    {"kind": "gamma", "scv": 2.5},
    {"kind": "weibull", "scv": 2},
    {"kind": "hyperexponential", "scv": 3},
    {"kind": "degenerate-hyperexponential", "scv": 3},
    {"kind": "lognormal", "scv": 1.5},
    {"kind": "pareto", "index": 4.5},
    {"kind": "lomax", "index": 6},
    {"kind": "empirical", "values": [0, 1, 1, 2, 9]},
]
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


def one_class(shape, **fields):
    rates = {"arrival_rates": [1], "service_rates": [2], "service_shapes": [shape]}
    return qenv.load_scenario({"system": "multiclass", **rates, **fields})


@every_shape
def test_waits_follow_pollaczek_khinchine(shape):
    model = one_class(shape)
    expected = 0.5**2 * model.service_shapes[0].moment(2) / (2 * (1 - 0.5))
    score = evaluate(model, "fcfs", "simulation", jobs=1_000_000)
    assert score.metrics["mean_waits"] == pytest.approx([expected], rel=0.025)


@every_shape
def test_processor_sharing_is_insensitive_to_the_shape(shape):
    model = one_class(shape, preemptive=True)
    score = evaluate(model, "processor-sharing", "simulation", jobs=500_000)
    assert score.metrics["mean_jobs"] == pytest.approx([1], rel=0.02)


@every_shape
def test_erlang_b_is_insensitive_to_the_shape(shape):
    menu = [{"kind": "cd", "servers": 2}]
    model = qenv.load_scenario(
        "eager-calls", sub_policies=menu, eager_service_shape=shape, tolerant_arrival_rate=1
    )
    offered = 2 * model.eager_load
    erlang_b = offered**2 / 2 / (1 + offered + offered**2 / 2)
    score = evaluate(model, {"name": "static", "action": 0}, "simulation", jobs=50_000)
    assert score.metrics["blocking_probability"] == pytest.approx(erlang_b, rel=0.015)


def test_renewal_arrivals_give_the_wait_of_the_g_m_1_queue():
    # With Erlang-2 gaps at load 1/2, the root of s = (1 / (2 - s)) ** 2 is (3 - sqrt 5) / 2.
    root = (3 - 5**0.5) / 2
    model = one_class("exponential", arrival_shapes=[{"kind": "erlang", "phases": 2}])
    score = evaluate(model, "c-mu", "simulation", jobs=1_000_000)
    assert score.metrics["mean_waits"] == pytest.approx([root / (2 * (1 - root))], rel=0.01)


def test_a_cycle_scales_the_arrivals_of_each_piece_and_shows_its_phase():
    model = one_class("exponential", cycle=CYCLE, service_rates=[1e9])
    env = gym.make(MULTICLASS, scenario=model, horizon=np.inf)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(45_000)]
    times = np.cumsum([step[4]["duration"] for step in steps])
    assert [step[0][1] for step in steps] == pytest.approx(times % 6 / 6, abs=1e-6)
    per_cycle = np.histogram(times % 6, [0, 2, 3, 6])[0] / (times[-1] / 6)
    assert per_cycle == pytest.approx([2 * 1.5, 0, 3 * 0.5], rel=0.03)


def test_a_reset_may_start_part_way_through_the_cycle():
    model = one_class("exponential", cycle=CYCLE, arrival_shapes=["deterministic"])
    env = gym.make(MULTICLASS, scenario=model)
    env.reset(options={"state": [0, 2.5 / 6]})
    # Half a unit of silence, then one gap at half speed.
    assert env.step(0)[4]["duration"] == pytest.approx(0.5 + 2)


def log(*jobs):
    return pd.DataFrame(jobs, columns=["time", "class", "size"])


def test_interrupted_eager_jobs_keep_their_work_when_servers_are_taken_away():
    menu = [{"kind": "cd", "servers": 2}, {"kind": "lps", "servers": 1}]
    jobs = log((0, "eager", 2), (0, "eager", 1.5), (1, "tolerant", 1))
    env = gym.make(EAGER, sub_policies=menu, decide_at="every-event", trace=jobs)
    env.reset(seed=0)
    steps = [env.step(action) for action in (0, 0, 0, 1, 1, 1)]
    # Half a unit each is done by time 1. Then the older job finishes alone, and the rest follow.
    assert [step[4]["duration"] for step in steps] == pytest.approx([0, 0, 1, 1.5, 1, 1])
    assert [step[3] for step in steps] == [False] * 5 + [True]


def test_weights_split_the_server_job_by_job():
    jobs = log((0, 0, 1), (0, 1, 1))
    env = gym.make(MULTICLASS, scenario="multiclass-two", actions="weights", trace=jobs)
    env.reset(seed=0)
    durations = [env.step([1, -1 / 3])[4]["duration"] for _ in range(4)]
    assert durations == pytest.approx([0, 0, 4 / 3, 2 / 3])


def test_polling_remembers_its_visit():
    env = gym.make(POLLING, observe="full", arrival_rates=[1e-9, 1e-9])
    observations = [env.reset(seed=0, options={"state": [2, 3, 0]})[0]]
    observations += [env.step(action)[0] for action in (0, 1, 0, 0)]
    assert [seen[-2:].tolist() for seen in observations] == [[0, 2], [1, 1], [0, 3], [1, 2], [2, 1]]
