"""Estimates from a path of random actions, against the numbers that made it."""

import math

import numpy as np
import pytest

import qenv
from qenv.baselines.identification.estimator import estimator_for
from qenv.baselines.identification.history import History
from qenv.envs.making import make_env


def wander(model, steps):
    env = make_env(model, records=True, horizon=math.inf)
    sizes, generator = model.action_set.sizes, np.random.default_rng(0)
    actions = generator.integers(sizes, size=(steps, len(sizes)))
    actions = actions.reshape(steps, *model.action_set.shape)
    first = env.reset(seed=0)[0]
    seen, rewards, _, _, infos = zip(*map(env.step, actions), strict=True)
    durations = np.array([info["duration"] for info in infos])
    counts, records = np.array([first, *seen], int), env.unwrapped.job_records()
    return History(counts, actions, -np.array(rewards), durations, records)


def estimate(model, steps=30_000):
    return estimator_for(model).estimate(wander(model, steps))


def assert_near(found, true, *fields, rtol=0.1):
    for field in fields:
        np.testing.assert_allclose(getattr(found, field), getattr(true, field), rtol, err_msg=field)


def test_a_multiclass_queue_gives_its_rates_shapes_and_exact_costs():
    true = qenv.load_scenario("multiclass-jobshop")
    found = estimate(true)
    assert_near(found, true, "arrival_rates", "service_rates")
    assert found.holding_costs == true.holding_costs
    assert found.service_shapes[:2] == true.service_shapes[:2]
    assert found.service_shapes[2].variability == pytest.approx(4, rel=0.3)


def test_a_polling_system_gives_the_time_of_each_switch():
    true = qenv.load_scenario("polling-weighted", switch_time=[0, 0.02])
    found = estimate(true, 3000)
    assert (found.switch_time, found.switch_shape) == (true.switch_time, true.switch_shape)
    assert found.holding_costs == true.holding_costs


@pytest.mark.parametrize("options", [{}, {"decide_at": "every-event"}, {"flush": True}])
def test_eager_jobs_give_their_patience_and_balking(options):
    menu = [
        {"kind": "lps", "servers": 1, "waiting_room": 3, "patience_rate": 9},
        {"kind": "cd", "servers": 2, "waiting_room": 1, "admit": 0.8, "balking": [0.9, 0.6]},
    ]
    true = qenv.load_scenario("eager-calls", sub_policies=menu, eager_service_rate=12, **options)
    found = estimate(true := true.replace(tolerant_arrival_rate=3))
    assert_near(found, true, "mean_arrival_rates", "mean_sizes", "cost_weights", rtol=0.05)
    for ours, theirs in zip(found.sub_policies, true.sub_policies, strict=True):
        assert_near(ours, theirs, "patience_rate", "balking")
    assert found.eager_service_shape.is_exponential


@pytest.mark.parametrize(
    "fields",
    [
        {"preemptive": True},
        {"servers": [2, 1, 1], "waiting_rooms": [2, "unlimited"], "loss_costs": [7, 2]},
    ],
)
def test_a_network_gives_each_stations_rates_and_its_routes(fields):
    true = qenv.load_scenario(
        {
            "system": "network",
            "arrival_rates": [1, 0.4],
            "service_rates": [[0.5, 0], [2, 1], [0.5, 0]],
            "routing": [[0.2, 0.3], [0, 0]],
            "holding_costs": [0, 2.5],
            "patience_rates": [0, 0.7],
            **fields,
        }
    )
    found = estimate(true)
    assert_near(found, true, "arrival_rates", "service_rates", "routing", "patience_rates")
    assert (found.holding_costs, found.loss_costs) == (true.holding_costs, true.loss_costs)
    assert (found.service_rates[0] == found.service_rates[2]) == true.preemptive
    assert found.has_poisson_arrivals


@pytest.mark.parametrize("name", ["eager-impatient", "polling-mice", "lu-kumar", "blending"])
@pytest.mark.parametrize("steps", [1, 2, 5])
def test_a_few_steps_give_a_valid_model(name, steps):
    true = qenv.load_scenario(name)
    found = estimate(true, steps)
    assert (found.count_limits, found.part_names) == (true.count_limits, true.part_names)
    assert found.cost_weights.any()
    assert found.class_costs[0] <= max(true.class_costs.max(), 1)
