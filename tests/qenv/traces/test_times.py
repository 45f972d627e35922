from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from qenv import InputError

FORMATS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%d %H:%M:%S,%f",
    "%Y-%m-%dT%H:%M:%S%z",
    "%Y/%m/%d %H:%M:%S CET",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%y %I:%M:%S %p",
    "%d.%m.%Y, %H:%M:%S",
    "%d-%b-%y %H:%M:%S",
    "%B %d, %Y %I:%M:%S %p",
    "%a, %d %b %Y %H:%M:%S %z",
    "[%d/%b/%Y:%H:%M:%S %z]",
    "%a %b %d %H:%M:%S %Y",
    "%Y%m%dT%H%M%S",
    "%Y%m%d%H%M%S",
]


def log(*times, size=1):
    return "time;class;size\n" + "".join(f"{time};a;{size}\n" for time in times)


@pytest.mark.parametrize("spelling", FORMATS)
def test_timestamps_agree_with_the_standard_library(read, spelling):
    random = np.random.default_rng(0)
    stamps = [
        datetime(1999, 1, 1, tzinfo=timezone(timedelta(minutes=30 * int(zone))))
        + timedelta(seconds=int(seconds), microseconds=int(seconds) % 999_983)
        for seconds, zone in random.integers([0, -20], [10**9, 20], (200, 2))
    ]
    texts = [stamp.strftime(spelling) for stamp in stamps]
    parsed = sorted(datetime.strptime(text, spelling) for text in texts)
    expected = [(stamp - parsed[0]).total_seconds() for stamp in parsed]
    assert read(log(*texts)).times == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("2024-03-01 08:00:00.1", "2024-03-01T08:00:00.100000001", 1e-9),
        ("2024-02-28", "2024-03-01 0:00", 2 * 86_400),
        ("1/9/2024 9:05", "1/13/2024 9:05", 4 * 86_400),
        ("1/2/2024 9:05", "1/2/2024 10:05", 3600),
        ("01.02.2024", "02.02.2024", 86_400),
        ("2024-03-31 01:59:59+01:00", "2024-03-31 01:00:00Z", 1),
        ("9:59:59.5", "10:00:01", 1.5),
        ("1700000000.100001", "1700000000.100002", 1e-6),
        ("1700000000000000001", "1700000000000000002", 1),
        ("-1.5", "2", 3.5),
        ("40000.5", "40010.25", 9.75),
    ],
)
def test_a_gap_is_exact(read, first, second, gap):
    assert read(log(second, first)).times.tolist() == [0, gap]


def test_day_against_month_needs_the_option(read):
    unclear = log("01/01/2024", "01/02/2024")
    with pytest.raises(InputError, match=r"line 3: time '01/02/2024' .*dmy or --date-order mdy"):
        read(unclear)
    assert read(unclear, date_order="dmy").times[1] == 31 * 86_400
    assert read(unclear, date_order="mdy").times[1] == 86_400


def test_a_short_year_may_come_first(read):
    unclear = log("24/03/01", "24/03/02")
    with pytest.raises(InputError, match="--date-order dmy or --date-order ymd"):
        read(unclear)
    assert read(unclear, date_order="ymd").times[1] == 86_400


@pytest.mark.parametrize(
    ("times", "size", "gap"),
    [(("45352.3333333333", "45352.3333912037"), 0, 5), (("45352", "45353"), 60, 86_400)],
)
def test_a_spreadsheets_dates_need_the_option(read, times, size, gap):
    with pytest.raises(InputError, match="--time-unit days"):
        read(log(*times, size=size))
    assert read(log(*times, size=size), time_unit="days").times[1] == gap
    assert read(log(*times, size=size), time_unit="seconds").times[1] <= 1


def test_a_unit_turns_numbers_into_seconds(read):
    assert read(log(20240301080000, 20240301080700), time_unit="ms").times[1] == 0.7


def test_a_size_may_be_hours_minutes_and_seconds(read):
    assert read(log(0, size="1:02:03.5")).sizes.tolist() == [3723.5]


@pytest.mark.parametrize(
    ("first", "second", "problem"),
    [
        ("2024-03-01", "2023-02-29", "is not a date"),
        ("2024-03-01", "0001-01-01", "is not a date from 1900"),
        ("13/01/2024", "01/13/2024", "is not a date .*--date-order"),
        ("2024-03-01", "2024-03-01 25:00", "has no such time of day"),
        ("2024-03-01", "2024-03-01 10:61", "has no such time of day"),
        ("2024-03-01", "17", "is not a timestamp"),
        ("17", "2024-03-01", "is not a number"),
        ("2024-03-01 10:00Z", "2024-03-01 10:00", "time zones"),
        ("2024-03-01 10:00 CET", "2024-04-01 10:00 CEST", "time zones"),
        ("23:59:00", "00:01:00", "times need their dates"),
    ],
)
def test_a_wrong_time_is_named(read, first, second, problem):
    with pytest.raises(InputError, match=f"line 3: time '{second}' .*{problem}"):
        read(log(first, second))
