"""A trade-off as data, and the files that hold it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qenv.baselines.score import flatten
from qenv.experiments.folders import REPORT, RESULTS, Content, OutputFolder
from qenv.experiments.frontiers.series import Series, policy_label
from qenv.experiments.report.documents import FORMAT_VERSION, to_csv, to_json
from qenv.experiments.rows import Row
from qenv.model import Model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PICTURE, POINTS = "frontier.png", "frontier.csv"
FILES = (PICTURE, POINTS, REPORT, RESULTS)


@dataclass(frozen=True)
class Frontier:
    """Theory's curves, the exact frontier and scored policies, on the axes of `metrics`."""

    model: Model = field(repr=False)
    metrics: tuple[str, ...]
    series: Sequence[Series] = field(repr=False)
    notes: Sequence[str]
    """Why each part that does not apply is left out."""
    optimum: float | None
    seed: int
    jobs: int

    @property
    def rows(self) -> list[Row]:
        """One flat row for each point, as in the CSV. An unstable policy has no metrics."""
        return [self._flat_row(each, row) for each in self.series for row in each.rows]

    def to_dict(self) -> dict[str, Any]:
        """Return the whole result as valid JSON."""
        return {
            "scenario": self.model.to_dict(),
            "metrics": list(self.metrics),
            "optimum": self.optimum,
            "notes": list(self.notes),
            "series": [
                {"label": s.label, "role": s.role, "rows": list(s.rows)} for s in self.series
            ],
        }

    def to_frame(self) -> "pd.DataFrame":
        """Return `rows` as a table."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def to_figure(self) -> "Figure":
        """Return the picture as a Matplotlib figure."""
        from qenv.experiments.frontiers.chart import draw_frontier

        return draw_frontier(self)

    def save(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Path:
        """Write the picture, the CSV, the report and the JSON, by default under runs/."""
        label = f"frontier-{self.model.title}"
        return OutputFolder(path, label, overwrite=overwrite, names=FILES).write(self._files())

    def _files(self) -> dict[str, Content]:
        from qenv.experiments.frontiers.report import make_picture, make_report

        picture = make_picture(self)
        return {
            PICTURE: picture.png,
            POINTS: to_csv(row | {"format_version": FORMAT_VERSION} for row in self.rows),
            REPORT: make_report(self, picture).to_html(),
            RESULTS: to_json(self.to_dict()),
        }

    def _flat_row(self, series: Series, row: Row) -> Row:
        flat = flatten(row)
        intervals = [f"intervals.{metric}" for metric in self.metrics]
        columns = ("method", "stable", *self.metrics, *intervals, "cost", "gap")
        policy = policy_label(row) if series.holds_policies else None
        head = {"series": series.label, "role": series.role, "policy": policy}
        return head | {column: flat.get(column) for column in columns}

    def _repr_html_(self) -> str:
        from qenv.experiments.frontiers.report import make_picture, remarks
        from qenv.experiments.report.page import render_blocks

        return render_blocks([make_picture(self), *remarks(self)])
