"""A comparison's rows as tables, for the terminal, the notebook and the report."""

from collections.abc import Callable

from qenv.baselines.scoring.result import flatten
from qenv.experiments.cli.score_text import class_labels, labelled_metrics
from qenv.experiments.comparison import wording
from qenv.experiments.comparison.wording import Results
from qenv.experiments.pipeline.rows import Row, has_noisy_regret, status_of, waiting_excess
from qenv.experiments.report.blocks import Table
from qenv.experiments.report.formats import (
    MISSING,
    format_estimate,
    format_gap,
    format_number,
    format_share,
)
from qenv.models.base import Model

Columns = dict[str, Callable[[Row], str]]


def main_table(results: Results) -> Table:
    """Return each policy's cost and standing, with what theory promised for it."""
    columns = _limit_columns(results) if results["limit"] else _cost_columns(results)
    columns |= {
        "regret": lambda row: format_number(row.get("regret"), 3),
        "relative regret": lambda row: (
            format_gap(row.get("relative_regret")) + "*" * has_noisy_regret(row)
        ),
        "total steps": lambda row: _count(row.get("total_steps")),
        "drained jobs": lambda row: _count(row.get("drained_jobs")),
        "fallback": lambda row: format_share(row["fallback_share"]) if row.get("fallback") else "",
        "method": lambda row: "" if _is_all_exact(results) else row.get("method", ""),
        "parameters": wording.write_parameters,
    }
    return _tabulate(results, columns, _explain(results))


def metrics_table(model: Model, results: Results) -> Table:
    """Return each policy's metrics."""
    metrics = model.metrics_from_parts(model.cost_weights)
    labels = (label for label, _ in labelled_metrics(metrics, class_labels(model)))
    names = dict(zip(labels, flatten(metrics), strict=True))
    if results["trace"]:
        names |= {name: name for name in ("served_jobs", "lost_jobs")}
    columns: Columns = {label: _metric_cell(name) for label, name in names.items()}
    return _tabulate(results, columns, "Times are in the scenario's own unit.")


def _tabulate(results: Results, columns: Columns, caption: str) -> Table:
    rows = results["rows"]
    cells = [
        [label, *(cell(row) for cell in columns.values())]
        for label, row in wording.labelled(results)
    ]
    own = [index for index, row in enumerate(rows) if row["role"] in ("agent", "given")]
    return Table(["policy", *columns], cells, caption, own).without_empty_columns()


def _is_all_exact(results: Results) -> bool:
    return all(row.get("method", "exact") == "exact" for row in results["rows"])


def _cost_columns(results: Results) -> Columns:
    return {
        "cost": lambda row: _value_or_verdict(row, "cost"),
        **_standing_columns(results),
        "theory's cost": lambda row: _promise(row, "cost"),
    }


def _limit_columns(results: Results) -> Columns:
    metric = results["limit"]["metric"]

    def kept(row: Row) -> str:
        if not row["stable"] or row["keeps_limit"]:
            return {True: "yes", False: "no", None: MISSING}[row.get("keeps_limit")]
        return f"no, {format_share(wording.overshoot(results, row))} over"

    return {
        "objective": lambda row: _value_or_verdict(row, "objective"),
        **_standing_columns(results),
        metric: _metric_cell(metric),
        "limit kept": kept,
        "theory's objective": lambda row: _promise(row, "objective"),
    }


def _standing_columns(results: Results) -> Columns:
    if results["optimum"] is not None:
        return {
            "gap": lambda row: format_gap(row["gap"]),
            "gap on waiting": lambda row: format_gap(row.get("waiting_gap")),
        }
    best = wording.best_baseline(results)

    def difference(row: Row) -> str:
        if row is best:
            return "best baseline"
        if (share := wording.excess(results, row)) is None or best is None:
            return MISSING
        if (interval := row["difference_interval"]) is None:
            return format_gap(share)
        return f"{format_gap(share)} ± {format_gap(interval / best['cost'])[1:]}"

    def on_waiting(row: Row) -> str:
        least = None if best is None or row is best else best.get("waiting_cost")
        return format_gap(waiting_excess(row, least))

    return {"against the best baseline": difference, "on waiting": on_waiting}


def _value_or_verdict(row: Row, name: str) -> str:
    if row["stable"]:
        return _metric_cell(name)(row)
    return status_of(row)


def _metric_cell(name: str) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        value = flatten(row).get(name)
        if isinstance(value, int):
            return _count(value)
        return format_estimate(value, flatten(row.get("intervals") or {}).get(name))

    return cell


def _promise(row: Row, name: str) -> str:
    if "theory_stable" not in row:
        return ""
    if not row["theory_stable"]:
        return "unstable" if row["theory_stable"] is False else ""
    kind = "limit theory" if row["theory_kind"] == "limit" else row["theory_kind"]
    return f"{format_number(row[f'theory_{name}'])} ({kind})"


def _count(value: int | None) -> str:
    return MISSING if value is None else f"{value:,}"


def _explain(results: Results) -> str:
    rows, measure = results["rows"], wording.measure(results)
    lines = ["Costs are per unit time."]
    if results["limit"]:
        lines = ["The objective is the cost per unit time without its limited part."]
    if _is_all_exact(results):
        lines.append("Every score is exact, not simulated.")
    if results["optimum"] is not None:
        lines.append(f"The gap is the {measure} over the optimum, minus one.")
    if any(row.get("waiting_cost") for row in rows):
        lines.append("On waiting leaves out the cost of jobs in service, which no policy changes.")
    if results["limit"] and any((row["gap"] or 0) < 0 and not row["keeps_limit"] for row in rows):
        lines.append("A policy that passes the limit can have a gap below zero.")
    if any("cost" in (row.get("intervals") or {}) for row in rows):
        lines.append("± marks a 95% interval.")
    if any(row.get("difference_interval") for row in rows):
        lines.append("A difference with an interval is paired: both met the same jobs.")
    if results.get("online"):
        lines.append(f"Regret is over one path of {results['jobs']:,} arrivals.")
    if plain := [row["regret_method"] for row in rows if has_noisy_regret(row)]:
        lines.append(f"* marks a noisy regret, from the path's {plain[0]}.")
    if any("theory_stable" in row for row in rows):
        lines.append(f"Theory's {measure} is what the literature's formula gives for the scenario.")
    if any(row.get("fallback") for row in rows):
        lines.append("Fallback is the share of time for which a plain rule acts for the agent.")
    if results["trace"]:
        lines.append(
            "Drained jobs were served by a fixed rule after the log ended, where the policy would"
            " have waited for ever. A log has no known optimum."
        )
    return " ".join(lines)
