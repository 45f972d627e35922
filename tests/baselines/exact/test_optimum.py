import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from qenv import load_scenario
from qenv.baselines import evaluate, make_policy, solve
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.chain_values import search
from qenv.baselines.exact.policy_evaluation import score_on_chain
from qenv.baselines.exact.policy_iteration import Optimiser
from qenv.baselines.policies.catalog import catalog_for
from qenv.errors import NotApplicableError, TooLargeError

# Each optimum, and the excess in percent of what theory recommends and of the simpler rule.
BUILT_IN = [
    ("eager-calls", 3.6376, [0.1, 33.5]),
    ("eager-fluid", 3.2611, [0.0, 39.2]),
    ("eager-slow", 5.2405, [8.8, 71.1]),
    ("eager-slow-events", 5.1972, [9.7, 72.6]),
    ("eager-sharing", 4.6312, [0.0, 48.3]),
    ("eager-busy", 7.1807, [0.0, 36.9]),
    ("eager-overload", 7.6985, [1.1, 41.7]),
    ("eager-impatient", 6.0521, [0.5, 41.2]),
    ("polling-even", 3.6878, [3.6, math.inf]),
    ("polling-weighted", 9.1136, [21.6, math.inf]),
    ("polling-heavy", 13.8621, [0.0, math.inf]),
    ("polling-urgent", 3.9204, [20.8, 0.7]),
    ("polling-mixed", 2.0898, [27.6, 2.2]),
    ("polling-slow-switch", 15.4635, [9.0, math.inf]),
    ("polling-quick-switch", 2.9377, [43.5, 0.1]),
    ("polling-lopsided", 3.6107, [4.5, 20.6]),
    ("multiclass-two", 8.6667, [0.0, 9.2]),
    ("multiclass-three", 5.7121, [0.0, 10.1]),
    ("multiclass-jobshop", 8.1948, [0.0, 8.2]),
]


@pytest.mark.parametrize(("name", "cost", "gaps"), BUILT_IN, ids=[row[0] for row in BUILT_IN])
def test_built_in_optima_and_baselines(name, cost, gaps):
    best = solve(name)
    baselines = catalog_for(load_scenario(name).system).baselines
    excesses = [100 * (evaluate(name, policy).cost / best.cost - 1) for policy in baselines]
    assert excesses == pytest.approx(gaps, abs=0.05)
    assert best.stable
    assert best.policy.name == "optimal"
    assert best.cost == pytest.approx(cost, abs=5e-5)
    assert best.error_bound < 1e-4 * cost


@pytest.mark.parametrize("name", ["eager-impatient", "polling-urgent", "multiclass-three"])
def test_the_policy_costs_what_the_solver_says(name):
    best = solve(name)
    scored = evaluate(name, lambda observations: best.policy(observations), "exact")
    assert scored.cost == pytest.approx(best.cost, abs=best.error_bound + scored.error_bound)


@pytest.mark.parametrize(("speed", "price"), [(1e-3, 1e6), (1e3, 1e-6)])
def test_units_do_not_matter(speed, price):
    polling = load_scenario("polling-lopsided")
    rescaled = polling.replace(
        arrival_rates=[rate * speed for rate in polling.arrival_rates],
        service_rates=[speed, speed],
        switch_time=polling.switch_time / speed,
        holding_costs=[cost * price for cost in polling.holding_costs],
    )
    assert solve(rescaled).cost == pytest.approx(price * solve(polling).cost, rel=1e-8)
    eager = load_scenario("eager-slow-events")
    rates = {name: value * speed for name, value in eager if name.endswith("_rate")}
    rescaled = eager.replace(**rates, holding_cost=price, blocking_cost=8 * price)
    assert solve(rescaled).cost == pytest.approx(price * solve(eager).cost, rel=1e-8)


def test_free_blocking_leaves_a_plain_queue():
    assert solve(load_scenario("eager-calls", blocking_cost=0)).cost == pytest.approx(1, rel=1e-7)


def test_the_edge_of_the_truncation_does_not_pay():
    # Letting the cheap queue sit at its cap would cost less than this on any small truncation.
    fields = {"arrival_rates": [0.4, 0.4], "switch_time": 1, "holding_costs": [20, 1]}
    assert solve(load_scenario("polling-urgent", **fields)).cost == pytest.approx(47.837, rel=1e-4)


def test_sixteen_classes_need_no_chain():
    fields = {"arrival_rates": [0.05] * 16, "service_rates": [1] * 16}
    assert solve({"system": "multiclass", **fields}).cost == pytest.approx(0.8 / 0.2)


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("polling-even", {"arrival_rates": [50, 50]}, "load"),
        ("multiclass-two", {"arrival_rates": [2, 2]}, "load"),
        ("eager-overload", {"sub_policies": [{"kind": "cd", "servers": 5}]}, "sub-policies"),
    ],
)
def test_overload_is_a_result(name, fields, cause):
    best = solve(load_scenario(name, **fields))
    assert (best.stable, best.policy, best.cost) == (False, None, math.inf)
    assert cause in best.reason


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("polling-even", {"cycle": {"durations": [1, 1], "factors": [1, 2]}}, "cycle"),
        ("polling-even", {"arrival_shapes": ["uniform", "exponential"]}, "Poisson"),
        ("polling-even", {"switch_shape": {"kind": "pareto", "index": 2}}, "infinite variance"),
        ("eager-calls", {"eager_service_shape": "uniform"}, "not exponential"),
        ("multiclass-two", {"service_shapes": ["uniform", "uniform"]}, "not exponential"),
    ],
)
def test_an_unknown_optimum_names_the_reason(name, fields, cause):
    with pytest.raises(NotApplicableError, match=cause):
        solve(load_scenario(name, **fields))


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("polling-heavy", {"arrival_rates": [4.99, 4.99]}),
        ("polling-even", {"switch_time": 1e12}),
        ("polling-urgent", {"switch_shape": {"kind": "pareto", "index": 2.1}}),
        ("eager-calls", {"sub_policies": [{"kind": "cd", "servers": 10_000}]}),
    ],
)
def test_a_huge_chain_is_refused(name, fields):
    with pytest.raises(TooLargeError):
        solve(load_scenario(name, **fields))


def test_the_policy_works_beyond_its_truncation_and_on_other_models():
    policy = pickle.loads(pickle.dumps(solve("polling-weighted").policy))
    far = np.array([[0, 1e6, 0, 0.5], [0, 1e6, 1, 0.5]], dtype=np.float32)
    assert policy(far).tolist() == [1, 0]
    other = load_scenario("polling-weighted", switch_shape="exponential")
    assert policy.closed_form(other) is None
    assert solve(other).cost < score_on_chain(other, policy).cost < math.inf


def test_theory_stands_in_its_own_optimum():
    model = load_scenario("eager-calls")
    expected = make_policy(model, "pareto-threshold").theory(model).cost
    assert solve(model).policy.theory(model).cost == expected


def test_the_eager_optimum_loads_nothing_heavy():
    script = "import sys, qenv.baselines as b; b.solve('eager-calls'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "scipy.sparse" in loaded.split()
    assert not {"numba", "pandas", "scipy.stats", "scipy.optimize"} & set(loaded.split())


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("polling-even", {"switch_time": 0.0123}),
        ("polling-urgent", {"arrival_rates": [0.41, 0.37], "switch_shape": "uniform"}),
        ("eager-calls", {"tolerant_arrival_rate": 1e-7}),
    ],
)
def test_the_callers_numpy_settings_do_not_matter(name, fields):
    model = load_scenario(name, **fields)
    with np.errstate(all="raise"):
        best = solve(model)
        assert np.geterr()["under"] == "raise"
    assert best.cost == search(Optimiser(chains_for(model))).score(model).cost
