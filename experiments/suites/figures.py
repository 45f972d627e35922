"""All that a suite's result holds, for its tables and its report to read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

from qenv.experiments.parallel.runner import Failure
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.suites.pooling import compare_gaps
from qenv.experiments.suites.statistics import gaps_by_scenario, summarise_gaps

BASELINE_ROLES = {"theory's policy": 0, "simpler rule": 1, "best rule": -1}
"""Each kind of baseline, with its place among a scenario's."""


@dataclass(frozen=True)
class SuiteFigures:
    """The runs of a suite's entries and of the baselines, and the figures that pool them."""

    title: str
    policy: str
    seeds: int
    scenarios: Sequence[Row]
    rows: Sequence[Row]
    baseline_rows: Sequence[Row]
    failures: Sequence[Failure]
    counts: dict[str, int]
    folder: Path | None = None
    budget: int | None = None
    online: int | None = None
    """The arrivals of each path, on the online track."""

    @cached_property
    def summaries(self) -> dict[str, dict[str, Any]]:
        entries = dict.fromkeys(row["entry"] for row in self.rows)
        return {entry: summarise_gaps(self.runs(entry)) for entry in entries}

    @property
    def summary(self) -> dict[str, Any]:
        return next(iter(self.summaries.values()))

    @cached_property
    def differences(self) -> list[dict[str, Any]]:
        gaps = {entry: gaps_by_scenario(self.runs(entry)) for entry in self.summaries}
        return [
            {"first": first, "second": second, **compare_gaps(gaps[first], gaps[second])}
            for first, second in combinations(gaps, 2)
        ]

    @cached_property
    def baseline_summaries(self) -> dict[str, dict[str, Any]]:
        """The same figures for each kind of baseline, on the same scenarios."""
        return {role: summarise_gaps(self.baseline_runs(role)) for role in BASELINE_ROLES}

    @cached_property
    def solved(self) -> list[str]:
        """The scenarios that an entry fits and whose optimum is known."""
        known = (s for s in self.scenarios if s["optimum"] is not None and not s["does_not_fit"])
        return list(dict.fromkeys(each["scenario"] for each in known))

    @property
    def all_rows(self) -> list[Row]:
        return [*self.rows, *self.baseline_rows]

    def runs(self, entry: str, scenario: str | None = None) -> list[Row]:
        """Return an entry's rows, on one scenario or on all."""
        return [r for r in self.rows if r["entry"] == entry and scenario in (None, r["scenario"])]

    def baseline_runs(self, role: str, scenario: str | None = None) -> list[Row]:
        """Return the rows of a kind of baseline, on one scenario or on all that are `solved`."""
        wanted = {
            (each["scenario"], each["baselines"][BASELINE_ROLES[role]]["policy"])
            for each in self.scenarios
            if each["scenario"] in ([scenario] if scenario else self.solved)
        }
        return [row for row in self.baseline_rows if (row["scenario"], row["policy"]) in wanted]
