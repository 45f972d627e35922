"""Logged waits, the advice on servers, and what a fit says that it read."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qenv import InputError, Trace, fit_scenario, read_trace
from qenv.traces.staffing import Replays, found_in_service

LOGS = Path(__file__).with_name("logs")
CALLS = "time=date+vru_exit,class=type,size=ser_time,wait=q_time"
CLINIC = "time=Date+Entry Time,size=Completion Time-Start Time,wait=Start Time-Entry Time"


@pytest.mark.parametrize(
    ("name", "options", "waits"),
    [
        ("jobs.swf", {}, [0, 70, 50, 0, 30]),
        ("sacct_days.txt", {}, [0, 1800, 3600, 0, 3600]),
        ("call_centre.txt", {"columns": CALLS, "where": "outcome=AGENT"}, [0, 60, 0, 0, 80]),
        ("clinic_clock_times.csv", {"columns": CLINIC}, [0, 360, 300, 0, 300]),
        (
            "pods.csv",
            {"columns": "time=3,size=4-5,wait=5-3", "skip_bad_rows": True},
            [0, 5, 0, 5, 0],
        ),
    ],
)
def test_the_logged_waits_follow_their_jobs(name, options, waits):
    order = {"date_order": "ymd"} if name == "call_centre.txt" else {}
    trace = read_trace(LOGS / name, **options, **order)
    assert trace.waits.tolist() == waits
    assert np.concatenate([part.waits for part in trace.split(0.5)]).tolist() == waits
    assert fit_scenario(trace).logged_waits.mean_wait == np.mean(waits)


@pytest.mark.parametrize(
    ("header", "cell", "options", "wait"),
    [
        ("t,s,w", "2", {"size_scale": 10}, 2),
        ("t,s,w", "2", {"size_unit": "minutes"}, 120),
        ("t,s,w", "2", {"size_unit": "minutes", "wait_unit": "seconds"}, 2),
        ("t,s,w", "1:30", {"wait_unit": "minutes"}, 90),
        ("t_min,s_min,w_min", "2", {}, 2),
        ("t_min,s_min,w_sec", "30", {"wait_unit": "seconds"}, 0.5),
        ("t_min,s_min,w", "0:01:30", {}, 1.5),
        ("t,s_sec,w_min", "2", {}, "--wait-unit minutes or --wait-unit seconds"),
        ("t,s,w", "1:30", {}, "--wait-unit hours or"),
        ("t,s,w", "2024-03-01", {}, "wait=w-ARRIVAL"),
        ("t,s,w", "long", {}, "line 2: wait 'long' is not a number"),
    ],
)
def test_a_wait_is_in_the_logs_unit_or_refused(read, header, cell, options, wait):
    log, columns = f"{header}\n0,1,{cell}", "time={},size={},wait={}".format(*header.split(","))
    if isinstance(wait, str):
        with pytest.raises(InputError, match=wait):
            read(log, None, columns=columns, **options)
    else:
        assert read(log, None, columns=columns, **options).waits.tolist() == [wait]


def test_a_wait_that_cannot_be_read_costs_no_job(read):
    trace = read("time,size,wait\n3,1,4\n2,1,\n1,1,-1\n0,1,2", None)
    assert trace.waits == pytest.approx([2, np.nan, np.nan, 4], nan_ok=True)
    assert (trace.left_out, fit_scenario(trace).logged_waits.mean_wait) == ({}, 3)
    assert "2 of the jobs have no logged wait" in trace.notes[0]
    assert "not used" in read("time,size,wait\n0,1,yes", None).notes[0]
    for log, columns in (
        ("time,size,wait\n0,1,yes", None),
        ("time,size,wait,Wait\n0,1,2,3", None),
        ("time,size,wait\n0,1,2", "wait=none"),
        ("time,wait\n0,1", "size=wait"),
    ):
        assert read(log, None, columns=columns).waits is None
    assert fit_scenario(replace(trace, waits=trace.waits[:1])).logged_waits is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "wait=queued"}, "no column 'queued'"),
        ({"columns": "wait=size"}, "a column of its own"),
        ({"wait_unit": "ms"}, "--wait-unit: has no effect"),
        ({"within": -1}, "--within: should be a time"),
        ({"within": float("nan")}, "--within: should be a time"),
    ],
)
def test_a_wrong_option_for_waits_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_scenario(LOGS / "two_servers.csv", **options)


def test_a_replay_far_from_the_logged_wait_is_warned_of():
    wide, narrow = (fit_scenario(LOGS / "misread/wide.swf", servers=count) for count in (8, 1))
    (warning,) = [each for each in wide.warnings if "logged" in each]
    assert "logged mean wait is 135, against 0 in" in warning
    assert "135, at 1 server" in warning
    assert any("processors that it had are ignored" in note for note in wide.notes)
    assert not any("logged" in each for each in narrow.warnings)
    assert any("logged mean wait is 135, against 135" in note for note in narrow.notes)


@pytest.mark.parametrize("base", ["polling-even", "eager-calls"])
def test_a_system_that_is_no_plain_pool_is_not_judged_by_first_come_replays(read, base):
    fit = fit_scenario(read("time,size,wait\n0,1,50\n9,1,70", base), base)
    assert (fit.staffing, fit.logged_waits.mean_wait) == ((), 60)
    assert "the logged mean wait is 60" in fit.notes
    assert "replayed" not in fit.summary()


def test_advice_comes_from_replays_and_not_from_the_load():
    long_jobs = fit_scenario(LOGS / "misread/long_jobs.csv")
    assert "no job waits with 4 servers" in long_jobs.warnings[0]
    rows = [(row.servers, row.mean_wait, row.service_level) for row in long_jobs.staffing]
    assert rows == [(1, 74_998.5, 0.25), (3, 12_499.25, 0.75), (4, 0, 1)]
    office = fit_scenario(LOGS / "misread/office_hours.csv")
    assert "80% of its jobs start at once with 6 servers" in office.warnings[0]
    assert office.reading["load"] < 2 < 3.4 < office.reading["found_in_service"] < 3.75


def test_advice_agrees_with_erlang_c():
    random = np.random.default_rng(0)
    gaps, sizes = random.exponential([[1 / 9], [1]], (2, 400_000))
    advice = {row.servers: row for row in Replays(gaps.cumsum(), sizes, 0.5).advice(10)}
    # By Erlang C, 10 to 14 servers start 59.4%, 84.2%, 94.1%, 97.9% and 99.3% within 0.5.
    assert {count: row.fewest_for for count, row in list(advice.items())[:5]} == {
        10: (),
        11: (0.8,),
        12: (0.9,),
        13: (0.95,),
        14: (0.99,),
    }
    assert advice[11].service_level == pytest.approx(0.8416, abs=0.01)
    assert advice[11].mean_wait == pytest.approx(0.4305 / 2, rel=0.06)
    assert advice[11].wait_percentiles["95"] == pytest.approx(np.log(0.4305 / 0.05) / 2, rel=0.06)
    assert found_in_service(gaps.cumsum(), sizes) == pytest.approx(9, rel=0.01)


def test_a_job_that_arrives_as_another_ends_does_not_wait():
    log = Trace(np.array([0, 0.1, 0.3]), np.zeros(3, int), np.array([0.1, 0.2, 1]), ("a",))
    assert [(row.servers, row.service_level) for row in fit_scenario(log).staffing] == [(1, 1)]


def test_a_fit_says_what_it_read():
    options = {"columns": CALLS, "where": "outcome=AGENT", "date_order": "ymd"}
    fit = fit_scenario(LOGS / "call_centre.txt", within=60, **options)
    assert [" ".join(line.split()) for line in fit.summary().splitlines() if line] == [
        "Read 5 jobs over 23.03 hours, from 1997-03-03 09:00:00 to 1997-03-04 08:02:00.",
        "The mean size is 100 seconds, and the load on 1 server is 0.00482.",
        "If no job waited, an arrival would find 0.4 servers busy on average.",
        "class jobs mean size",
        "AB 3 116.67",
        "CD 2 75",
        "The first rows as understood:",
        "row time class size wait",
        "line 2 1997-03-03 09:00:00 AB 120 0",
        "line 3 1997-03-03 22:30:00 CD 90 0",
        "line 4 1997-03-04 08:00:00 AB 200 0",
        "Waits in seconds, with the log replayed first come, first served:",
        "servers mean wait within 60 90th pct 95th pct fewest for",
        "1 28 80.00% 80 80 80%",
        "2 0 100.00% 0 0 90%, 95%, 99%, 100%",
        "as logged 28 80.00% 80 80",
    ]
