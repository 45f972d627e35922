"""All that a trade-off holds, for its picture and its report to read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from qenv.baselines.scoring.result import flatten
from qenv.experiments.frontiers.series import Series, policy_label
from qenv.experiments.pipeline.rows import Row
from qenv.models.base import Model

POINTS = "frontier.csv"


@dataclass(frozen=True)
class FrontierData:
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

    def _flat_row(self, series: Series, row: Row) -> Row:
        flat = flatten(row)
        intervals = [f"intervals.{metric}" for metric in self.metrics]
        columns = ("method", "stable", *self.metrics, *intervals, "cost", "gap")
        policy = policy_label(row) if series.holds_policies else None
        head = {"series": series.label, "role": series.role, "policy": policy}
        return head | {column: flat.get(column) for column in columns}
