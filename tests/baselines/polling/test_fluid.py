import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qenv import load_scenario
from qenv.baselines import make_policy
from qenv.baselines import polling as theory
from qenv.errors import InputError, NotApplicableError

EVEN = load_scenario("polling-even")
UNEVEN = EVEN.replace(arrival_rates=[2, 1], service_rates=[8, 2.5], switch_time=[0.1, 0.4])
models = st.builds(
    lambda loads, switch, cost: EVEN.replace(
        arrival_rates=[100 * loads[0], 30 * loads[1]],
        service_rates=[100, 30],
        switch_time=[0.1, switch],
        holding_costs=[1, cost],
    ),
    st.tuples(st.floats(0.02, 0.45), st.floats(0.02, 0.45)),
    st.floats(0, 0.5),
    st.floats(0.05, 20),
)


def stepped_fluid(model, leaves, step, buffer=math.inf, settle=25, measure=4):
    """Step the levels in time over whole cycles; return the waits and the loss at queue 1."""
    levels, here, switching, visits = [0.0, 0.0], 0, 0.0, 0
    area, lost, time = np.zeros(2), 0.0, 0.0
    while visits < 2 * (settle + measure):
        levels = [
            level + rate * step for level, rate in zip(levels, model.arrival_rates, strict=True)
        ]
        if switching > step / 2:
            switching -= step
        else:
            levels[here] = max(levels[here] - model.service_rates[here] * step, 0)
            if leaves(here, levels[here], levels[1 - here]):
                switching, here, visits = model.switch_times[here], 1 - here, visits + 1
        spilled, levels[1] = max(levels[1] - buffer, 0), min(levels[1], buffer)
        if visits >= 2 * settle:
            area, lost, time = area + np.multiply(levels, step), lost + spilled, time + step
    admitted = np.multiply(model.arrival_rates, time) - [0, lost]
    return area / admitted, lost / (model.arrival_rates[1] * time)


def test_gamma_waits_match_a_stepped_fluid():
    gamma = [3, 1.5]
    waits, _ = stepped_fluid(UNEVEN, lambda at, here, there: gamma[at] * here < there, 5e-4)
    found = theory.fluid_waits(UNEVEN, {"name": "gamma", "gamma": gamma})
    assert found.mean_waits == pytest.approx(waits, rel=5e-3)


@pytest.mark.parametrize(("queue", "level"), [(0, 2.0), (1, 5.0), (1, 0.1)])
def test_lingering_waits_match_a_stepped_fluid(queue, level):
    def leaves(at, here, there):
        return here == 0 and (at != queue or there >= level)

    found = theory.fluid_waits(UNEVEN, {"name": "linger", "queue": queue, "level": level})
    assert found.mean_waits == pytest.approx(
        stepped_fluid(UNEVEN, leaves, 1e-3, settle=8)[0], rel=5e-3
    )


@pytest.mark.parametrize(("rates", "buffer"), [([10, 20], 2), ([10, 20], 50), ([50, 60], 8)])
def test_the_buffer_formulas_match_a_stepped_fluid(rates, buffer):
    model = EVEN.replace(arrival_rates=rates)
    waits, loss = stepped_fluid(model, lambda at, here, there: here == 0, 1e-4, buffer, settle=5)
    found = theory.fluid_buffer(rates, [100, 100], 0.1, buffer)
    assert found.mean_waits == pytest.approx(waits, rel=5e-3)
    assert found.loss_fraction == pytest.approx(loss, abs=2e-3)


@given(models, st.tuples(*[st.sampled_from([1, 1.01, 2, 30])] * 2))
def test_fluid_parameters_invert_the_waits(model, factors):
    target = np.multiply(theory.fluid_region(model).exhaustive_waits, factors)
    found = theory.fluid_parameters(model, target)
    for name in ("beta", "gamma"):
        policy = make_policy(model, name, **{name: getattr(found, name)})
        assert theory.fluid_waits(model, policy).mean_waits == pytest.approx(target)


@given(models, st.integers(0, 1), st.floats(0.3, 3))
def test_the_best_cycles_match_a_search(model, queue, tightness):
    shortest = 2 * theory.fluid_region(model).exhaustive_waits[0] / (1 - model.classes[0].load)
    times = shortest * np.geomspace(1, 60, 60)
    cycles = [theory.lingering_cycle(model, at, time) for at in (0, 1) for time in times]
    assert theory.fluid_best_cycle(model).cost == pytest.approx(
        min(c.cost for c in cycles), rel=1e-3
    )
    least = theory.fluid_region(model).least_waits[queue]
    assert least == pytest.approx(min(c.mean_waits[queue] for c in cycles), rel=1e-3)

    limit = tightness * theory.fluid_region(model).exhaustive_waits[queue]
    best = theory.fluid_cycle_given_wait(model, queue, limit)
    assert best.feasible == (limit >= least)
    if best.feasible:
        allowed = [c.mean_waits[1 - queue] for c in cycles if c.mean_waits[queue] <= limit]
        assert best.mean_waits[queue] <= limit * (1 + 1e-8)
        assert best.mean_waits[1 - queue] <= min(allowed, default=math.inf) * (1 + 1e-8)


@pytest.mark.parametrize("decay", [0, 3, 40, 1e4])
def test_the_best_rate_matches_a_search(decay):
    found = theory.admission_control(30, [100, 100], 0.1, 0.5, decay)
    at_largest = EVEN.replace(arrival_rates=[30, found.largest_rate])
    assert theory.fluid_waits(at_largest, "exhaustive").mean_waits[0] == pytest.approx(0.5)
    rates = found.largest_rate * np.geomspace(1e-4, 1, 100_001)
    waits = (1 - rates / 100) * 0.1 / (0.7 - rates / 100)
    assert found.best_rate == pytest.approx(
        rates[np.argmax(np.log(rates) - decay * waits)], rel=1e-3
    )


def test_the_best_buffer_matches_a_search_under_overload():
    found = theory.buffer_revenue([50, 60], [100, 100], 0.1, wait_limit=0.4, price_decay=10)
    buffers = np.linspace(0.01, 1, 500) * found.largest_buffer
    fluids = [theory.fluid_buffer([50, 60], [100, 100], 0.1, buffer) for buffer in buffers]
    revenues = [60 * (1 - f.loss_fraction) * math.exp(-10 * f.mean_waits[1]) for f in fluids]
    assert fluids[-1].mean_waits[0] == pytest.approx(0.4)
    assert found.revenue == pytest.approx(max(revenues), rel=1e-4)


def test_what_cannot_be_reached_is_infeasible():
    overloaded = EVEN.replace(arrival_rates=[50, 50])
    assert not theory.fluid_best_cycle(overloaded).feasible
    assert not theory.fluid_parameters(overloaded, [1, 1]).feasible
    assert not theory.fluid_is_stable(overloaded, "exhaustive")
    assert not theory.fluid_is_stable(EVEN, {"name": "beta", "beta": [2, 0.5]})
    assert not theory.lingering_cycle(EVEN, 0, 0.2).feasible
    assert not theory.admission_control(30, [100, 100], 0.1, 0.1, 1).feasible
    assert not theory.buffer_revenue([100, 20], [100, 100], 0.1, 1, 1).feasible


def test_the_fluid_is_a_limit_only_for_deterministic_switches():
    policy = make_policy(EVEN, "exhaustive")
    assert policy.theory(EVEN).kind == "limit"
    assert policy.theory(EVEN.replace(switch_shape="exponential")).kind == "approximation"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: theory.fluid_region("eager-calls"), InputError, "polling system"),
        (lambda: theory.fluid_parameters(EVEN, [1]), InputError, "mean_waits: should have"),
        (lambda: theory.lingering_cycle(EVEN, 2, 1), InputError, "queue: should be"),
        (lambda: theory.fluid_buffer([1, 1], [9, 9], 0, 1), InputError, "switch_time"),
        (lambda: theory.fluid_buffer([1, 9], [9, 9], 1, 1), NotApplicableError, "load is below 1"),
        (lambda: theory.fluid_waits(EVEN, "priority"), NotApplicableError, "priority"),
        (lambda: theory.fluid_waits(EVEN, "optimal"), NotApplicableError, "fluid_best_cycle"),
        (
            lambda: theory.fluid_best_cycle(EVEN.replace(cycle={"durations": [1], "factors": [1]})),
            NotApplicableError,
            "constant arrival rates",
        ),
    ],
)
def test_errors_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
