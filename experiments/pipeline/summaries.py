"""Several runs as one figure. An unstable run counts as infinitely bad, and is never left out."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from qenv.experiments.parallel.runner import Failure
from qenv.experiments.pipeline.rows import (
    FAULTY,
    NOTABLE_FALLBACK_SHARE,
    OVER_BUDGET,
    UNSCORED,
    Row,
    has_noisy_regret,
)
from qenv.experiments.report.blocks import Block, Note, Section, Table
from qenv.experiments.report.formats import MISSING, format_gap, format_number, format_share

MAX_FAILURES_SHOWN = 20
TROUBLES = ("unstable", "undecided", *UNSCORED, FAULTY)


def group_rows(rows: Iterable[Row], names: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    """Return the rows by their values of some columns, in the order in which those first come."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in names)].append(row)
    return dict(groups)


def scored_values(rows: Iterable[Row], name: str) -> list[float]:
    """Return the cost or gap of each run that was scored: infinite unless it was found stable."""
    scored = (row for row in rows if row["status"] not in (*UNSCORED, FAULTY))
    values = (row.get(name) if row["status"] == "stable" else math.inf for row in scored)
    return [value for value in values if value is not None]


def mean_of(values: Sequence[float]) -> float | None:
    """Return the mean, or None if there are no values."""
    return math.fsum(values) / len(values) if values else None


def paired_interval(costs: Any, others: Any) -> float | None:
    """Return the 95% half-width for the difference of two runs' replications, if they pair."""
    if len(costs) == 0 or len(costs) != len(others):
        return None
    from qenv.baselines.simulation.estimation import half_width

    return float(half_width(np.subtract(costs, others)))


def count_troubles(rows: Iterable[Row]) -> dict[str, int]:
    """Return how many runs had each status but "stable", for those that occur."""
    counts = Counter(row["status"] for row in rows)
    return {status: counts[status] for status in TROUBLES if counts[status]}


def describe_troubles(rows: Sequence[Row]) -> str:
    """Say how many of the runs gave no cost, and why.

    >>> describe_troubles([{"status": "stable"}, {"status": "unstable"}])
    '1 of 2 unstable'
    """
    troubles = count_troubles(rows).items()
    return ", ".join(
        status if count == len(rows) else f"{count} of {len(rows)} {status}"
        for status, count in troubles
    )


def mean_cell(rows: Sequence[Row], name: str) -> str:
    """Write the mean cost, gap or regret, with what troubles its runs beside it or in its place."""
    values = scored_values(rows, name)
    if name == "relative_regret":  # A path has one even if its last policy is unstable.
        values = [row[name] for row in rows if row.get(name) is not None]
    text = (format_number if name == "cost" else format_gap)(mean_of(values))
    troubles = describe_troubles(rows)
    if text in (MISSING, "inf"):
        return troubles or MISSING
    return f"{text} ({troubles})" if troubles else text


def count_of(count: int, noun: str) -> str:
    """Write a count with its noun.

    >>> count_of(1, "run"), count_of(1200, "run")
    ('1 run', '1,200 runs')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def warnings_about(rows: Iterable[Row], failures: Sequence[Failure]) -> list[Note]:
    """Return what a reader must know before the figures."""
    texts = []
    if failures:
        texts.append(
            f"{count_of(len(failures), 'task')} failed, so these results are incomplete. The same"
            " command tries again."
        )
    rows = list(rows)
    faults = dict.fromkeys((row["scenario"], row["fault"]) for row in rows if "fault" in row)
    texts += [f"The result on {place} is faulty, and has no gaps: {why}." for place, why in faults]
    if stopped := Counter(row["policy"] for row in rows if row["status"] == OVER_BUDGET):
        runs = " and ".join(
            f"{count_of(count, 'run')} of {name}" for name, count in stopped.items()
        )
        texts.append(f"Stopped over budget, with no score: {runs}.")
    if plain := [row for row in rows if has_noisy_regret(row)]:
        names = " and ".join(dict.fromkeys(row["policy"] for row in plain))
        texts.append(
            f"In {count_of(len(plain), 'run')} of {names} the regret is a noisy one, from the"
            f" path's {plain[0]['regret_method']}."
        )
    for stage, field in ("Training", "training_warning"), ("Scoring", "warning"):
        if warned := [row for row in rows if row.get(field)]:
            first = warned[0]
            texts.append(
                f"{stage} warned in {count_of(len(warned), 'run')}. For {first['policy']} on"
                f" {first['scenario']}, {first[field]}."
            )
    worst = max(rows, key=lambda row: row.get("fallback_share") or 0, default={})
    if (worst.get("fallback_share") or 0) > NOTABLE_FALLBACK_SHARE:
        texts.append(
            f"A fallback rule, not the agent, acts up to {format_share(worst['fallback_share'])}"
            f" of the time ({worst['policy']} on {worst['scenario']})."
        )
    return [Note(text, warning=True) for text in texts]


def curve_rows(rows: Iterable[Row]) -> list[Row]:
    """Return a line for each checkpoint, which opens with the columns that name its run."""
    return [
        dict(takewhile(lambda column: column[0] != "status", row.items())) | scores | point
        for row in rows
        for scores, point in zip(row.get("checkpoints", ()), row["curve"], strict=True)
    ]


def failure_sections(failures: Sequence[Failure]) -> list[Block]:
    """Return a section that lists the failed tasks, if there are any."""
    if not failures:
        return []
    shown = [[failure.task, failure.error] for failure in failures[:MAX_FAILURES_SHOWN]]
    caption = "results.json lists every failure, with its traceback."
    return [Section("Failed tasks", [Table(["task", "error"], shown, caption)])]
