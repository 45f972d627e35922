"""A suite's tables, for the terminal, the report and a paper."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from qenv.baselines.scoring.methods import SAMPLING_METHODS
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.pipeline.summaries import count_of, group_rows, mean_cell
from qenv.experiments.report.blocks import Table
from qenv.experiments.report.formats import MISSING, format_gap, format_number, format_share
from qenv.experiments.results.published import describe_protocols, is_learned, write_published
from qenv.experiments.suites.figures import BASELINE_ROLES, SuiteFigures
from qenv.experiments.suites.pooling import RESAMPLES

_TRAINING_COLUMNS = ("fallback share", "training CPU-s")
_FEW_SEEDS = 10


def list_tables(suite: SuiteFigures) -> dict[str, Table]:
    """Return the tables that have any rows, by heading."""
    tables = {
        "Over the suite": _summary_table(suite),
        "Relative regret online": _regret_table(suite),
        "Differences": _difference_table(suite),
        "Gap to the optimum by scenario": _gap_table(suite),
        "Where no optimum is known": _unsolved_table(suite),
        "Published costs": _published_table(suite),
    }
    return {name: table.without_empty_columns() for name, table in tables.items() if table.rows}


def _summary_table(suite: SuiteFigures) -> Table:
    columns = [
        "policy",
        "mean gap",
        "on waiting",
        "median",
        "worst",
        "interquartile mean",
        "its 95% interval",
    ]
    columns += ["runs", "not stable", "no gap", "mean of stable runs", "mean total steps"]
    summaries = [*suite.summaries.items(), *suite.baseline_summaries.items()]
    has_gaps = any(summary["runs"] for summary in suite.summaries.values())
    caption = (
        "A run that is not found stable counts as an infinite gap. The interval is from"
        f" {RESAMPLES:,} bootstrap resamples of the scenarios, and of the seeds within them."
        " On waiting is the mean gap without the cost of jobs in service."
    )
    lines = [_summary_line(*pair) for pair in summaries if has_gaps]
    return Table(columns, lines, caption, highlighted=range(len(suite.summaries)))


def _summary_line(name: str, summary: dict[str, Any]) -> list[str]:
    unsettled = summary["unstable"] + summary["undecided"]
    gaps = (
        summary[f"{kind}_gap"]
        for kind in ("mean", "mean_waiting", "median", "worst", "interquartile_mean")
    )
    lost, steps = (
        sum(summary[k] for k in ("failed", "over_budget", "faulty")),
        summary["mean_total_steps"],
    )
    return [
        name,
        *map(_write_gap, gaps),
        _write_span(summary["interquartile_mean_interval"], _write_gap),
        *(str(summary["runs"]), str(unsettled), str(lost or MISSING)),
        format_gap(summary["mean_stable_gap"]) if unsettled else MISSING,
        f"{steps:,.0f}" if steps else MISSING,
    ]


def _regret_table(suite: SuiteFigures) -> Table:
    lines = [
        [
            kind,
            *(format_gap(each.get(f"{kind}_relative_regret")) for each in suite.summaries.values()),
        ]
        for kind in ("mean", "worst")
    ]
    for (name,), entries in group_rows(suite.scenarios, ["scenario"]).items():
        lines.append([name, *(format_gap(each.get("mean_relative_regret")) for each in entries)])
    caption = "The mean and the worst are over the runs on scenarios with a known optimum."
    return Table(["scenario", *suite.summaries], lines if suite.online else [], caption, [0, 1])


def _difference_table(suite: SuiteFigures) -> Table:
    figures: dict[str, Callable[[Any], str]] = {
        "interquartile_mean_difference": _write_gap,
        "probability_of_improvement": format_share,
    }
    lines = [[each["first"], each["second"], str(each["scenarios"])] for each in suite.differences]
    for line, each in zip(lines, suite.differences, strict=True):
        for name, write in figures.items():
            line += [write(each[name]), _write_span(each[f"{name}_interval"], write)]
    columns = ["first", "second", "scenarios", "difference", "its 95% interval"]
    caption = (
        "The difference is the first's interquartile mean gap less the second's. The probability is"
        " that a run of the first has a smaller gap than one of the second on the same scenario."
        " Intervals resample the seeds within each scenario"
    )
    caption += (
        f", and with under {_FEW_SEEDS} seeds are too narrow." if suite.seeds < _FEW_SEEDS else "."
    )
    return Table([*columns, "probability of improvement", "its 95% interval"], lines, caption)


def _gap_table(suite: SuiteFigures) -> Table:
    """A lone entry has further columns; several have one each, their mean gap."""
    entries, lines = list(suite.summaries), []
    for name in suite.solved:
        each = next(each for each in suite.scenarios if each["scenario"] == name)
        line = [name, format_number(each["optimum"])]
        line += [mean_cell(suite.runs(entry, name), "gap") for entry in entries]
        if not entries[1:]:
            line += [_write_gap(each["worst_gap"] if suite.seeds > 1 else None), *_training(each)]
        for runs in (suite.baseline_runs(role, name) for role in BASELINE_ROLES):
            rule = runs[0]["parameters"].get("rule", runs[0]["policy"]).partition("(")[0]
            line += [rule, mean_cell(runs, "gap")]
        lines.append(line)
    own = entries if entries[1:] else ["mean gap", "worst gap", *_TRAINING_COLUMNS]
    columns = [
        "scenario",
        "optimum",
        *own,
        *(c for role in BASELINE_ROLES for c in (role, "its gap")),
    ]
    caption = (
        f"{'Mean gaps' if entries[1:] else suite.policy} over {count_of(suite.seeds, 'seed')}."
    )
    if not entries[1:] and any(each["fallback_share"] is not None for each in suite.scenarios):
        caption += " The fallback rule's share of time is the largest of any seed."
    sampled = {row["scenario"] for row in suite.rows if row.get("method") in SAMPLING_METHODS}
    if simulated := [name for name in suite.solved if name in sampled]:
        caption += f" A cost is simulated, not exact, on {', '.join(simulated)}."
    return Table(columns, lines, caption)


def _unsolved_table(suite: SuiteFigures) -> Table:
    unsolved = [s for s in suite.scenarios if s["optimum"] is None and not s["does_not_fit"]]
    lines = [
        [
            *_opening(suite, each),
            each.get("best_baseline", "none is stable"),
            format_number(each.get("best_baseline_cost")),
            _write_gap(each.get("relative_difference"))
            + (f" ± {each['relative_interval']:.2%}" if each.get("relative_interval") else ""),
            ("yes" if each["paired"] else "no") if "paired" in each else MISSING,
            format_number(each.get("lower_bound")),
            *_training(each),
        ]
        for each in unsolved
    ]
    columns = [
        "scenario",
        "policy",
        "mean cost",
        "best baseline",
        "its cost",
        "difference",
        "paired",
    ]
    caption = "± marks a 95% interval."
    if any(each.get("paired") for each in unsolved):
        caption += " Paired runs were simulated on the same jobs."
    return Table([*columns, "lower bound", *_TRAINING_COLUMNS], lines, caption)


def _published_table(suite: SuiteFigures) -> Table:
    lines, cited = [], []
    for each in suite.scenarios:
        if learned := list(filter(is_learned, each.get("published", ()))):
            cited.append(best := min(learned, key=lambda published: published["cost"]))
            lines.append(
                [*_opening(suite, each), write_published(best), best["policy"], best["source"]]
            )
    columns = ["scenario", "policy", "mean cost", "best published learner", "its name", "source"]
    return Table(columns, lines, describe_protocols(cited))


def _opening(suite: SuiteFigures, each: Row) -> list[str]:
    cost = mean_cell(suite.runs(each["entry"], each["scenario"]), "cost")
    return [each["scenario"], each["entry"] if len(suite.summaries) > 1 else "", cost]


def _training(scenario: Row) -> list[str]:
    seconds = scenario["training_cpu_seconds"]
    return [format_share(scenario["fallback_share"]), f"{seconds:.1f}" if seconds else MISSING]


def _write_gap(gap: float | None) -> str:
    return str(gap) if gap in (math.inf, -math.inf) else format_gap(gap)


def _write_span(ends: Sequence[float] | None, write: Callable[[Any], str]) -> str:
    return " to ".join(map(write, ends)) if ends else MISSING
