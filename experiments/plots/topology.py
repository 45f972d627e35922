"""A picture of a network: its stations, the classes that they serve, and the routes between."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyBboxPatch

from qenv.errors import NotApplicableError
from qenv.experiments.report import charts
from qenv.experiments.report.blocks import Picture
from qenv.models.base import JobClass, Model, Topology

_MOST_LINES = 150
_PITCH, _RADIUS, _INCHES = 2.2, 0.24, 0.62
"""The distance between stations, a class's radius, and the length of one unit."""


@charts.chart_style()
def draw_topology(model: Model, topology: Topology) -> Picture:
    """Return the picture, with a caption that says how to read it."""
    rates, routing = topology.service_rates, topology.routing
    if np.count_nonzero(rates) + np.count_nonzero(routing) > _MOST_LINES:
        raise NotApplicableError(f"the picture would have more than {_MOST_LINES} lines")
    homes = rates.argmax(axis=0)
    rows = np.array([np.sum(homes[:k] == home) for k, home in enumerate(homes)])
    places, depth = np.column_stack([_PITCH * homes, -1.0 - rows]), rows.max() + 1.6
    width = _PITCH * (len(rates) - 1) + 3.6
    figure = charts.new_figure(_INCHES * width, _INCHES * (depth + 1.2))
    axes = figure.subplots()
    axes.set(xlim=(-1.8, width - 1.8), ylim=(-depth - 0.3, 0.9), aspect="equal")
    axes.set_axis_off()
    for station, servers in enumerate(topology.servers):
        _draw_station(axes, station, servers, depth)
    for k, place in enumerate(places):
        _draw_class(axes, k, place, rates[homes[k], k])
        if arrivals := model.classes[k].arrival_rate:
            _arrow(axes, place - (1.15, -0.25), place, f"{arrivals:.3g}", shrinkA=0)
        if routing[k].sum() < 1 - 1e-9:
            _arrow(axes, place, place + np.array([1.05, -0.3]), shrinkB=0)
        for station in set(np.flatnonzero(rates[:, k]).tolist()) - {homes[k]}:
            server = np.array([_PITCH * station, -0.1])
            _arrow(axes, place, server, f"{rates[station, k]:.3g}", arrowstyle="-", linestyle="--")
    for k, j in zip(*np.nonzero(routing), strict=True):
        _draw_route(axes, places[k], places[j], routing[k, j])
    names = ", ".join(f"{k} is {name}" for k, name in enumerate(model.class_names or ()))
    caption = (
        "A circle is a class, inside its fastest station, with its service rate below. Arrows are"
        " arrivals with their rates, routes, and exits."
    )
    if np.count_nonzero(rates) > len(homes):
        caption += " A dashed line leads to another station that can serve the class, at that rate."
    caption += f" Class {names}." * bool(names)
    caption += "".join(_describe_losses(k, model.classes[k]) for k in model.leaving_classes)
    return charts.to_picture(figure, "The stations, classes and routes of the network.", caption)


def _describe_losses(index: int, job_class: JobClass) -> str:
    ways = []
    if job_class.waiting_room < np.inf:
        ways.append(f"have a waiting room of {job_class.waiting_room:,.0f}")
    if job_class.patience_rate:
        ways.append(f"have a mean patience of {1 / job_class.patience_rate:.3g}")
    return f" Jobs of class {index} {' and '.join(ways)}."


def _draw_station(axes: Axes, station: int, servers: int, depth: float) -> None:
    x = _PITCH * station
    axes.add_patch(
        FancyBboxPatch(
            (x - 0.35, -depth + 0.1),
            0.7,
            depth - 0.35,
            "round,pad=0.15",
            fc="#F1F4F7",
            ec=charts.MUTED,
        )
    )
    label = f"station {station}" + f"\n{servers:,} servers" * (servers > 1)
    axes.text(x, 0.02, label, ha="center", va="bottom", fontsize=9)


def _draw_class(axes: Axes, job_class: int, place: Any, rate: float) -> None:
    axes.add_patch(Circle(place, _RADIUS, color=charts.COLOURS[0], zorder=3))
    x, y = place
    axes.text(
        x, y, str(job_class), color="white", ha="center", va="center_baseline", fontsize=9, zorder=4
    )
    axes.text(
        x, y - _RADIUS - 0.05, f"{rate:.3g}", color=charts.MUTED, ha="center", va="top", fontsize=7
    )


def _draw_route(axes: Axes, source: Any, target: Any, probability: float) -> None:
    label = f"{probability:.2g}" if probability < 1 else ""
    if np.array_equal(source, target):
        start, end = source + np.array([[0.2, -0.14], [0.2, 0.14]])
        _arrow(axes, start, end, label, bend=1.8, shrinkA=0, shrinkB=0)
    else:
        gap = target - source
        is_plain = abs(gap[0]) == _PITCH and (gap[0] > 0 or gap[1] != 0)
        bend = (
            0.0 if is_plain else 0.7 if gap[0] == 0 else 0.35 * _PITCH / abs(gap[0]) * (gap[1] == 0)
        )
        _arrow(axes, source, target, label, bend=bend)


def _arrow(
    axes: Axes, start: Any, end: Any, label: str = "", bend: float = 0.0, **look: Any
) -> None:
    clearance = 72 * _INCHES * _RADIUS
    style = {
        "arrowstyle": "-|>",
        "color": charts.INK,
        "lw": 0.9,
        "shrinkA": clearance,
        "shrinkB": clearance,
    }
    axes.annotate("", end, start, arrowprops=style | look | {"connectionstyle": f"arc3,rad={bend}"})
    run, rise = end - start
    x, y = start + 0.35 * (end - start) + 0.45 * bend * np.array([rise, -run])
    axes.text(x, y + 0.05, label, ha="center", va="bottom", fontsize=7)
