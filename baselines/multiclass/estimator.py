"""Estimating a multiclass queue. All its numbers belong to classes, and any policy reveals them."""

from qenv.baselines.identification.estimator import Estimator

ESTIMATOR = Estimator
