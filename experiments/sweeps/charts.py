"""A sweep's plots: the gap and the cost along the longest axis of the grid, a line to a policy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from qenv.experiments.pipeline.rows import Row
from qenv.experiments.pipeline.summaries import group_rows, mean_of, scored_values
from qenv.experiments.report.blocks import Picture
from qenv.experiments.report.charts import (
    COLOURS,
    MARKERS,
    MUTED,
    chart_style,
    new_figure,
    short_label,
    to_picture,
)
from qenv.experiments.sweeps.grid import as_cell, describe_settings
from qenv.experiments.sweeps.study import Study

MAX_PANELS = 12
_MEASURES = {"gap": "gap to the optimum", "cost": "cost per unit time"}
_LOGARITHMIC_SPAN = 30
_MAX_TICKS = 20
_MAX_MARKED_POINTS = 40


@dataclass(frozen=True)
class Charts:
    """Pictures by file name, such as gap-1.png, and how many panels there was no room for."""

    pictures: dict[str, Picture]
    left_out: int


@dataclass(frozen=True)
class _Scale:
    """The horizontal axis: the columns that move along it, and where each of their values goes."""

    columns: Sequence[str]
    places: dict[tuple[Any, ...], float]
    is_numeric: bool


def draw_charts(study: Study, rows: Sequence[Row]) -> Charts:
    """Draw a panel for each scenario and each point of the other axes."""
    scale = _choose_scale(study)
    varying = [axis.field for axis in study.axes if len(axis) > 1]
    apart = [name for name in ("scenario", *varying) if name not in scale.columns]
    policies = [policy for (policy,) in group_rows(rows, ["policy"])]
    panels = [
        (_panel_title(dict(zip(apart, values, strict=True))), shown)
        for values, group in group_rows(rows, apart).items()
        for shown in _split_by_colours(group, policies)
    ]
    pictures = {
        f"{measure}-{number}.png": _draw(title, shown, measure, scale, policies)
        for number, (title, shown) in enumerate(panels[:MAX_PANELS], start=1)
        for measure in _MEASURES
        if any(row[measure] is not None for row in shown)
    }
    return Charts(pictures, max(len(panels) - MAX_PANELS, 0))


def _choose_scale(study: Study) -> _Scale:
    axis = max(study.axes, key=len, default=None)
    if axis is None or len(axis) == 1:
        places = {(model.title,): float(k) for k, model in enumerate(study.scenarios)}
        return _Scale(["scenario"], places, is_numeric=False)
    points = [tuple(map(as_cell, settings.values())) for settings in axis]
    leading = [point[0] for point in points]
    is_numeric = all(type(v) in (int, float) for v in leading) and len(set(leading)) == len(axis)
    places = dict(zip(points, leading if is_numeric else range(len(axis)), strict=True))
    return _Scale(list(axis.values), places, is_numeric)


def _split_by_colours(rows: Sequence[Row], policies: Sequence[str]) -> list[list[Row]]:
    """Split a panel that has more policies than there are colours."""
    batch_of = {policy: index // len(COLOURS) for index, policy in enumerate(policies)}
    batches: dict[int, list[Row]] = {}
    for row in rows:
        batches.setdefault(batch_of[row["policy"]], []).append(row)
    return list(batches.values())


def _panel_title(place: dict[str, Any]) -> str:
    scenario = place.pop("scenario", "")
    return ", ".join(filter(None, [scenario, describe_settings(place)]))


@chart_style()
def _draw(
    title: str, rows: Sequence[Row], measure: str, scale: _Scale, policies: Sequence[str]
) -> Picture:
    figure = new_figure(5.2, 4.0)
    axes = figure.subplots()
    lines = group_rows(rows, ["policy"])
    for rank, ((policy,), runs) in enumerate(lines.items()):
        _draw_policy(axes, runs, measure, scale, policies.index(policy) % len(COLOURS), rank)
    if any(math.inf in scored_values(runs, measure) for runs in lines.values()):
        axes.plot([], [], "x", color=MUTED, label="not stable")
        axes.margins(y=0.1 + 0.04 * len(lines))
    _label_scale(axes, scale)
    axes.set(title=short_label(title, 56), ylabel=_MEASURES[measure])
    if measure == "gap":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.axhline(0, color=MUTED, linewidth=0.8, zorder=1)
    figure.legend(loc="outside lower center", ncols=2)
    where = f", for {title}" if title else ""
    return to_picture(figure, f"Each policy's {_MEASURES[measure]} by {scale.columns[0]}{where}.")


def _draw_policy(
    axes: Axes, runs: Sequence[Row], measure: str, scale: _Scale, style: int, rank: int
) -> None:
    groups = group_rows(runs, scale.columns)
    points = sorted((scale.places[at], scored_values(groups[at], measure)) for at in groups)
    places = np.array([place for place, _ in points], float)
    means = np.array([mean_of(values) for _, values in points], float)
    is_unstable, colour = np.isinf(means), COLOURS[style]
    means[is_unstable] = np.nan
    axes.plot(
        places,
        means,
        color=colour,
        marker=MARKERS[style] if len(places) <= _MAX_MARKED_POINTS else "",
        linestyle="-" if scale.is_numeric else "",
        # A legend skips labels that open with an underscore.
        label=" " + short_label(runs[0]["policy"], 28),
    )
    for place, values in points:
        if values and min(values) < max(values) < math.inf:
            axes.vlines(place, min(values), max(values), color=colour, linewidth=1)
    heights = np.full(is_unstable.sum(), 0.97 - 0.035 * rank)
    axes.plot(places[is_unstable], heights, "x", color=colour, transform=axes.get_xaxis_transform())


def _label_scale(axes: Axes, scale: _Scale) -> None:
    first, *others = scale.columns
    along = f"\n(with {short_label(', '.join(others), 50)})" if others else ""
    axes.set_xlabel(short_label(first, 56) + along)
    places = list(scale.places.values())
    if not scale.is_numeric:
        stride = math.ceil(len(places) / _MAX_TICKS)
        labels = [short_label(str(point[0]), 24) for point in scale.places]
        axes.set_xticks(places[::stride], labels[::stride], rotation=30, ha="right")
        axes.set_xlim(-0.5, len(places) - 0.5)
    elif 0 < _LOGARITHMIC_SPAN * min(places) <= max(places):
        axes.set_xscale("log")
