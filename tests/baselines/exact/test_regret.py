import numpy as np
import pytest

from qenv import load_scenario
from qenv.baselines import (
    Policy,
    evaluate,
    make_policy,
    regret_by_state,
    solve,
    stationary_distribution,
)
from qenv.baselines.exact.regret import regret
from qenv.errors import NotApplicableError


@pytest.mark.parametrize(
    ("name", "fields", "policy", "parameters"),
    [
        ("eager-slow", {}, "pareto-threshold", {}),
        ("eager-slow-events", {}, "threshold", {"level": 3, "admit": 0.4}),
        ("polling-weighted", {}, "exhaustive", {}),
        ("polling-weighted", {}, "gamma", {"gamma": [4, 2]}),
        ("multiclass-three", {}, "dps", {"weights": [1, 2, 3]}),
        ("multiclass-three", {"preemptive": False}, "priority", {"order": [0, 2, 1]}),
        ("criss-cross-bl", {}, "max-pressure", {}),
    ],
)
def test_regrets_sum_to_the_gap(name, fields, policy, parameters):
    model = load_scenario(name, **fields)
    policy = make_policy(model, policy, **parameters)
    losses, gap = regret(model, policy), evaluate(model, policy).cost / solve(model).cost - 1
    assert losses.regrets.sum() == pytest.approx(gap, abs=5e-5)
    assert losses.gap == pytest.approx(gap, abs=5e-5)
    assert losses.regrets.min() >= 0
    assert 0 < losses.optimal_share < 1
    worst = losses.costliest(3)
    assert [state.regret for state in worst] == sorted(losses.regrets)[:-4:-1]
    assert all(state.chosen != state.best for state in worst)


def test_a_lottery_has_regrets_too():
    model = load_scenario("polling-weighted")
    limited = solve(model, "mean_waits[0]=0.15")
    total = regret(model, limited.policy).regrets.sum()
    assert total == pytest.approx(limited.cost / solve(model).cost - 1, rel=1e-5)


@pytest.mark.parametrize("name", ["eager-slow-events", "polling-lopsided", "multiclass-three"])
def test_the_optimum_has_none(name):
    losses = regret(load_scenario(name), solve(name).policy)
    assert losses.regrets.sum() < 1e-6
    assert losses.optimal_share > 1 - 1e-6


def test_the_best_multiclass_action_is_c_mu_everywhere():
    model = load_scenario("multiclass-two")
    losses = regret(model, make_policy(model, "priority", order=[0, 1]))
    assert losses.best.tolist() == make_policy(model, "c-mu")(losses.observations).tolist()


def test_tied_classes_are_all_optimal():
    model = load_scenario("multiclass-two", holding_costs=[1, 3])
    assert regret(model, make_policy(model, "processor-sharing")).optimal_share == 1


def test_visits_of_a_plain_queue():
    model = load_scenario("eager-calls")
    counts, time_shares = stationary_distribution(model, make_policy(model, "static", action=0))
    assert counts[:10].tolist() == [[jobs, 0] for jobs in range(10)]
    assert time_shares[:10] == pytest.approx(0.5 ** np.arange(1, 11))


@pytest.mark.parametrize(("preemptive", "decisions"), [(False, 0.8), (True, 0.8 * 1.8)])
def test_an_empty_multiclass_queue_takes_time_but_no_decision(preemptive, decisions):
    model = load_scenario("multiclass-two", preemptive=preemptive)
    policy = make_policy(model, "c-mu")
    assert stationary_distribution(model, policy)[1][0] == pytest.approx(0.2, rel=1e-3)
    assert regret(model, policy).decision_rates.sum() == pytest.approx(decisions, rel=1e-3)


def test_an_unstable_policy_has_neither():
    model = load_scenario("polling-even")
    policy = make_policy(model, "priority")
    with pytest.raises(NotApplicableError, match="stable"):
        stationary_distribution(model, policy)
    with pytest.raises(NotApplicableError, match="stable"):
        regret(model, policy)


def test_a_plain_function_has_regrets_and_a_distribution():
    def exhaustive(seen):
        here = np.where(seen[:, 2] == 0, seen[:, 0], seen[:, 1])
        return (here == 0) & (seen[:, 0] + seen[:, 1] > 0)

    losses = regret_by_state("polling-weighted", exhaustive)
    assert losses.regrets.sum() == pytest.approx(0.216, abs=5e-4)
    assert losses.omitted_share < 1e-7
    counts, shares = stationary_distribution("multiclass-two", lambda seen: np.zeros(len(seen)))
    load = load_scenario("multiclass-two").classes[0].load
    assert shares[counts[:, 0] == 0].sum() == pytest.approx(1 - load, rel=1e-3)


def test_stations_that_randomise_have_regrets():
    class Dithering(Policy):
        randomises = True

        def act(self, observations):
            raise AssertionError("only its probabilities are needed")

        def probabilities(self, observations):
            return np.tile([0.5, 0.4, 0.1, 1, 0], (len(observations), 1))

    losses = regret_by_state("criss-cross-bl", Dithering())
    gap = evaluate("criss-cross-bl", Dithering()).cost / solve("criss-cross-bl").cost - 1
    assert losses.regrets.sum() == pytest.approx(gap, rel=2e-3)
    assert losses.costliest(1)[0].chosen == [2, 0]


def test_a_function_with_a_memory_is_refused():
    calls = []

    def alternate(seen):
        calls.append(0)
        return np.full(len(seen), len(calls) % 2)

    with pytest.raises(NotApplicableError, match="counts do not fix"):
        stationary_distribution("multiclass-two", alternate)
