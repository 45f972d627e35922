import numpy as np
import pytest

import qenv
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.rollouts import scatter
from qenv.baselines import evaluate
from qenv.envs.config import EnvConfig


def measure(scenario, **fields):
    return run_pilot(qenv.load_scenario(scenario, **fields), np.random.default_rng(0))


def test_the_fallback_is_the_rule_that_drains_best_wherever_it_is_listed():
    menu = [{"kind": "cd", "servers": 5, "admit": admit} for admit in (0.5, 1, 0.2, 0, 0.8)]
    estimates = measure("eager-calls", sub_policies=menu)
    assert estimates.rule == 3
    # That leaves an M/M/1 queue at load one half, and every eager job lost at a cost of 8.
    assert estimates.mean_jobs == pytest.approx(1, rel=0.05)
    assert estimates.average_cost == pytest.approx(9, rel=0.02)
    assert estimates.step_duration == pytest.approx(1 / 8, rel=0.02)
    assert estimates.arrivals_per_step == pytest.approx(12 / 8, rel=0.2)


def test_the_level_follows_the_load():
    light, heavy = measure("polling-even"), measure("polling-heavy")
    assert min(heavy.levels) > 1.5 * max(light.levels)
    assert heavy.average_cost == pytest.approx(
        evaluate("polling-heavy", "exhaustive").cost, rel=0.15
    )
    assert not heavy.overloaded


@pytest.mark.parametrize("scenario", ["polling-mice", "uneven-14", "uneven-19"])
def test_job_sizes_and_costs_are_measured_closely(scenario):
    model = qenv.load_scenario(scenario)
    estimates = measure(model)
    np.testing.assert_allclose(estimates.job_sizes, model.mean_sizes, rtol=0.1)
    np.testing.assert_allclose(estimates.holding_costs, model.cost_weights, rtol=0.03)
    assert estimates.levels[-1] <= estimates.levels[0] / 1.9
    one_short, *_, one_long = estimates.size(np.eye(model.class_count)) - 2 - estimates.mean_jobs
    assert one_long > 10 * one_short


def test_a_slow_eager_job_counts_for_the_queue_that_builds_up_behind_it():
    model, estimates = qenv.load_scenario("uneven-06"), measure("uneven-06")
    empty, held_up = estimates.size(np.array([[0, 0], [0, 1]]))
    arrivals = model.tolerant_arrival_rate / model.eager_service_rate
    assert held_up - empty == pytest.approx(arrivals, rel=0.2)


def test_a_system_that_never_idles_gets_no_fallback():
    assert measure("multiclass-two").fallback is None


@pytest.mark.parametrize("load", [1.05, 2, 1000])
def test_overload_shows_in_the_steps(load):
    assert measure("polling-heavy", arrival_rates=[5 * load] * 2).overloaded


@pytest.mark.parametrize("scenario", ["eager-daily", "polling-even", "multiclass-three"])
def test_scattered_states_are_valid_and_reach_far(scenario):
    model = qenv.load_scenario(scenario)
    states = scatter(model, 5000, 40, np.random.default_rng(0))
    np.testing.assert_array_equal(
        EnvConfig(model.system, model).starting_states({"state": states}, 5000), states
    )
    assert 35 < states[:, 0].max() <= 40
    assert np.median(states[:, 0]) < 5


def test_the_pilot_avoids_a_fallback_that_drains_fast_and_is_unstable():
    estimates = measure("rybko-stolyar")
    rule = qenv.load_scenario("rybko-stolyar").fallback_policies()[estimates.rule]
    assert rule.name != "nearest the exit first"
    assert not estimates.overloaded


@pytest.mark.parametrize(("load", "overloaded"), [(0.8, False), (1.3, True)])
def test_jobs_in_service_at_a_large_pool_are_no_backlog(load, overloaded, monkeypatch):
    monkeypatch.setattr("qenv.agents.common.pilot._MOST_ENVS", 2)
    pool = {"system": "network", "service_rates": [[1.0]], "servers": 10_000}
    model = qenv.load_scenario(pool | {"arrival_rates": [10_000 * load]})
    assert run_pilot(model, np.random.default_rng(0)).overloaded is overloaded
