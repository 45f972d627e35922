"""What an agent can have learned: a network, a table, linear preferences, or a plan."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from qenv.agents.common.features import FEATURES, FeatureName
from qenv.agents.model_based.plan import Plan
from qenv.arrays import Array, Floats

Activation = Literal["tanh", "relu"]
Output = Literal["greedy", "sampled", "weights"]
Layer = tuple[Array, Array]
"""A weight matrix of shape (outputs, inputs), as torch keeps it, and a bias."""

# The exact scorer asks about millions of states at once; blocks keep the work in the cache.
_BLOCK_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Network:
    """A multilayer perceptron over `features` of the observation.

    Its last layer is read as `output` says: the action with the largest value ("greedy"), a
    softmax policy ("sampled"), or one weight action for each class, squashed by tanh ("weights").
    If `masked`, it chooses only among the model's `action_mask`.
    """

    layers: tuple[Layer, ...]
    activation: Activation = "tanh"
    features: FeatureName = "log"
    output: Output = "greedy"
    masked: bool = False
    precision: type = float
    """In single precision, a near tie could fall either way with the size of the batch."""

    def __call__(self, observations: Array) -> Floats:
        """Return the last layer's values, a row for each observation."""
        values = np.empty((len(observations), len(self.layers[-1][1])))
        for start in range(0, len(observations), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            values[block] = self._forward(observations[block])
        return values

    def _forward(self, observations: Array) -> Floats:
        values: Array = FEATURES[self.features](observations).astype(self.precision)
        for weights, bias in self.layers[:-1]:
            values = values @ weights.T + bias
            values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
        weights, bias = self.layers[-1]
        return values @ weights.T + bias


def copy_layers(modules: Iterable[Any]) -> tuple[Layer, ...]:
    """Copy the linear layers out of a sequence of torch modules, skipping the activations."""
    return tuple(
        (module.weight.detach().cpu().numpy().copy(), module.bias.detach().cpu().numpy().copy())
        for module in modules
        if hasattr(module, "weight")
    )


@dataclass(frozen=True, eq=False)
class Table:
    """An action for each state of a truncated state space. Counts beyond it use its boundary.

    `actions` has one axis for each entry of the model's `count_names`.
    """

    actions: Array

    def __call__(self, observations: Array) -> Array:
        """Return the action for each observation."""
        edge = np.array(self.actions.shape) - 1
        counts = np.minimum(observations[:, : len(edge)], edge).astype(np.int64)
        return self.actions[tuple(counts.T)].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Preferences:
    """The actor of `npg`: a row of `weights` for each feature, and a column for each choice."""

    weights: Floats


Learned = Network | Table | Preferences | Plan
