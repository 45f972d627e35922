"""General signs that a log is misread: its units, the order of its rows, repeats and conditions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qenv import InputError, fit_scenario, read_trace
from qenv.traces.units import unit_in_name

MISREAD = Path(__file__).with_name("logs") / "misread"


def jobs_frame(count=200, seed=0):
    random = np.random.default_rng(seed)
    times, sizes = random.exponential([[10], [8]], (2, count)).round(2)
    return pd.DataFrame({"job": np.arange(count), "time": times.cumsum(), "size": sizes})


def test_minutes_beside_timestamps_are_refused_until_the_unit_is_given():
    path, columns = MISREAD / "unit_in_name.csv", "time=opened,size=handle_minutes"
    with pytest.raises(InputError, match="handle_minutes; pass --size-unit minutes"):
        read_trace(path, columns=columns)
    for options in ({"size_unit": "minutes"}, {"size_scale": 60}):
        assert read_trace(path, columns=columns, **options).warnings == ()
        fit = fit_scenario(path, columns=columns, **options)
        assert fit.waits.replay == pytest.approx(1057, abs=0.5)
    for options in ({"size_unit": "hours"}, {"size_unit": "seconds"}, {"size_scale": 2}):
        assert "minutes" in read_trace(path, columns=columns, **options).warnings[0]


@pytest.mark.parametrize(
    ("unit", "names"),
    [
        ("ms", "duration_ms;LatencyMs;time (milliseconds);milli_seconds;t[msec]"),
        ("minutes", "Duration (min);handleMins;minutes_worked;MINUTES;minute_of_day"),
        ("hours", "effort_h;run-hrs;Hours Spent"),
        ("days", "stay_days;day"),
        ("seconds", "exec_time_seconds;size_s;seconds_of_day"),
        (None, "min_size;items;status;s;h;us_east_time;time_of_day;admin;day_rate;sum;4"),
    ],
)
def test_a_unit_is_a_whole_word_of_a_name(unit, names):
    assert {unit_in_name(name) for name in names.split(";")} == {unit}


@pytest.mark.parametrize(
    ("header", "options", "outcome"),
    [
        ("t_ms,work_s", {}, "pass --time-unit ms,"),
        ("t_hours,work_ms", {}, "pass --time-unit hours --size-unit ms,"),
        ("t_ms,work_ms", {"time_unit": "ms"}, "pass --size-unit ms,"),
        ("t_min,work_min", {}, ("minutes", None)),
        ("t_min,work_min", {"time_unit": "seconds"}, ("minutes", None)),
        ("t,work_min", {}, ("minutes", "the times are taken as minutes")),
        ("t_ms,work", {}, ("ms", "the sizes are taken as ms")),
        ("t_ms,work_s", {"size_scale": 1000}, ("ms", None)),
        ("t,work", {}, (None, None)),
    ],
)
def test_numbers_are_read_as_they_are_only_if_their_units_may_agree(read, header, options, outcome):
    log = f"{header},class\n0,2,a\n5,3,a"
    options = options | {"columns": "time={},size={}".format(*header.split(","))}
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            read(log, None, **options)
    else:
        trace, (unit, note) = read(log, None, **options), outcome
        assert (trace.times.tolist(), trace.unit, trace.warnings) == ([0, 5], unit, ())
        assert [each.split(";")[0] for each in trace.notes] == [note] * bool(note)


def test_a_clock_that_restarts_with_each_replication_is_refused():
    path, columns = MISREAD / "replications.csv", "time=start_time,size=activity_time"
    with pytest.raises(InputError, match=r"restarts with replication.*line 62.*replication=1"):
        read_trace(path, columns=columns, time_unit="minutes")
    one = read_trace(path, columns=columns, where="replication=1")
    assert (len(one), one.warnings) == (60, ())
    assert "3 runs" in read_trace(path, columns=columns, time_unit="seconds").warnings[0]


@pytest.mark.parametrize("order", ["arrival", "departure", "newest first"])
@pytest.mark.parametrize("key", ["runId", "Day", "host", "class", None])
def test_restarts_are_found_in_any_usual_order_of_rows(key, order):
    runs = [jobs_frame(count, seed).assign(key=seed) for seed, count in enumerate([90, 200, 120])]
    if order == "departure":
        runs = [run.iloc[np.argsort(run["time"] + run["size"])] for run in runs]
    frame = pd.concat(runs)[:: -1 if order == "newest first" else 1]
    frame = frame.rename(columns={"key": key}) if key else frame.drop(columns="key")
    if key in ("runId", "Day"):
        with pytest.raises(InputError, match=f"restarts with {key}"):
            read_trace(frame)
    elif key == "class":
        assert read_trace(frame).warnings == ()
    else:
        (warning,) = read_trace(frame).warnings
        assert f"restarts{' with host' * bool(key)} (" in warning
        assert "3 runs" in warning


def test_gaps_taken_for_times_are_warned_of():
    fit = fit_scenario(MISREAD / "gaps.csv", columns="time=interarrival_time,size=service_time")
    assert "in no order, so they may be gaps" in fit.warnings[0]
    for seed in range(10):
        gaps = np.random.default_rng(seed).pareto(1.5, 100).round(1)
        assert "may be gaps" in read_trace(jobs_frame(100).assign(time=gaps)).warnings[-1]
    as_durations = jobs_frame(100).assign(time=pd.to_timedelta(gaps, unit="s"))
    assert "may be gaps" in read_trace(as_durations).warnings[-1]


def test_a_row_for_each_update_is_warned_of():
    path, columns = MISREAD / "row_per_update.csv", "time=opened,size=work_seconds"
    (warning,) = read_trace(path, columns=columns).warnings
    assert "100 of 150 rows repeat" in warning
    assert "differ in 'state'" in warning
    closed = read_trace(path, columns=columns, where="state=closed")
    assert (len(closed), closed.warnings) == (50, ())


def test_exports_that_overlap_and_sizes_that_grow_with_each_update_are_warned_of():
    frame = jobs_frame()
    (warning,) = read_trace(pd.concat([frame[:110], frame[100:]])).warnings
    assert "10 of 210 rows repeat" in warning
    assert "delete the copies" in warning
    updates = pd.concat([frame, frame.assign(size=frame["size"] + 1)]).sort_values("job")
    assert "200 of 400 rows repeat the time and job" in read_trace(updates).warnings[0]


def test_a_row_of_totals_that_reads_as_a_job_is_warned_of(read):
    log = 'class,time,size\n"two\nlines",1,0.5\na,2,1.25\na,4,3\n'
    assert (len(read(log, None)), read(log, None).warnings) == (3, ())
    assert "line 6 is the sum of all" in read(log + "Summe,7,4.75", None).warnings[0]


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_orders_and_ties_get_no_warning(seed):
    frame, random = jobs_frame(1000, seed), np.random.default_rng(seed)
    ends = frame["time"] + 30 * random.lognormal(0, 1.5, len(frame))
    coarse = frame.assign(time=frame["time"] // 60, size=frame["size"].round())
    since_1970 = frame.assign(time=frame["time"] + 1.7e9, run=frame["job"] % 3)
    for log in (
        frame[::-1],
        frame.iloc[np.argsort(ends)],
        coarse,
        coarse.assign(size=5),
        since_1970.sort_values(["run", "time"]),
        since_1970.sample(frac=1, random_state=seed),
    ):
        assert read_trace(log).warnings == ()


def test_an_end_less_the_arrival_is_said_to_include_the_wait():
    def notes(size):
        return str(read_trace(MISREAD / "sojourn.csv", columns=f"time=opened,size={size}").notes)

    assert "includes any wait" in notes("closed-opened")
    assert "includes any wait" not in notes("closed-started")


@pytest.mark.parametrize(
    ("where", "note"),
    [
        ("outcome!=hungup", "met no row with 'hungup'; the rows have 'answered', 'hung up'"),
        ("outcome=answered|hungup", "met no row with 'hungup'"),
        (["outcome=answered", "outcome!=Hung Up"], None),
        ("size>=0", None),
    ],
)
def test_a_value_that_no_row_has_is_noted(where, note):
    notes = [n for n in read_trace(MISREAD / "tiny_calls.csv", where=where).notes if "--where" in n]
    assert [note in each for each in notes] == [True] * bool(note)


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("first_day", ["2024-03-18", "2024-10-14"])
def test_opening_hours_are_by_local_time_across_a_change_of_the_clocks(read, first_day, as_frame):
    random = np.random.default_rng(0)
    seconds = 86_400 * random.integers(28, size=6000) + random.uniform(9, 17, 6000) * 3600
    local = pd.Timestamp(first_day) + pd.to_timedelta(np.sort(seconds).astype(int)[5:], unit="s")
    frame = pd.DataFrame({"time": local.tz_localize("Europe/Berlin"), "size": 60})
    trace = read_trace(frame) if as_frame else read(frame.to_csv(index=False), None)
    assert trace.times[-1] == (frame["time"].max() - frame["time"].min()).total_seconds()
    for part in (trace, trace.split(0.3)[1]):
        fit = fit_scenario(part)
        cycle = fit.model.cycle
        assert np.dot(cycle.durations, np.sign(cycle.factors)) == 8 * 3600
        assert (cycle.period, fit.warnings) == (86_400, ())
        assert fit.reading["last_arrival"] == str(local[-1])


def test_offsets_of_several_places_are_no_change_of_the_clocks(read):
    log = "time,size\n2024-03-01 09:00+01:00,1\n2024-03-01 04:00-05:00,1\n2024-03-01 11:00+01:00,1"
    times = [row["time"][11:16] for row in read(log, None).first_rows]
    assert times == ["09:00", "10:00", "11:00"]
