"""The picture of a trade-off: one panel for each pair of classes."""

from collections.abc import Iterator, Sequence
from itertools import combinations, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from qenv.arrays import Floats
from qenv.experiments.frontiers.data import FrontierData
from qenv.experiments.frontiers.series import Series, metric_label
from qenv.experiments.report.charts import (
    COLOURS,
    INK,
    MUTED,
    chart_style,
    new_figure,
    short_label,
)
from qenv.experiments.report.formats import format_setting

_MARGIN, _LOOK_AHEAD = 0.05, 0.3
"""Shares of an axis: its blank edge, and how far curves are followed past the last policy."""
_LONGEST_TAG = 16
_TAG_PLACES = (((4, 5), "left"), ((-5, -11), "right"), ((5, -11), "left"), ((-5, 5), "right"))
_FAMILY_STYLES = (("o", 1), ("s", 2), ("^", 0), ("D", 3), ("v", 4), ("p", 7))
_OVERLAY_STYLES = (("X", 6), ("P", 3), ("d", 5), ("<", 4), (">", 2), ("h", 1))
"""Markers, each with the index of its colour."""


def view_box(found: FrontierData) -> Floats:
    """Return the least and the most of each metric to show, as two rows.

    A policy near instability lies very far out, as do the ends of the exact frontier. So the view
    follows the bulk of the policies, and stretches further only for those that were asked for.
    """

    def points_of(*roles: str) -> Floats:
        chosen = [each.points(found.metrics) for each in found.series if each.role in roles]
        return np.vstack([np.empty((0, len(found.metrics))), *chosen])

    families, asked = points_of("family"), points_of("overlay", "agent")
    curves, exact = points_of("region", "curve"), points_of("frontier")
    bulk = next(points for points in (families, exact, curves, asked) if len(points))
    lower, upper = np.percentile(bulk, [25, 75], axis=0)
    fence = np.vstack([upper + 3 * (upper - lower), 3 * upper, curves]).max(axis=0)
    shown = np.vstack([bulk[(bulk <= fence * (1 + 1e-6)).all(axis=1)], asked, lower])
    everything = np.vstack([shown, curves, exact])
    ahead = shown.max(axis=0) + _LOOK_AHEAD * (shown.max(axis=0) - everything.min(axis=0))
    most = np.minimum(ahead, everything.max(axis=0))
    least = everything[(everything <= most).all(axis=1)].min(axis=0)
    span = np.where(most - least > 1e-6 * most, most - least, np.where(most > 0, most, 1))
    edge = most + _MARGIN * span
    if len(regions := points_of("region")):
        # A region without bound is cut off somewhere, and that cut should not pass for its border.
        reach = regions.max(axis=0)
        edge = np.where(reach > shown.max(axis=0) + 0.02 * span, np.minimum(edge, reach), edge)
    return np.array([least - _MARGIN * span, edge])


@chart_style()
def draw_frontier(found: FrontierData) -> Figure:
    """Draw the trade-off. Three classes get a panel for each pair, and the legend in a fourth."""
    pairs = [list(pair) for pair in combinations(range(len(found.metrics)), 2)]
    drawn = [each for each in found.series if each.stable_rows]
    styles, box = list(_styles(drawn)), view_box(found)
    figure = new_figure(7, 5.4 if len(pairs) == 1 else 6.4)
    side = 1 if len(pairs) == 1 else 2
    panels = figure.subplots(side, side, squeeze=False).ravel()
    for axes, pair in zip(panels, pairs, strict=False):
        metrics = [found.metrics[k] for k in pair]
        for series, style in zip(drawn, styles, strict=True):
            _draw_series(axes, series, metrics, style)
        x_label, y_label = (short_label(metric_label(found.model, m), 40) for m in metrics)
        axes.set(xlabel=x_label, ylabel=y_label, xlim=box[:, pair[0]], ylim=box[:, pair[1]])
    entries = panels[0].get_legend_handles_labels()
    labels = [_legend_label(each) for each in drawn]
    if len(pairs) == 1:
        figure.legend(entries[0], labels, loc="outside lower center", ncols=2)
    else:
        panels[-1].axis("off")
        panels[-1].legend(entries[0], labels, loc="center").set_in_layout(False)
    figure.suptitle(short_label(found.model.title, 60), x=0.01, ha="left", fontsize=12)
    figure.draw_without_rendering()
    for axes, pair in zip(panels, pairs, strict=False):
        _tag_points(axes, drawn, [found.metrics[k] for k in pair])
    return figure


def _styles(drawn: Sequence[Series]) -> Iterator[dict[str, Any]]:
    lines, families, overlays = cycle(("--", ":")), cycle(_FAMILY_STYLES), cycle(_OVERLAY_STYLES)
    for series in drawn:
        if series.role == "region":
            yield {"facecolor": COLOURS[4] + "30", "edgecolor": COLOURS[4], "linewidth": 0.8}
        elif series.role == "curve":
            yield {"color": COLOURS[0], "linestyle": next(lines), "linewidth": 1.5, "zorder": 2.5}
        elif series.role == "frontier":
            yield {"color": INK, "marker": ".", "markersize": 4, "linewidth": 1.4}
        elif series.role == "family":
            # Hollow, so that policies with one score all stay visible.
            marker, colour = next(families)
            size = 7 if len(series.rows) > 1 else 11
            hollow = {"markerfacecolor": "none", "markeredgewidth": 1.5, "markersize": size}
            yield {
                "marker": marker,
                "color": COLOURS[colour],
                "linestyle": "",
                "zorder": 3,
            } | hollow
        else:
            marker, colour = ("*", 5) if series.role == "agent" else next(overlays)
            edged = {"markeredgecolor": INK, "markeredgewidth": 0.6, "zorder": 4, "linestyle": ""}
            size = 14 if marker == "*" else 10
            yield {"marker": marker, "color": COLOURS[colour], "markersize": size} | edged


def _draw_series(axes: Axes, series: Series, metrics: list[str], style: dict[str, Any]) -> None:
    x, y = series.points(metrics).T
    # The legend gets its own labels, since Matplotlib would hide one that opens with "_".
    (axes.fill if series.role == "region" else axes.plot)(x, y, label="series", **style)
    if (widths := series.points(metrics, "intervals.")).any():
        axes.errorbar(x, y, widths[:, 1], widths[:, 0], fmt="none", ecolor=MUTED, linewidth=0.8)


def _is_tagged(series: Series) -> bool:
    return series.holds_policies and len(series.rows) > 1


def _legend_label(series: Series) -> str:
    names = {tuple(row["parameters"]) for row in series.rows} if _is_tagged(series) else set()
    shared = ", ".join(names.pop()) if len(names) == 1 else ""
    return short_label(f"{series.label} ({shared})" if shared else series.label, 38)


def _tag_points(axes: Axes, drawn: Sequence[Series], metrics: list[str]) -> None:
    """Write each policy's parameters beside its point, wherever they fit."""
    places = [
        axes.transData.transform(each.points(metrics)) for each in drawn if each.holds_policies
    ]
    taken = [Bbox([place - 4, place + 4]) for points in places for place in points]
    for series in filter(_is_tagged, sorted(drawn, key=lambda each: each.role != "agent")):
        for row, point in zip(series.stable_rows, series.points(metrics), strict=True):
            tag = ", ".join(map(format_setting, row["parameters"].values()))
            if 0 < len(tag) <= _LONGEST_TAG and axes.viewLim.contains(*point):
                _place_tag(axes, tag, point, taken)


def _place_tag(axes: Axes, tag: str, point: Floats, taken: list[Bbox]) -> None:
    for offset, side in _TAG_PLACES:
        text = axes.annotate(
            tag, tuple(point), offset, textcoords="offset points", ha=side, size=8, color=MUTED
        )
        text.set_in_layout(False)
        extent = text.get_window_extent()
        if not extent.count_overlaps(taken) and axes.bbox.count_contains(extent.corners()) == 4:
            taken.append(extent)
            return
        text.remove()
