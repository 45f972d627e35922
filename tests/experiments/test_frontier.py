import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from qenv import load_scenario
from qenv.baselines import evaluate, make_policy, multiclass, solve
from qenv.errors import InputError, NotApplicableError
from qenv.experiments import frontier
from qenv.experiments.frontiers.chart import view_box
from qenv.experiments.frontiers.report import remarks
from qenv.scenarios import scenario_to_toml

SAMPLES = Path(__file__).parents[1] / "samples"


def points(found, role):
    return np.vstack([s.points(found.metrics) for s in found.series if s.role == role])


def remarks_on(found):
    return " ".join(note.text for note in remarks(found))


def multiclass_model(classes, rate=0.1, **fields):
    rates = {"arrival_rates": [rate] * classes, "service_rates": [1] * classes}
    return load_scenario({"system": "multiclass", **rates, **fields})


@pytest.mark.parametrize("name", ["eager-calls", "polling-weighted", "multiclass-two"])
def test_the_exact_frontier_holds_the_optimum_and_no_policy_beats_it(name):
    found = frontier(name)
    (exact,) = (series for series in found.series if series.role == "frontier")
    assert min(row["cost"] for row in exact.rows) == pytest.approx(solve(name).cost, rel=3e-3)
    edge = exact.points(found.metrics)
    for point in points(found, "family"):
        assert not (point < 0.995 * edge).all(axis=1).any()
    assert {"curve", "family"} <= {series.role for series in found.series}


def test_every_policy_of_three_classes_lies_in_the_polytope():
    found = frontier("multiclass-three")
    assert len(points(found, "region")) == 6
    for waits in points(found, "family"):
        assert multiclass.is_achievable("multiclass-three", waits, tolerance=1e-6)
    assert "exact frontier is left out" in remarks_on(found)
    assert sum(axes.axison for axes in found.to_figure().axes) == 3


def test_a_function_is_overlaid_at_its_own_score():
    def admit_when_short(observations):
        return np.where(observations[:, 0] < 3, 4, 0)

    found = frontier("eager-calls", admit_when_short)
    twin = evaluate("eager-calls", make_policy("eager-calls", "threshold", level=3))
    row = found.to_frame().iloc[-1]
    assert row["policy"] == "admit_when_short"
    for metric in found.metrics:
        assert row[metric] == pytest.approx(twin.metrics[metric], rel=1e-4)


def test_unstable_policies_are_named_and_keep_their_rows():
    found = frontier("eager-overload")
    assert "unstable: static(action=3), static(action=4)." in remarks_on(found)
    unstable = [row for row in found.rows if row["stable"] is False]
    assert [row["mean_tolerant_jobs"] for row in unstable] == [None, None]
    for series in found.series:
        series.rows[0]["warning"] = "the run was short"
    assert "For static(action=0), the run was short." in remarks_on(found)


def test_a_policy_near_instability_does_not_squash_the_picture_unless_asked_for():
    menu = [{"kind": "lps", "servers": 8, "admit": admit} for admit in (0, 0.5, 1)]
    model = load_scenario("eager-calls").replace(sub_policies=menu, eager_arrival_rate=10)
    found = frontier(model)
    farthest = points(found, "family")[:, 0].max()
    assert view_box(found)[1, 0] < 20 < 700 < farthest
    assert "Beyond the picture's axes: static(action=2)." in remarks_on(found)
    assert view_box(frontier(model, [{"name": "static", "action": 2}]))[1, 0] > farthest


def test_parts_that_do_not_apply_are_left_out_with_their_reasons():
    found = frontier("eager-heavy-tails", jobs=100_000)
    assert {series.role for series in found.series} == {"family"}
    assert all("exponential" in note for note in found.notes)
    assert len(found.notes) == 2
    assert found.rows[-1]["intervals.blocking_probability"] > 0


def test_without_a_conservation_law_the_simple_rules_are_still_drawn():
    found = frontier(multiclass_model(2, preemptive=True, service_shapes=["deterministic"] * 2))
    assert "Theory's curves are left out" in found.notes[0]
    assert len(points(found, "family")) >= 3


@pytest.mark.parametrize("name", ["eager-calls", "polling-weighted", "multiclass-three"])
def test_reweighting_changes_the_costs_and_nothing_else(name):
    model = load_scenario(name)
    weights = np.arange(model.class_count) + 7.0
    weighted = model.with_cost_weights(weights)
    assert weighted.cost_weights.tolist() == weights.tolist()
    assert weighted.with_cost_weights(model.cost_weights) == model


def test_agents_are_trained_at_each_weighting_and_favour_the_dearer_class():
    found = frontier(multiclass_model(2, 0.3), agent="q-learning", steps=200_000)
    rows = {tuple(row["parameters"]["costs"]): row for row in found.series[-1].rows}
    assert set(rows) == {(1, 1), (4, 1), (1, 4)}
    assert rows[4, 1]["mean_waits"][0] < rows[1, 4]["mean_waits"][0]
    assert all(row["gap"] > -1e-3 for row in rows.values())


@pytest.mark.parametrize(
    ("model", "options", "error", "cause"),
    [
        (multiclass_model(4), {}, NotApplicableError, "two or three classes; multiclass has 4"),
        (multiclass_model(1), {}, NotApplicableError, "two or three classes"),
        (multiclass_model(2, 0.6), {}, NotApplicableError, "its load is 1.2"),
        ("eager-calls", {"agent": "pppo"}, InputError, "did you mean 'ppo'"),
        ("eager-calls", {"steps": 10}, InputError, "only an agent is trained"),
        ("eager-calls", {"policies": ["gated"]}, InputError, "unknown eager-tolerant policy"),
    ],
)
def test_bad_requests_name_their_cause(model, options, error, cause):
    with pytest.raises(error, match=cause):
        frontier(model, **options)


def test_the_command_writes_a_picture_a_csv_and_a_report(qenv_cli, open_report, tmp_path):
    arguments = "frontier", "eager-calls", "--policy", "threshold(level=20)", "--out", "out"
    document = qenv_cli(*arguments, "--json").json
    assert json.loads((tmp_path / "out/results.json").read_text()) == document
    assert Image.open(tmp_path / "out/frontier.png").width > 1000
    rows = list(csv.DictReader((tmp_path / "out/frontier.csv").read_text().splitlines()))
    assert len(rows) == sum(len(series["rows"]) for series in document["series"])
    (overlay,) = document["series"][-1]["rows"]
    assert float(rows[-1]["blocking_probability"]) == overlay["blocking_probability"]
    page = open_report(tmp_path / "out/report.html")
    assert f"{overlay['mean_tolerant_jobs']:.3f}" in page.inner_text("tr.highlighted")
    again = qenv_cli(*arguments)
    assert (again.status, again.out) == (2, "")
    assert "already exists" in again.err


def test_the_command_prints_the_table_and_writes_nothing_on_an_error(qenv_cli, tmp_path):
    (tmp_path / "four.toml").write_text(scenario_to_toml(multiclass_model(4)))
    assert qenv_cli("frontier", "four.toml").status == 2
    assert not (tmp_path / "runs").exists()
    printed = qenv_cli("frontier", "multiclass-two").out
    assert "mean wait, class 0" in printed
    assert "cheapest policy shown is priority(order=[1, 0])" in printed


def test_the_samples_of_the_formats_are_still_what_is_written(tmp_path):
    folder = frontier("multiclass-two").save(tmp_path / "out")
    sample, written = (
        json.loads(path.read_text())
        for path in (SAMPLES / "frontier-results-v1.json", folder / "results.json")
    )
    assert sample.keys() <= written.keys()
    for old, new in zip(sample["series"], written["series"], strict=True):
        assert (old["label"], old["role"]) == (new["label"], new["role"])
        assert old["rows"][0].keys() <= new["rows"][0].keys()
    headers = [
        path.read_text().splitlines()[0]
        for path in (SAMPLES / "frontier-v1.csv", folder / "frontier.csv")
    ]
    assert headers[0] == headers[1]
