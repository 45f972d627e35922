"""Constraints: an upper limit on one class's metric, with the other classes' cost to minimise."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.scoring.result import flatten
from qenv.errors import InputError, describe_unknown
from qenv.models.base import Model


@dataclass(frozen=True)
class Limit:
    """The constraint `metric <= value`, also expressed as a bound on one part of the cost."""

    metric: str
    value: float
    part: int
    """The part of the cost that the metric follows."""
    part_bound: float
    """The value of that part at which the metric equals `value`."""

    def objective_weights(self, model: Model) -> Floats:
        """Return the weights of what is minimised: the cost without the limited part."""
        weights = model.cost_weights
        weights[self.part] = 0
        return weights

    def __str__(self) -> str:
        return f"{self.metric} <= {self.value:g}"


LimitLike = Limit | str | Mapping[str, float]


def parse_limit(model: Model, written: LimitLike) -> Limit:
    """Return the limit for "METRIC=VALUE" or {METRIC: VALUE}, such as "mean_waits[0]=0.15".

    A class may be given by name, as in "mean_waits[sales]=2". The limit holds its number.
    """
    if isinstance(written, Limit):
        return written
    metric, value = _split(written)
    # By Little's law every metric is a straight line in one part, so two points define it.
    origin = flatten(model.metrics_from_parts(np.zeros(model.part_count)))
    if metric not in origin:
        metric = _number_class(model, metric)
    if metric not in origin:
        raise InputError(f"limit: {describe_unknown('metric', metric, origin)}")
    units = np.eye(model.part_count)
    slopes = [flatten(model.metrics_from_parts(unit))[metric] - origin[metric] for unit in units]
    part = int(np.argmax(np.nan_to_num(slopes)))
    if not slopes[part] > 0:
        raise InputError(
            f"limit: {metric} does not follow from any one class's jobs; limit one of"
            f" {', '.join(model.part_names)}"
        )
    if not _is_straight(model, metric, origin[metric], slopes[part] * units[part]):
        raise InputError(
            f"limit: where jobs are lost, {metric} depends on several parts of the cost; limit one"
            f" of {', '.join(model.part_names)}"
        )
    limit = Limit(metric, value, part, (value - origin[metric]) / slopes[part])
    if not limit.objective_weights(model).any():
        raise InputError(f"limit: with {metric} limited, no other cost is left to minimise")
    return limit


def _is_straight(model: Model, metric: str, origin: float, slopes: Floats) -> bool:
    """Try the line with some jobs lost, since that thins the flow by which a metric divides."""
    flows = model.throughputs
    parts = np.array([flows[k] / 100 if kind == "losses" else 1 for kind, k, _ in model.cost_parts])
    found = flatten(model.metrics_from_parts(parts))[metric]
    return bool(np.isclose(found - origin, slopes @ parts, rtol=1e-9, atol=1e-12 * abs(origin)))


def _number_class(model: Model, metric: str) -> str:
    """Return a metric with the number of its class in place of the name, which may be quoted."""
    if not (parts := re.fullmatch(r"""(\w+)\[\s*(["']?)(.+?)\2\s*\]""", metric)):
        return metric
    (stem, _, name), names = parts.groups(), [job_class.name for job_class in model.classes]
    if name in names:
        return f"{stem}[{names.index(name)}]"
    if name.isdigit():
        return metric
    raise InputError(f"limit: {describe_unknown('class', name, names)}")


def _split(written: str | Mapping[str, float]) -> tuple[str, float]:
    try:
        if isinstance(written, str):
            metric, text = re.split(r"<?=(?![^[]*\])", written)
            value = float(text)
        else:
            ((metric, number),) = written.items()
            value = float(number)
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"limit: expected one METRIC=VALUE, got {written!r}") from None
    if not 0 < value < math.inf:
        raise InputError(f"limit: the value must be positive and finite, got {value}")
    return metric.strip(), value
