import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qenv import load_scenario
from qenv.baselines import evaluate, make_policy
from qenv.baselines import polling as theory
from qenv.errors import NotApplicableError

EVEN = load_scenario("polling-even")
shapes = st.sampled_from(["exponential", "deterministic", {"kind": "lognormal", "scv": 3}])
models = st.builds(
    EVEN.replace,
    arrival_rates=st.tuples(st.floats(1, 45), st.floats(1, 45)),
    switch_time=st.tuples(st.floats(0.01, 1), st.floats(0, 1)),
    switch_shape=shapes,
    service_shapes=st.tuples(shapes, shapes),
)


@given(models, st.sampled_from(["exhaustive-cycling", "gated"]))
def test_the_waits_obey_the_pseudo_conservation_law(model, policy):
    law = theory.pseudo_conservation(model, policy)
    waits = theory.classical_waits(model, policy).mean_waits
    assert np.dot(law.weights, waits) == pytest.approx(law.total)


@given(shapes, shapes)
def test_one_busy_queue_is_a_vacation_queue(service, switch):
    model = EVEN.replace(
        arrival_rates=[60, 1e-9],
        switch_time=[0.3, 0],
        switch_shape=switch,
        service_shapes=[service] * 2,
    )
    expected = theory.vacation_queue(60, 100, service, 0.3, switch).mean_wait
    assert theory.classical_waits(model, "exhaustive-cycling").mean_waits[0] == pytest.approx(
        expected
    )


def test_exhaustive_cycling_tends_to_the_fluid():
    model = EVEN.replace(arrival_rates=[1e8, 2e8], service_rates=[1e9, 1e9], switch_time=[0.1, 0.3])
    fluid = theory.fluid_waits(model, "exhaustive").mean_waits
    assert theory.classical_waits(model, "exhaustive-cycling").mean_waits == pytest.approx(fluid)


@pytest.mark.parametrize("name", ["exhaustive-cycling", "gated"])
def test_the_closed_forms_match_simulation(name):
    model = EVEN.replace(switch_time=[0.02, 0.05], switch_shape="uniform", holding_costs=[5, 1])
    simulated = evaluate(model, name, "simulation", jobs=200_000)
    exact = make_policy(model, name).closed_form(model)
    assert abs(exact.cost - simulated.cost) < 2 * simulated.intervals["cost"]


def test_overload_gives_infinite_waits():
    model = EVEN.replace(arrival_rates=[50, 50])
    assert not theory.classical_waits(model, "gated").stable
    assert make_policy(model, "gated").theory(model).stable is False
    assert theory.vacation_queue(1, 1, "exponential", 1, "exponential").mean_wait == math.inf


@pytest.mark.parametrize(
    ("fields", "assumption"),
    [
        ({"arrival_shapes": ["uniform", "exponential"]}, "Poisson arrivals"),
        ({"cycle": {"durations": [1, 1], "factors": [1, 2]}}, "constant arrival rates"),
        ({"switch_shape": {"kind": "pareto", "index": 2}}, "finite variance"),
    ],
)
def test_a_model_outside_the_assumptions_is_refused(fields, assumption):
    model = EVEN.replace(**fields)
    for formula in (theory.classical_waits, theory.pseudo_conservation):
        with pytest.raises(NotApplicableError, match=assumption):
            formula(model, "gated")
    assert make_policy(model, "gated").closed_form(model) is None


def test_a_policy_outside_the_assumptions_is_refused():
    with pytest.raises(NotApplicableError, match="never idles"):
        theory.pseudo_conservation(EVEN, "exhaustive")
    with pytest.raises(NotApplicableError, match="stable policy"):
        theory.pseudo_conservation(EVEN, {"name": "k-limited", "limits": [1, 1]})
    with pytest.raises(NotApplicableError, match="exhaustive-cycling or gated"):
        theory.classical_waits(EVEN, "priority")
