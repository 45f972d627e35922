import json
import shlex
from pathlib import Path

import pytest

from qenv import load_scenario

HOSTILE = '<script>alert(1)</script>"><img src=x> [/red] $\\frac{$ {{ 7*7 }} ' + "w" * 200


def table_of(page, heading):
    table = page.locator("section", has=page.get_by_role("heading", name=heading)).locator("table")
    columns = table.locator("th").all_inner_texts()
    rows = (row.locator("td").all_inner_texts() for row in table.locator("tbody tr").all())
    return [dict(zip(columns, cells, strict=True)) for cells in rows]


def number(cell):
    return float(cell.split()[0].rstrip("%").replace(",", ""))


def test_the_report_shows_the_numbers_of_the_json(qenv_cli, open_report):
    arguments = [
        "compare",
        "eager-slow",
        "--agent",
        "q-learning",
        "--steps",
        "50000",
        "--seed",
        "2",
    ]
    results = qenv_cli(*arguments, "--json", "--out", "run").json
    assert json.loads(Path("run/results.json").read_text()) == results
    page = open_report(Path("run/report.html"))
    for shown, row in zip(table_of(page, "Scores"), results["rows"], strict=True):
        assert shown["policy"] == row["policy"]
        assert number(shown["cost"]) == pytest.approx(row["cost"], rel=1e-4)
        assert number(shown["gap"]) == pytest.approx(100 * row["gap"], abs=0.05)
    threshold, row = table_of(page, "Scores")[2], results["rows"][2]
    assert number(threshold["theory's cost"]) == pytest.approx(row["theory_cost"], rel=1e-4)
    assert threshold["parameters"] == "level=5"
    for name in ("q-learning", "pareto-threshold", "optimal"):
        assert page.get_by_alt_text(f"The action of {name} in").count() == 1
    assert "Left out" not in page.inner_text("main")
    command = page.locator("footer pre").first.inner_text()
    assert qenv_cli(*shlex.split(command)[1:], "--json").json == results
    assert len(list(Path("runs").glob("eager-slow-*/q-learning-seed2.npz"))) == 1


def test_the_report_says_where_a_policy_loses(qenv_cli, open_report):
    qenv_cli("compare", "polling-weighted", "--agent", "none", "--out", "run")
    page = open_report(Path("run/report.html"))
    states = table_of(page, "Where does my policy lose?")
    # Exhaustive service leaves the costly queue as soon as it is empty, where it should linger.
    worst = [states[0][key] for key in ("queue 1 jobs", "server position", "chosen", "best")]
    assert worst == ["0", "1", "switch", "stay"]
    assert sum(number(state["regret"]) for state in states) == pytest.approx(21.6, rel=0.05)
    assert "no agent was trained" in page.inner_text("main")


def test_hostile_names_stay_text(qenv_cli, open_report):
    model = load_scenario("multiclass-two", name=HOSTILE, description=HOSTILE + "\x1b[2J")
    Path("odd.json").write_text(json.dumps(model.to_dict() | {"class_names": [HOSTILE, "_$^$队"]}))
    outcome = qenv_cli(
        "compare", "odd.json", "--agent", "none", "--policy", "priority(order=[0, 1])"
    )
    assert HOSTILE in outcome.out
    (report,) = Path("runs").glob("*/report.html")
    page = open_report(report)
    assert page.inner_text("h1") == HOSTILE
    assert page.inner_text(".subtitle").endswith("\\x1b[2J")
    assert table_of(page, "Where does my policy lose?")[0]["chosen"] == f"serve {HOSTILE}"
    assert page.locator("script, img:not([src^='data:'])").count() == 0
