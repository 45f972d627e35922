"""The sets of points in a trade-off, and the names of their axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.scoring.result import flatten
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.report.formats import format_settings
from qenv.models.base import Model

Role = Literal["region", "curve", "frontier", "family", "overlay", "agent"]


@dataclass(frozen=True)
class Series:
    """Points that belong together: a curve from theory, or the rows of scored policies."""

    label: str
    role: Role
    rows: Sequence[Row]

    @property
    def holds_policies(self) -> bool:
        return self.role in ("family", "overlay", "agent")

    @property
    def stable_rows(self) -> list[Row]:
        return [row for row in self.rows if row["stable"]]

    def points(self, metrics: Sequence[str], prefix: str = "") -> Floats:
        """Return each stable row's metrics or, with the prefix "intervals.", their half-widths."""
        flat = [flatten(row) for row in self.stable_rows]
        values = [[row.get(prefix + metric, 0) for metric in metrics] for row in flat]
        return np.array(values, dtype=float).reshape(-1, len(metrics))


def metric_label(model: Model, metric: str) -> str:
    """Return a metric in words.

    >>> from qenv import load_scenario
    >>> metric_label(load_scenario("polling-even"), "mean_waits[1]")
    'mean wait, queue 1'
    """
    name, _, index = metric.rstrip("]").partition("[")
    words = name.replace("_", " ").replace("waits", "wait").replace("shares", "share")
    return f"{words}, {model.classes[int(index)].name}" if index else words


def policy_label(row: Row) -> str:
    """Return a row's policy with its parameters."""
    return (
        f"{row['policy']}({written})"
        if (written := format_settings(row["parameters"]))
        else row["policy"]
    )
