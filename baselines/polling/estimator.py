"""Estimating a polling system. Every stable policy serves both queues, so it needs no trials."""

import numpy as np

from qenv.baselines.identification.estimator import Estimator, shape_of, tidy
from qenv.baselines.identification.history import History
from qenv.models.distributions import EXPONENTIAL
from qenv.polling.model import POSITION, SWITCH, PollingModel


class PollingEstimator(Estimator):
    """A switch is one step, so its time is that step's duration."""

    def erase_others(self, model: PollingModel) -> PollingModel:
        return model.replace(switch_time=1.0, switch_shape=EXPONENTIAL)

    def fit_others(self, model: PollingModel, history: History) -> PollingModel:
        is_switch, positions = history.actions == SWITCH, history.counts[:-1, POSITION]
        samples = [history.durations[is_switch & (positions == queue)] for queue in range(2)]
        both = history.durations[is_switch]
        if not both.any():
            return model.replace(switch_time=tidy(model.mean_sizes.min()))
        # One time over its own mean is 1, whatever the shape.
        scaled = [times / times.mean() for times in samples if len(times) > 1 and times.any()]
        return model.replace(
            switch_time=[tidy((times if len(times) else both).mean()) for times in samples],
            switch_shape=shape_of(np.concatenate([[], *scaled])),
        )


ESTIMATOR = PollingEstimator
