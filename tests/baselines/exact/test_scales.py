"""With rates up to 1e12 apart, an exact answer is within its claimed error, or it is refused."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

from qenv import EagerTolerantModel, MulticlassModel, NetworkModel, PollingModel, TooLargeError
from qenv.baselines import make_policy, solve
from qenv.baselines.exact.chain import Chain, chains_for
from qenv.baselines.exact.chain_values import search
from qenv.baselines.exact.constrained import optimise_within
from qenv.baselines.exact.occupation import PrecisionError
from qenv.baselines.exact.policy_evaluation import score_on_chain
from qenv.baselines.exact.policy_iteration import Optimiser
from qenv.baselines.exact.regenerative import PolicyCycles
from qenv.baselines.exact.truncation import settle
from qenv.baselines.scoring.constraints import parse_limit

pytestmark = pytest.mark.filterwarnings("error")


def speeds(random, spread, count):
    """Return rates in a random unit, of which the ends are `spread` apart."""
    powers = random.permutation([0, 1, *random.random(count - 2)])
    return 10 ** random.uniform(-6, 6) * spread**powers


def optimum_on_chain(model):
    return search(Optimiser(chains_for(model))).score(model)


def jackson(random, spread, count=2):
    """Return a network with a station for each class, and its product-form jobs."""
    flows = speeds(random, spread, count)
    loads = random.uniform(0.25, 1, count) * (0.4 if count == 2 else 0.06)  # Small grids are quick.
    # Each class gets a share of its flow from the one before. The rest comes from outside.
    routed = np.minimum(flows[:-1], flows[1:]) * random.choice([0, 0.5, 0.9], count - 1)
    if random.random() < 0.3:
        loads[flows.argmin()] /= spread**0.5
    jobs = loads / (1 - loads)
    model = NetworkModel(
        arrival_rates=flows - np.append(0, routed),
        service_rates=np.diag(flows / loads),
        routing=np.diag(routed / flows[:-1], 1),
        holding_costs=random.uniform(1, 1.5, count) / jobs,
        preemptive=True,
    )
    return model, model.cost_weights @ jobs


def network_policy(random, spread, count=2):
    model, cost = jackson(random, spread, count)
    return score_on_chain(model, make_policy(model, "c-mu")), cost


def network_optimum(random, spread, count=2):
    model, _ = jackson(random, spread, count)
    # A job costs no more after a service than before it, so idling never pays.
    model = model.with_cost_weights(np.sort(model.cost_weights)[::-1])
    loads = model.throughputs * model.mean_sizes
    return solve(model).score, model.cost_weights @ (loads / (1 - loads))


def grid_policy(random, spread):
    return network_policy(random, spread, 3)


def grid_optimum(random, spread):
    return network_optimum(random, spread, 3)


def priority_jobs(model, order):
    """Cobham's formulas, in exact arithmetic."""
    arrivals = [Fraction(rate) for rate in model.arrival_rates]
    sizes = [1 / Fraction(rate) for rate in model.service_rates]
    residuals = [
        rate * size**2 * Fraction(shape.moment(2)) / 2
        for rate, size, shape in zip(arrivals, sizes, model.service_shapes, strict=True)
    ]
    jobs, ahead = np.zeros(len(order)), Fraction(0)
    for place, k in enumerate(order):
        seen = order[: place + 1] if model.preemptive else order
        with_own = ahead + arrivals[k] * sizes[k]
        wait = sum(residuals[j] for j in seen) / ((1 - ahead) * (1 - with_own))
        jobs[k] = arrivals[k] * (wait + sizes[k] / (1 - ahead * model.preemptive))
        ahead = with_own
    return jobs


def one_server(random, spread, count):
    """Return rates for one server. A fast class is light, or its queue would be enormous."""
    arrivals = speeds(random, spread, count)
    services = arrivals.max() * random.uniform(2, 4, count) * count
    if random.random() < 0.5:
        arrivals, services = arrivals.min() * random.uniform(0.1, 0.2, count), arrivals
    return {"arrival_rates": arrivals, "service_rates": services}


def multiclass(random, spread, count):
    preemptive = bool(random.integers(2))
    shape = "exponential" if preemptive else random.choice(["exponential", "deterministic"])
    fields = one_server(random, spread, count)
    model = MulticlassModel(**fields, preemptive=preemptive, service_shapes=[str(shape)] * count)
    order = random.permutation(count).tolist()
    jobs = priority_jobs(model, order)
    return model.with_cost_weights(random.uniform(1, 2, count) / jobs), order


def multiclass_policy(random, spread):
    model, order = multiclass(random, spread, random.integers(2, 4))
    score = score_on_chain(model, make_policy(model, "priority", order=order))
    return score, model.cost_weights @ priority_jobs(model, order)


def multiclass_optimum(random, spread):
    model, _ = multiclass(random, spread, 2)
    least = min(model.cost_weights @ priority_jobs(model, order) for order in ([0, 1], [1, 0]))
    return optimum_on_chain(model), least


def constrained_optimum(random, spread):
    """What two classes can reach is the line between their two priority orders."""
    model, _ = multiclass(random, spread, 2)
    jobs = (priority_jobs(model, [0, 1]) + priority_jobs(model, [1, 0])) / 2
    limit = parse_limit(model, {"mean_jobs[0]": jobs[0]})
    _, estimate = optimise_within(chains_for(model), limit)
    score = estimate.score(model)
    limited, other = score.metrics["mean_jobs"]
    assert limited <= jobs[0] + estimate.part_errors[0]
    return replace(score, cost=model.cost_weights[1] * other), model.cost_weights[1] * jobs[1]


def polling(random, spread):
    fields = one_server(random, spread if random.random() < 0.7 else 1, 2)
    switch = 0.1 / fields["arrival_rates"].max() / spread ** random.choice([0, 1])
    return PollingModel(**fields, switch_time=switch)


def polling_policy(random, spread):
    """Boxma and Groenendijk's pseudo-conservation law gives the mean work."""
    model = polling(random, spread)
    sizes, switch = model.mean_sizes, model.switch_time
    loads = model.mean_arrival_rates * sizes
    load = loads.sum()
    work = (loads @ sizes + 2 * switch * loads.prod()) / (1 - load) + 1.5 * switch * load
    model = model.with_cost_weights(sizes / work)
    return score_on_chain(model, make_policy(model, "exhaustive-cycling")), 1


def polling_optimum(random, spread):
    """Switches that take next to no time leave the c-mu rule."""
    fields = one_server(random, spread**0.25, 2)
    queue = MulticlassModel(**fields, preemptive=False)
    costs = random.uniform(1, 2, 2) / priority_jobs(queue, [0, 1])
    switch = queue.mean_sizes.min() / spread**0.75
    model = PollingModel(**fields, holding_costs=costs, switch_time=switch)
    least = min(costs @ priority_jobs(queue, order) for order in ([0, 1], [1, 0]))
    return solve(model).score, least, least * (1 + 6 / spread**0.75)


def eager(random, spread):
    """One eager place makes the tolerant queue an M/M/1 queue whose server breaks down."""
    tolerant, repair = speeds(random, spread, 2)
    failure = repair * random.uniform(0.1, 0.5)
    arrival = min(tolerant, repair) * random.uniform(0.1, 0.4)
    up = repair / (failure + repair)
    spare = tolerant * up - arrival
    jobs = arrival * (1 + tolerant * (1 - up) / (failure + repair)) / spare
    model = EagerTolerantModel(
        tolerant_arrival_rate=arrival,
        tolerant_service_rate=tolerant,
        eager_arrival_rate=failure,
        eager_service_rate=repair,
        holding_cost=1 / jobs,
        sub_policies=[{"kind": "cd", "servers": 1}, {"kind": "cd", "servers": 1, "admit": 0}],
        decide_at=str(random.choice(["tolerant-change", "every-event"])),
    )
    return model, 1 + (1 - up)


def eager_policy(random, spread):
    model, cost = eager(random, spread)
    return score_on_chain(model, make_policy(model, "static", action=0)), cost


def eager_optimum(random, spread):
    """If losses are free, it is best to admit no eager job."""
    model, _ = eager(random, spread)
    arrival, service = model.tolerant_arrival_rate, model.tolerant_service_rate
    best = solve(model.replace(blocking_cost=0))
    return best.score, model.holding_cost * arrival / (service - arrival)


CASES = [
    *(network_policy, network_optimum, grid_policy, grid_optimum),
    *(multiclass_policy, multiclass_optimum, constrained_optimum),
    *(polling_policy, polling_optimum, eager_policy, eager_optimum),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_an_answer_is_within_its_error_or_refused(case):
    is_slow = case in (grid_policy, grid_optimum)
    powers, answered = [4, 8, 12] if is_slow else [2, 4, 6, 8, 10, 12], []
    for power in powers:
        try:
            score, least, *most = case(np.random.default_rng([1, power]), 10.0**power)
        except TooLargeError:
            continue
        assert score.stable
        assert least - score.error_bound <= score.cost <= max([least, *most]) + score.error_bound
        assert score.error_bound < 2e-3 * least
        answered.append(power)
    assert answered[:2] == powers[:2]
    assert max(answered) >= 8


def fast_beside_slow(speed):
    return NetworkModel(
        arrival_rates=[0.3 * speed, 0.3, 0],
        service_rates=np.diag([speed, 1, 1]),
        routing=[[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        preemptive=True,
    )


@pytest.mark.parametrize("speed", [1e5, 1e6])
def test_a_fast_queue_does_not_hide_the_slow_ones(speed):
    best = solve(fast_beside_slow(speed))
    assert abs(best.cost - 9 / 7) <= best.error_bound < 1e-3


def test_the_check_refuses_what_iteration_alone_gets_wrong(monkeypatch):
    monkeypatch.setattr(Chain, "for_elimination", lambda chain: None)
    with pytest.raises(TooLargeError, match="cannot be verified"):
        optimum_on_chain(fast_beside_slow(1e6))


def test_rates_beyond_double_precision_are_refused():
    with pytest.raises(TooLargeError, match="too far apart"):
        solve(fast_beside_slow(1e16))


def test_a_smaller_truncation_does_not_stand_in_for_one_that_fails_its_check():
    model = fast_beside_slow(1)
    policy = make_policy(model, "c-mu")
    chains = chains_for(model, policy)
    chains.tolerance = 1e-12

    def analyse(levels, failure):
        if levels[-1] > 30:
            raise failure
        return PolicyCycles(chains, policy).on(levels).occupation()

    assert settle(chains, partial(analyse, failure=TooLargeError())).relative_error < 1e-3
    with pytest.raises(PrecisionError):
        settle(chains, partial(analyse, failure=PrecisionError()))


@pytest.mark.parametrize("costs", [[1, 1, 1], [0, 1, 0], [0, 0, 0]])
@pytest.mark.parametrize("arrivals", [[0.3, 0.3, 0], [0.3, 0, 0]])
def test_classes_without_jobs_or_costs_raise_no_warning(arrivals, costs):
    model = fast_beside_slow(1).replace(arrival_rates=arrivals, holding_costs=costs)
    jobs = model.throughputs / (1 - model.throughputs)
    score, best = score_on_chain(model, make_policy(model, "lbfs")), solve(model)
    assert abs(score.cost - jobs @ costs) <= score.error_bound < 1e-3
    assert abs(best.cost - jobs @ costs) <= best.error_bound < 1e-3


def test_a_class_that_gets_no_jobs_has_no_wait():
    fields = {"arrival_rates": [0.6, 0, 0.6], "service_rates": [[1, 1, 0], [0, 1, 1]]}
    waits = solve(NetworkModel(**fields, preemptive=True)).score.metrics["mean_waits"]
    assert waits == pytest.approx([1.5, np.nan, 1.5], rel=1e-3, nan_ok=True)
