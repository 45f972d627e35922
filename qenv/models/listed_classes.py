"""The base of the models that list a rate, a shape and a cost for each class."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from qenv.arrays import Floats
from qenv.models.base import JobClass, Model, Rate
from qenv.models.distributions import EXPONENTIAL, AnyShape


class ListedClassesModel(Model):
    """A model whose classes all queue, and whose fields are lists with an entry for each."""

    class_noun: ClassVar[str] = "class"
    listed_fields: ClassVar[tuple[str, ...]] = (
        "service_rates",
        "holding_costs",
        "service_shapes",
        "arrival_shapes",
    )

    arrival_rates: tuple[Rate, ...]
    service_rates: tuple[Rate, ...]
    holding_costs: tuple[Rate, ...] = Field(
        default_factory=lambda given: for_each_class(given, 1.0)
    )
    service_shapes: tuple[AnyShape, ...] = Field(
        default_factory=lambda given: for_each_class(given, EXPONENTIAL)
    )
    arrival_shapes: tuple[AnyShape, ...] = Field(
        default_factory=lambda given: for_each_class(given, EXPONENTIAL)
    )

    @model_validator(mode="after")
    def _require_one_entry_per_class(self) -> Self:
        for field in self.listed_fields:
            if (entries := len(getattr(self, field))) != self.class_count:
                raise ValueError(
                    f"{field}: needs {self.class_count} entries, as arrival_rates has,"
                    f" got {entries}"
                )
        return self

    @property
    def class_count(self) -> int:
        return len(self.arrival_rates)

    @property
    def class_service_rates(self) -> tuple[float, ...]:
        return self.service_rates

    @property
    def classes(self) -> tuple[JobClass, ...]:
        names = self.class_names or [f"{self.class_noun} {k}" for k in range(self.class_count)]
        service_rates = self.class_service_rates
        return tuple(
            JobClass(
                name,
                self.arrival_rates[k],
                service_rates[k],
                self.arrival_shapes[k],
                self.service_shapes[k],
                self.holding_costs[k],
            )
            for k, name in enumerate(names)
        )

    def with_classes(self, classes: Sequence[JobClass]) -> Self:
        return self.replace(
            arrival_rates=[job_class.arrival_rate for job_class in classes],
            service_rates=[job_class.service_rate for job_class in classes],
            arrival_shapes=[job_class.arrival_shape for job_class in classes],
            service_shapes=[job_class.service_shape for job_class in classes],
        )

    def with_cost_weights(self, weights: Floats) -> Self:
        return self.replace(holding_costs=weights)

    @property
    def part_names(self) -> tuple[str, ...]:
        metrics = {"jobs": "mean_jobs", "losses": "loss_rates"}
        return tuple(f"{metrics[part.kind]}[{part.job_class}]" for part in self.cost_parts)


def for_each_class(given: Mapping[str, Any], default: Any) -> tuple[Any, ...]:
    """Return a default for each class of the fields that are validated so far."""
    return (default,) * len(given.get("arrival_rates", ()))
