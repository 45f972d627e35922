"""The suite's report."""

import math
from itertools import cycle
from typing import Any

import numpy as np

from qenv.experiments.pipeline.resumable import CURVES, TABLE
from qenv.experiments.pipeline.rows import flat_rows
from qenv.experiments.pipeline.summaries import (
    curve_rows,
    failure_sections,
    scored_values,
    warnings_about,
)
from qenv.experiments.plots.curves import Curve, draw_curves, regret_sections
from qenv.experiments.report.blocks import Block, Gallery, Picture, Section
from qenv.experiments.report.charts import (
    COLOURS,
    MARKERS,
    MUTED,
    chart_style,
    new_figure,
    percent_label,
    short_label,
    to_picture,
)
from qenv.experiments.report.documents import to_csv, to_json
from qenv.experiments.report.page import Report
from qenv.experiments.results.folders import REPORT, RESULTS, Content
from qenv.experiments.suites.figures import BASELINE_ROLES
from qenv.experiments.suites.pooling import pool_curves, profile
from qenv.experiments.suites.result import SuiteResult
from qenv.experiments.suites.statistics import gaps_by_scenario

_LINEAR_BELOW = 0.001
_MAX_SCENARIOS_DRAWN = 60


def suite_files(result: SuiteResult) -> dict[str, Content]:
    """Return all that a suite writes beside its store and its policies."""
    return {
        TABLE: to_csv(flat_rows(result.all_rows)),
        CURVES: to_csv(curve_rows(result.rows)),
        **result.table_files(),
        REPORT: _report(result).to_html(),
        RESULTS: to_json(result.to_dict()),
    }


def _report(result: SuiteResult) -> Report:
    sections: list[Block] = [*warnings_about(result.all_rows, result.failures)]
    tables = result.tables()
    sections += [Section(heading, [table]) for heading, table in tables.items()]
    if any(summary["runs"] for summary in result.summaries.values()):
        caption = "Bands are 95% intervals from resampling the seeds within each scenario."
        pooled = Gallery([*_learning_curves(result), _profiles(result)], caption)
        place = len(sections) - len(tables) + 1 + bool(result.differences) + bool(result.online)
        sections.insert(place, Section("Curves and profiles", [pooled, _gap_chart(result)]))
    sections += regret_sections(
        {each: result.runs(each) for each in result.summaries}, result.online
    )
    if misfits := result.describe_misfits():
        sections.append(Section("Scenarios left out", misfits))
    sections += failure_sections(result.failures)
    facts = {"Seeds": "0" if result.seeds == 1 else f"0 to {result.seeds - 1}"}
    facts |= {"Budget": f"{result.budget:,} steps"} if result.budget else {}
    facts["Scenarios"] = "written out in results.json"
    subtitle = "A gap is a policy's cost per unit time over the least possible, minus one."
    return Report(result.title, result.verdict, sections, subtitle, facts=facts)


def _learning_curves(result: SuiteResult) -> list[Picture]:
    pooled = {entry: pool_curves(result.runs(entry)) for entry in result.summaries}
    if not (curves := {entry: Curve(*found) for entry, found in pooled.items() if found}):
        return []
    rule = result.baseline_summaries["best rule"]["interquartile_mean_gap"]
    levels = {"optimum": 0.0} | ({} if rule in (None, math.inf) else {"best rule": rule})
    figure = draw_curves(curves, levels, "interquartile mean of the gaps")
    return [to_picture(figure, "Learning curves: the gap against steps, pooled over scenarios.")]


@chart_style()
def _profiles(result: SuiteResult) -> Picture:
    series = {entry: gaps_by_scenario(result.runs(entry)) for entry in result.summaries}
    series["best rule"] = gaps_by_scenario(result.baseline_runs("best rule"))
    met = [gap for gaps in series.values() for runs in gaps.values() for gap in runs]
    largest = 1.5 * max(0.01, *(gap for gap in met if gap < math.inf), 0)
    thresholds = np.geomspace(_LINEAR_BELOW / 10, largest, 200)
    axes = (figure := new_figure(5.2, 3.9)).subplots()
    for (name, gaps), colour in zip(series.items(), cycle(COLOURS), strict=False):
        if gaps:
            (shares, band), colour = (
                profile(gaps, thresholds),
                MUTED if name == "best rule" else colour,
            )
            axes.step(
                thresholds, shares, where="post", color=colour, label=f" {short_label(name, 26)}"
            )
            axes.fill_between(
                thresholds, band[0], band[1], step="post", color=colour, alpha=0.2, linewidth=0
            )
    axes.set(xscale="log", ylim=(-0.02, 1.02), xlabel="gap", ylabel="share of runs within that gap")
    axes.xaxis.set_major_formatter(percent_label)
    axes.yaxis.set_major_formatter(percent_label)
    figure.legend(loc="outside lower center", ncols=2)
    return to_picture(figure, "Performance profiles: the share of runs within each gap.")


@chart_style()
def _gap_chart(result: SuiteResult) -> Picture:
    scenarios = result.solved[:_MAX_SCENARIOS_DRAWN]
    series = [
        (entry, [result.runs(entry, each) for each in scenarios]) for entry in result.summaries
    ]
    roles = list(BASELINE_ROLES)[-1 if series[1:] else 0 :]
    series += [(role, [result.baseline_runs(role, each) for each in scenarios]) for role in roles]
    offsets = np.linspace(-0.25, 0.25, len(series))
    figure = new_figure(5.6, 1.5 + 0.3 * len(scenarios))
    axes = figure.subplots()
    largest, is_any_unstable = 10 * _LINEAR_BELOW, False
    for style, (name, runs) in enumerate(series):
        points = [(gap, k) for k, rows in enumerate(runs) for gap in scored_values(rows, "gap")]
        gaps, lines = np.array(points).reshape(-1, 2).T
        is_stable, heights = np.isfinite(gaps), lines + offsets[style]
        look: dict[str, Any] = {"color": COLOURS[style % len(COLOURS)], "linestyle": ""}
        label, marker = " " + short_label(name, 24), MARKERS[style % len(MARKERS)]
        axes.plot(gaps[is_stable], heights[is_stable], marker=marker, label=label, **look)
        edge = np.full((~is_stable).sum(), 0.98)
        axes.plot(edge, heights[~is_stable], "x", transform=axes.get_yaxis_transform(), **look)
        largest = max(largest, gaps[is_stable].max(initial=0))
        is_any_unstable |= not is_stable.all()
    if is_any_unstable:
        axes.plot([], [], "x", color=MUTED, label="not stable")
    axes.set_xscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.7)
    least = min(0, *(row["gap"] or 0 for row in result.rows))
    axes.set_xlim(1.5 * least - _LINEAR_BELOW / 5, 10 ** (math.log10(largest) + 0.5))
    axes.xaxis.set_major_formatter(percent_label)
    axes.set_yticks(range(len(scenarios)), [short_label(name, 22) for name in scenarios])
    axes.set(xlabel="gap to the optimum", ylim=(len(scenarios) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=3 if is_any_unstable else 2)
    caption = "A mark for each run. The scale is logarithmic above 0.1%."
    return to_picture(figure, "Each run's gap to the optimum, by scenario.", caption)
