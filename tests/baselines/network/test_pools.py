"""The chain without pre-emption and with losses, and what is built on it."""

import numpy as np
import pytest
from scipy.optimize import linprog

from qenv import InputError, NetworkModel, NotApplicableError, TooLargeError, load_scenario
from qenv.baselines import Policy, evaluate, make_policy, network, solve
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.chain_values import search
from qenv.baselines.exact.frontier import exact_frontier
from qenv.baselines.exact.policy_evaluation import score_on_chain
from qenv.baselines.exact.policy_iteration import Optimiser
from qenv.baselines.network import chain

RESERVE = NetworkModel(
    arrival_rates=[1.5, 0.12], service_rates=[[1, 0.1]], servers=4, holding_costs=[30, 1]
)
TANGLE = NetworkModel(
    arrival_rates=[0.2, 0.8, 0.8],
    service_rates=[[0, 0, 1], [1, 2, 1]],
    servers=[2, 1],
    routing=[[0, 0.3, 0], [0, 0, 0.4], [0, 0, 0]],
    holding_costs=[5, 0.2, 1],
    patience_rates=[1, 0, 0.5],
    waiting_rooms=["unlimited", 0, 2],
    loss_costs=[2, 2, 3],
)
TWINS = NetworkModel(
    arrival_rates=[2], service_rates=[[1], [1]], servers=[2, 2], patience_rates=[1], loss_costs=[3]
)
INTERRUPTED = NetworkModel(
    arrival_rates=[1.5, 0.8],
    service_rates=[[1, 0.5], [1, 0.5], [0, 1]],
    routing=[[0, 0.3], [0, 0]],
    preemptive=True,
    patience_rates=[2, 0.5],
    loss_costs=[3, 1],
)


class Fickle(Policy):
    """It idles on a whim, and changes its mind with every count."""

    def __init__(self, model, randomises):
        self.actions_of, self.randomises = model.action_set, randomises
        shape = len(model.count_names), len(model.action_names)
        self.weights = 100 * np.random.default_rng(0).random(shape)

    def act(self, observations):
        return self.actions_of.best(np.sin(observations @ self.weights))

    def probabilities(self, observations):
        return self.actions_of.softmax(2 * np.sin(observations @ self.weights))


def assert_simulation_agrees(model, policy):
    exact = evaluate(model, policy, "exact")
    run = evaluate(model, policy, "simulation", jobs=400_000)
    for name, value in [("cost", exact.cost), *exact.metrics.items()]:
        misses = np.abs(np.subtract(value, run.metrics.get(name, run.cost)))
        assert not np.any(misses > 2 * np.array(run.intervals[name]) + 1e-9), name


@pytest.mark.parametrize("randomises", [False, True])
@pytest.mark.parametrize("model", [TANGLE, INTERRUPTED], ids=["rooms", "pre-emption"])
def test_the_chain_decides_as_the_environment_does(model, randomises):
    assert_simulation_agrees(model, Fickle(model, randomises))


@pytest.mark.parametrize("model", [TANGLE, TWINS, INTERRUPTED], ids=["rooms", "twins", "pre"])
def test_the_optimum_costs_in_the_environment_what_it_claims(model):
    best = solve(model)
    assert score_on_chain(model, best.policy).cost == pytest.approx(best.cost, rel=5e-4)
    assert_simulation_agrees(model, best.policy)


def test_a_station_that_would_start_later_in_an_instant_starts_at_once():
    chains = chains_for(TWINS)
    built = chains.build(chains.first_levels)
    # Station 1 waits until station 0 is full, which the environment would not let it do.
    lazy = np.where(built.observations[:, 1] < 2, 1, 2)
    states = built.observations.tolist()
    played = chains.to_actions(chains.playable(built, lazy))
    assert played[states.index([4, 0, 0])].tolist() == [0, 0]
    assert played[states.index([2, 0, 0])].tolist() == [0, 1]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_chain_has_the_waits_of_erlang_c_with_priorities(unit):
    model = NetworkModel(arrival_rates=[2 * unit, unit], service_rates=[[unit, unit]], servers=5)
    score = score_on_chain(model, make_policy(model, "priority", order=[1, 0]))
    assert score.metrics["mean_waits"] == pytest.approx(network.priority_waits(model, [1, 0]), 2e-3)
    assert abs(score.cost - evaluate(model, "fcfs").cost) <= score.error_bound


def test_idling_gains_nothing_on_one_server():
    model = NetworkModel(arrival_rates=[0.3, 0.04], service_rates=[[1, 0.2]], holding_costs=[30, 1])
    on_chain = search(Optimiser(chains_for(model))).score(model)
    assert on_chain.cost == pytest.approx(solve(model).cost, rel=2e-4)


def test_the_depth_of_idling_grows_to_what_the_optimum_needs(monkeypatch):
    """Neither class is worth serving, so each is an infinite-server queue of its own patience."""
    monkeypatch.setattr(chain, "_FEW_STATES", 0)
    model = NetworkModel(
        arrival_rates=[2, 1], service_rates=[[0.5, 0.5]], servers=3, patience_rates=[1, 2]
    )
    assert chains_for(model).first_levels[-2] == 1
    assert solve(model).cost == pytest.approx(2.5, rel=2e-4)


def test_a_room_is_kept_full_where_that_is_cheaper_than_serving():
    model = NetworkModel(arrival_rates=[30], service_rates=[[1]], servers=60, waiting_rooms=[25])
    assert solve(model).cost == pytest.approx(25)


def test_a_policy_that_starves_the_tolerant_class_is_unstable():
    def calls_only(seen):
        return np.where(seen[:, :1] > seen[:, 2:3], 0, 2)

    assert evaluate("blending", calls_only, "exact").stable is False


@pytest.mark.parametrize(("classes", "servers"), [(2, 200), (3, 7), (6, 7), (40, 5000)])
def test_a_large_pool_is_refused_before_any_state_is_listed(classes, servers):
    rates = {"arrival_rates": [0.8 * servers / classes] * classes, "service_rates": [[1] * classes]}
    with pytest.raises(TooLargeError, match="chain"):
        chains_for(NetworkModel(**rates, servers=servers))


def test_patience_of_another_shape_has_no_chain_and_no_formula():
    model = load_scenario("call-centre", patience_shapes=["deterministic"])
    with pytest.raises(NotApplicableError, match="patience is not exponential"):
        evaluate(model, "c-mu", "exact")


@pytest.mark.slow
def test_two_classes_on_thirty_servers():
    model = RESERVE.replace(arrival_rates=[13.5, 1.1], servers=30)
    assert_simulation_agrees(model, solve(model).policy)


def least_jobs_by_linear_program(servers, room, most_lost):
    """Calls come at rate 1 and mail at 0.5, and take 1. Starts are flows that take no time."""
    states = [
        (a, b, q)
        for a in range(servers + 1)
        for b in range(servers + 1 - a)
        for q in range(room + 1)
    ]
    index = {state: i for i, state in enumerate(states)}
    flows = np.zeros((len(states), 2 * len(states)))
    for (a, b, q), i in index.items():
        events = [(a + 1, b, q), 1], [(a, b, q + 1), 0.5], [(a - 1, b, q), a], [(a, b - 1, q), b]
        for column, (target, rate) in [
            *((i, e) for e in events),
            (len(states) + i, [(a, b + 1, q - 1), 1]),
        ]:
            if target in index:
                flows[[index[target], i], column] += rate, -rate
    calls, mail, waiting = np.pad(np.array(states, float).T, [(0, 0), (0, len(states))])
    time = np.arange(flows.shape[1]) < len(states)
    return linprog(
        mail + waiting + 1e4 * (waiting == room),
        [calls + mail == servers],
        [most_lost],
        [*flows, time],
        [0] * len(states) + [1],
    ).fun


def test_a_limit_on_losses_meets_the_linear_program():
    model = load_scenario("blending", arrival_rates=[1, 0.5], service_rates=[[1, 1]], servers=3)
    best = solve(model, "loss_shares[calls]=0.11")
    assert best.score.metrics["loss_shares"][0] == pytest.approx(0.11)
    assert best.objective == pytest.approx(least_jobs_by_linear_program(3, 60, 0.11), rel=3e-4)
    assert best.policy.randomises
    assert best.policy(np.array([[1, 0, 0, 0]])).tolist() == [[0]]
    assert_simulation_agrees(model, best.policy)
    assert not solve(model, "loss_shares[0]=0.05").feasible  # Erlang B alone loses 1 in 16.


def test_a_limit_must_follow_one_part_of_the_cost():
    with pytest.raises(InputError, match="several parts"):
        solve("blending", "mean_sojourns[0]=1")


def test_the_frontier_of_losses_and_jobs_passes_through_the_optimum():
    def point(score):
        return score.metrics["loss_shares"][0], score.metrics["mean_jobs"][1]

    losses, jobs = np.transpose([point(score) for score in exact_frontier("blending", 8)])
    assert np.all(np.diff(losses) > 0)
    assert np.all(np.diff(jobs) < 0)
    assert min(60 * losses + jobs) == pytest.approx(10.5982, rel=5e-3)


@pytest.mark.parametrize(("kept", "gap"), [(1, 0.083), (2, 0.015)])
def test_reserves_have_their_independent_gaps(kept, gap):
    rule = make_policy("blending", "reserve", order=["calls", "mail"], reserves=[0, kept])
    assert evaluate("blending", rule).cost / 10.5982 - 1 == pytest.approx(gap, abs=6e-4)


def test_a_cap_makes_a_smaller_pool():
    model = NetworkModel(arrival_rates=[1.5], service_rates=[[1]], servers=5)
    smaller = evaluate(model.replace(servers=2), "fcfs").cost
    for name, setting in ("capped", {"caps": [2]}), ("reserve", {"reserves": [3]}):
        rule = make_policy(model, name, order=[0], **setting)
        assert evaluate(model, rule).cost == pytest.approx(smaller, rel=2e-4)
        assert rule.is_stable(model.replace(arrival_rates=[2])) is False


def test_holds_apply_at_each_of_several_stations():
    model = NetworkModel(arrival_rates=[1, 1], service_rates=[[1, 1], [1, 1]], servers=[2, 3])
    reserve = make_policy(model, "reserve", order=[1, 0], reserves=[0, 2])
    assert reserve(np.array([[1, 1, 0, 0, 0, 0], [0, 2, 0, 0, 0, 1]])).tolist() == [[0, 1], [2, 2]]
    capped = make_policy(model, "capped", order=[1, 0], caps=[5, 2])
    assert capped(np.array([[0, 4, 0, 0, 0, 1]])).tolist() == [[1, 2]]


def test_c_mu_theta_ranks_by_savings_and_leaves_a_class_that_saves_nothing():
    model = NetworkModel(
        arrival_rates=[1] * 4,
        service_rates=[[1, 1, 0.5, 0.01]],
        patience_rates=[2, 0.3, 1, 0],
        loss_costs=[3, 4, 0, 0],
        servers=200,
    )
    waiting = np.array([[1, 1, 1, 1], [1, 1, 1, 0], [1, 0, 1, 0], [0, 0, 1, 0]])
    actions = make_policy(model, "c-mu-theta")(np.pad(waiting, [(0, 0), (0, 4)]))
    assert actions.ravel().tolist() == [3, 1, 0, 4]


@pytest.mark.parametrize(
    ("scenario", "policy", "cause"),
    [
        ("blending", "reserve(order=[0, 1], reserves=[1])", "reserves: needs 2 entries"),
        ("blending", "capped(order=[0, 1], caps=[1, -1])", "caps"),
        ("n-model", "reserve(order=[0, 1], reserves=[0, 1])", "pre-emption"),
    ],
)
def test_a_wrong_setting_is_named(scenario, policy, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(scenario, policy)


def test_best_rule_keeps_servers_free():
    assert evaluate(RESERVE, "best-rule").cost < 1.01 * 60.4126
