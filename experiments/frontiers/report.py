"""A trade-off in words and tables, for the terminal and the report alike."""

from collections.abc import Iterator

import numpy as np

from qenv.baselines.scoring.result import flatten
from qenv.experiments.comparison.wording import fallback_warning
from qenv.experiments.frontiers.chart import draw_frontier, view_box
from qenv.experiments.frontiers.data import POINTS, FrontierData
from qenv.experiments.frontiers.series import metric_label, policy_label
from qenv.experiments.pipeline.rows import NOTABLE_FALLBACK_SHARE, Row
from qenv.experiments.report import Note, Picture, Report, Section, Table, format_gap, format_number
from qenv.experiments.report.charts import short_label, to_picture
from qenv.experiments.report.formats import format_estimate


def verdict(found: FrontierData) -> str:
    """Say which policy shown is cheapest at the scenario's costs, and how the agents did."""
    stable = [row for row in _rows(found, "family", "overlay") if row["stable"]]
    if not stable:
        return "None of the named policies shown is stable."
    best = min(stable, key=lambda row: row["cost"])
    agents = _rows(found, "agent")
    opening = "Trained agents aside, at" if agents else "At"
    sentence = f"{opening} the scenario's costs the cheapest policy shown is {policy_label(best)}"
    if best["gap"] is None:
        sentence += f", at {format_number(best['cost'])}"
    else:
        sentence += f", with a gap of {format_gap(best['gap'])} to the optimum"
    if agents and all(row["gap"] is not None for row in agents):
        worst = format_gap(max(row["gap"] for row in agents))
        sentence += f"; the worst gap of {len(agents)} agents, each at its own costs, is {worst}"
    return f"{sentence}."


def remarks(found: FrontierData) -> Iterator[Note]:
    """Yield a line for all that the picture leaves out, and for each reason to doubt a point."""
    yield from map(Note, found.notes)
    rows = _rows(found, "family", "overlay", "agent")
    for fault in dict.fromkeys(row["fault"] for row in rows if "fault" in row):
        yield Note(f"The result is faulty, so no gap is given: {fault}.", warning=True)
    if unstable := [row for row in rows if row["stable"] is False]:
        yield Note(f"Not drawn, being unstable: {', '.join(map(policy_label, unstable))}.")
    for row in rows:
        if row["stable"] is None:
            yield Note(f"{policy_label(row)} is not drawn: {row['reason']}.")
        for warning in filter(None, map(row.get, ("warning", "training_warning"))):
            yield Note(f"For {policy_label(row)}, {warning}.", warning=True)
        if (share := row.get("fallback_share") or 0) > NOTABLE_FALLBACK_SHARE:
            yield Note(fallback_warning(policy_label(row), row["fallback"], share), warning=True)
    most = view_box(found)[1]
    stable = [flatten(row) | {"label": policy_label(row)} for row in rows if row["stable"]]
    if far := [row["label"] for row in stable if np.any([row[m] for m in found.metrics] > most)]:
        yield Note(f"Beyond the picture's axes: {', '.join(far)}.")


def policies_table(found: FrontierData) -> Table:
    """Return a line for each policy. Those that were asked for come last, and are stressed."""
    rows = _rows(found, "family", "overlay", "agent")
    cells = [
        [
            short_label(policy_label(row), 44),
            *(_metric_cell(flatten(row), name) for name in (*found.metrics, "cost")),
            format_gap(row["gap"]),
            row["method"] if row["stable"] else row["status"],
        ]
        for row in rows
    ]
    metrics = (metric_label(found.model, metric) for metric in found.metrics)
    caption = "The gap is the cost over the optimal cost, less one. " * (found.optimum is not None)
    if _rows(found, "agent"):
        caption += "A trained agent is scored with the costs that it was trained on. "
    caption += f"{POINTS} holds these points and those of the curves."
    asked = range(len(_rows(found, "family")), len(rows))
    table = Table(["policy", *metrics, "cost", "gap", "method"], cells, caption, asked)
    return table.without_empty_columns()


def make_picture(found: FrontierData) -> Picture:
    """Return the picture, with a caption that says how to read it."""
    caption = "Lower and further left is better. Points are policies at the scenario's own rates."
    if _rows(found, "frontier"):
        caption += " Each dot of the exact frontier is optimal for some pair of costs."
    if _rows(found, "region", "curve"):
        caption += " Theory's curves and regions are cut off where they have no end."
    if any(row["method"] in ("simulation", "rollout") for row in found.rows):
        caption += " Bars are 95% intervals."
    axes = " against ".join(metric_label(found.model, metric) for metric in found.metrics[::-1])
    return to_picture(draw_frontier(found), axes, caption)


def make_report(found: FrontierData, picture: Picture) -> Report:
    """Return the report: the picture, what it leaves out, and the policies."""
    sections = [
        Section("The trade-off", [picture, *remarks(found)]),
        Section("Policies", [policies_table(found)]),
    ]
    return Report(
        f"Trade-off in {found.model.title}",
        verdict(found),
        sections,
        subtitle=found.model.description or "",
        scenario=found.model,
        facts={"Seed": found.seed, "Jobs in a simulation": f"{found.jobs:,}"},
    )


def _rows(found: FrontierData, *roles: str) -> list[Row]:
    return [row for series in found.series if series.role in roles for row in series.rows]


def _metric_cell(flat: Row, name: str) -> str:
    return format_estimate(flat.get(name), flat.get(f"intervals.{name}"), 4)
