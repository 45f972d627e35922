"""Job records, as `qenv evaluate --records` writes them, are a log that needs no options."""

import tomllib
from pathlib import Path

import gymnasium
import pandas as pd
import pytest

from qenv import NetworkModel, fit_scenario, load_scenario, read_trace, scenario_to_toml


def write_records(qenv_cli, model, policy):
    Path("model.toml").write_text(scenario_to_toml(model), encoding="utf-8")
    qenv_cli(
        "evaluate", "model.toml", "--policy", policy, "--records", "jobs.csv", "--jobs", 20_000
    )


def test_a_fit_gives_back_the_model_and_the_waits_under_any_class_names(qenv_cli):
    names = ("'tis", "007", "=é, 1", "NULL")
    rates = {"arrival_rates": [0.5, 1, 0.5, 1], "service_rates": [2, 8, 4, 4]}
    model = load_scenario({"system": "multiclass", "class_names": names, **rates})
    write_records(qenv_cli, model, "fcfs")
    fit = qenv_cli("fit", "jobs.csv", "--json").json
    assert (tuple(fit["scenario"]["class_names"]), fit["warnings"]) == (names, [])
    for name, expected in rates.items():
        assert fit["scenario"][name] == pytest.approx(expected, rel=0.06)
    replay = next(row for row in fit["staffing"] if row["servers"] == 1)
    assert replay["mean_wait"] == pytest.approx(fit["logged_waits"]["mean_wait"], rel=0.01)
    # Records are in the model's unit, however the log behind the model was read.
    remembering = model.replace(trace_options={"size_unit": "minutes"})
    assert read_trace("jobs.csv", remembering).sizes.mean() == pytest.approx(0.25, rel=0.03)


def test_lost_jobs_count_as_arrivals(qenv_cli):
    write_records(qenv_cli, "eager-calls", "optimal")
    fitted = qenv_cli("fit", "jobs.csv", "--base", "eager-calls")
    rates = load_scenario(tomllib.loads(fitted.out)).mean_arrival_rates
    assert rates == pytest.approx(load_scenario("eager-calls").mean_arrival_rates, rel=0.03)
    assert "lost, which count as arrivals" in fitted.err
    assert "Warning" not in fitted.err


def test_an_environments_records_are_read_as_a_data_frame():
    model = load_scenario("multiclass-two", class_names=["'a", "b"])
    env = gymnasium.make("qenv/Multiclass-v0", scenario=model, records=True)
    env.reset(seed=0)
    for step in range(100):
        env.step(step % 2)
    records = env.unwrapped.job_records()
    trace = read_trace(records)
    assert (trace.labels, trace.sizes.tolist()) == (("'a", "b"), records["size"].tolist())


def test_visits_that_the_scenario_would_route_again_are_warned_of():
    line = NetworkModel(
        arrival_rates=[0.1, 0], service_rates=[[1, 0], [0, 2]], routing=[[0, 1], [0, 0]]
    )
    visits = {"class": ["class 0", "class 1", "class 0"], "arrival": [0, 1, 9], "size": 1}
    records = pd.DataFrame(visits | {"start": 0, "end": 0, "wait": 0, "outcome": "served"})
    assert "routes jobs to 'class 1'" in fit_scenario(records, line).warnings[0]
    assert read_trace(records, line, where="class=class 0").warnings == ()


@pytest.mark.parametrize(("tick", "is_warned"), [(0.123456789, True), (1, False)])
def test_routed_visits_are_noticed_without_a_scenario_but_not_on_a_coarse_clock(tick, is_warned):
    visits = {"class": ["cut", "sew", "cut"], "arrival": [0, tick, 9], "end": [tick, 5, 10]}
    records = pd.DataFrame(visits | {"start": 0, "size": 1, "wait": 0, "outcome": "served"})
    warnings = " ".join(read_trace(records).warnings)
    assert ("1 of 3 visits begin just as another ends" in warnings) == is_warned
