"""A reproduction as blocks, for the terminal and the report alike."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from matplotlib.ticker import LogLocator

from qenv.experiments.papers.findings import Chart, Findings, Value
from qenv.experiments.papers.reproduction import Reproduction, Result, count_verdicts
from qenv.experiments.report import (
    Gallery,
    Note,
    Picture,
    Report,
    Section,
    Table,
    format_gap,
    format_number,
)
from qenv.experiments.report.blocks import Block
from qenv.experiments.report.charts import COLOURS, MARKERS, chart_style, new_figure, to_picture

_IN_KIND = "In kind: the paper's parameters are not all known, so some of these are ours."
_RULINGS = {"agrees": "It holds", "corrected": "It fails", "differs": "It fails, unexplained"}
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"marker": ""},
    "dashed": {"marker": "", "linestyle": "--", "linewidth": 1.3},
    "points": {"linestyle": "", "markersize": 4.5},
    "rings": {"linestyle": "", "markerfacecolor": "none", "markersize": 6.5},
    "joined": {"markersize": 4.5},
    "cloud": {"linestyle": "", "marker": ".", "markersize": 3, "alpha": 0.6},
}


def heading(result: Result) -> str:
    """Return a study's title with its name."""
    return f"{result.study.title} ({result.study.name})"


def describe(result: Result) -> Iterator[str | Table | Note]:
    """Yield all that a study found but its figures."""
    findings = result.findings
    yield f"{findings.setting} {_IN_KIND}" if result.study.in_kind else findings.setting
    if findings.values:
        yield _values_table(findings.values)
    yield from (Note(f"Correction: {erratum}", warning=True) for erratum in _errata(findings))
    for claim in findings.claims:
        is_faulty = claim.erratum and not claim.is_confirmed
        ruling = "Our numbers miss those derived for it" if is_faulty else _RULINGS[claim.verdict]
        text = f"Claim: {claim.statement} {ruling}. {claim.evidence}"
        if claim.verdict == "corrected":
            text += f" Correction: {claim.erratum}"
        yield Note(text, warning=claim.verdict != "agrees")


def summary_table(reproduction: Reproduction) -> Table:
    """Return a line for each study, with its count of each verdict."""
    rows = []
    for _, study, findings in reproduction.results:
        counts = (str(count or "-") for count in count_verdicts(findings.checks).values())
        rows.append([study.name, *counts, study.title + " (in kind)" * study.in_kind])
    columns = ["study", "agrees", "corrected", "differs", "what"]
    return Table(columns, rows).without_empty_columns()


def make_report(reproduction: Reproduction) -> Report:
    """Return the report, with a section for each paper."""
    sections: list[Block] = []
    if len(reproduction.results) > 1:
        sections.append(Section("Studies", [summary_table(reproduction)]))
    for paper, results in groupby(reproduction.results, lambda result: result.paper):
        studies = [Section(heading(each), [*describe(each), *_figures(each)]) for each in results]
        sections.append(Section(paper.authors, [f"{paper.title}.", *studies]))
    return Report(
        "The papers, computed again",
        reproduction.verdict,
        sections,
        subtitle="The studies seek out the known errors, so the counts are no fair sample. Classes"
        " and queues count from 0 here, and from 1 in the papers.",
        facts={"Seed": 0},
    )


def _errata(findings: Findings) -> list[str | None]:
    corrected = (value for value in findings.values if value.verdict == "corrected")
    return list(dict.fromkeys(value.erratum for value in corrected))


def _values_table(values: Sequence[Value]) -> Table:
    rows = [
        [
            value.what,
            value.published,
            format_number(value.computed),
            "" if value.half_width is None else f"±{value.half_width:.5f}",
            format_gap(value.difference),
            _ruling(value),
        ]
        for value in values
    ]
    columns = ["quantity", "published", "computed", "95% interval", "difference", "verdict"]
    stressed = [k for k, value in enumerate(values) if value.verdict != "agrees"]
    return Table(columns, rows, highlighted=stressed).without_empty_columns()


def _ruling(value: Value) -> str:
    if value.verdict == "differs" and value.derived is not None:
        return f"differs: ours should be {value.derived:.5g}"
    is_rounded = value.within is None and abs(value.difference) > 0.005
    return "agrees in last digit" if value.verdict == "agrees" and is_rounded else value.verdict


def _figures(result: Result) -> list[Block]:
    pictures = [_draw(chart) for chart in result.findings.charts]
    return [Gallery(pictures)] if pictures else []


@chart_style()
def _draw(chart: Chart) -> Picture:
    figure = new_figure(4.6, 3.7)
    axes = figure.subplots()
    for index, series in enumerate(chart.series):
        colour = index if series.colour is None else series.colour
        style: dict[str, Any] = {"color": COLOURS[colour], "marker": MARKERS[colour]} | _STYLES[
            series.style
        ]
        axes.plot(series.x, series.y, label=series.label, **style)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    for name in chart.logarithmic:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 3)))
    figure.legend(loc="outside upper left", ncols=2, fontsize=9, columnspacing=1.2)
    return to_picture(figure, f"{chart.y_label} against {chart.x_label}", chart.caption)
