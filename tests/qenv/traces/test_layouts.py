"""Logs as call centres, clusters, clinics and web services keep them. All values are invented."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qenv import InputError, fit_scenario, read_trace
from qenv.baselines import evaluate

LOGS = Path(__file__).with_name("logs")
CALLS = {"columns": "time=date+vru_exit,class=type,size=ser_time", "where": "outcome=AGENT"}
PODS = "time=creation_time,class=qos,size=deletion_time-scheduled_time"
CLINIC = "time=Date+Entry Time,class=Doctor Type,size=Completion Time-Start Time"
EVENTS = "time=Start Timestamp,class=Activity,size=Complete Timestamp-Start Timestamp"

# fmt: off
READINGS = {
    # The options; then the arrivals, sizes, labels in order, first-come wait and rows left out.
    "jobs.swf": ({}, [0, 30, 90, 200, 230], [100, 40, 20, 60, 10], "1 2 1 2 1", 30, 1),
    "sacct_days.txt": (
        {}, [0, 1800, 93600, 172800, 342000], [3600, 93600, 1800, 172800, 600],
        "short long short long short", 1800, 0,
    ),
    "sacct_steps.txt": (
        {"columns": "class=Account"}, [0, 300, 1200], [600, 1200, 300], "alpha beta alpha", 300, 4,
    ),
    "sacct_no_header.txt": (
        {"columns": "time=3,class=2,size=4"}, [0, 60, 600, 1200, 1320], [240, 600, 120, 180, 480],
        "short long short short long", 96, 0,
    ),
    "call_centre.txt": (
        CALLS | {"date_order": "ymd"}, [0, 60, 48600, 82800, 82920], [120, 60, 90, 200, 30],
        "AB CD CD AB AB", 28, 1,
    ),
    "office_hours.csv": (
        {"columns": "time=Date+Entry Time,class=Kind,size=Seconds"},
        [0, 300, 25200, 86520, 111300, 172860], [600, 300, 600, 600, 600, 300],
        "new return new new return return", 50, 0,
    ),
    "clinic_clock_times.csv": (
        {"columns": CLINIC}, [0, 240, 1200, 948600, 949500], [600, 900, 300, 1200, 600],
        "STAFF VISITING STAFF STAFF VISITING", 192, 0,
    ),
    "event_log.csv": (
        {"columns": EVENTS}, [0, 600, 2400, 5400, 6000], [1800, 1500, 1200, 900, 1200],
        "Cut Cut Polish Polish Cut", 480, 0,
    ),
    "pods.csv": (
        {"columns": PODS, "skip_bad_rows": True}, [0, 10, 60, 70, 200], [50, 30, 40, 10, 20],
        "gold silver bronze tin gold", 22, 1,
    ),
    "llm_tokens.csv": (
        {"columns": "time=TIMESTAMP,size=GeneratedTokens", "size_scale": 0.02},
        [0, 0.5, 1, 5, 7], [2, 1, 0.5, 4, 1], "jobs jobs jobs jobs jobs", 1.1, 0,
    ),
    "minutes.csv": (
        {"size_unit": "minutes"}, [0, 240, 720, 1800, 1980], [600, 300, 480, 360, 240],
        "new return new return new", 144, 0,
    ),
    "two_servers.csv": ({}, [0, 10, 20, 30, 40, 50], [18] * 6, "a b a b a b", 20, 0),
}
# fmt: on


def replayed_wait(model, trace):
    waits = evaluate(model, "fcfs", trace=trace).metrics["mean_waits"]
    return np.average(waits, weights=np.bincount(trace.classes))


def jobs(trace):
    return list(zip(trace.times.tolist(), trace.sizes.tolist(), strict=True))


@pytest.mark.parametrize("name", READINGS)
def test_a_log_is_read_fitted_and_replayed(name):
    options, arrivals, sizes, labels, wait, left_out = READINGS[name]
    fit = fit_scenario(LOGS / name, **options)
    trace = read_trace(LOGS / name, fit.model, **options)
    assert (trace.times.tolist(), trace.sizes.tolist()) == (arrivals, sizes)
    assert [fit.model.class_names[k] for k in trace.classes] == labels.split()
    assert replayed_wait(fit.model, trace) == pytest.approx(wait)
    assert fit.waits.replay == pytest.approx(wait)
    assert sum(trace.left_out.values()) == left_out
    assert any(f"left out {left_out} of" in note for note in fit.notes) == bool(left_out)


@pytest.mark.parametrize("name", [name for name in READINGS if name.endswith(".csv")])
def test_a_data_frame_of_a_log_gives_the_same_jobs(name):
    options = READINGS[name][0]
    frame = pd.read_csv(LOGS / name)
    typed = frame.copy()
    for column in frame:
        if column.endswith(" Time"):
            typed[column] = pd.to_timedelta(frame[column])
        elif column.lower().endswith(("date", "timestamp")):
            typed[column] = pd.to_datetime(frame[column], format="mixed")
    expected = jobs(read_trace(LOGS / name, **options))
    assert jobs(read_trace(frame, **options)) == jobs(read_trace(typed, **options)) == expected


def test_a_web_servers_log_is_sent_to_the_guides_recipe_which_reads_it():
    with pytest.raises(InputError, match=r"web server's access log.*guide"):
        read_trace(LOGS / "access.log")
    guide = (Path(__file__).parents[3] / "docs/guides/job-logs.md").read_text(encoding="utf-8")
    steps = re.findall(r"^>>> ((?:web|ends)\b.* = .*)", guide, re.MULTILINE)

    def recipe(text, steps):
        names = {"pd": pd, "lines": pd.Series(text.splitlines())}
        exec("\n".join(steps), names)
        return read_trace(names["web"])

    text = (LOGS / "access.log").read_text()
    assert jobs(recipe(text, steps[:1])) == [(0, 1.5), (1, 2), (2, 0.25), (6, 1.25), (7, 0.5)]
    assert jobs(recipe(text, steps)) == [(0, 1.5), (0.5, 2), (3.25, 0.25), (6.25, 1.25), (8, 0.5)]
    common_log_format = re.sub(' "-".*', "", text)
    with pytest.raises(InputError, match="is missing"):
        recipe(common_log_format, steps)


SACCT_ALIGNED = """\
JobID         Partition              Submit               Start    Elapsed      State
------------ ---------- ------------------- ------------------- ---------- ----------
7_1                 gpu 2025-05-05T08:00:00 2025-05-05T08:00:00   00:10:00  COMPLETED
7_1.batch               2025-05-05T08:00:00 2025-05-05T08:00:00   00:10:00  COMPLETED
7_1.intera+             2025-05-05T08:00:00 2025-05-05T08:00:00   00:10:00  COMPLETED
8                   cpu 2025-05-05T08:01:00                None   00:00:00 CANCELLED+
9+0                 cpu 2025-05-05T08:02:00 2025-05-05T08:03:00      05:30     FAILED
9+0.0                   2025-05-05T08:03:00 2025-05-05T08:03:00      05:30     FAILED
10                  cpu 2025-05-05T08:04:00 2025-05-05T08:05:00 1-00:00:00    RUNNING
11_[1-9]        cpu,gpu 2025-05-05T08:05:00             Unknown   00:00:00    PENDING
"""


def test_sacct_in_aligned_columns_keeps_only_the_jobs_that_ran_to_an_end(read):
    trace = read(SACCT_ALIGNED, None)
    assert (jobs(trace), trace.labels) == ([(0, 600), (120, 330)], ("cpu", "gpu"))
    assert trace.left_out == {"job steps": 3, "never started": 2, "not finished": 1}


@pytest.mark.parametrize(
    ("kept", "header", "columns"),
    [
        ("123456", False, "time=4,size=5"),
        ("145", False, "time=2,size=3"),
        ("2345", True, None),
        ("1245", True, "time=Submit,class=Account,size=Elapsed"),
    ],
)
@pytest.mark.parametrize("end", ["", "|"])
def test_job_steps_are_found_whichever_fields_were_exported(read, kept, header, columns, end):
    rows = [line.split("|") for line in (LOGS / "sacct_steps.txt").read_text().splitlines()]
    text = "\n".join("|".join(row[int(k) - 1] for k in kept) + end for row in rows[not header :])
    for log in (text, text.replace(".batch", ".1")):
        assert jobs(read(log, None, columns=columns)) == [(0, 600), (300, 1200), (1200, 300)]


def test_steps_that_cannot_be_told_from_jobs_are_mentioned(read):
    trace = read("Submit|Elapsed\n2025-05-05T08:00:00|00:10:00\n", None)
    assert any("sacct -X" in note for note in trace.notes)


def test_a_job_id_that_was_stored_as_a_float_is_no_step(read):
    assert len(read("JobID,time,size\n201.0,0,1\n202.0,5,1\n", None)) == 2


def test_swf_is_known_by_its_rows_and_its_fields_have_names(read):
    text = (LOGS / "jobs.swf").read_text()
    part = "6 230 30 4 4 -1 -1 4 60 -1 2 1 1 -1 1 1 -1 -1\n"
    trace = read(";\n" * 200 + text + "; a remark\n" + part, None, columns="class=user")
    assert (len(trace), trace.labels) == (5, ("1", "2", "3"))
    assert trace.left_out == {"parts of other jobs": 1, "with a run time of -1": 1}
    for form in (
        text.rstrip(),
        text.replace("\n", " \r\n"),
        text.replace("  ", "\t"),
        text + "; end",
    ):
        assert jobs(read(form, None)) == jobs(trace)
    with pytest.raises(InputError, match="line 9: size '2O'"):
        read(text.replace("   20 ", "   2O "), None)
    assert read(text, None, where="processors>4").sizes.tolist() == [40, 60]
    assert read(text, None, columns="class=none").labels == ("jobs",)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("t+0,a-b,c\n1,2,9\n4,3,9", "time=t+0,size=a-b"),
        ("t,check-out,check-in\n1,7,5\n4,9,6", "time=t,size=check-out-check-in"),
        ("t,a,b,a-b\n1,9,1,2\n4,9,1,3", "time=t,size=a-b"),
        ("t,a,b\n1,7,5\n4,9,6", "time=1, size = a - 3"),
        ('t,"work, in s"\n1,2\n4,3', "size=work, in s,time=t"),
        ("x,x\n1,2\n4,3", {"time": 1, "size": 2}),
        ("1,2,7\n4,3,7", "time=1,size=2"),
        ("A title\n\n1 x 2\n4 y 3", "time=1,size=3"),
        ("1,0;x;2,0\n4,0;y;3,0", "time=1,size=3"),
        ("0,1,2\n1,9,2\n4,9,3", "time=0,size=2"),
        ("0,1,2\n9,1,2\n9,4,3", "time=1,size=2"),
        ("d,c,size\n1,08:00:00,2\n1,08:00:03,3", "time=c"),
        ("d,c,size\n20240229,235959,2\n20240301,000002,3", "time=d+c"),
        ("d,c,size\n29022024,11:59:59 PM,2\n1032024,12:00:02 AM,3", "time=d+c"),
        ("d,c,size\n2024-03-31,01:59:59+01:00,2\n2024-03-31,03:00:02+02:00,3", "time=d+c"),
        ("d,c,size\n1.3.2024,1899-12-30 08:00:00,2\n1.3.2024,1899-12-30 08:00:03,3", "time=d+c"),
        ("t,e\n23:59:56,23:59:58\n23:59:59,0:00:02", "time=t,size=e-t"),
        (
            "d,t,e\n2024-03-01,23:59:56,23:59:58\n2024-03-01,23:59:59,0:00:02",
            "time=d+t,size=d+e-d+t",
        ),
        ("t,e\n1/3/24 23:59:56,1/3/24 23:59:58\n1/3/24 23:59:59,2/3/24 0:00:02", "time=t,size=e-t"),
        ("t,e\n1700000000.1,1700000002.1\n1700000003.1,1700000006.1", "time=t,size=e-t"),
        ("d;c;size\n970.303;8:00:00;2\n9.70303E+05;8:00:03;3", "time=d+c"),
        ("time,size\n1,0 days 00:00:02\n4,0-00:00:03", None),
    ],
)
def test_columns_are_found(read, content, columns):
    order = {"date_order": "dmy"} if "/" in content or "29022024" in content else {}
    assert jobs(read(content, None, columns=columns, **order)) == [(0, 2), (3, 3)]


@pytest.mark.parametrize(
    ("content", "options", "sizes"),
    [
        ("time,size\n0,1:30", {"size_unit": "hours"}, [5400]),
        ("time,size\n0,1:30\n1,1:00:00", {"size_unit": "minutes"}, [90, 3600]),
        ("time,size\n0,250", {"size_unit": "ms", "size_scale": 2}, [0.5]),
        ("time,size\n0,0:01:00", {"size_scale": 0.5}, [30]),
        ("t,e\n1000,1500", {"columns": "time=t,size=e-t", "time_unit": "ms"}, [0.5]),
        ("t,e\n1,2", {"columns": "time=t,size=e-t", "size_unit": "minutes"}, [60]),
    ],
)
def test_sizes_become_seconds(read, content, options, sizes):
    assert read(content, None, **options).sizes.tolist() == sizes


def test_a_count_of_days_may_stand_for_the_date(read):
    trace = read("day,at,size\n1,9:00,1\n3,9:01,1", None, columns="time=day+at", time_unit="days")
    assert trace.times.tolist() == [0, 2 * 86_400 + 60]
    with pytest.raises(InputError, match="--time-unit days"):
        read("day,at,size\n41101,9:00,1\n41103,9:01,1", None, columns="time=day+at")


def test_a_pool_is_fitted_and_replayed():
    fit = fit_scenario(LOGS / "two_servers.csv", servers=2)
    assert (fit.model.system, fit.model.pool_size, fit.model.class_names) == (
        "network",
        2,
        ("a", "b"),
    )
    assert fit.model.load == pytest.approx(0.9)
    assert replayed_wait(fit.model, read_trace(LOGS / "two_servers.csv")) == fit.waits.replay == 0
    assert not any("overloaded" in warning for warning in fit.warnings)
    assert "no job waits with 2 servers" in fit_scenario(LOGS / "two_servers.csv").warnings[0]
    with pytest.raises(InputError, match="--servers: a --base has its own"):
        fit_scenario(LOGS / "two_servers.csv", "polling-even", servers=2)
