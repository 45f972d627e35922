"""Closed forms for the mean wait of each class: its sojourn less its own size."""

from collections.abc import Sequence

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.multiclass.traffic import Traffic


def fcfs_waits(traffic: Traffic) -> Floats:
    """Apply the Pollaczek-Khinchine formula, which gives every class the same wait."""
    return np.full_like(traffic.loads, traffic.residual / traffic.idle)


def processor_sharing_waits(traffic: Traffic) -> Floats:
    """Return waits that depend on the sizes only through their means."""
    return traffic.sizes * traffic.load / traffic.idle


def priority_waits(traffic: Traffic, order: Sequence[int]) -> Floats:
    """Apply Cobham's formula, or its pre-emptive form, with `order[0]` served first."""
    order = list(order)
    through = np.cumsum(traffic.loads[order])
    ahead = np.append(0, through[:-1])
    if traffic.preemptive:
        found = np.cumsum(traffic.residuals[order]) / (1 - through)
        delay = found + traffic.sizes[order] * ahead
    else:
        delay = traffic.residual / (1 - through)
    return np.asarray((delay / (1 - ahead))[np.argsort(order)])


def delay_priority_waits(traffic: Traffic, rates: Floats) -> Floats:
    """Apply Kleinrock's recursion for priorities that grow with the wait at these rates."""
    waits = fcfs_waits(traffic)
    for job_class in np.argsort(rates):
        slower = np.maximum(1 - rates / rates[job_class], 0)
        faster = np.maximum(1 - rates[job_class] / rates, 0)
        overtaken = traffic.loads @ (waits * slower)
        waits[job_class] = (waits[job_class] - overtaken) / (1 - traffic.loads @ faster)
    return waits


def weighted_waits(traffic: Traffic, weights: Floats) -> Floats:
    """Solve the linear equations for fixed weights.

    They are Haviv and van der Wal's for relative priorities. With pre-emption they are Fayolle,
    Mitrani and Iasnogorodski's for discriminatory processor sharing, and hold only for
    exponential sizes.
    """
    speeds = weights / traffic.sizes if traffic.preemptive else weights
    lost = traffic.loads * speeds / np.add.outer(speeds, speeds)
    if traffic.preemptive:
        base = (lost * np.add.outer(traffic.sizes, traffic.sizes)).sum(axis=1)
    else:
        base = np.full_like(speeds, traffic.residual)
    return np.asarray(np.linalg.solve(np.diag(1 - lost.sum(axis=1)) - lost, base), dtype=float)
