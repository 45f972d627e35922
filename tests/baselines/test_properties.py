"""Laws that hold for every model, tried on random ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qenv
from qenv.baselines import evaluate, make_policy, solve
from qenv.baselines.multiclass import performance_region

JOBS = 200_000
units = st.sampled_from([1e-3, 1.0, 1e3])
shapes = st.sampled_from(["exponential", "deterministic", {"kind": "erlang", "phases": 2}])


def numbers(low, high, size=None):
    one = st.integers(0, 20).map(lambda step: low + (high - low) * step / 20)
    return one if size is None else st.lists(one, min_size=size, max_size=size)


sub_policies = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(["cd", "lps"]),
        "servers": st.integers(1, 3),
        "admit": numbers(0, 1),
        "waiting_room": st.integers(0, 2),
        "balking": numbers(0.3, 1, 2),
        "patience_rate": numbers(0, 4),
    }
)


@st.composite
def eager_cases(draw):
    unit, eager_speed = draw(units), draw(numbers(0.5, 6))
    menu = draw(st.lists(sub_policies, min_size=1, max_size=3))
    model = qenv.EagerTolerantModel(
        tolerant_arrival_rate=unit * draw(numbers(0.1, 0.4)),
        tolerant_service_rate=unit,
        eager_arrival_rate=unit * eager_speed * draw(numbers(0.1, 0.4)),
        eager_service_rate=unit * eager_speed,
        blocking_cost=draw(numbers(1, 10)),
        sub_policies=[entry | {"patience_rate": unit * entry["patience_rate"]} for entry in menu],
        decide_at=draw(st.sampled_from(["tolerant-change", "every-event"])),
        flush=draw(st.booleans()),
    )
    actions = draw(st.lists(st.integers(0, len(menu) - 1), min_size=1, max_size=5))
    return model, make_policy(model, "table", actions=actions)


def listed_classes(draw, count, unit):
    speeds = unit * np.array(draw(numbers(1, 3, count)))
    return {
        "arrival_rates": speeds * draw(numbers(0.1 / count, 0.6 / count, count)),
        "service_rates": speeds,
        "holding_costs": draw(numbers(1, 4, count)),
    }


@st.composite
def polling_cases(draw):
    unit = draw(units)
    model = qenv.PollingModel(
        **listed_classes(draw, 2, unit),
        service_shapes=[draw(shapes), draw(shapes)],
        switch_time=[time / unit for time in draw(numbers(0.02, 0.2, 2))],
        switch_shape=draw(shapes),
    )
    name, parameters = draw(
        st.sampled_from(
            [
                ("exhaustive", {}),
                ("exhaustive-cycling", {}),
                ("gated", {}),
                ("gamma", {"gamma": [3, 2]}),
                ("k-limited", {"limits": [4, 5]}),
            ]
        )
    )
    return model, make_policy(model, name, **parameters)


@st.composite
def multiclass_models(draw):
    count, preemptive = draw(st.integers(2, 3)), draw(st.booleans())
    return qenv.MulticlassModel(
        **listed_classes(draw, count, draw(units)),
        preemptive=preemptive,
        service_shapes=["exponential" if preemptive else draw(shapes) for _ in range(count)],
    )


@st.composite
def multiclass_cases(draw):
    model = draw(multiclass_models())
    name = "dps" if model.preemptive else "relative-priority"
    return model, make_policy(model, name, weights=draw(numbers(1, 9, model.class_count)))


every_system = pytest.mark.parametrize(
    "cases", [eager_cases, polling_cases, multiclass_cases], ids=lambda cases: cases.__name__
)


@every_system
@given(data=st.data())
def test_no_policy_costs_less_than_the_optimum(cases, data):
    model, policy = data.draw(cases())
    best, score = solve(model), evaluate(model, policy, "exact")
    assert score.cost >= best.cost - best.error_bound - score.error_bound - 1e-9 * best.cost


@every_system
@given(data=st.data())
def test_simulation_agrees_with_the_exact_method(cases, data):
    model, policy = data.draw(cases())
    simulated = evaluate(model, policy, "simulation", jobs=JOBS)
    # Two 95% half-widths, because so many models are tried.
    assert abs(simulated.cost - evaluate(model, policy).cost) < 2 * simulated.intervals["cost"]


@every_system
@given(data=st.data())
def test_the_jobs_own_waits_obey_littles_law(cases, data):
    model, policy = data.draw(cases())
    score = evaluate(model, policy, "simulation", jobs=JOBS)
    queued = list(model.queued_classes)
    if "mean_jobs" in score.metrics:
        jobs, sojourns = score.metrics["mean_jobs"], score.metrics["mean_waits"] + model.mean_sizes
    else:
        jobs, sojourns = score.metrics["mean_tolerant_jobs"], score.metrics["mean_tolerant_sojourn"]
    rates = model.mean_arrival_rates[queued]
    # The two sides differ by the noise in how many jobs came, and in their sizes.
    noise = np.sqrt(2 * rates.sum() / (JOBS * rates))
    assert np.all(np.abs(jobs / (rates * sojourns) - 1) < 4 * noise)


@given(model=multiclass_models(), seed=st.integers(0, 1000))
def test_random_policies_obey_the_conservation_law(model, seed):
    count = model.class_count
    table = np.random.default_rng(seed).integers(count, size=(5,) * count)
    score = evaluate(
        model, lambda seen: table[tuple(seen.astype(int).T % 5)], "simulation", jobs=JOBS
    )
    loads = model.mean_arrival_rates * model.mean_sizes
    error = loads @ score.metrics["mean_waits"] - performance_region(model).conserved
    assert abs(error) < 2 * loads @ score.intervals["mean_waits"]
