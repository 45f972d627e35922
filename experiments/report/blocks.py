"""The parts of a report. All their text is plain text, never markup."""

import io
import re
import shutil
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from qenv.experiments.report.formats import MISSING, one_line, printable

_NUMBER = re.compile(r"[<>±+-]?\s?(\d|inf\b)")
_UNWRAPPED = 10_000
_GUTTER = 2
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "[": "{[}", "]": "{]}", "*": "{*}"}
)


@dataclass(frozen=True)
class Table:
    """Rows of text under headings, for a report or the terminal. Numbers align to the right."""

    kind: ClassVar[str] = "table"

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    highlighted: Collection[int] = ()
    """The rows to stress, by index."""

    @property
    def numeric(self) -> list[bool]:
        """Whether each column holds numbers."""
        return [_holds_numbers([row[k] for row in self.rows]) for k in range(len(self.columns))]

    def without_empty_columns(self) -> "Table":
        """Return the table without the columns in which no row has a value."""
        columns = range(len(self.columns))
        return self._select([k for k in columns if any(_is_given(row[k]) for row in self.rows)])

    def _select(self, kept: Sequence[int]) -> "Table":
        rows = [[row[k] for k in kept] for row in self.rows]
        return Table([self.columns[k] for k in kept], rows, self.caption, self.highlighted)

    def to_text(self, *, terminal: bool = False) -> str:
        """Return the table as lines. For a terminal they are styled, and fitted to its width."""
        width = shutil.get_terminal_size().columns if terminal else _UNWRAPPED
        return "\n".join(part._draw(width, terminal) for part in self._split(width))

    def _split(self, width: int) -> list["Table"]:
        """Cut a wide table into several that repeat its first column, so that no number breaks."""
        columns = zip(self.columns, *self.rows, strict=True)
        widths = [max(map(len, column)) + _GUTTER for column in columns]
        parts = [[0]]
        for index in range(1, len(widths)):
            if len(parts[-1]) > 1 and sum(widths[k] for k in [*parts[-1], index]) > width:
                parts.append([0])
            parts[-1].append(index)
        return [self._select(part) for part in parts] if widths else []

    def _draw(self, width: int, is_styled: bool) -> str:
        from rich import box, table
        from rich.console import Console
        from rich.text import Text

        grid = table.Table(
            box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, _GUTTER - 1, 0, 0)
        )
        for column, is_numeric in zip(self.columns, self.numeric, strict=True):
            side: table.JustifyMethod = "right" if is_numeric else "left"
            grid.add_column(Text(printable(column)), justify=side, overflow="fold")
        for index, row in enumerate(self.rows):
            cells = (Text(printable(cell)) for cell in row)
            grid.add_row(*cells, style="bold" if index in self.highlighted else None)
        text = io.StringIO()
        Console(file=text, width=width, force_terminal=is_styled, force_jupyter=False).print(grid)
        lines = text.getvalue().replace("\u2500", "-").splitlines()
        return "".join(f"{line.rstrip()}\n" for line in lines)

    def to_html(self) -> str:
        """Return the table as an HTML fragment, as a notebook shows it."""
        from qenv.experiments.report.templating import render_blocks

        return render_blocks([self])

    def to_markdown(self) -> str:
        """Return the table in Markdown, with its caption below."""
        rule = ["---:" if is_numeric else "---" for is_numeric in self.numeric]
        heading, *body = (map(escape_markdown, line) for line in (self.columns, *self.rows))
        lines = (f"| {' | '.join(line)} |" for line in (heading, rule, *body))
        return "\n".join([*lines, "", escape_markdown(self.caption)]).strip()

    def to_latex(self) -> str:
        """Return the table as a LaTeX float, which needs the package booktabs.

        >>> "caption" in Table(["policy"], [["fcfs"]]).to_latex()
        False
        """
        sides = "".join("r" if is_numeric else "l" for is_numeric in self.numeric)
        heading, *body = (
            " & ".join(one_line(cell).translate(_LATEX) for cell in line) + r" \\"
            for line in (self.columns, *self.rows)
        )
        caption = rf"\caption{{{one_line(self.caption).translate(_LATEX)}}}"
        lines = [r"\begin{table}", r"\centering", *[caption] * bool(self.caption)]
        lines += [
            rf"\begin{{tabular}}{{{sides}}}",
            r"\toprule",
            heading,
            r"\midrule",
            *body,
            r"\bottomrule",
        ]
        return "\n".join([*lines, r"\end{tabular}", r"\end{table}"])


def escape_markdown(text: str) -> str:
    """Return text as one line of Markdown that shows as it is."""
    return re.sub(r"([\\|<>*_`\[\]&])", r"\\\1", one_line(text))


def _is_given(cell: str) -> bool:
    return cell not in ("", MISSING)


def _holds_numbers(cells: Sequence[str]) -> bool:
    given = [cell for cell in cells if _is_given(cell)]
    return bool(given) and 2 * sum(bool(_NUMBER.match(cell)) for cell in given) >= len(given)


@dataclass(frozen=True)
class Picture:
    """A PNG image to embed. `charts.to_picture` makes one from a figure."""

    kind: ClassVar[str] = "picture"

    png: bytes = field(repr=False)
    alt: str
    """What the picture shows, for a reader who cannot see it."""
    width: int
    """Its natural width in CSS pixels. It shrinks to fit a narrower screen."""
    caption: str = ""


@dataclass(frozen=True)
class Gallery:
    """Pictures side by side, which fall under one another on a narrow screen."""

    kind: ClassVar[str] = "gallery"

    pictures: Sequence[Picture]
    caption: str = ""


@dataclass(frozen=True)
class Note:
    """A remark set apart from the text: quietly, or prominently if it is a `warning`."""

    kind: ClassVar[str] = "note"

    text: str
    warning: bool = False


@dataclass(frozen=True)
class Code:
    """Text whose spacing matters, such as a command or a file."""

    kind: ClassVar[str] = "code"

    text: str


@dataclass(frozen=True)
class Section:
    """Blocks under a heading. A section within a section gets a smaller heading."""

    kind: ClassVar[str] = "section"

    heading: str
    blocks: Sequence["Block"]


Block = str | Table | Picture | Gallery | Note | Code | Section
"""A string is a paragraph."""
