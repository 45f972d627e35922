"""A sweep in words and tables, for the terminal and for its report."""

import math
from collections.abc import Iterable, Sequence

import tomli_w

from qenv.experiments.parallel.runner import Failure
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.pipeline.summaries import (
    count_of,
    describe_troubles,
    failure_sections,
    group_rows,
    mean_cell,
    mean_of,
    scored_values,
    warnings_about,
)
from qenv.experiments.plots.curves import regret_sections
from qenv.experiments.report.blocks import Block, Code, Gallery, Note, Section, Table
from qenv.experiments.report.formats import format_gap, format_number
from qenv.experiments.report.page import Report
from qenv.experiments.sweeps.charts import Charts
from qenv.experiments.sweeps.study import Study

MAX_LINES = 500
_MEASURES = {
    "gap": "gap to the optimum",
    "cost": "cost per unit time",
    "relative_regret": "relative regret online",
}


def overviews(study: Study, rows: Sequence[Row], lines: int = MAX_LINES) -> list[Table]:
    """Return the table of mean gaps or else of costs, and online that of regrets."""
    measures = [_measure(rows), *["relative_regret"] * bool(study.file.online)]
    return [_overview(study, rows, lines, measure) for measure in measures]


def _overview(study: Study, rows: Sequence[Row], lines: int, measure: str) -> Table:
    """Return a line for each point of the grid, with each policy's mean."""
    columns = ["scenario"] * (len(study.scenarios) > 1 or not study.axes) + study.grid_fields
    policies = [policy for (policy,) in group_rows(rows, ["policy"])]
    points, body = list(group_rows(rows, columns).items()), []
    for place, group in points[:lines]:
        runs = group_rows(group, ["policy"])
        cells = [mean_cell(runs.get((policy,), []), measure) for policy in policies]
        body.append([*map(str, place), format_number(group[0]["optimum"]), *cells])
    what, seeds = _MEASURES[measure], len(study.file.seeds)
    caption = f"Each policy's {what}" + (f", as the mean of {seeds} seeds." if seeds > 1 else ".")
    methods = {row.get("method") for row in rows}
    if measure == "gap" and methods & {"simulation", "rollout", "theory"}:
        caption += " A gap from simulation or theory is an estimate, and may fall below zero."
    if len(points) > lines:
        caption += f" These are the first {lines} of {len(points):,} points; see results.csv."
    return Table([*columns, "optimum", *policies], body, caption).without_empty_columns()


def _measure(rows: Sequence[Row]) -> str:
    """Return "gap" if every cost has one, so that one table never mixes the two."""
    gaps = [row["gap"] for row in rows if row["cost"] is not None]
    return "gap" if gaps and None not in gaps else "cost"


def verdict(study: Study, rows: Sequence[Row]) -> str:
    """Return the sweep in one sentence."""
    columns = ["scenario", *study.grid_fields]
    points, by_policy = group_rows(rows, columns).values(), group_rows(rows, ["policy"])
    everywhere = count_of(len(points), "point")
    if all(row["cost"] is None for row in rows):
        return f"Over {everywhere}, no run gave a cost: {describe_troubles(rows)}."
    wins = {name: sum(_is_cheapest(name, group) for group in points) for (name,) in by_policy}
    best = max(wins, key=wins.__getitem__)
    runs = by_policy[(best,)]
    figure = _describe_span(group_rows(runs, columns).values(), _measure(rows))
    figure += f" (of its runs, {describe_troubles(runs)})" if describe_troubles(runs) else ""
    if len(by_policy) == 1:
        return f"Over {everywhere}, {best} has {figure}."
    return f"{best} is the cheapest at {wins[best]:,} of {everywhere}, and has {figure}."


def _describe_span(points: Iterable[Sequence[Row]], measure: str) -> str:
    means = (mean_of(scored_values(runs, measure)) for runs in points)
    finite = [mean for mean in means if mean is not None and math.isfinite(mean)]
    if not finite:
        return "no finite mean"
    write = format_gap if measure == "gap" else format_number
    span = " to ".join(dict.fromkeys([write(min(finite)), write(max(finite))]))
    return f"a {'gap to the optimum' if measure == 'gap' else 'cost'} of {span}"


def _is_cheapest(policy: str, rows: Sequence[Row]) -> bool:
    groups = group_rows(rows, ["policy"]).items()
    costs = {name: mean_of(scored_values(runs, "cost")) for (name,), runs in groups}
    finite = {name: cost for name, cost in costs.items() if cost is not None and cost < math.inf}
    return policy in finite and finite[policy] == min(finite.values())


def sweep_report(
    title: str, study: Study, rows: Sequence[Row], failures: Sequence[Failure], charts: Charts
) -> Report:
    """Return the report of a sweep."""
    sections: list[Block] = [*warnings_about(rows, failures)]
    if pictures := list(charts.pictures.values()):
        sections.append(Section("Plots", [Gallery(pictures, _chart_caption(study, charts))]))
    sections.append(Section("Results", [*overviews(study, rows), _describe_methods(rows)]))
    runs = {policy: own for (policy,), own in group_rows(rows, ["policy"]).items()}
    sections += regret_sections(runs, study.file.jobs)
    sections += failure_sections(failures)
    sections.append(Section("The study", [Code(_as_toml(study))]))
    facts = {"Seeds": ", ".join(map(str, study.file.seeds))}
    return Report(title, verdict(study, rows), sections, study.file.description, facts=facts)


def _chart_caption(study: Study, charts: Charts) -> str:
    sentences = []
    if (seeds := len(study.file.seeds)) > 1:
        sentences.append(f"A point is the mean of {seeds} seeds, and its bar spans them all.")
    if charts.left_out:
        sentences.append(f"{charts.left_out:,} more panels are left out.")
    return " ".join(sentences)


def _describe_methods(rows: Sequence[Row]) -> Note:
    methods = group_rows((row for row in rows if "method" in row), ["method"])
    counts = [f"{count_of(len(runs), 'run')} by {name}" for (name,), runs in methods.items()]
    scored = f"Scored: {', '.join(counts)}. ".replace("by exact", "exactly") if counts else ""
    return Note(f"{scored}results.csv has every run, with its metrics and their accuracy.")


def _as_toml(study: Study) -> str:
    fields = {name: value for name, value in study.to_dict().items() if value not in ((), [], {})}
    try:
        return tomli_w.dumps(fields)
    except TypeError:  # A study in JSON can hold null, which TOML lacks.
        return repr(fields)
