"""The share of a log's jobs that was lost, beside what a model of it loses."""

from typing import NamedTuple

import numpy as np

from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.result import Score
from qenv.models.base import Model
from qenv.traces.resemblance import MOST_APART
from qenv.traces.trace import Trace

_JOBS = 200_000
_NEGLIGIBLE_SHARE = 0.01


class LostShares(NamedTuple):
    """The share of all jobs that is lost. The model and the replay are under `fcfs`."""

    logged: float
    model: float | None
    """None if a run of the model gives no long-run figures."""
    replay: float | None

    @property
    def warning(self) -> str | None:
        """Say so if the model's share and the log's are more than twofold apart."""
        least, most = sorted((self.logged, self.logged if self.model is None else self.model))
        if most <= max(MOST_APART * least, _NEGLIGIBLE_SHARE):
            return None
        if most == self.logged:
            return "the model loses too few jobs; perhaps fewer servers were on duty at times"
        return "the model loses too many jobs; perhaps there were more servers"

    def __str__(self) -> str:
        model, replay = ("an unknown share" if x is None else f"{x:.1%}" for x in self[1:])
        return (
            f"the log loses {self.logged:.1%} of its jobs; first come, first served, the model"
            f" loses {model} and a replay {replay}"
        )


def lost_shares(log: Trace, model: Model) -> LostShares | None:
    """Return the three shares, if the log marks its lost jobs and the model can lose some."""
    if log.lost is None or not model.leaving_classes:
        return None
    run, replayed = (
        evaluate(model, "fcfs", "simulation", jobs=_JOBS),
        evaluate(model, "fcfs", trace=log),
    )
    in_replay = replayed.details["lost_jobs"] / len(log) if replayed.stable else None
    return LostShares(float(log.lost.mean()), _share_lost(model, run), in_replay)


def _share_lost(model: Model, score: Score) -> float | None:
    if not score.stable:
        return None
    return min(float(np.sum(score.metrics["loss_rates"]) / model.mean_arrival_rates.sum()), 1.0)
