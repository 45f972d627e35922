"""Learning curves: a figure against the steps taken, for single runs or pooled with a band."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qenv.arrays import Floats
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.report import charts
from qenv.experiments.report.blocks import Block, Section


class Curve(NamedTuple):
    """Heights by steps. An infinite one stands for a policy that is not stable."""

    steps: Sequence[float] | Floats
    heights: Floats
    band: Floats | None = None
    """The lower and the upper ends of an interval."""


@charts.chart_style()
def draw_curves(
    curves: Mapping[str, Curve],
    levels: Mapping[str, float],
    what: str,
    is_gap: bool = True,
    along: str = "environment steps in all",
) -> Figure:
    """Draw the curves, and a line across for each level. The first level is the one to reach."""
    figure = charts.new_figure(5.2, 3.9)
    axes, top = figure.subplots(), 1.0
    styles = zip(curves.items(), cycle(charts.COLOURS), cycle(charts.MARKERS), strict=False)
    for (label, (steps, heights, band)), colour, marker in styles:
        steps, is_finite = np.asarray(steps), np.isfinite(heights)
        look: dict[str, Any] = {"color": colour, "clip_on": False, "in_layout": False}
        shown, label = np.where(is_finite, heights, np.nan), " " + charts.short_label(label, 26)
        axes.plot(
            steps,
            shown,
            marker=marker,
            markersize=4,
            markevery=1 + len(steps) // 20,
            label=label,
            **look,
        )
        edge = np.full((~is_finite).sum(), top := top - 0.025 * (not is_finite.all()))
        axes.plot(steps[~is_finite], edge, "x", transform=axes.get_xaxis_transform(), **look)
        if band is not None:
            low, high = np.where(is_finite, np.minimum(band, 1e9), np.nan)
            axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
            axes.vlines(steps[-1], low[-1], high[-1], color=colour, linewidth=1)
    if top < 1:
        axes.plot([], [], "x", color=charts.MUTED, label="not stable")
    for k, (label, level) in enumerate(levels.items()):
        look = {"color": charts.MUTED if k else charts.INK, "ls": ("-", "--", ":", "-.")[k % 4]}
        axes.axhline(level, lw=1.2, label=" " + charts.short_label(label, 26), **look)
    if is_gap:
        gaps = [*levels.values(), *(gap for curve in curves.values() for gap in curve.heights)]
        _scale_gaps(axes, [gap for gap in gaps if math.isfinite(gap)])
    axes.set_xlim(0, 1.04 * (max(curve.steps[-1] for curve in curves.values()) or 1))
    axes.set(xlabel=along, ylabel=what)
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def regret_sections(runs: Mapping[str, Sequence[Row]], jobs: int | None = None) -> list[Block]:
    """Draw the mean regret of each label's online runs. Given `jobs`, scenarios are pooled."""
    curves = {}
    for label, rows in runs.items():
        if rows := [row for row in rows if row.get("regret_curve")]:
            points = np.array([[list(p.values()) for p in row["regret_curve"]] for row in rows])
            if jobs:  # Each in its own scenario's units: arrivals, and the path's least cost.
                least = [
                    r["regret"] / r["relative_regret"] if r["relative_regret"] else math.inf
                    for r in rows
                ]
                points *= np.column_stack([jobs / points[:, -1, 0], 100 / np.array(least)])[:, None]
            curves[label] = Curve(*points.mean(axis=0).T)
    if not curves:
        return []
    what = "regret, in % of the path's least cost" if jobs else "regret"
    figure = draw_curves(curves, {}, what, False, "time, in mean arrivals" if jobs else "time")
    caption = "The mean over each one's runs. A curve that levels off has stopped making mistakes."
    return [Section("Online regret", [charts.to_picture(figure, "Regret against time.", caption)])]


def _scale_gaps(axes: Axes, gaps: Sequence[float]) -> None:
    """Use a scale that is logarithmic from 1% up, if the gaps are too far apart for a plain one."""
    lowest, highest = min(gaps), max(gaps)
    if max(highest, -lowest) > 0.1:
        axes.set_yscale("symlog", linthresh=0.01)
        axes.set_ylim(low := min(1.5 * lowest, -0.0015), high := max(2.5 * highest, 0.01))
        sizes = np.outer(10.0 ** np.arange(-2, 7), (1, 3) if highest < 30 else 1).ravel()
        axes.set_yticks([tick for tick in (0, *sizes, *-sizes) if low <= tick <= high])
        axes.minorticks_off()
        axes.set_title("logarithmic beyond 1%", loc="right", fontsize=9, color=charts.MUTED)
    else:
        margin = 0.12 * max(highest - lowest, 0.001)
        axes.set_ylim(lowest - margin / 2, max(highest, lowest + 0.001) + margin)
    axes.yaxis.set_major_formatter(charts.percent_label)
