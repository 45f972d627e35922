import pickle
from itertools import product

import gymnasium
import numpy as np
import pytest

from qenv import load_scenario
from qenv.baselines import evaluate, make_policy, regret_by_state, solve
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.chain_values import ChainValues
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.policies.decisions import decide
from qenv.errors import InputError, NotApplicableError
from qenv.systems import find_system

TWINS = {
    "system": "network",
    "arrival_rates": [0.7, 0.6],
    "service_rates": [[1, 0.5], [0.3, 1], [1, 0.5]],
    "holding_costs": [1, 3],
    "preemptive": True,
}
POOL = {"system": "network", "arrival_rates": [2.2], "service_rates": [[1]], "servers": 3}
TWO_POOLS = POOL | {
    "arrival_rates": [0.5, 0.5],
    "service_rates": [[1, 0], [0.4, 1]],
    "servers": [1, 2],
    "holding_costs": [1, 2],
}
ONE_STATION = TWINS | {"service_rates": [[2, 3]]}
STEADY = {
    "preemptive": False,
    "service_shapes": [{"kind": "deterministic"}, {"kind": "exponential"}],
}


def relative_regret(model, policy, steps=1500, rows=128):
    """Sum the advantages along paths of the environment itself, after a warm-up."""
    equipped, generator = policy.equip(model), np.random.default_rng(0)
    options = {"scenario": equipped, "observe": policy.observe, "actions": policy.actions}
    envs = gymnasium.make_vec(find_system(model.system).env_id, rows, horizon=np.inf, **options)
    observations, path = envs.reset(seed=0)[0], []
    for _ in range(steps):
        actions = decide(equipped, policy, observations).to_actions(generator)
        after, *_, info = envs.step(actions)
        path.append((observations.copy(), actions, info["duration"].copy()))
        observations = after
    observations, actions, durations = map(np.concatenate, zip(*path[steps // 5 :], strict=True))
    advantages = solve(model).value_function.advantages(observations, actions, equipped)
    assert equipped != model or advantages.min() >= 0
    return advantages.sum() / (solve(model).cost * durations.sum())


@pytest.mark.parametrize(
    ("scenario", "fields", "name", "parameters"),
    [
        ("polling-weighted", {}, "exhaustive", {}),
        pytest.param("polling-weighted", {}, "gated", {}, marks=pytest.mark.slow),
        ("eager-slow", {}, "pareto-threshold", {}),
        pytest.param("eager-slow-events", {}, "static", {"action": 0}, marks=pytest.mark.slow),
        ("multiclass-two", STEADY, "fcfs", {}),
        ("multiclass-two", {}, "dps", {"weights": [1, 2]}),
        ("multiclass-two", STEADY, "relative-priority", {"weights": [1, 2]}),
        pytest.param("criss-cross-bl", {}, "max-pressure", {}, marks=pytest.mark.slow),
        (TWINS, {}, "priority", {"order": [0, 1]}),
        (ONE_STATION, {}, "priority", {"order": [0, 1]}),
        pytest.param("blending", {}, "c-mu", {}, marks=pytest.mark.slow),
    ],
)
def test_advantages_along_a_path_sum_to_the_gap(scenario, fields, name, parameters):
    model = load_scenario(scenario, **fields)
    policy = make_policy(model, name, **parameters)
    gap = evaluate(model, policy).cost / solve(model).cost - 1
    assert gap > 0.005
    assert relative_regret(model, policy) == pytest.approx(gap, rel=0.08)


@pytest.mark.parametrize("name", ["polling-weighted", "eager-calls", "criss-cross-bl"])
def test_the_optimum_loses_nothing_along_a_path(name):
    assert relative_regret(load_scenario(name), solve(name).policy, steps=200) < 1e-5


def test_values_of_a_plain_queue_far_beyond_the_first_truncation():
    queue = {"arrival_rates": [1], "service_rates": [[2]], "holding_costs": [3]}
    jobs, solution = np.array([0, 1, 7, 30, 2000]), solve(TWINS | queue)
    assert solution.values(jobs[:, None]) == pytest.approx(3 * jobs * (jobs + 1) / 2, rel=1e-2)
    # Idling until the next arrival forgoes a fall in value at the rate of service.
    assert solution.advantages([2000], [1]) == pytest.approx(2 * 3 * 2000, rel=1e-2)
    assert solution.actions.tolist() == [[0], [1]]


@pytest.mark.parametrize("fields", [{}, STEADY])
def test_the_formula_for_c_mu_agrees_with_policy_iteration(fields):
    model = load_scenario("multiclass-two", **fields)
    iterated, states = ChainValues(chains_for(model)), list(product([0, 1, 4, 8], repeat=2))
    assert solve(model).values(states) == pytest.approx(iterated.values(states), rel=2e-3)
    assert solve(model).advantages(states) == pytest.approx(iterated.advantages(states), rel=2e-3)


@pytest.mark.parametrize(
    "fields",
    [{}, {"patience_rates": [0.5], "loss_costs": [2]}, {"waiting_rooms": [0], "loss_costs": [4]}],
)
def test_the_formula_for_a_pool_agrees_with_policy_iteration(fields):
    model = load_scenario(POOL, **fields)
    states = [[0, 0], [1, 0], [3, 2], [3, 3]] + [[4, 1], [9, 2], [9, 3]] * (
        "waiting_rooms" not in fields
    )
    iterated = ChainValues(chains_for(model))
    assert solve(model).values(states) == pytest.approx(iterated.values(states), rel=2e-3)
    assert solve(model).advantages(states) == pytest.approx(iterated.advantages(states), rel=2e-3)


def test_a_pool_too_large_for_a_chain_has_values():
    solution = solve(POOL | {"arrival_rates": [4000], "servers": 5000})
    # With servers to spare, a job costs its own service, and idling delays it until the next event.
    assert solution.values([[100, 100], [4000, 4000]]) == pytest.approx([100, 4000])
    assert solution.advantages([4001, 4000]) == pytest.approx([0, 1 / 8000])
    assert np.isnan(solution.values([10**7, 5000]))


def test_a_station_that_idles_while_another_starts_pays_for_it():
    def second_waits_for_three(seen):
        return np.column_stack([np.zeros(len(seen)), np.where(seen[:, 1] >= 3, 1, 2)])

    model = load_scenario(TWO_POOLS)
    policy = as_policy(model, second_waits_for_three)
    gap = evaluate(model, policy).cost / solve(model).cost - 1
    assert relative_regret(model, policy) == pytest.approx(gap, rel=0.02)
    assert regret_by_state(model, policy).regrets.sum() == pytest.approx(gap, rel=1e-3)


def test_c_mu_needs_no_chain():
    rates = {"arrival_rates": [0.05] * 16, "service_rates": [1] * 16}
    solution = solve({"system": "multiclass", "holding_costs": list(range(1, 17)), **rates})
    assert np.all(np.diff(solution.advantages([10**6] * 16)) < 0)
    assert solution.advantages([10**6] * 16, 15) == 0


def test_identical_stations_may_swap_their_actions():
    solution, states = solve(TWINS), [[3, 3], [2, 5]]
    assert [1, 1, 0] not in solution.actions.tolist()
    swapped = solution.advantages(states, [[1, 1, 0]] * 2)
    assert swapped == pytest.approx(solution.advantages(states, [[0, 1, 1]] * 2))
    assert swapped.max() > 0


def test_an_answer_is_right_to_one_per_cent_or_missing():
    model = load_scenario("polling-weighted")
    first, states = solve(model).value_function.first, list(product(range(45), range(45), [0, 1]))
    wide = first.widen((90, 90, 140), np.inf).table
    truth = wide.advantages[wide.states.find(np.array(states))]
    found = solve(model).value_function.within(0).advantages(states)
    is_known = ~np.isnan(found[:, 0])
    assert 500 < is_known.sum() < first.size
    assert found[is_known] == pytest.approx(truth[is_known], rel=1e-2, abs=1e-2)
    assert np.isnan(solve(model).value_function.within(9000).values([10**6, 0, 0]))


@pytest.mark.slow
def test_a_boundary_that_others_hide_is_not_widened_for_ever():
    model = load_scenario("polling-weighted", switch_time=[0, 0.3])
    assert regret_by_state(model, "optimal").omitted_share < 1e-7


def test_one_observation_none_and_further_columns():
    solution = pickle.loads(pickle.dumps(solve("polling-weighted")))
    assert solution.values([0, 0, 0]) == 0
    assert solution.advantages([3, 1, 0, 0.7, 0.2], 1) == solution.advantages([[3, 1, 0]])[0, 1]
    assert solution.advantages(np.empty((0, 3)), []).shape == (0,)


@pytest.mark.parametrize(
    "observations", [[1, 2], [[0.5, 1, 0]], [[-1, 1, 0]], [[1, 1, 2]], [[np.nan, 1, 0]], "ab"]
)
def test_what_is_no_state_is_refused(observations):
    with pytest.raises(InputError, match="observations"):
        solve("polling-weighted").values(observations)


def test_refusals():
    with pytest.raises(InputError, match="from 0 to 1"):
        solve("polling-weighted").advantages([1, 1, 0], 2)
    with pytest.raises(NotApplicableError, match="limit"):
        solve("eager-calls", "mean_tolerant_jobs=2").values([0, 0])
    with pytest.raises(NotApplicableError, match="load"):
        solve(load_scenario("multiclass-two", arrival_rates=[9, 9])).values([0, 0])
