"""One score in the terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qenv.baselines.scoring.result import Score
from qenv.experiments.cli import terminal
from qenv.experiments.report.blocks import Table
from qenv.experiments.report.formats import format_number
from qenv.models.base import Model

_COUNTS = ("jobs", "served_jobs", "lost_jobs", "drained_jobs")
_BY_STATION = ("utilisations",)


def print_score(score: Score, model: Model) -> None:
    """Print a stable policy's cost and metrics, with their accuracy and the model's class names."""
    names = class_labels(model)
    errors = dict(labelled_metrics(score.intervals or {}, names))
    accuracy = "95% half-width" if errors else "error bound"
    if score.error_bound:
        accuracy += " (cost: error bound)" * bool(errors)
        errors["cost"] = score.error_bound
    rows = [
        [name, format_number(value), format_number(errors[name], 2) if errors.get(name) else ""]
        for name, value in labelled_metrics({"cost": score.cost, **score.metrics}, names)
    ]
    rows += [[name, f"{score.details[name]:,}", ""] for name in _COUNTS if name in score.details]
    terminal.print_table(Table(["metric", "value", accuracy], rows).without_empty_columns())


def class_labels(model: Model) -> Sequence[str]:
    """Return each class's name, or its number where the name would only repeat that."""
    names = [job_class.name for job_class in model.classes]
    numbers = [str(k) if name.endswith(f" {k}") else name for k, name in enumerate(names)]
    return model.class_names or numbers


def labelled_metrics(
    metrics: Mapping[str, Any], names: Sequence[str], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yield each number of the metrics, under a name that has its class's label in it."""
    for metric, value in metrics.items():
        if isinstance(value, Mapping):
            yield from labelled_metrics(value, names, f"{prefix}{metric}.")
        elif isinstance(value, list):
            for index, entry in enumerate(value):
                label = names[index] if names and metric not in _BY_STATION else index
                yield f"{prefix}{metric}[{label}]", entry
        else:
            yield prefix + metric, value
