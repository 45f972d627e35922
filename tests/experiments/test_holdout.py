"""Logs that repeat, training on a log, and scoring on the part of it that was held out."""

import json
import math

import gymnasium
import numpy as np
import pytest

from qenv import InputError, Trace, load_scenario
from qenv.agents import load, train
from qenv.baselines import evaluate
from qenv.experiments import Comparison, compare
from qenv.systems import find_system

CYCLE = {"durations": [3, 4], "factors": [1, 2]}
POOL = {"system": "network", "arrival_rates": [1, 1], "service_rates": [[9, 9]], "servers": 2}
MODELS = ["multiclass-two", POOL]
SPARSE = Trace(np.array([0, 2, 5, 9.0]), np.array([0, 1, 1, 0]), np.arange(1, 5) / 8, ("a", "b"))


def make(scenario, trace, **fields):
    model = load_scenario(scenario, **fields)
    return gymnasium.make(find_system(model.system).env_id, scenario=model, trace=trace)


def serve(env):
    """Start a job, and return the phase at the next decision and the cost until then."""
    observation, reward, _, truncated, _ = env.step(np.zeros(env.action_space.shape, int)[()])
    assert not truncated
    return float(observation[-1]), -reward


@pytest.mark.parametrize("scenario", MODELS, ids=["one server", "pool"])
def test_a_repeating_log_is_played_in_order_from_a_random_job(scenario):
    env = make(scenario, SPARSE.repeated(), cycle=CYCLE, holding_costs=[1, 1])
    # No job meets another, so each costs its size, and arrives at its own phase on every lap.
    expected = np.column_stack([np.roll(SPARSE.times, -1) % 7 / 7, SPARSE.sizes])
    firsts = set()
    for seed in range(20):
        env.reset(seed=seed)
        steps = np.array([serve(env) for _ in range(11)])[1:]
        first = round(8 * steps[0, 1]) - 1
        np.testing.assert_allclose(steps, expected[(first + np.arange(10)) % 4], atol=1e-6)
        firsts.add(first)
    assert firsts == {0, 1, 2, 3}


@pytest.mark.parametrize("scenario", MODELS, ids=["one server", "pool"])
def test_a_repeating_log_may_start_with_jobs_present(scenario):
    env = make(scenario, SPARSE.repeated(), holding_costs=[1, 1])
    observation, _ = env.reset(seed=0)
    observation[:2] = 3, 2
    env.reset(seed=0, options={"state": observation})
    costs = [serve(env)[1] for _ in range(40)]
    assert sorted(costs[-4:]) == pytest.approx(SPARSE.sizes)
    with pytest.raises(InputError, match="repeats for ever"):
        evaluate(scenario, "fcfs", trace=SPARSE.repeated())


def test_the_held_out_part_keeps_its_place_in_the_cycle():
    env = make("multiclass-two", SPARSE.split(0.5)[1], cycle=CYCLE)
    assert env.reset(seed=0)[0][-1] == pytest.approx(5 / 7)


def busy_log(mean_sizes, jobs=4000, seed=0):
    random = np.random.default_rng(seed)
    classes = random.integers(2, size=jobs)
    sizes = random.exponential(np.array(mean_sizes)[classes])
    return Trace(random.exponential(1, jobs).cumsum(), classes, sizes, ("a", "b"))


def test_an_agent_learns_from_the_log_and_not_from_the_model():
    model = load_scenario("multiclass-two", holding_costs=[1, 1], service_rates=[20, 2])
    for mean_sizes, shorter in [((0.1, 1.4), 0), ((1.4, 0.1), 1)]:
        agent = train(model, "q-learning", steps=100_000, trace=busy_log(mean_sizes))
        assert agent.act(np.array([[1, 1], [2, 2]], np.float32)).tolist() == [shorter] * 2


def test_compare_trains_on_the_first_part_and_scores_on_the_rest(tmp_path):
    log, options = busy_log((1.4, 0.1)), {"agent": "q-learning", "steps": 20_000}
    model = load_scenario("multiclass-two", arrival_rates=[0.5, 0.5], service_rates=[4, 4])
    first, rest = log.split(0.75)
    comparison = compare(model, trace=log, holdout=0.25, **options)
    costs = {row["policy"]: row["cost"] for row in comparison.rows}
    for name, policy in ("q-learning", train(model, trace=first, **options)), ("fcfs", "fcfs"):
        assert costs[name] == pytest.approx(evaluate(model, policy, trace=rest).cost, rel=1e-12)
    (tmp_path / "results.json").write_text(json.dumps(comparison.to_dict()))
    shown = repr(Comparison.load(tmp_path))
    for words in ("On the last 1,000 jobs", "first 3,000 jobs are for training", "too little"):
        assert words in shown


@pytest.mark.parametrize(("trace", "holdout"), [(None, 0.5), (SPARSE, 1), (SPARSE, math.nan)])
def test_a_wrong_holdout_is_refused(trace, holdout):
    with pytest.raises(InputError, match="--holdout"):
        compare("multiclass-two", None, trace=trace, holdout=holdout)


@pytest.mark.filterwarnings("error")
def test_ppo_trains_on_a_log_whose_steps_may_take_no_time(tmp_path):
    model = load_scenario("multiclass-two", preemptive=False)
    train(model, "ppo", steps=20_000, trace=busy_log((0, 1))).save(tmp_path / "agent.npz")
    assert load(tmp_path / "agent.npz").steps >= 20_000
