"""A sweep in words and tables, for the terminal and for its report."""

from collections.abc import Sequence

import tomli_w

from qenv.experiments.report.blocks import Block, Code, Gallery, Note, Section, Table
from qenv.experiments.report.formats import format_gap, format_number
from qenv.experiments.report.page import Report
from qenv.experiments.rows import Row
from qenv.experiments.running.runner import Failure
from qenv.experiments.running.summaries import (
    count_of,
    describe_troubles,
    failure_sections,
    figure_or_trouble,
    group_rows,
    mean_of,
    scored_values,
    warnings_about,
)
from qenv.experiments.study import Study
from qenv.experiments.sweep_charts import MAX_PANELS, Charts

MAX_LINES = 500


def overview(study: Study, rows: Sequence[Row], lines: int = MAX_LINES) -> Table:
    """Return a line for each point of the grid, with each policy's mean gap or else its cost."""
    columns = ["scenario"] * (len(study.scenarios) > 1 or not study.axes) + study.grid_fields
    policies = [policy for (policy,) in group_rows(rows, ["policy"])]
    points, measure = list(group_rows(rows, columns).items()), _measure(rows)
    body = []
    for place, group in points[:lines]:
        runs = group_rows(group, ["policy"])
        cells = [_cell(runs.get((policy,), []), measure) for policy in policies]
        body.append([*map(str, place), format_number(group[0]["optimum"]), *cells])
    what = "gap to the optimum" if measure == "gap" else "cost per unit time"
    seeds = len(study.file.seeds)
    caption = f"Each policy's {what}" + (f", as the mean of {seeds} seeds." if seeds > 1 else ".")
    if len(points) > lines:
        caption += f" These are the first {lines} of {len(points):,} points; see results.csv."
    return Table([*columns, "optimum", *policies], body, caption).without_empty_columns()


def _measure(rows: Sequence[Row]) -> str:
    """Return "gap" if every cost has one, so that one table never mixes the two."""
    gaps = [row["gap"] for row in rows if row["cost"] is not None]
    return "gap" if gaps and None not in gaps else "cost"


def _cell(runs: Sequence[Row], measure: str) -> str:
    mean = mean_of(scored_values(runs, measure))
    return figure_or_trouble(format_gap(mean) if measure == "gap" else format_number(mean), runs)


def verdict(study: Study, rows: Sequence[Row]) -> str:
    """Return the sweep in one sentence."""
    points = group_rows(rows, ["scenario", *study.grid_fields])
    by_policy, over = group_rows(rows, ["policy"]), f"Over {count_of(len(points), 'point')}"
    if all(row["cost"] is None for row in rows):
        return f"{over}, no run gave a cost: {describe_troubles(rows)}."
    wins = {
        policy: sum(_is_cheapest(policy, group) for group in points.values())
        for (policy,) in by_policy
    }
    best = max(wins, key=wins.__getitem__)
    runs, measure = by_policy[(best,)], _measure(rows)
    values = [row[measure] for row in runs if row[measure] is not None] or [None]
    write = format_gap if measure == "gap" else format_number
    span = " to ".join(dict.fromkeys([write(min(values)), write(max(values))]))
    figure = f"a {'gap to the optimum' if measure == 'gap' else 'cost'} of {span}"
    troubles = f" ({describe_troubles(runs)})" if describe_troubles(runs) else ""
    if len(by_policy) == 1:
        return f"{over}, {best} has {figure}{troubles}."
    return f"{over}, {best} is the cheapest at {wins[best]:,}, with {figure}{troubles}."


def _is_cheapest(policy: str, rows: Sequence[Row]) -> bool:
    groups = group_rows(rows, ["policy"]).items()
    costs = {name: mean_of(scored_values(runs, "cost")) for (name,), runs in groups}
    finite = {
        name: cost for name, cost in costs.items() if cost is not None and cost < float("inf")
    }
    return policy in finite and finite[policy] == min(finite.values())


def sweep_report(
    title: str, study: Study, rows: Sequence[Row], failures: Sequence[Failure], charts: Charts
) -> Report:
    """Return the report of a sweep."""
    sections: list[Block] = [*warnings_about(rows, failures)]
    for measure, heading in (("gap", "Gap to the optimum"), ("cost", "Cost")):
        if pictures := [shown for name, shown in charts.pictures.items() if measure in name]:
            sections.append(Section(heading, [Gallery(pictures, _chart_caption(study, charts))]))
    sections.append(Section("Results", [overview(study, rows), _describe_methods(rows)]))
    sections += failure_sections(failures)
    sections.append(Section("The study", [Code(_as_toml(study))]))
    facts = {"Seeds": ", ".join(map(str, study.file.seeds))}
    return Report(title, verdict(study, rows), sections, study.file.description, facts=facts)


def _chart_caption(study: Study, charts: Charts) -> str:
    sentences = []
    if (seeds := len(study.file.seeds)) > 1:
        sentences.append(f"A point is the mean of {seeds} seeds, and its bar spans them all.")
    if charts.left_out:
        sentences.append(f"These are the first {MAX_PANELS} of {MAX_PANELS + charts.left_out:,}.")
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
