"""`reproduce`: running studies, and their results as data."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from qenv.baselines.scoring.result import finite_or_none
from qenv.experiments.papers.findings import Chart, Claim, Findings, Paper, Study, Value
from qenv.experiments.papers.register import find_studies
from qenv.numerics import with_numpy_defaults


class Result(NamedTuple):
    """One study that has been run."""

    paper: Paper
    study: Study
    findings: Findings


@dataclass(frozen=True)
class Reproduction:
    """The results of some studies, in the register's order."""

    results: Sequence[Result]

    @property
    def counts(self) -> dict[str, int]:
        """How many published values and claims got each verdict."""
        return count_verdicts(check for each in self.results for check in each.findings.checks)

    @property
    def verdict(self) -> str:
        """The outcome in one sentence."""
        agrees, corrected, differs = self.counts.values()
        total = agrees + corrected + differs
        parts = [f"{agrees} of {total} published values and claims are reproduced"]
        if corrected:
            parts.append(f"in {corrected} ours differs for a known reason, which is shown")
        if differs:
            parts.append(f"in {differs} the results differ for no known reason")
        return "; ".join(parts) + "."

    def to_dict(self) -> dict[str, Any]:
        """Return everything, the figures' points too, as valid JSON."""
        studies = [_study_fields(*result) for result in self.results]
        return finite_or_none({"verdict": self.verdict, "counts": self.counts, "studies": studies})


@with_numpy_defaults
def reproduce(
    name: str | None = None, *, progress: Callable[[int, int], None] | None = None
) -> Reproduction:
    """Compute the papers' tables and figures. Simulations use the seed 0.

    Args:
        name: One study or one paper; by default all.
        progress: Called now and then as `progress(done, total)`.

    Examples:
        >>> reproduce("static-regions").counts
        {'agrees': 5, 'corrected': 0, 'differs': 0}
    """
    studies, results = find_studies(name), []
    for paper, study in studies:
        results.append(Result(paper, study, study.run()))
        if progress:
            progress(len(results), len(studies))
    return Reproduction(results)


def count_verdicts(checks: Iterable[Value | Claim]) -> dict[str, int]:
    """Return how many checks agree, are corrected and differ, in that order."""
    counts = Counter(check.verdict for check in checks)
    return {verdict: counts[verdict] for verdict in ("agrees", "corrected", "differs")}


def _study_fields(paper: Paper, study: Study, findings: Findings) -> dict[str, Any]:
    values = [
        _check_fields(value) | {"published": float(value.published), "difference": value.difference}
        for value in findings.values
    ]
    return {
        "name": study.name,
        "title": study.title,
        "paper": {"authors": paper.authors, "title": paper.title},
        "in_kind": study.in_kind,
        "setting": findings.setting,
        "values": values,
        "claims": [_check_fields(claim) for claim in findings.claims],
        "figures": [_chart_fields(chart) for chart in findings.charts],
    }


def _check_fields(check: Value | Claim) -> dict[str, Any]:
    erratum = check.erratum if check.verdict == "corrected" else None
    fields = {k: v for k, v in asdict(check).items() if k not in ("derived", "is_confirmed")}
    return fields | {"erratum": erratum, "verdict": check.verdict}


def _chart_fields(chart: Chart) -> dict[str, Any]:
    series = [{"label": s.label, "x": np.asarray(s.x), "y": np.asarray(s.y)} for s in chart.series]
    labels = {"caption": chart.caption, "x_label": chart.x_label, "y_label": chart.y_label}
    return labels | {"series": series}
