import json
import tracemalloc

import numpy as np
import pytest

import qenv
from qenv.baselines import Policy, evaluate, make_policy
from qenv.experiments.bench.peers import exhaustive_waits_in_simpy, waits_in_ciw
from qenv.experiments.bench.simulating import waits_agree


def two_classes(load, **fields):
    rates = {"arrival_rates": [0.75 * load, 0.25 * load], "service_rates": [1.5, 0.5]}
    return qenv.load_scenario("multiclass-two", **rates, **fields)


@pytest.mark.parametrize("load", [0.6, 0.9])
def test_intervals_cover_the_true_means_in_89_of_100_seeds(load):
    model = two_classes(load, preemptive=False)
    truth = evaluate(model, "c-mu", "exact")
    covered = 0
    for seed in range(100):
        score = evaluate(model, "c-mu", "simulation", seed=seed, jobs=400_000)
        errors = [score.cost - truth.cost]
        errors += list(np.subtract(score.metrics["mean_waits"], truth.metrics["mean_waits"]))
        covered += np.abs(errors) <= [score.intervals["cost"], *score.intervals["mean_waits"]]
    assert covered.min() >= 89
    assert covered.sum() < 300  # Intervals that always cover would be too wide.


@pytest.mark.parametrize(
    ("policy", "order", "preemptive"),
    [
        ({"name": "priority", "order": [1, 0]}, [1, 0], False),
        ({"name": "priority", "order": [0, 1]}, [0, 1], True),
        ("processor-sharing", None, True),
    ],
)
def test_simulation_agrees_with_ciw(policy, order, preemptive):
    shapes = {"service_shapes": ["uniform", "deterministic"]}
    shapes["arrival_shapes"] = ["exponential", "uniform"]
    model = two_classes(0.6, preemptive=preemptive, **shapes)
    theirs = [waits_in_ciw(model, order, 30_000, seed=0)]
    assert waits_agree(evaluate(model, policy, "simulation"), theirs, 30_000)
    assert not waits_agree(evaluate(model, "fcfs", "simulation"), theirs, 30_000)


def test_simulation_agrees_with_simpy():
    model = qenv.load_scenario("polling-weighted")
    theirs = [exhaustive_waits_in_simpy(model, 60_000, seed=0)]
    assert waits_agree(evaluate(model, "exhaustive", "simulation"), theirs, 60_000)
    assert not waits_agree(evaluate(model, "gated", "simulation"), theirs, 60_000)


def test_a_run_too_short_for_its_load_carries_a_warning():
    for load, is_short in ((0.995, True), (0.8, False)):
        score = evaluate(two_classes(load), "fcfs", "simulation", jobs=100_000)
        assert ("warning" in score.to_dict()) is is_short


def test_a_seed_fixes_the_score():
    first, again, other = (
        evaluate("eager-calls", "best-static", "simulation", seed=seed, jobs=20_000)
        for seed in (1, 1, 2)
    )
    assert first == again
    assert first.cost != other.cost
    assert json.loads(json.dumps(first.to_dict(), allow_nan=False))["intervals"]["cost"] > 0


def test_one_seed_pairs_the_replications_of_two_policies():
    costs = [
        evaluate("multiclass-three", name, "simulation", jobs=400_000).replication_costs
        for name in ("c-mu", "fcfs")
    ]
    assert np.corrcoef(costs)[0, 1] > 0.9


def test_cached_and_uncached_answers_give_the_same_run():
    exhaustive = make_policy("polling-even", "exhaustive")
    cached, uncached = (
        evaluate("polling-even", lambda seen: exhaustive(seen), "simulation", jobs=5000, **options)
        for options in ({}, {"observe": "ages"})
    )
    assert cached.cost == uncached.cost


class Coin(Policy):
    randomises = True

    def act(self, observations):
        raise AssertionError("a lottery is drawn by the simulator")

    def probabilities(self, observations):
        return np.tile([0.5, 0, 0.2, 0, 0.3], (len(observations), 1))


def test_a_lottery_is_simulated_as_the_chain_scores_it():
    score = evaluate("eager-calls", Coin(), "simulation", jobs=500_000)
    assert abs(score.cost - evaluate("eager-calls", Coin(), "exact").cost) < score.intervals["cost"]


def test_memory_does_not_grow_with_the_run():
    def peak(jobs):
        tracemalloc.start()
        evaluate("multiclass-two", "processor-sharing", "simulation", jobs=jobs)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1000)
    assert peak(6_400_000) < 1.2 * peak(640_000)


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        ("polling-weighted", lambda seen: np.ones(len(seen), int)),
        ("polling-weighted", lambda seen: np.zeros(len(seen), int)),
        ("eager-overload", lambda seen: np.full(len(seen), 4)),
    ],
    ids=["switches for ever", "never leaves", "admits too much"],
)
def test_a_runaway_is_unstable_and_has_no_cost(scenario, policy):
    score = evaluate(scenario, policy, "simulation", jobs=100_000)
    assert (score.stable, score.cost) == (False, np.inf)
    assert score.to_dict()["cost"] is None
    assert set(score.metrics.values()) == {None}


def test_switching_for_ever_in_almost_no_time_still_ends():
    model = qenv.load_scenario("polling-even", switch_time=1e-12)
    score = evaluate(model, lambda seen: np.ones(len(seen), int), "simulation", jobs=1000)
    assert score.stable is None
    assert "too many decisions" in score.reason


def test_a_trap_that_few_replications_meet_is_not_averaged_in():
    exhaustive = make_policy("polling-even", "exhaustive")

    def trapped(seen):
        return np.where(seen[:, 1] >= 19, 1, exhaustive(seen))

    assert evaluate("polling-even", trapped, "simulation").stable is not True


def test_sizes_of_infinite_variance_give_no_cost_unless_the_server_is_shared():
    model = two_classes(0.3, service_shapes=[{"kind": "pareto", "index": 1.9}, "exponential"])
    assert "infinite variance" in evaluate(model, "fcfs", "simulation").reason
    assert evaluate(model, "processor-sharing", "simulation", jobs=200_000).stable
