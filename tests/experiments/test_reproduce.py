import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from qenv.baselines import polling
from qenv.experiments import reproduce
from qenv.experiments.papers import register
from qenv.experiments.papers.findings import Claim, Findings, Paper, Study, Value
from qenv.experiments.papers.presentation import make_report
from qenv.experiments.papers.stepped_fluid import step_fluid

ROOT = Path(__file__).parents[2]
NAMES = [study.name for _, study in register.find_studies()]

reproduced = cache(reproduce)


def findings_of(name):
    (result,) = reproduced(name).results
    return result.findings


@pytest.mark.parametrize("name", NAMES)
def test_a_study_differs_from_its_paper_exactly_where_it_names_an_erratum(name):
    checks = findings_of(name).checks
    assert checks
    for check in checks:
        assert check.verdict == ("corrected" if check.erratum else "agrees"), check


def test_the_polling_table_is_within_half_a_percent_by_simulation():
    simulated = [value for value in findings_of("polling-table").values if value.half_width]
    assert len(simulated) == 12
    for value in simulated:
        published = float(value.published)
        assert abs(value.computed - published) + value.half_width < 0.005 * published


def test_the_static_table_matches_the_closed_form_for_lps():
    computed = {value.what: value.computed for value in findings_of("static-table").values}
    assert computed["admit 0.5, rate 20"] == pytest.approx(0.5666, abs=1e-4)
    assert computed["admit 1, rate 20"] == pytest.approx(177.35, abs=1e-2)


@pytest.mark.parametrize("buffer", [1, 3, 100])
def test_the_stepped_fluid_agrees_with_the_corrected_formulas(buffer):
    stepped = step_fluid((10, 20), 100, 0.1, buffer)
    formula = polling.fluid_buffer((10, 20), (100, 100), 0.1, buffer)
    assert stepped.loss_fraction == pytest.approx(formula.loss_fraction, abs=1e-3)
    assert stepped.mean_waits == pytest.approx(formula.mean_waits, rel=2e-3)


@pytest.mark.parametrize(
    ("value", "verdict"),
    [
        (Value("x", "0.250", 0.2509), "agrees"),
        (Value("x", "0.2500", 0.2509), "differs"),
        (Value("x", "0.2500", 0.2509, within=0.005), "agrees"),
        (Value("x", "0.25", 0.2515, within=0.005), "differs"),
        (Value("x", "0.25", 0.5, erratum="Halved.", derived=0.5), "corrected"),
        (Value("x", "0.25", 0.5, erratum="Halved."), "differs"),
        (Value("x", "0.25", 0.501, erratum="Halved.", derived=0.5), "differs"),
        (Value("x", "0.25", 0.501, half_width=0.001, erratum="Halved.", derived=0.5), "corrected"),
        (Value("x", "0.25", 0.25, erratum="Halved.", derived=0.5), "differs"),
        (Value("x", "0.25", float("nan"), erratum="Halved.", derived=0.5), "differs"),
        (Claim("A.", False, "B.", "C.", is_confirmed=True), "corrected"),
        (Claim("A.", False, "B.", "C."), "differs"),
        (Value("x", "0.25", 0.25, erratum="Halved."), "agrees"),
        (Value("x", "0.25", float("nan")), "differs"),
    ],
)
def test_a_verdict_comes_from_the_numbers(value, verdict):
    assert value.verdict == verdict


@pytest.mark.parametrize(
    ("function", "field", "message"),
    [
        ("admission_control", "best_rate", "ours should be 36.782"),
        ("buffer_revenue", "revenue", "Our numbers miss those derived for it"),
    ],
)
def test_a_fault_of_ours_is_not_called_a_correction(
    function, field, message, qenv_cli, monkeypatch
):
    right = getattr(polling, function)

    def wrong(*arguments):
        found = right(*arguments)
        return replace(found, **{field: 1.01 * getattr(found, field)})

    monkeypatch.setattr(polling, function, wrong)
    outcome = qenv_cli("reproduce", "polling-revenue")
    assert outcome.status == 1
    assert message in " ".join(outcome.out.split())
    assert "in 1 the results differ" in outcome.out


def test_a_name_picks_one_study_or_one_paper():
    assert len(set(NAMES) | {paper.name for paper in register.PAPERS}) == len(NAMES) + 5
    picked = [study.name for _, study in register.find_studies("dynamic")]
    assert picked == ["dynamic-region", "dynamic-thresholds", "dynamic-convergence"]


def test_the_page_of_corrections_names_every_study_that_shows_one():
    page = (ROOT / "docs/corrections.md").read_text()
    named = set(re.findall(r"\| `([a-z-]+)` \|$", page, re.MULTILINE))
    assert named <= set(NAMES)
    assert {name for name in NAMES if reproduced(name).counts["corrected"]} <= named


def test_a_misspelt_name_gets_near_matches(qenv_cli, tmp_path):
    outcome = qenv_cli("reproduce", "poling-table")
    assert (outcome.status, outcome.out) == (2, "")
    assert "did you mean 'polling-table'" in outcome.err
    assert not (tmp_path / "runs").exists()


def test_the_terminal_shows_published_beside_computed_and_the_correction(qenv_cli):
    outcome = qenv_cli("reproduce", "static-table")
    assert outcome.status == 0
    assert re.search(r"110\.2218 +177\.35 .* corrected", outcome.out)
    assert "Correction: Table I" in outcome.out


def test_an_unexplained_difference_is_said_and_fails_the_command(qenv_cli, monkeypatch):
    study = Study("broken", "Broken", lambda: Findings("None.", claims=[Claim("A.", False, "B.")]))
    monkeypatch.setattr(register, "PAPERS", (Paper("paper", "Authors", "Title", (study,)),))
    outcome = qenv_cli("reproduce")
    assert outcome.status == 1
    assert "in 1 the results differ for no known reason" in outcome.out


def test_the_report_shows_the_numbers_of_the_json(qenv_cli, open_report, tmp_path):
    document = qenv_cli("reproduce", "dynamic", "--out", "out", "--json").json
    assert json.loads((tmp_path / "out/results.json").read_text()) == document
    page = open_report(tmp_path / "out/report.html")
    assert page.inner_text(".verdict") == document["verdict"]
    studies, text = document["studies"], page.inner_text("main")
    assert page.locator("main img").count() == sum(len(study["figures"]) for study in studies)
    assert all(f"{v['computed']:#.5g}" in text for study in studies for v in study["values"])
    assert text.count("In kind:") == sum(study["in_kind"] for study in studies) == 1


def test_the_counterexample_is_drawn():
    assert make_report(reproduced("non-ergodic")).to_html().count("<img") == 2


def test_the_sample_of_the_format_is_still_what_is_written():
    sample = json.loads((ROOT / "tests/samples/reproduce-results-v1.json").read_text())
    (old,), (new,) = sample["studies"], reproduced("dynamic-convergence").to_dict()["studies"]
    assert sample["format_version"] == 1
    assert old.keys() <= new.keys()
    for part in ("values", "claims", "figures"):
        assert old[part][0].keys() == new[part][0].keys()
