"""A fitted scenario remembers how its log was read."""

import tomllib
from pathlib import Path

import gymnasium
import pandas as pd
import pytest

from qenv import InputError, fit_scenario, load_scenario, read_trace
from qenv.baselines import evaluate

LOGS = Path(__file__).with_name("logs")
SAMPLE = Path(__file__).parents[2] / "samples" / "scenario-v2.toml"
LOG = "at,work,kind,queued,state,other\n0,1,a,0,done,7\n10,2,b,1,done,8\n20,3,a,2,lost,9\n"
OPTIONS = {
    "columns": "time=at,class=kind,size=work,wait=queued",
    "where": {"state": "done"},
    "size_unit": "minutes",
}


@pytest.fixture
def fitted(read):
    return load_scenario(tomllib.loads(fit_scenario(read(LOG, None, **OPTIONS)).to_toml()))


def test_a_replay_needs_no_options():
    path = LOGS / "misread" / "unit_in_name.csv"
    fit = fit_scenario(path, columns="time=opened,size=handle_minutes", size_unit="minutes")
    for log in (path, pd.read_csv(path)):
        waits = evaluate(fit.model, "fcfs", trace=log).metrics["mean_waits"]
        assert waits == pytest.approx([1057], abs=0.5)
    env = gymnasium.make("qenv/Multiclass-v0", scenario=fit.model, trace=path)
    assert env.unwrapped.config.trace.sizes[0] == 39
    assert fit_scenario(path, fit.model).model.trace_options == fit.model.trace_options


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, [60, 120]),
        (OPTIONS, [60, 120]),
        ({"columns": "time=AT,size=work"}, [60, 120]),
        ({"size_unit": "seconds"}, [1, 2]),
        ({"where": "state=lost"}, [180]),
        ({"where": ""}, [60, 120, 180]),
        ({"where": []}, [60, 120, 180]),
        ({"columns": "time=at,class=kind,size=other"}, [7, 8, 9]),
    ],
)
def test_an_option_that_is_given_replaces_its_own(read, fitted, options, sizes):
    assert read(LOG, fitted, **options).sizes.tolist() == sizes


def test_the_user_is_told_what_was_remembered(read, fitted):
    told = "trace_options, as --columns .* --where state=done --size-unit minutes"
    assert "--size-unit minutes" in read(LOG, fitted).notes[0]
    with pytest.raises(InputError, match=f"no row that is left meets it.*{told}"):
        read(LOG.replace("done", "ok"), fitted)


def test_what_a_log_has_no_column_for_is_not_used(read, fitted):
    filtered = read("at,work,kind\n0,1,a\n5,2,b", fitted)
    assert (filtered.sizes.tolist(), filtered.waits) == ([60, 120], None)
    assert "no column for --where state=done" in filtered.notes[1]
    plain = read("time,size,class,state\n0,1,a,lost\n5,2,b,done", fitted)
    assert plain.sizes.tolist() == [1, 2]
    assert "not used" in plain.notes[0]


def test_a_log_read_without_options_leaves_the_scenario_at_version_one(fitted):
    plain = fit_scenario(LOGS / "jobs.swf").model
    assert (plain.trace_options, plain.to_dict()["format_version"]) == (None, 1)
    assert fitted.to_dict()["format_version"] == 2
    assert load_scenario(fitted.to_dict()) == fitted


def test_options_that_a_text_cannot_hold_are_not_kept(read):
    trace = read(LOG.replace("done", "a|b"), None, **OPTIONS | {"where": {"state": "a|b"}})
    assert (len(trace), trace.options) == (2, {})
    assert any("cannot keep these options" in note for note in trace.notes)


def test_the_sample_of_version_two_opens():
    trace = read_trace(LOGS / "call_centre.txt", SAMPLE)
    assert trace.sizes.tolist() == [3600, 1800, 2700, 6000, 900]
    assert trace.waits.tolist() == [0, 60, 0, 0, 80]
    assert trace.options == tomllib.loads(SAMPLE.read_text())["trace_options"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size_units": "ms"}, "trace_options: .*did you mean 'size_unit'"),
        ({"size_unit": "weeks"}, "trace_options: --size-unit: unknown value"),
        ({"where": "done"}, "trace_options: --where: should be like"),
    ],
)
def test_a_wrong_option_in_a_scenario_is_named(options, message):
    with pytest.raises(InputError, match=message):
        read_trace(LOGS / "two_servers.csv", load_scenario("polling-even", trace_options=options))
