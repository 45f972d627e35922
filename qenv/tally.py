"""Totals measured over a stretch of simulated time, and the metrics that they give."""

from typing import NamedTuple

import numpy as np

from qenv.arrays import Floats
from qenv.model import Averages, Model


class Tally(NamedTuple):
    """Totals with the class on the last axis. Any axes before it count separate runs."""

    time: Floats
    job_time: Floats
    arrived: Floats
    lost: Floats
    served: Floats
    sojourn_total: Floats
    size_total: Floats

    def minus(self, other: "Tally") -> "Tally":
        return Tally(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    def pooled(self) -> "Tally":
        """Return the totals of all the runs together."""
        return Tally(*(total.sum(axis=0) for total in self))

    def measure(self, model: Model) -> dict[str, Floats]:
        """Return the cost per unit time and the model's metrics.

        Job counts are time averages. Waits and sojourns are those of the jobs that were served,
        and NaN for a class with none.
        """
        served = np.where(self.served > 0, self.served, np.nan)
        averages = Averages(
            jobs=self.job_time / np.where(self.time > 0, self.time, 1),
            sojourns=self.sojourn_total / served,
            waits=np.maximum(self.sojourn_total - self.size_total, 0) / served,
            loss_shares=self.lost / np.maximum(self.arrived, 1),
        )
        classes = model.classes
        lossy = [job_class.lossy for job_class in classes]
        parts = np.where(lossy, averages.loss_shares, averages.jobs)
        cost = (parts * [job_class.cost for job_class in classes]).sum(axis=-1)
        return {"cost": cost, **model.pick_metrics(averages)}
