"""Exact second moments of the job counts under relative priorities, for any size shape."""

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.multiclass.classical import weighted_waits
from qenv.baselines.multiclass.traffic import Traffic


def symmetric_product(vector: Floats, matrix: Floats) -> Floats:
    """Return v_a F_bc + v_b F_ac + v_c F_ab over the last two axes of a symmetric F."""
    first = vector[:, None, None] * matrix[..., None, :, :]
    return first + np.moveaxis(first, -3, -2) + np.moveaxis(first, -3, -1)


def product_moments(traffic: Traffic, weights: Floats) -> Floats:
    """Return the matrix E[N_i N_j], where N counts the jobs present by class."""
    waits = weighted_waits(traffic, weights)
    # Pairs of waiting jobs at the start of a service, over the total weight that is waiting.
    pairs = (
        np.outer(traffic.rates, traffic.rates)
        * np.add.outer(waits, waits)
        / np.add.outer(weights, weights)
    )
    one_in_service = (weights * traffic.sizes)[:, None] * pairs
    one_in_service += np.outer(traffic.residuals, traffic.rates)
    both_waiting = _waiting_pairs(traffic, weights, pairs)
    return both_waiting + one_in_service + one_in_service.T + np.diag(traffic.mean_jobs(waits))


def _waiting_pairs(traffic: Traffic, weights: Floats, pairs: Floats) -> Floats:
    """Return the mean number of ordered pairs of waiting jobs, by their classes."""
    rates, classes = traffic.rates, len(weights)
    one_new = np.outer(rates, pairs @ (weights * traffic.size_moments(2) / 2))
    both_new = np.outer(rates, rates) * (rates @ traffic.size_moments(3)) / 3
    units = np.eye(classes**2).reshape(-1, classes, classes)
    triples = symmetric_product(rates, units) / np.add.outer(
        np.add.outer(weights, weights), weights
    )
    feedback = (triples @ (weights * traffic.sizes)).reshape(classes**2, -1).T
    source = (one_new + one_new.T + both_new).ravel()
    solution = np.linalg.solve(np.eye(classes**2) - feedback, source)
    return np.asarray(solution, dtype=float).reshape(classes, classes)
