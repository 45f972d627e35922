"""The one chart style. Figures are plain objects: nothing here touches pyplot's state.

Draw inside `chart_style()`, which also works as a decorator:

>>> with chart_style():
...     figure = new_figure()
...     axes = figure.subplots()
...     lines = axes.plot([1, 2], [3, 4])
...     labels = axes.set(xlabel="steps", ylabel="cost in $ (or $) per unit time")
>>> to_picture(figure, "Cost rises with the steps.").width
640
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatterMathtext, NullFormatter

from qenv.experiments.report.blocks import Picture
from qenv.experiments.report.formats import one_line

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
"""Okabe and Ito's palette, which readers with any common colour blindness can tell apart."""
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
INK, MUTED, FAINT = "#1c2430", "#5b6675", "#e3e7ec"

_CSS_PIXELS_PER_INCH = 100
_SHARPNESS = 2
_STYLE: dict[str, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "font.size": 10.5,
    "grid.color": FAINT,
    "image.cmap": "cividis",
    "legend.fontsize": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "lines.markersize": 5,
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


@contextmanager
def chart_style() -> Iterator[None]:
    """Apply the style, whatever the user's own settings, and put those back afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is still in the alt text and the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(width: float = 6.4, height: float = 3.8) -> Figure:
    """Return an empty figure, sized in inches. Text on one wider than 7 is small on a phone."""
    return Figure(figsize=(width, height), layout="constrained")


def short_label(text: str, length: int = 32) -> str:
    """Return users' text as one line that leaves room for the chart."""
    line = one_line(text)
    return line if len(line) <= length else f"{line[: length - 1]}\u2026"


def percent_label(share: float, position: object = None) -> str:
    """Write a share as a tick's label."""
    return f"{100 * share:z,g}%"


def to_picture(figure: Figure, alt: str, caption: str = "") -> Picture:
    """Return the figure as a block of a report."""
    width = round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH)
    return Picture(to_image(figure), alt, width, caption)


@chart_style()
def to_image(figure: Figure, file_type: str = "png") -> bytes:
    """Return the figure as the bytes of a file: "png", "svg" or "pdf"."""
    for axis in figure.findobj(Axis):
        _label_logarithms_plainly(axis)
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    image = io.BytesIO()
    # Without the library's name and address, a report holds no link at all.
    metadata = {"Software": None} if file_type == "png" else None
    figure.savefig(
        image, format=file_type, dpi=_CSS_PIXELS_PER_INCH * _SHARPNESS, metadata=metadata
    )
    return image.getvalue()


def _label_logarithms_plainly(axis: Axis) -> None:
    """Replace the default labels of a logarithmic axis, which are written in mathtext."""
    plain = FuncFormatter(lambda value, _: f"{value:,g}")
    if isinstance(axis.get_major_formatter(), LogFormatterMathtext):
        axis.set_major_formatter(plain)
    if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
        low, high = sorted(axis.get_view_interval())
        axis.set_minor_formatter(plain if 0 < high < 10 * low else NullFormatter())
