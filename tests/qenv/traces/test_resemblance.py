"""Cycles, overload, and the model's first-come wait beside the replay's."""

import math

import numpy as np
import pytest

from qenv import InputError, MulticlassModel, NetworkModel, Trace, fit_scenario, load_scenario
from qenv.baselines import evaluate
from qenv.traces.cycles import fit_cycle
from qenv.traces.first_come import mean_wait, model_wait
from qenv.traces.resemblance import first_come_waits, overload_warning

DAY = np.array([0] * 8 + [1, 2, 3, 3, 2, 1, 2, 2, 1, 1] + [0] * 6, float)
WEEK = np.concatenate([DAY] * 5 + [0.2 * DAY, 0 * DAY])


def arrivals(means, hour=3600, seed=0):
    """Poisson arrivals with these mean counts in successive hours."""
    random = np.random.default_rng(seed)
    hours = np.repeat(np.arange(len(means)), random.poisson(means))
    times = np.sort(hours + random.random(len(hours))) * hour
    return times - times[0]


def log(times, mean_size):
    sizes = np.random.default_rng(1).exponential(mean_size, len(times))
    return Trace(times, np.zeros(len(times), int), sizes, ("a",))


@pytest.mark.parametrize("hour", [3600, 60, 1])
@pytest.mark.parametrize(("profile", "repeats"), [(DAY, 3), (DAY, 20), (WEEK, 3)])
def test_a_cycle_is_recovered(profile, repeats, hour):
    found = fit_cycle(arrivals(200 * np.tile(profile, repeats), hour))
    assert found.cycle.period == len(profile) * hour
    rates = found.rate * np.repeat(found.cycle.factors, np.int64(found.cycle.durations) // hour)
    assert hour * rates == pytest.approx(200 * np.roll(profile, -8), abs=50)


@pytest.mark.parametrize("burst_hours", [1, 6, 24])
def test_bursts_and_trends_are_no_cycle(burst_hours):
    for seed in range(15):
        levels = np.random.default_rng(seed).gamma(2, 10, 24 * 28 // burst_hours)
        assert fit_cycle(arrivals(np.repeat(levels, burst_hours), seed=seed)) is None
    assert fit_cycle(arrivals(np.linspace(5, 50, 24 * 28))) is None
    assert fit_cycle(np.arange(0, 1e6, 2400.0 / burst_hours)) is None


def test_the_cycle_makes_the_model_wait_as_the_log_does():
    trace = log(np.round(arrivals(25 * np.tile(WEEK, 6))), 50)
    fit, steady = fit_scenario(trace), fit_scenario(trace, cycle=False)
    assert fit.model.arrival_shapes[0].is_exponential
    assert (fit.warnings, "weekly cycle" in fit.notes[0]) == ((), True)
    assert fit.waits.model == pytest.approx(fit.waits.replay, rel=0.25)
    simulated = evaluate(fit.model, "fcfs", jobs=200_000).metrics["mean_waits"][0]
    assert fit.waits.model == pytest.approx(simulated, rel=0.1)
    assert steady.model.cycle is None
    assert "too little" in steady.waits.warning
    assert "jobs come in bursts" in steady.waits.warning
    assert steady.waits.warning in steady.warnings


def test_long_jobs_that_come_together_are_blamed():
    times = arrivals(np.full(200, 100))
    fit = fit_scenario(log(times, np.where(times < times[-1] / 10, 50, 10)))
    assert "long jobs come together" in fit.waits.warning


def test_a_model_that_waits_too_long_is_warned_of():
    even = Trace(np.arange(500.0), np.zeros(500, int), np.full(500, 0.9), ("a",))
    waits = first_come_waits(even, MulticlassModel(arrival_rates=[0.5], service_rates=[1]))
    assert (waits.model, waits.replay, "too long" in waits.warning) == (1, 0, True)


@pytest.mark.parametrize("servers", [1, 2, 7, 100])
def test_the_replay_agrees_with_a_plain_list_of_servers(servers):
    trace = log(arrivals([500], hour=500), 0.9 * min(servers, 20))
    free, waits = [0.0] * servers, []
    for time, size in zip(trace.times, trace.sizes, strict=True):
        free.sort()
        waits.append(max(free[0] - time, 0))
        free[0] = time + waits[-1] + size
    assert mean_wait(trace.times, trace.sizes, servers) == pytest.approx(np.mean(waits))


def test_the_models_wait_agrees_with_erlang_c():
    model = MulticlassModel(arrival_rates=[1.5, 0.5], service_rates=[1, 1])
    assert model_wait(model, 3, 1_000_000) == pytest.approx(4 / 9, rel=0.03)
    assert model_wait(model, 2, 1000) == math.inf


@pytest.mark.parametrize(("size", "fewest"), [(9.9, None), (10.5, 2), (20, 2), (21, 3), (65, 6)])
def test_overload_names_the_fewest_servers(size, fewest):
    trace = Trace(np.arange(6) * 10.0, np.zeros(6, int), np.full(6, size, float), ("a", None))
    warning = overload_warning(trace, load_scenario("polling-even"))
    assert warning is None if fewest is None else f"waits with {fewest} servers" in warning
    assert warning is None or warning in fit_scenario(trace, "polling-even").warnings


@pytest.mark.parametrize(("size", "is_overloaded"), [(0.9, False), (1.1, True)])
def test_overload_is_found_in_a_network(size, is_overloaded):
    line = NetworkModel(
        arrival_rates=[0.1, 0], service_rates=[[1, 0], [0, 2]], routing=[[0, 1], [0, 0]]
    )
    trace = Trace(np.arange(6.0), np.zeros(6, int), np.full(6, size), ("a", None))
    assert bool(overload_warning(trace, line)) == is_overloaded
    assert first_come_waits(trace, line) is None
    assert fit_scenario(trace, line).model.load == pytest.approx(size, rel=1e-5)


def test_jobs_that_can_be_lost_overload_nothing():
    trace = Trace(np.arange(6.0), np.ones(6, int), np.full(6, 9.0), (None, "eager"))
    assert overload_warning(trace, load_scenario("eager-calls")) is None


def test_a_log_is_split_between_moments():
    trace = Trace(np.array([0, 1, 1, 1, 4, 6.0]), np.arange(6) % 2, np.arange(6.0), ("a", "b"))
    first, rest = trace.split(0.5)
    assert (first.times.tolist(), first.start) == ([0, 1, 1, 1], 0)
    assert (rest.times.tolist(), rest.sizes.tolist(), rest.classes.tolist()) == (
        [0, 2],
        [4, 5],
        [0, 1],
    )
    assert (rest.start, rest.split(0.5)[1].start) == (4, 6)
    for share in (0, 0.01, 0.99, 1, math.nan, "half"):
        with pytest.raises(InputError, match=r"between 0 and 1|one part empty"):
            trace.split(share)
