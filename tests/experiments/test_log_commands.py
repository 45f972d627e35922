"""What the commands say of a log."""

import json
import tomllib
from pathlib import Path

import pytest

from qenv import load_scenario
from qenv.experiments.comparison.logs import prepare_log

LOGS = Path(__file__).parents[1] / "qenv" / "traces" / "logs"


def test_evaluate_reads_a_log_as_fit_did_and_both_report_the_rows_left_out(qenv_cli):
    options = ["--columns", "time=3,class=qos,size=4-5", "--skip-bad-rows", "--size-scale", 0.5]
    options += ["--where", "qos!=tin", "--where", "creation_time<100"]
    fitted = qenv_cli("fit", LOGS / "pods.csv", "--servers", 2, *options)
    assert tomllib.loads(fitted.out)["servers"] == [2]
    assert "in the log's replay" in fitted.err
    Path("ours.toml").write_text(fitted.out)
    scored = qenv_cli(
        "evaluate",
        "ours.toml",
        "--policy",
        "fcfs",
        "--trace",
        LOGS / "pods.csv",
        "--json",
    )
    assert scored.json["mean_sojourns"] == pytest.approx([20, 25, 15])
    assert scored.json["left_out_rows"] == 3
    assert all("left out 3 of 6 rows" in outcome.err for outcome in (fitted, scored))


def test_every_command_sets_the_logged_wait_beside_the_replays(qenv_cli):
    log = LOGS / "misread" / "wide.swf"
    fitted = qenv_cli("fit", log, "--servers", 20, "--within", 90, "--json")
    assert fitted.json["logged_waits"]["service_level"] == 0.5
    assert [row["servers"] for row in fitted.json["staffing"]] == [1, 2, 20]
    assert fitted.json["reading"]["classes"] == [{"class": "1", "jobs": 4, "mean_size": 100}]
    assert "Read 4 jobs over 30 seconds" in fitted.err
    Path("ours.json").write_text(json.dumps(fitted.json["scenario"]))
    scored = qenv_cli("evaluate", "ours.json", "--policy", "fcfs", "--trace", log)
    compared = prepare_log(log, load_scenario("ours.json"), None).summary["warnings"]
    for told in (fitted.err, scored.err, compared[0]):
        assert "logged mean wait is 135, against 0" in told


def test_an_overloaded_log_is_reported_with_the_servers_that_would_do(qenv_cli):
    log = LOGS / "two_servers.csv"
    scored = qenv_cli("evaluate", "multiclass-two", "--policy", "fcfs", "--trace", log)
    fitted = qenv_cli("fit", log, "--json")
    assert all("no job waits with 2 servers" in outcome.err for outcome in (scored, fitted))
    assert fitted.json["first_come_waits"] == {
        "servers": 1,
        "model": None,
        "replay": 20,
        "warning": None,
    }
