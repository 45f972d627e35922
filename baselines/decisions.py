"""Asking a policy what it does, and checking the answer before a solver or a kernel sees it."""

from typing import Literal, NamedTuple

import numpy as np

from qenv.actions import check_choices, check_weights
from qenv.arrays import Array
from qenv.baselines.policy import Policy, draw_actions
from qenv.errors import InputError
from qenv.model import Model


class Decisions(NamedTuple):
    """What a policy does at each of a batch of observations."""

    kind: Literal["choice", "lottery", "weights"]
    values: Array
    """By kind: an action for each row, each action's chance, or each class's weight in [0, 1]."""

    def to_actions(self, generator: np.random.Generator) -> Array:
        """Return the actions to give an environment, with each lottery drawn from `generator`."""
        if self.kind == "lottery":
            return draw_actions(self.values, generator)
        return 2 * self.values - 1 if self.kind == "weights" else self.values


def decide(model: Model, policy: Policy, observations: Array) -> Decisions:
    """Return the checked decisions of `policy`, shown observations as an environment gives them."""
    shown = np.array(observations, dtype=np.float32)
    rows, action_count = len(shown), len(model.action_names)
    try:
        if policy.randomises:
            chances = _check_lottery(policy.probabilities(shown), rows, action_count)
            return Decisions("lottery", chances)
        if policy.actions == "weights":
            return Decisions("weights", check_weights(policy.act(shown), rows, model.class_count))
        return Decisions("choice", check_choices(policy.act(shown), rows, action_count))
    except InputError as error:
        raise InputError(f"policy {policy.name}: {error}") from error.__cause__


def _check_lottery(given: Array, rows: int, action_count: int) -> Array:
    chances = np.asarray(given, dtype=float)
    if chances.shape != (rows, action_count):
        raise InputError(f"probabilities need shape {(rows, action_count)}, got {chances.shape}")
    totals = chances.sum(axis=1, keepdims=True)
    if not (np.all(chances >= 0) and np.all(np.abs(totals - 1) < 1e-4)):
        raise InputError("each row of probabilities must be at least 0 and sum to 1")
    return chances / totals
