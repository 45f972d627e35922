"""Proving that a network's greedy action stays the same over a short stretch of a cycle's phase.

Between two phases, each unit's value strays from the straight line between its two ends by at most
a bound that can be carried from layer to layer. An action that leads at both ends by more than the
last layer's bounds leads throughout.
"""

import numpy as np

from qenv.agents.common.approximators import Network
from qenv.agents.common.features import FEATURES, HARMONICS
from qenv.arrays import Array, Floats

_TANH_CURVATURE = 0.77
_ROUNDING = 1e-5
"""Features are in single precision."""


def chord_deviations(network: Network, starts: Array, ends: Array) -> Floats:
    """Bound how far each output strays from its chord, as the phase goes from start to end."""
    values = np.array([FEATURES[network.features](rows) for rows in (starts, ends)], float)
    bounds = _feature_deviations(network, starts[:, -1:], ends[:, -1:], values.shape[-1])
    bounds = bounds + _ROUNDING * (1 + np.abs(values[0]))
    for weights, bias in network.layers[:-1]:
        values, bounds = values @ weights.T + bias, bounds @ np.abs(weights.T)
        change = np.abs(values[1] - values[0])
        if network.activation == "tanh":
            values, bounds = np.tanh(values), bounds + _TANH_CURVATURE * change**2 / 8
        else:
            values, bounds = np.maximum(values, 0), bounds + (values.prod(axis=0) < 0) * change / 4
    return bounds @ np.abs(network.layers[-1][0].T)


def _feature_deviations(network: Network, starts: Array, ends: Array, columns: int) -> Floats:
    # A function strays from its chord by at most its curvature times the width squared, over 8.
    bounds, unit = np.zeros((len(starts), columns)), (ends - starts) ** 2 / 8
    if network.features == "ramps-phase":
        bounds[:, -2 * len(HARMONICS) :] = unit * np.tile(2 * np.pi * HARMONICS, 2) ** 2
    elif network.features == "log":
        bounds[:, [columns // 2 - 1, -1]] = np.hstack([unit, starts == 0])
    elif network.features != "raw":
        bounds[:] = 1  # Ramps and logarithms of a phase lie from 0 to 1.
    return bounds


def leads_throughout(at_starts: Floats, at_ends: Floats, bounds: Floats) -> Array:
    """Return, for each row of preferences, whether one action is the best from start to end."""
    rows, best = np.arange(len(bounds)), at_starts.argmax(axis=1)
    ends = np.array([at_starts, at_ends])
    rivals = ends + bounds
    rivals[:, rows, best] = -np.inf
    return np.all(ends[:, rows, best] - bounds[rows, best] > rivals.max(axis=2), axis=0)
