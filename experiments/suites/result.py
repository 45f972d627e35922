"""What `suite` returns, and its tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qenv.baselines.scoring.result import finite_or_none
from qenv.experiments.parallel.runner import describe_run
from qenv.experiments.pipeline.rows import FAILED, FAULTY, MISFIT, OVER_BUDGET, to_frame
from qenv.experiments.pipeline.summaries import count_of, describe_troubles, warnings_about
from qenv.experiments.report.blocks import Table
from qenv.experiments.report.formats import MISSING, format_gap
from qenv.experiments.results.folders import LATEX, MARKDOWN, table_files
from qenv.experiments.suites.figures import SuiteFigures
from qenv.experiments.suites.tables import list_tables

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class SuiteResult(SuiteFigures):
    """The results of learners or policies on the suite.

    `rows` has each run, `scenarios` each entry's figures by scenario, and `summaries` its figures
    over the scenarios with a known optimum. A run that is not found stable has an infinite gap
    there. `summary` is the first entry's, and `differences` compares each pair.
    """

    @property
    def verdict(self) -> str:
        """The suite in a sentence for each entry."""
        return " ".join(map(self._verdict_on, self.summaries))

    def _verdict_on(self, entry: str) -> str:
        summary, rows = self.summaries[entry], self.runs(entry)
        if not summary["runs"]:
            return self._verdict_without_optimum(entry)
        fitting = " that it fits" if summary["does_not_fit"] else ""
        opening = f"On {count_of(summary['scenarios'], 'scenario')}{fitting}, {entry}"
        if lost := sum(row["status"] in (FAILED, OVER_BUDGET, FAULTY) for row in rows):
            opening += f" (without {count_of(lost, 'run')} that gave no gap)"
        if unsettled := summary["unstable"] + summary["undecided"]:
            runs = count_of(summary["runs"], "run")
            median = format_gap(summary["median_gap"])
            rest = "" if median == MISSING else f"; its median gap to the optimum is {median}"
            return f"{opening} was not found stable in {unsettled} of {runs}{rest}."
        mean, worst = format_gap(summary["mean_gap"]), format_gap(summary["worst_gap"])
        rule = format_gap(self.baseline_summaries["best rule"]["mean_gap"])
        is_said = rule != MISSING and entry == list(self.summaries)[-1]
        beside = f"; the best simple rule's mean gap is {rule}" if is_said else ""
        return f"{opening} has a mean gap to the optimum of {mean}, and {worst} at worst{beside}."

    def _verdict_without_optimum(self, entry: str) -> str:
        own = (each for each in self.scenarios if each["entry"] == entry)
        if not (compared := [s for s in own if s.get("relative_difference") is not None]):
            return f"{entry} has no gap to show: {describe_troubles(self.runs(entry)) or MISSING}."
        level = sum(s["relative_difference"] <= (s["relative_interval"] or 0) for s in compared)
        return (
            f"No optimum is known; {entry} matches or beats the best baseline on {level} of"
            f" {count_of(len(compared), 'scenario')}."
        )

    def tables(self) -> dict[str, Table]:
        """Return the tables that have any rows, by heading."""
        return list_tables(self)

    def describe_misfits(self) -> list[str]:
        """Return a sentence for each reason why an entry does not fit some scenarios."""
        places: dict[tuple[str, str], dict[str, None]] = {}
        for row in self.rows:
            if row["status"] == MISFIT:
                who = f"{row['entry']} does" if len(self.summaries) > 1 else "Does"
                reason = row["reason"].replace(row["scenario"], "the scenario")
                places.setdefault((who, reason), {})[row["scenario"]] = None
        return [f"{who} not fit {', '.join(names)}: {why}." for (who, why), names in places.items()]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data that is valid JSON. An infinite gap becomes None."""
        names = [
            "title",
            "policy",
            "seeds",
            "budget",
            "online",
            "summary",
            "summaries",
            "differences",
        ]
        names += ["baseline_summaries", "scenarios", "rows", "baseline_rows"]
        fields = {name: getattr(self, name) for name in names}
        return finite_or_none(fields | describe_run(self.failures, self.counts))

    def to_frame(self) -> "pd.DataFrame":
        """Return the runs, with one column for each number."""
        return to_frame(self.rows)

    def table_files(self) -> dict[str, str]:
        """Return the verdict and the tables in Markdown and in LaTeX, by file name."""
        notes = [note.text for note in warnings_about(self.all_rows, self.failures)]
        return table_files([self.verdict, *notes, *self.describe_misfits()], self.tables().values())

    def to_markdown(self) -> str:
        """Return the verdict and the tables as Markdown."""
        return self.table_files()[MARKDOWN]

    def to_latex(self) -> str:
        """Return the tables as LaTeX, which needs the package booktabs."""
        return self.table_files()[LATEX]

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in self.tables().values())

    def __repr__(self) -> str:
        return f"<{self.verdict}>"
