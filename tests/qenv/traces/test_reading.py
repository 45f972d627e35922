import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qenv import InputError, TooLargeError, Trace, load_scenario, read_trace
from qenv.traces import columns

SAMPLES = Path(__file__).parents[2] / "samples"
CLEAN = (SAMPLES / "trace-numbers.csv").read_text()
HEADER = "time,class,size\n"
JOBS = [0, 1.25, 1234, 1299.5, 2499.75], [1, 0, 1, 0, 1], [0.25, 1.5, 0.125, 2, 1200.5]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def jobs(trace):
    return trace.times.tolist(), trace.classes.tolist(), trace.sizes.tolist()


def each_row(change):
    return "".join(f"{change(line.split(','))}\n" for line in CLEAN.splitlines())


SAVED_FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": CLEAN.replace("web", "wéb").encode("cp1252"),
    "unclear code page elsewhere": f"Łódź\n{CLEAN}".encode("cp1250"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2).rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , ").replace("batch", "batch\0", 1),
    "quotes": each_row(lambda cells: ", ".join(f'"{cell}"' for cell in cells)),
    "other order": each_row(lambda cells: ",".join(["x", *cells[::-1]])),
    "header case": CLEAN.replace(HEADER, "# Time,CLASS ,Size\n"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": f"Time, class and size of jobs\n\nsep=,\nValues,,\n{CLEAN}",
    "code fence": f"```csv\n{CLEAN}```\n",
    "separator after all": CLEAN.replace("\n", ",\n"),
    "separator after the header": CLEAN.replace("\n", ",\n", 1),
    "separator after the jobs": HEADER + CLEAN.removeprefix(HEADER).replace("\n", ",\n"),
    "note of two lines": each_row(lambda cells: ",".join([*cells, '"a,\nb"'])),
    "exponents": CLEAN.replace("1300", "1.3E+03"),
    "full-width digits": CLEAN.replace("0.5", "\uff10\uff0e\uff15", 1),
    "thousands commas": CLEAN.replace("1300", '"1,300"').replace("1200.5", '"1,200.5"'),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": GERMAN.replace("1300", "1.300").replace("1200,5", "1.200,5"),
    "thousands spaces": GERMAN.replace("1300", "1\xa0300").replace("1200", "1\u202f200"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_saved_form_gives_the_clean_files_jobs(read, form):
    assert jobs(read(SAVED_FORMS[form])) == JOBS


def test_the_sample_with_timestamps_opens():
    trace = read_trace(SAMPLES / "trace-timestamps.csv", SAMPLES / "scenario-v1.toml")
    assert jobs(trace) == ([0, 5, 105_000, 1_094_401], [1, 0, 1, 0], [0.25, 1.5, 3, 2.75])


def test_rows_are_sorted_stably(read):
    trace = read(HEADER + "".join(f"{5 - k % 2},a,{k}\n" for k in range(100)))
    assert trace.sizes.tolist() == [*range(1, 100, 2), *range(0, 100, 2)]
    assert trace.times.tolist() == [0] * 50 + [1] * 50


@pytest.mark.parametrize(
    "names", ["time=Arrived, size=work (s)", {"Time": "arrived", "size": "WORK (s)"}]
)
def test_columns_may_have_other_names(read, names):
    assert jobs(read(CLEAN.replace(HEADER, "arrived,class,work (s)\n"), columns=names)) == JOBS


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,a,-1", "size '-1' is negative"),
        ("2,a,NaN", "size 'NaN' is not a finite number"),
        ("inf,a,1", "time 'inf' is not a finite number"),
        ("2,a,1e40", "size '1e40' is beyond the limit"),
        ("2,a,#DIV/0!", "size '#DIV/0!' is not a number"),
        ("2,a,", "size is missing"),
        (",a,1", "time is missing"),
        ("2,,1", "class is missing"),
        ("2,n/a,1", "class 'n/a' stands for a missing value"),
        ('2,a,"1,5"', "size '1,5' has a decimal comma.*--decimal"),
        ("2,a", "has 2 cells where 3 are expected: '2,a'"),
        ("2,a,1,5", "has 4 cells where 3 are expected: '2,a,1,5'"),
        ("time,class,size", "time 'time' is not a number"),
        ("Total,,12", "time 'Total' is not a number; --skip-bad-rows"),
        ('2,"a,1\n3,a",1', "an open quote takes in the job '3,a,1'"),
        ('2,"a,1\n3,a,1', "a quote is misplaced or never closed"),
        ('2,"a,1\n3,a,1\n4,a",1', "an open quote takes in the job '3,a,1'"),
    ],
)
@pytest.mark.parametrize("rows_before", [1, 700])
def test_a_wrong_row_is_named_by_its_line_in_the_editor(read, row, message, rows_before):
    above = f'Title\n\n{HEADER}0.5,"b\nc",0\n\n' + "1,a,1\n" * rows_before
    with pytest.raises(InputError, match=rf"jobs\.csv: line {7 + rows_before}: {message}"):
        read(f"{above}{row}\n".replace("\n", "\r\n"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER + "\n,,\n", {}, "has no jobs"),
        ("at,class,work\n1,a,1", {}, "no column 'time' or 'size'.*--columns time=NAME,size=NAME"),
        ("1,a,1\n2,b,1", {}, "line 1: has no column .* add a header"),
        ("time,class,size,Size\n1,a,1,2", {}, "more than one column 'size'"),
        (f"1,a,1\n{CLEAN}", {}, "line 1: '1,a,1' is a job above the header"),
        (HEADER + "s,,ms\n1,a,1", {}, "line 2: time 's' is not a number"),
        (HEADER + "1,a,1,5\n2,a,2,5", {}, "line 2: has 4 cells where 3"),
        ("time,class,size,note\n1,a,1,5,\n2,a,2,\n3,a,2,", {}, "line 2: has 5 cells where 4"),
        (f"{HEADER}1,Łódź,1".encode("cp1250"), {}, "code page is unclear.*--encoding"),
        (CLEAN, {"columns": "tme=at"}, "--columns: .*did you mean 'time'"),
        (CLEAN, {"columns": "at,kind,work"}, "--columns: should be like"),
        (CLEAN, {"columns": "size=time"}, "need different columns"),
        (CLEAN, {"decimal": "dash"}, "--decimal: unknown value"),
        (CLEAN, {"decimal": "comma"}, "line 2: time '0.5' has a decimal point"),
        (CLEAN, {"date_order": "day"}, "--date-order: unknown value"),
    ],
)
def test_a_wrong_log_or_option_is_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(("size", "point", "comma"), [("1.500", 1.5, 1500), ("1,500", 1500, 1.5)])
def test_a_mark_that_could_be_either_needs_the_option(read, size, point, comma):
    log = f"time;class;size\n1;a;2\n2;a;{size}\n"
    with pytest.raises(InputError, match=f"line 3: size '{size}' .*--decimal comma"):
        read(log)
    assert read(log, decimal="point").sizes[1] == point
    assert read(log, decimal=",").sizes[1] == comma


def test_too_many_jobs_are_refused(read, monkeypatch):
    monkeypatch.setattr(columns, "MAX_JOBS", 4)
    with pytest.raises(TooLargeError, match=r"jobs\.csv: .*limit of 4 jobs"):
        read(CLEAN)


def test_a_data_frame_gives_the_files_jobs():
    frame = pd.read_csv(SAMPLES / "trace-numbers.csv")
    spans = pd.to_timedelta(frame["time"], unit="s")
    # These cross the hour at which the clocks go forward.
    stamps = spans + pd.Timestamp("2024-03-31 01:50", tz="Europe/Berlin")
    for form in (
        frame,
        frame.astype(str),
        frame.convert_dtypes(),
        frame.astype({"class": "category"}).set_index("time"),
        frame.assign(time=stamps, size=pd.to_timedelta(frame["size"], unit="s")),
        frame.assign(time=stamps.astype(object)),
        frame.assign(time=spans),
    ):
        assert jobs(read_trace(form, "polling-even")) == JOBS


def test_a_wrong_data_frame_is_named_by_its_index():
    frame = pd.DataFrame({"time": [1, 2], "class": [0, 1], "size": [1, None]}, index=[7, 9])
    with pytest.raises(InputError, match="data frame: row 9: size is missing"):
        read_trace(frame, "polling-even")
    with pytest.raises(InputError, match="has no jobs"):
        read_trace(frame[:0], "polling-even")
    with pytest.raises(InputError, match="got list"):
        read_trace([1, 2], "polling-even")


def test_a_trace_is_checked_against_the_model(read):
    trace = read(CLEAN)
    assert read_trace(trace, "eager-calls") is trace
    by_hand = Trace(np.array([2, 3]), np.array([0, 1]), np.array([1, 1]), ("a", "b"))
    assert jobs(read_trace(by_hand, "polling-even")) == ([0, 1], [0, 1], [1, 1])
    for wrong, model, message in [
        (trace, "multiclass-three", "has 2 classes, but the scenario has 3"),
        (trace, load_scenario("polling-even", class_names=["web", "batch"]), "in the order"),
        (replace(trace, times=trace.times[::-1]), "polling-even", "rising order"),
        (replace(trace, sizes=-trace.sizes), "polling-even", "not negative"),
        (replace(trace, sizes=trace.sizes[1:]), "polling-even", "a size for each"),
        (replace(trace, classes=trace.classes + 1), "polling-even", "classes from 0 to 1"),
    ]:
        with pytest.raises(InputError, match=message):
            read_trace(wrong, model)
