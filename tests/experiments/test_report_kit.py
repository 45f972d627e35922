import csv
import io
import json
import math

import matplotlib
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from qenv.experiments.report import Table, charts, format_number, to_csv, to_json


@given(st.text(st.characters(codec="utf-8", exclude_characters="\x00")))
@example(" =HYPERLINK(1)")
@example("a\r=1+1")
@example("@SUM(1)")
def test_no_text_becomes_a_formula(text):
    rows = list(csv.reader(io.StringIO(to_csv([{text + "x": text, "number": -1.5}]), newline="")))
    assert [row[1:] for row in rows] == [["number"], ["-1.5"]]
    assert not any(row[0].lstrip().startswith(("=", "+", "-", "@")) for row in rows)


def test_json_is_strict_and_versioned():
    document = json.loads(to_json({"costs": np.array([1.0, math.inf]), "n": np.int64(2)}))
    assert document == {"format_version": 1, "costs": [1.0, None], "n": 2}


@given(st.floats(-1e20, 1e20))
def test_numbers_keep_five_digits(value):
    assert math.isclose(float(format_number(value).replace(",", "")), value, rel_tol=1e-4)


def test_terminal_tables_show_text_as_it_is():
    text = Table(["[b]name", "cost"], [["[red]x[/blue] :smile: \x1b[2J", "1.5"]]).to_text()
    assert "[b]name" in text
    assert "[red]x[/blue] :smile: \\x1b[2J" in text


def test_a_narrow_terminal_breaks_no_number(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    numbers = [f"{k}.12345 ± 0.01" for k in range(4)]
    text = Table(["policy", *"abcd"], [["threshold", *numbers]]).to_text(terminal=True)
    assert all(number in text for number in numbers)
    assert text.count("threshold") == 4


def test_charts_read_no_mathtext_and_leave_the_settings_alone():
    before = dict(matplotlib.rcParams)
    with charts.chart_style():
        figure = charts.new_figure()
        axes = figure.subplots()
        axes.loglog([1, 1000], [1, 5])
        axes.set_title(r"$\nonsense{$ 队列")
    assert charts.to_picture(figure, "A line.").png.startswith(b"\x89PNG")
    assert {"10", "1,000"} <= {label.get_text() for label in axes.get_xticklabels()}
    assert dict(matplotlib.rcParams) == before
