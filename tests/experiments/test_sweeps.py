import csv
import json
from pathlib import Path

import pytest

from qenv import load_scenario
from qenv.agents import train
from qenv.errors import InputError
from qenv.experiments import sweep
from qenv.experiments.pipeline.entries import Entry, Training
from qenv.experiments.pipeline.runs import Case
from qenv.experiments.pipeline.scoring import Scoring
from qenv.experiments.report import format_gap
from qenv.experiments.sweeps.charts import MAX_PANELS, draw_charts
from qenv.experiments.sweeps.study import load_study

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "threshold-gap.toml"
RULES = """
import multiprocessing, os
from qenv.polling.model import serve_exhaustively

def fragile(observations):
    if multiprocessing.parent_process() and os.path.exists("broken"):
        os._exit(7)
    return serve_exhaustively(observations)
"""


def read_table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return sweep(EXAMPLE, tmp_path_factory.mktemp("example"), workers=1)


def test_the_example_meets_the_built_in_scenarios_at_both_ends(example):
    rows = {(row["policy"], row["eager_arrival_rate"]): row for row in example.rows}
    slow, fluid = rows["pareto-threshold", 0.4], rows["best-static", 400]
    assert (slow["optimum"], slow["gap"]) == pytest.approx((5.2405, 0.088), abs=5e-4)
    assert (fluid["optimum"], fluid["gap"]) == pytest.approx((3.2611, 0.392), abs=5e-4)
    gaps = [row["gap"] for (policy, _), row in rows.items() if policy == "pareto-threshold"]
    assert gaps[:7] == sorted(gaps[:7], reverse=True)
    assert abs(gaps[-1]) < 1e-4


def test_writes_a_tidy_table_with_the_timings_apart(example):
    table = read_table(example.folder / "results.csv")
    assert [float(row["gap"]) for row in table] == example.to_frame()["gap"].tolist()
    assert not any("seconds" in column for column in table[0])
    timings = read_table(example.folder / "timings.csv")
    assert [row["policy"] for row in timings] == [row["policy"] for row in table]
    assert sum(float(row["scoring_cpu_seconds"]) for row in timings) > 0
    assert (example.folder / "gap-1.png").read_bytes().startswith(b"\x89PNG")


def test_still_writes_what_the_samples_hold(example):
    sample = json.loads((ROOT / "tests/samples/sweep-results-v1.json").read_text())
    written = json.loads((example.folder / "results.json").read_text())
    assert sample["format_version"] == written["format_version"]
    assert sample.keys() <= written.keys()
    assert sample["rows"][0].keys() <= written["rows"][0].keys()
    assert load_study(sample["study"]).grid_fields == example.study.grid_fields
    columns = read_table(ROOT / "tests/samples/sweep-results-v1.csv")[0].keys()
    assert columns <= read_table(example.folder / "results.csv")[0].keys()


def test_the_report_shows_the_numbers(example, open_report):
    page = open_report(example.folder / "report.html")
    cells = page.locator("td").all_inner_texts()
    assert all(format_gap(row["gap"]) in cells for row in example.rows)
    assert "pareto-threshold is the cheapest at 7" in page.inner_text(".verdict")
    assert page.locator("img").count() == 2


def test_many_panels_are_cut_short_and_counted(example):
    grid = {"blocking_cost": list(range(1, 21)), "holding_cost": list(range(1, 15))}
    study = load_study({"scenarios": "eager-slow", "policies": "best-static", "grid": grid})
    unstable = {"scenario": "eager-slow", "policy": "p", "status": "unstable"}
    rows = [unstable | {"cost": None, "gap": None} | point.settings for point in study.points]
    rows[0] |= {"status": "stable", "cost": 1.0}
    charts = draw_charts(study, rows)
    assert (list(charts.pictures), charts.left_out) == (["cost-1.png"], 14 - MAX_PANELS)


def test_reports_a_dead_worker_then_runs_only_what_is_needed(qenv_cli, tmp_path):
    def run():
        return qenv_cli("sweep", "study.toml", "--out", "out", "--workers", 1, "--json")

    study = 'scenarios = "polling-even"\npolicies = ["rules.py:fragile", "exhaustive", "priority"]'
    (tmp_path / "study.toml").write_text(study)
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "broken").touch()
    first = run()
    assert first.status == 1
    assert "polling-even: rules.py:fragile, seed 0: the worker died (exit status 7)" in first.err
    statuses = [row["status"] for row in read_table(tmp_path / "out/results.csv")]
    assert statuses == ["failed", "stable", "unstable"]
    assert "1 task failed" in (tmp_path / "out/report.html").read_text()

    (tmp_path / "broken").unlink()
    next((tmp_path / "out/store").glob("*.json")).write_text("{")
    second = run().json
    assert second["tasks"] == {"ran": 2, "reused": 2, "failed": 0}
    assert second["rows"][0]["status"] == "stable"

    (tmp_path / "rules.py").write_text(RULES + "# Edited.")
    third = run().json
    assert third["tasks"] == {"ran": 1, "reused": 3, "failed": 0}
    assert third["rows"] == second["rows"]


def test_every_input_is_in_the_key(tmp_path):
    model, file = load_scenario("polling-even"), tmp_path / "agent.npz"
    case, named = Case(model, "here"), Entry.of("exhaustive")
    saved, usual = [], Scoring()
    for seed in (0, 1):
        train(model, "q-learning", seed=seed, steps=500).save(file)
        saved.append(Entry.of(file))
    settings = {}, {"steps": 10}, {"budget": 10}, {"options": {"learning_rate": 0.1}}
    others = [Entry.of("gated"), Entry.of("exhaustive", observe="counts"), *saved]
    others += [Entry.of(Training(name="ppo", **each)) for each in settings]
    tasks = [
        *(case.run_task(entry, 0, usual) for entry in (named, *others)),
        case.run_task(named, 1, usual),
        *(
            case.run_task(named, 0, Scoring(*each))
            for each in [["simulation"], [None, 1], [None, 0, 5000]]
        ),
        Case(model.replace(switch_time=3), "here").run_task(named, 0, usual),
    ]
    assert len({task.key for task in tasks}) == len(tasks)
    assert (
        Case(model.replace(description="new"), "there").run_task(named, 0, usual).key
        == tasks[0].key
    )
    assert saved[1].load(model).seed == 1
    with pytest.raises(InputError, match="has changed since the run began"):
        saved[0].load(model)


def test_kernels_are_compiled_ahead_only_for_tasks_that_need_them():
    def warm_ups(scenario, entry, method=None):
        task = Case(load_scenario(scenario), scenario).run_task(entry, 0, Scoring(method))
        return [function.__name__ for function, _ in task.warm_ups]

    named = Entry.of("exhaustive")
    assert warm_ups("polling-even", named) == []
    assert warm_ups("polling-even", named, "simulation") == ["compile_simulator"]
    assert warm_ups("polling-bursts", named) == ["compile_simulator"]
    assert warm_ups("polling-even", Entry.of(Training(name="ppo"))) == ["compile_environment"]


def test_keeps_another_study_and_users_text_safe(qenv_cli, tmp_path):
    scenario = load_scenario("multiclass-two", name="=<script>1</script>").to_dict()
    study = {"scenarios": [scenario], "policies": ["c-mu"], "grid": {"arrival_rates[0]": [1e6]}}
    for name in ("first", "second"):
        (tmp_path / f"{name}.json").write_text(json.dumps(study))
    outcome = qenv_cli("sweep", "first.json", "--out", "out", "--workers", 1)
    assert (outcome.status, "no run gave a cost: unstable" in outcome.out) == (0, True)
    assert read_table(tmp_path / "out/results.csv")[0]["scenario"] == "'=<script>1</script>"
    assert "<script>" not in (tmp_path / "out/report.html").read_text()
    refused = qenv_cli("sweep", "second.json", "--out", "out")
    assert (refused.status, "pass --overwrite" in refused.err) == (2, True)
    replaced = qenv_cli("sweep", "second.json", "--out", "out", "--overwrite", "--json").json
    assert (replaced["title"], replaced["tasks"]["ran"]) == ("Sweep: second", 0)


def test_a_bad_last_point_stops_the_study_before_it_starts(qenv_cli, tmp_path):
    (tmp_path / "study.toml").write_text(
        'scenarios = "polling-even"\npolicies = "gated"\n[grid]\nswitch_time = [1, 2, 0]'
    )
    outcome = qenv_cli("sweep", "study.toml", "--out", "out")
    assert (outcome.status, outcome.out) == (2, "")
    assert "error: study.toml: polling-even at switch_time=0" in outcome.err
    assert not (tmp_path / "out").exists()
