"""The multiclass queue: patient classes on one server that never idles while work waits."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from qenv.arrays import Array
from qenv.model import Averages, DrainRule, ListedClassesModel, Metrics, Rate

MAX_CLASSES = 16


class MulticlassModel(ListedClassesModel):
    """Classes of jobs that share one server, with or without pre-emption.

    The cost is the sum of `holding_costs[i]` E[jobs of class i].
    """

    memory_names: ClassVar[tuple[str, ...]] = ("oldest class", "busy period", "busy period coin")

    system: Literal["multiclass"] = "multiclass"
    arrival_rates: Annotated[tuple[Rate, ...], Field(min_length=1, max_length=MAX_CLASSES)]
    preemptive: bool = False

    @property
    def takes_weights(self) -> bool:
        return True

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(f"serve {job_class.name}" for job_class in self.classes)

    def metrics(self, averages: Averages) -> Metrics:
        return {
            "mean_jobs": averages.jobs.tolist(),
            "mean_waits": averages.waits.tolist(),
            "mean_sojourns": averages.sojourns.tolist(),
        }

    def drain_rules(self) -> tuple[DrainRule, ...]:
        # Every policy keeps the server busy, so none needs rescuing.
        return ()


def serve_in_order(order: Array, observations: Array) -> Array:
    """Pick the first class of `order` that has a job."""
    return order[np.argmax(observations[:, order] > 0, axis=1)]
