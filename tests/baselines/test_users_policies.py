"""Policies with a memory, hidden draws or mixed rows get their own cost, never another's."""

import random
import threading

import numpy as np
import pandas as pd
import pytest
import torch

import qenv
from qenv.baselines import Policy, evaluate, make_policy
from qenv.polling.model import serve_exhaustively

REFUSE, ADMIT = 0, 4
JOBS = 40_000


def covers(score, cost):
    return abs(score.cost - cost) < 1.5 * score.intervals["cost"] < 0.15 * cost


class Hysteresis:
    """Refuses eager jobs from `high` tolerant jobs until they are back at 2."""

    def __init__(self, high=12):
        self.high, self.drains = high, None

    def __call__(self, seen):
        if self.drains is None:
            self.drains = np.zeros(len(seen), bool)
        self.drains = (self.drains | (seen[:, 0] >= self.high)) & (seen[:, 0] > 2)
        return np.where(self.drains, REFUSE, ADMIT)


def hysteresis_that_forgets_with_the_batch_size(high=12):
    by_size = {}
    return lambda seen: by_size.setdefault(len(seen), Hysteresis(high))(seen)


def hysteresis_for_one_env():
    drains = False

    def act(seen):
        nonlocal drains
        actions = []
        for jobs in seen[:, 0]:
            drains = (drains or jobs >= 12) and jobs > 2
            actions.append(REFUSE if drains else ADMIT)
        return actions

    return act


class HysteresisPolicy(Policy):
    def __init__(self):
        self.rule, self.lock = Hysteresis(), threading.Lock()

    def act(self, observations):
        with self.lock:
            return self.rule(observations)


def test_a_rule_with_memory_gets_its_own_cost_however_it_keeps_it():
    score = evaluate("eager-overload", Hysteresis(), jobs=JOBS)
    assert score.method == "rollout"
    assert covers(score, 10.68)
    makers = Hysteresis, hysteresis_that_forgets_with_the_batch_size, hysteresis_for_one_env
    costs = {
        evaluate("eager-overload", make(), method, jobs=1000).cost
        for make in (*makers, HysteresisPolicy)
        for method in ("simulation", "rollout")
    }
    assert len(costs) == 1


@pytest.mark.parametrize("high", [12, 300])
def test_exact_is_refused_with_the_cause_and_the_way_out(high):
    with pytest.raises(qenv.NotApplicableError, match=r'memory.*"rollout"'):
        evaluate("eager-overload", hysteresis_that_forgets_with_the_batch_size(high), "exact")


@pytest.mark.parametrize(
    ("scenario", "method"), [("eager-overload", None), ("eager-heavy-tails", "simulation")]
)
def test_a_fault_in_one_state_is_found_among_all_those_used(scenario, method):
    generator = np.random.default_rng(0)

    def rarely_random(seen):
        is_there = (seen[:, 0] == 21) & (seen[:, 1] == 5) & (len(seen) not in (1, 32, 2048))
        return np.where(is_there, generator.integers(3, size=len(seen)), 0)

    if method:
        scenario = qenv.load_scenario(scenario, tolerant_arrival_rate=5)
    assert evaluate(scenario, rarely_random, method, jobs=2000).method == "rollout"


def epsilon_greedy(epsilon, draw):
    generator = np.random.default_rng(0)

    def act(seen):
        is_random = draw() < epsilon
        return generator.integers(2, size=len(seen)) if is_random else serve_exhaustively(seen)

    return act


def test_whole_batches_made_random_are_scored_as_the_stochastic_policy():
    score = evaluate("polling-weighted", epsilon_greedy(0.05, np.random.rand), jobs=JOBS)
    assert score.method == "rollout"
    assert covers(score, 13.701)


@pytest.mark.parametrize(
    "draw",
    [np.random.default_rng(1).random, random.random, lambda: torch.rand(1).item()],
    ids=["own", "random", "torch"],
)
def test_even_rare_draws_are_found(draw):
    with pytest.raises(qenv.NotApplicableError, match="random"):
        evaluate("polling-weighted", epsilon_greedy(0.001, lambda: draw()), "exact")


def test_a_seed_fixes_global_draws_and_the_callers_generators_are_left_alone():
    def coin(seen):
        return np.random.randint(2, size=len(seen)) * torch.randint(2, (len(seen),)).numpy()  # noqa: NPY002

    before = np.random.get_state()[1].copy(), torch.get_rng_state()  # noqa: NPY002
    first = evaluate("eager-calls", coin, jobs=1000)
    assert np.array_equal(before[0], np.random.get_state()[1])  # noqa: NPY002
    assert torch.equal(before[1], torch.get_rng_state())
    torch.rand(3)
    assert evaluate("eager-calls", coin, jobs=1000) == first


def test_a_pure_function_that_counts_its_calls_is_still_exact():
    calls = []

    def counted(seen):
        calls.append(len(seen))
        return ADMIT * (seen[:, 0] < 3)

    assert evaluate("eager-calls", counted).method == "exact"


def softmax_weights(seen, **axis):
    powers = np.exp(seen * [1, 2] - np.max(seen * [1, 2], **axis))
    return 2 * powers / powers.sum(**axis) - 1


@pytest.mark.parametrize("method", [None, "rollout"])
def test_rows_that_would_mix_are_asked_one_by_one(method):
    def by_row(seen):
        return softmax_weights(seen, axis=1, keepdims=True)

    score = evaluate("multiclass-two", softmax_weights, method, jobs=10_000)
    assert score.method == "rollout"
    expected = evaluate("multiclass-two", by_row, "simulation", jobs=10_000)
    assert score.cost == pytest.approx(expected.cost)
    assert abs(score.cost - 9.6943) < score.intervals["cost"]


def test_batch_norm_in_training_mode_is_refused_and_keeps_its_statistics():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 2), torch.nn.Tanh())

    def act(seen):
        return network(torch.as_tensor(seen))

    with pytest.raises(qenv.InputError, match=r"other rows.*eval\(\)"):
        evaluate("multiclass-two", act, jobs=1000)
    assert network[0].num_batches_tracked == 0
    network.eval()
    assert evaluate("multiclass-two", act, "simulation", jobs=1000).method == "simulation"


@pytest.mark.parametrize(
    "dress",
    [
        lambda actions: (actions, None),
        lambda actions: torch.tensor(actions * 1.0, requires_grad=True),
        lambda actions: torch.tensor(actions * 1.0).bfloat16(),
        lambda actions: list(torch.tensor(actions * 1.0, requires_grad=True)),
    ],
    ids=["pair", "gradient", "bfloat16", "list of tensors"],
)
def test_answers_may_be_pairs_or_tensors(dress):
    def threshold(seen):
        return ADMIT * (seen[:, 0] < 3)

    dressed, plain = (
        evaluate("eager-calls", policy, "rollout", jobs=1000)
        for policy in (lambda seen: dress(threshold(seen)), threshold)
    )
    assert dressed == plain


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: (0 * seen[:, 0], seen), "returned a pair"),
        (lambda seen: {"action": 0 * seen[:, 0]}, "must be a number"),
        (lambda seen: [[0], [0, 1]], "array of actions"),
    ],
)
def test_other_answers_are_named(policy, message):
    with pytest.raises(qenv.InputError, match=message):
        evaluate("multiclass-two", policy)


def test_a_function_may_take_its_state_back():
    def recurrent(seen, state=None):
        drains = ((False if state is None else state) | (seen[:, 0] >= 12)) & (seen[:, 0] > 2)
        return np.where(drains, REFUSE, ADMIT), drains

    ours, theirs = (evaluate("eager-overload", p, jobs=2000) for p in (recurrent, Hysteresis()))
    assert ours.cost == theirs.cost


@pytest.mark.parametrize(
    ("scenario", "name"),
    [("polling-weighted", "gated"), ("eager-daily", "best-static"), ("multiclass-two", "fcfs")],
)
def test_a_rollout_meets_the_jobs_of_a_simulation(scenario, name):
    simulated, rolled = (evaluate(scenario, name, m, jobs=5000) for m in ("simulation", "rollout"))
    assert rolled.method == "rollout"
    assert rolled.replication_costs == pytest.approx(simulated.replication_costs)
    assert rolled.to_dict()["intervals"]["cost"] == pytest.approx(simulated.intervals["cost"])


def test_a_rollout_finds_a_runaway():
    score = evaluate("eager-overload", lambda seen: ADMIT + 0 * seen[:, 0], "rollout", jobs=JOBS)
    assert (score.method, score.stable) == ("rollout", False)


def test_a_log_is_replayed_under_a_rule_with_memory():
    def alternate(seen, state=None):
        state = np.ones(len(seen), int) if state is None else 1 - state
        return state, state

    # The first decision is at the empty system. Then class 0 is served, then 1, 0 and 1.
    log = pd.DataFrame({"time": [0, 0.1, 0.2, 0.3], "class": [0, 0, 1, 1], "size": 1})
    score = evaluate(qenv.load_scenario("multiclass-two", preemptive=False), alternate, trace=log)
    assert score.metrics["mean_waits"] == pytest.approx([(0 + 1.9) / 2, (0.8 + 2.7) / 2])


@pytest.mark.parametrize("method", ["exact", "simulation", "rollout"])
def test_the_callers_numpy_settings_change_nothing(method):
    exhaustive = make_policy("polling-weighted", "exhaustive")
    expected = evaluate("polling-weighted", exhaustive, method, jobs=1000)
    with np.errstate(all="raise"):
        assert evaluate("polling-weighted", exhaustive, method, jobs=1000) == expected


def test_the_rule_that_stands_in_for_an_optimum_that_does_not_exist_is_named():
    overloaded = qenv.load_scenario("multiclass-two", arrival_rates=[5, 5])
    log = pd.DataFrame({"time": [0, 0.1, 0.2, 0.3], "class": [0, 0, 1, 1], "size": 1})
    assert "c-mu" in evaluate(overloaded, "optimal", trace=log).details["warning"]
