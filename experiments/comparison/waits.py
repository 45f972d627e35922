"""What jobs go through under each policy: tables by class, and the distribution of waits."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from qenv.baselines.scoring.waits import WaitQuery
from qenv.errors import NotApplicableError
from qenv.experiments.comparison import wording
from qenv.experiments.comparison.entries import Entrant
from qenv.experiments.comparison.wording import Results
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.pipeline.scoring import Scoring
from qenv.experiments.report.blocks import Block, Gallery, Picture, Table
from qenv.experiments.report.formats import MISSING, format_estimate, format_share
from qenv.models.base import Model

_DRAWN = WaitQuery(None, (*range(1, 100), 99.3, 99.5, 99.7, 99.8, 99.9))
_JOBS = 100_000
_MAX_POLICIES, _MAX_CLASSES = 8, 6


def wait_tables(model: Model, results: Results) -> Iterator[Table]:
    """Yield a table with a column for each class: of mean waits, and of each figure asked for."""
    labelled = [pair for pair in wording.labelled(results) if pair[1]["stable"]]
    names, rows = [each.name for each in model.classes], [row for _, row in labelled]
    figures: list[tuple[str, list[str], Callable[..., str]]] = [
        ("mean wait", ["mean_waits"], _time)
    ]
    if model.leaving_classes:
        figures.append(("share lost", ["loss_shares"], _share))
    if (within := results.get("within")) is not None:
        figures.append((f"start within {within:g}", ["service_levels"], _share))
    asked = dict.fromkeys(name for row in rows for name in row.get("wait_percentiles") or ())
    figures += [(f"wait, percentile {name}", ["wait_percentiles", name], _time) for name in asked]
    for title, path, write in figures:
        lines = []
        for label, row in labelled:
            values, errors = (
                _by_class(each, path, len(names)) for each in (row, row.get("intervals"))
            )
            lines.append([label, *map(write, values, errors)])
        if len((table := Table([title, *names, "all"], lines).without_empty_columns()).columns) > 1:
            yield table


def _by_class(source: Row | None, path: Sequence[str], count: int) -> list[Any]:
    """Return a figure for each class, and then that for all jobs."""
    overall = "overall_" + path[0].replace("levels", "level")
    own, joint = (
        reduce(lambda held, key: (held or {}).get(key), keys, source)
        for keys in (path, [overall, *path[1:]])
    )
    return [*(own or [None] * count), joint]


def _time(value: float | None, half_width: float | None) -> str:
    return format_estimate(value, half_width, 4)


def _share(value: float | None, half_width: float | None) -> str:
    spread = f" ± {format_share(half_width)}" if half_width else ""
    return MISSING if value is None else format_share(value) + spread


def distribution_blocks(model: Model, results: Results, entrants: Sequence[Entrant]) -> list[Block]:
    """Return the distribution of waits under each stable policy, and each learner's first seed."""
    rows: dict[str, Row] = {}
    jobs = _JOBS if results.get("online") else min(results["jobs"], _JOBS)
    for (label, row), entrant in zip(wording.labelled(results), entrants, strict=True):
        is_later = wording.is_later_seed(results, row)
        if entrant.policy and row["stable"] and not is_later and len(rows) < _MAX_POLICIES:
            scoring = Scoring(
                "simulation", results["seed"], jobs, trace=entrant.trace, waits=_DRAWN
            )
            rows[label] = scoring.result(model, entrant.policy, discloses=False)["row"]
    names, pictures = [*(each.name for each in model.classes), "all jobs"], []
    for index in range(len(names) - 1) if len(names) <= _MAX_CLASSES + 1 else [-1]:
        waits = {
            label: np.array(
                [_by_class(row, ["wait_percentiles", p], len(names))[index] for p in found], float
            )
            for label, row in rows.items()
            if (found := row.get("wait_percentiles"))
        }
        if any(np.any(each > 0) for each in waits.values()):
            pictures.append(_draw(names[index], waits))
    if not pictures:
        raise NotApplicableError("no stable policy makes a job wait")
    source = "a replay of the log" if results["trace"] else f"a simulation of {jobs:,} jobs"
    return [Gallery(pictures, f"Lower is better. Each line is from {source}.")]


def _draw(name: str, waits: dict[str, Any]) -> Picture:
    from qenv.experiments.report import charts

    with charts.chart_style():
        axes = (figure := charts.new_figure(4.2, 3.6)).subplots()
        for k, (label, each) in enumerate(waits.items()):
            style = ("-", "--", "-.", ":")[k % 4]
            axes.plot(each, 1 - _DRAWN.shares, ls=style, label=f" {charts.short_label(label, 20)}")
        axes.set(yscale="log", xlabel="wait", ylabel="share that wait longer", ylim=(1e-3, 1.1))
        axes.set(title=charts.short_label(name), xlim=0)
        axes.yaxis.set_major_formatter(charts.percent_label)
        figure.legend(loc="outside lower center", ncols=2)
    return charts.to_picture(figure, f"The distribution of waits of {name}, under each policy.")
