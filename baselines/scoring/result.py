"""The result of scoring a policy."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from qenv.arrays import Floats
from qenv.models.base import Metrics, Model

if TYPE_CHECKING:
    import pandas as pd

Method = Literal["theory", "exact", "simulation", "rollout", "trace"]
Kind = Literal["closed form", "limit", "approximation"]


@dataclass(frozen=True)
class Score:
    """A policy's long-run cost per unit time, how it was found, and how far to trust it.

    `stable` is False, and `cost` infinite, when a queue grows for ever. It is None, and `cost`
    NaN, when the method could not tell. In both cases `reason` says why and every metric is None.
    """

    method: Method
    """One of "theory", "exact", "simulation", "rollout" and "trace"."""
    stable: bool | None
    """Whether the queues settle."""
    cost: float
    """The long-run cost per unit time."""
    metrics: Metrics
    """The system's long-run averages by name, in jobs, units of time or shares."""
    kind: Kind | None = None
    """For "theory": what sort of result the literature gives."""
    error_bound: float | None = None
    """For "exact": an estimate of the largest error in the cost."""
    intervals: Metrics | None = None
    """For "simulation" and "rollout": the 95% half-width of the cost and of each metric.
    For the other methods, that of any service levels and percentiles that had to be simulated."""
    reason: str | None = None
    """Why there is no finite cost."""
    details: dict[str, Any] = field(default_factory=dict)
    """Plain facts of the run, such as the seed or the count of drained jobs."""
    replication_costs: tuple[float, ...] = field(default=(), repr=False)
    """Each replication's cost. Equal seeds pair them across policies, and across both methods."""

    @property
    def service_levels(self) -> list[float] | None:
        """With `within`: each class's share of arrivals that start within that time."""
        return self.metrics.get("service_levels")

    @property
    def wait_percentiles(self) -> dict[str, list[float]] | None:
        """With `percentiles`: for "90" and so on, that percentile of each class's waits."""
        return self.metrics.get("wait_percentiles")

    @classmethod
    def from_parts(cls, model: Model, method: Method, parts: Floats, **fields: Any) -> Self:
        """Return the score of a stable policy from its unweighted parts of the cost."""
        cost = float(model.cost_weights @ np.asarray(parts))
        return cls(method, True, cost, model.metrics_from_parts(parts), **fields)

    @classmethod
    def unstable(cls, model: Model, method: Method, reason: str, **fields: Any) -> Self:
        """Return the score of a policy that lets a queue grow for ever."""
        return cls(method, False, math.inf, _no_metrics(model), reason=reason, **fields)

    @classmethod
    def undecided(cls, model: Model, method: Method, reason: str, **fields: Any) -> Self:
        """Return the score of a policy whose stability the method could not settle."""
        return cls(method, None, math.nan, _no_metrics(model), reason=reason, **fields)

    def to_dict(self) -> dict[str, Any]:
        """Return the score as one flat mapping that is valid JSON."""
        accuracies: dict[str, dict[str, Any]] = {
            "theory": {"kind": self.kind},
            "exact": {"error_bound": self.error_bound},
            "simulation": {"intervals": self.intervals},
            "rollout": {"intervals": self.intervals},
        }
        accuracy = accuracies.get(self.method, {})
        if self.intervals:
            accuracy["intervals"] = self.intervals
        reason = {"reason": self.reason} if self.reason else {}
        head = {"method": self.method, "stable": self.stable, "cost": self.cost}
        return finite_or_none(head | self.metrics | accuracy | reason | self.details)

    def to_frame(self) -> "pd.DataFrame":
        """Return the score as a table of one row."""
        import pandas as pd

        return pd.DataFrame([flatten(self.to_dict())])

    def _repr_html_(self) -> str:
        return self.to_frame().T.to_html(header=False)


def _no_metrics(model: Model) -> Metrics:
    return dict.fromkeys(model.metrics_from_parts(np.zeros(model.part_count)))


def finite_or_none(value: Any) -> Any:
    """Return nested data in plain Python types, with None for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: finite_or_none(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [finite_or_none(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def flatten(value: Any, name: str = "") -> dict[str, Any]:
    """Return nested data with one scalar to a key.

    >>> flatten({"mean_waits": [1, 2], "intervals": {"cost": 3}})
    {'mean_waits[0]': 1, 'mean_waits[1]': 2, 'intervals.cost': 3}
    """
    if isinstance(value, dict):
        entries = [(f"{name}.{key}" if name else key, entry) for key, entry in value.items()]
    elif isinstance(value, list | tuple):
        entries = [(f"{name}[{index}]", entry) for index, entry in enumerate(value)]
    else:
        return {name: value}
    return {key: leaf for path, entry in entries for key, leaf in flatten(entry, path).items()}
