from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag

from qenv import InputError, NetworkModel, load_scenario
from qenv.baselines import evaluate, make_policy


def random_network(generator, preemptive):
    classes, stations = generator.integers(1, 5, 2)
    while True:
        rates = generator.integers(0, 3, (stations, classes))
        if generator.random() < 0.4:
            rates = rates[generator.integers(min(2, stations), size=stations)]
        if rates.any(axis=0).all() and rates.any(axis=1).all():
            break
    return NetworkModel(
        arrival_rates=[0.01] * classes,
        service_rates=rates.tolist(),
        routing=(np.eye(classes, k=1) * generator.choice([0, 0.5, 1], classes)).tolist(),
        holding_costs=generator.integers(0, 3, classes).tolist(),
        servers=1 if preemptive else 2,
        preemptive=preemptive,
    )


def by_enumeration(model, name, observation):
    """The definition: the first feasible assignment with the greatest sum of indices."""
    rates, costs, x = model.rate_matrix, model.cost_weights, observation[: model.class_count]
    pressures = costs * x - model.routing_matrix @ (costs * x)
    indices = {
        "lbfs": np.ones_like(rates) * (1 + np.arange(len(x))),
        "c-mu": rates * costs,
        "max-weight": rates * costs * x,
        "max-pressure": rates * pressures,
        "max-pressure-non-idling": rates * pressures + 1000,
    }[name]
    (waiting,), (free,) = model.waiting_and_free(observation[np.newaxis])
    own = [np.flatnonzero(row) for row in rates]

    def value(action):
        busy = [(s, own[s][i]) for s, i in enumerate(action) if i < len(own[s])]
        claims = np.bincount([k for _, k in busy], minlength=len(x))
        is_feasible = all(free[s] for s, _ in busy) and np.all(claims <= waiting)
        return sum(indices[pair] for pair in busy) if is_feasible else -np.inf

    return list(max(product(*map(range, model.action_set.sizes)), key=value))


@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.parametrize(
    "name", ["lbfs", "c-mu", "max-weight", "max-pressure", "max-pressure-non-idling"]
)
def test_an_index_rule_takes_the_first_best_assignment(name, preemptive):
    generator = np.random.default_rng(0)
    for _ in range(25):
        model = random_network(generator, preemptive)
        observations = model.make_feasible(generator.integers(0, 3, (8, len(model.count_names))))
        expected = [by_enumeration(model, name, each) for each in observations]
        assert make_policy(model, name).act(observations).tolist() == expected


@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.parametrize("name", ["c-mu", "max-weight", "max-pressure-non-idling"])
def test_separate_networks_decide_as_each_would_alone(name, preemptive):
    generator = np.random.default_rng(1)
    for _ in range(5):
        parts = [random_network(generator, preemptive) for _ in range(6)]
        # The stations of the parts are interleaved, and one part's costs dwarf the others'.
        owners = np.repeat(range(6), [part.station_count for part in parts])
        shuffled = generator.permutation(owners)
        rates = block_diag(*(part.rate_matrix for part in parts))
        costs = [part.cost_weights * (1e15 if part is parts[0] else 1) for part in parts]
        whole = parts[0].replace(
            arrival_rates=[0.01] * rates.shape[1],
            service_rates=rates[np.argsort(np.argsort(shuffled, kind="stable"))],
            routing=block_diag(*(part.routing_matrix for part in parts)),
            holding_costs=np.concatenate(costs),
            servers=parts[0].servers[0],
        )
        jobs = [generator.integers(0, 3, (4, part.class_count)) for part in parts]
        actions = make_policy(whole, name).act(none_in_service(whole, np.hstack(jobs)))
        for index, (part, own) in enumerate(zip(parts, jobs, strict=True)):
            expected = [by_enumeration(part, name, each) for each in none_in_service(part, own)]
            assert actions[:, shuffled == index].tolist() == expected


def none_in_service(model, jobs):
    return np.pad(jobs, [(0, 0), (0, len(model.count_names) - model.class_count)])


@pytest.mark.parametrize("name", ["rybko-stolyar", "lu-kumar"])
def test_bad_priorities_are_unstable_below_full_load(name):
    rule = make_policy(name, "priority", order=[1, 3, 0, 2])
    assert evaluate(name, rule).stable is False
    # As a plain function it has no theory, and the run itself must show it.
    assert (
        evaluate(name, lambda counts: rule.act(counts), "simulation", jobs=20_000).stable is False
    )
    assert evaluate(
        name, {"name": "priority", "order": [0, 2, 1, 3]}, "simulation", jobs=200_000
    ).stable


def test_c_mu_starves_a_class_of_the_n_model():
    assert evaluate("n-model", "c-mu").stable is False


def test_a_rule_refuses_another_network_and_a_wrong_order():
    with pytest.raises(InputError, match="made for another network"):
        evaluate("n-model", make_policy("criss-cross-bm", "c-mu"))
    with pytest.raises(InputError, match="each class from 0 to 2 once"):
        make_policy("criss-cross-bm", "priority", order=[0, 0, 1])


def test_a_stochastic_policy_has_one_cost_on_the_chain_and_in_simulation():
    def coin(observations):
        raise AssertionError("only the probabilities are needed")

    coin.probabilities = lambda seen: np.tile([0.3, 0.6, 0.1, 0.9, 0.1], (len(seen), 1))
    model = load_scenario("criss-cross-bl")
    exact, run = evaluate(model, coin, "exact"), evaluate(model, coin, "simulation", jobs=300_000)
    assert abs(exact.cost - run.cost) < 1.5 * run.intervals["cost"]


def test_flexible_servers_have_the_same_metrics_on_the_chain_and_in_simulation():
    model = load_scenario("n-model", arrival_rates=[0.9, 0.3])
    exact, run = (evaluate(model, "max-weight", m, jobs=400_000) for m in ("exact", "simulation"))
    for name, value in exact.metrics.items():
        assert np.all(
            np.abs(np.subtract(value, run.metrics[name])) < 1.5 * np.array(run.intervals[name])
        )
