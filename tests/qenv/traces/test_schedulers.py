"""The odd corners of what cluster schedulers write. All values are invented."""

import pytest

from qenv import InputError

DAY = "2025-05-05T08:"


def swf(*run_times):
    return "".join(
        f"{k} {k}.000 0 {run_time} 1 -1.00 -1.00 1 9 -1.00 1 1 1 -1.00 1 1 -1.00 -1.00\n"
        for k, run_time in enumerate(run_times, start=1)
    )


def test_swf_has_decimal_points_and_marks_unknown_times_with_any_spelling_of_minus_one(read):
    trace = read(swf("10.500", "-1.000000", "-1.", "2.250"), None)
    assert (trace.sizes.tolist(), trace.unit) == ([10.5, 2.25], "seconds")
    assert trace.left_out == {"with a run time of -1": 2}
    with pytest.raises(InputError, match=r"'-1\.5' is negative"):
        read(swf("1", "-1.5"), None)


@pytest.mark.parametrize(
    "names", [('"big" run', "b"), ('"open', "b"), ('"a', 'b"'), ('5" disk', '"')]
)
@pytest.mark.parametrize("has_header", [True, False])
def test_sacct_quotes_nothing(read, names, has_header):
    rows = [f"{k}|{name}|{DAY}0{k}:00|00:0{k}:00" for k, name in enumerate(names, start=1)]
    log = "\n".join(["JobID|JobName|Submit|Elapsed"] * has_header + rows)
    trace = read(log, None, columns=None if has_header else "time=3,size=4")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 60], [60, 120])


def test_a_table_with_bars_that_does_quote_is_still_read_so(read):
    assert read('time|class|size\n0|"a|b"|1\n1|c|1', None).labels == ("a|b", "c")
    with pytest.raises(InputError, match="line 3: a quote is misplaced"):
        read('"time"|"class"|"size"\n0|"a"|1\n1|"a"b"|1', None)


@pytest.mark.parametrize(
    ("header", "ran", "never"),
    [
        ("ElapsedRaw|State", "0|COMPLETED", "0|CANCELLED by 500"),
        ("ElapsedRaw|State", "9|CANCELLED by 500", "0|DEADLINE"),
        ("Elapsed|State", "00:00:09|CANCELLED", "00:00|CANCELLED+"),
        ("Start|End|State", f"{DAY}01:00|{DAY}02:00|CANCELLED", f"{DAY}03:00|{DAY}03:00|CANCELLED"),
        ("ElapsedRaw", "0", "0"),
    ],
)
def test_a_job_that_never_started_is_left_out(read, header, ran, never):
    partition = "gpu" if "State" in header else "cpu,gpu"
    log = (
        f"JobID|Partition|Submit|{header}\n1|cpu|{DAY}00:00|{ran}\n2|{partition}|{DAY}01:00|{never}"
    )
    trace = read(log, None)
    assert (trace.labels, trace.left_out) == (("cpu",), {"never started": 1})


@pytest.mark.parametrize(
    ("other", "note"),
    [("FAILED", "met no row with 'CANCELLED'"), ("CANCELLED", "keeps the rows with")],
)
def test_a_state_that_sacct_prints_with_more_words_is_noted(read, other, note):
    log = f"JobID|Submit|ElapsedRaw|State\n1|{DAY}00:00|5|CANCELLED by 500\n2|{DAY}01:00|5|{other}"
    (found,) = [n for n in read(log, None, where="State!=CANCELLED").notes if "--where" in n]
    assert note in found
    assert "'CANCELLED by 500'" in found


WIDTHS = {"JobID": 12, "JobName": 10, "Partition": 10, "CPUTime": 10, "Submit": 19, "Elapsed": 10}


def aligned(*jobs, fields=tuple(WIDTHS), by_bytes=True):
    """Print as sacct does: it cuts texts with a +, never cuts durations, and pads by bytes."""

    def cell(field, text):
        size, width = len(text.encode() if by_bytes else text), WIDTHS[field]
        if size > width and field not in ("CPUTime", "Elapsed"):
            return text.encode()[: width - 1].decode(errors="surrogateescape") + "+"
        return text + " " * (width - size) if field == "JobID" else " " * (width - size) + text

    usual = {"JobName": "run", "Partition": "cpu", "CPUTime": "00:01:00", "Elapsed": "00:01:00"}
    rows = [{field: field for field in fields}, {field: "-" * WIDTHS[field] for field in fields}]
    rows += [
        usual | {"JobID": str(k), "Submit": f"{DAY}0{k}:00"} | job for k, job in enumerate(jobs)
    ]
    lines = ("".join(cell(field, row[field]) + " " for field in fields) + "\n" for row in rows)
    return "".join(lines).encode(errors="surrogateescape")


@pytest.mark.parametrize(
    ("job", "by_bytes"),
    [
        ({"CPUTime": "1234-05:00:00"}, True),
        ({"JobName": "größe"}, True),
        ({"JobName": "größe"}, False),
        ({"JobName": "実験"}, True),
        ({"JobName": "тест", "CPUTime": "100-00:00:00"}, True),
        ({"JobName": '"big" run'}, True),
        ({"JobName": "batch"}, True),
    ],
)
@pytest.mark.parametrize("place", [0, 1])
def test_an_aligned_row_that_is_shifted_is_read_rightly(read, job, by_bytes, place):
    jobs = [{}, {}, {"Elapsed": "100-00:00:00"}]
    jobs[place] = job
    trace = read(aligned(*jobs, by_bytes=by_bytes), None)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 60, 120], [60, 60, 8_640_000])
    assert trace.labels == ("cpu",)


def test_steps_with_ids_that_were_cut_are_left_out_or_refused(read):
    ids = "40417788_12", "40417788_12.batch", "40417788_12.extern", "40417788_1234"
    jobs = [{"JobID": each} | ({"Partition": ""} if "." in each else {}) for each in ids]
    trace = read(aligned(*jobs), None)
    assert (trace.times.tolist(), trace.left_out) == ([0, 180], {"job steps": 2})
    with pytest.raises(InputError, match=r"line 4: JobID '40417788_12\+' was cut.*sacct -P"):
        read(aligned(*jobs, fields=("JobID", "Submit", "Elapsed")), None)


def test_classes_that_were_cut_are_refused(read):
    log = aligned({"Partition": "gpu-a100-short"}, {"Partition": "gpu-a100-long"}, {})
    with pytest.raises(InputError, match=r"'gpu-a100-\+' was cut.*sacct -P"):
        read(log, None, skip_bad_rows=True)
    assert len(read(log, None, columns="class=none")) == 3
    assert len(read(log, None, where="Partition=cpu")) == 1
