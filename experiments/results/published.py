"""What stands beside our scores on a benchmark: a lower bound, and the costs in the literature."""

from collections.abc import Mapping, Sequence
from typing import Any

from qenv.baselines.policies.catalog import catalog_for
from qenv.baselines.scoring.result import finite_or_none
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.report.blocks import Table
from qenv.experiments.report.formats import MISSING, format_estimate
from qenv.models.base import Model

_LEARNERS = ("ppo", "pathwise")


def lower_bound(model: Model) -> float | None:
    """Return a cost that no policy can go below, if theory has one."""
    try:
        return finite_or_none(catalog_for(model.system).lower_bound(model))
    except (NotApplicableError, TooLargeError):
        return None


def reference_fields(model: Model, bound: float | None) -> Row:
    """Return `lower_bound` and `published`, each only if the model has one."""
    published = [each._asdict() for each in catalog_for(model.system).published_costs(model)]
    return {
        name: value for name, value in [("lower_bound", bound), ("published", published)] if value
    }


def published_table(published: Sequence[Row], rows: Sequence[Row]) -> Table:
    """Return each published cost beside ours for that policy; for a learner, our first agent's."""
    ours: dict[str, Row] = {}
    for row in rows:
        name = row["parameters"].get("rule", row["policy"])
        ours.setdefault("learner" if row["role"] == "agent" else name, row)
    lines = []
    for each in published:
        own = ours.get("learner" if is_learned(each) else each["policy"])
        lines.append(
            [
                each["policy"],
                write_published(each),
                _write_ours(own),
                each["source"],
                each["note"] or "",
            ]
        )
    columns = ["policy", "published", "ours", "source", "note"]
    return Table(columns, lines, describe_protocols(published)).without_empty_columns()


def is_learned(published: Row) -> bool:
    """Return whether a published cost is that of a trained agent."""
    return published["policy"].startswith(_LEARNERS)


def write_published(published: Row) -> str:
    """Write a published cost with the digits that its paper gives."""
    spread = f" ± {published['plus_minus']:g}" if published["plus_minus"] else ""
    return f"{published['cost']:g}{spread}"


def describe_protocols(published: Sequence[Mapping[str, Any]]) -> str:
    """Say where the costs come from, and how they were measured."""
    sources = (f'{each["source"]}, "{each["title"]}": {each["protocol"]}' for each in published)
    return " ".join(["Our costs are long-run averages.", *dict.fromkeys(sources)])


def _write_ours(row: Row | None) -> str:
    if row is None or not row["stable"]:
        return MISSING if row is None or row["stable"] is None else "unstable"
    return format_estimate(row["cost"], (row.get("intervals") or {}).get("cost"))
