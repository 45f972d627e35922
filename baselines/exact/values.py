"""The optimum's relative values and advantages, for the environment's observations and actions."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from qenv.arrays import Array, Floats, Ints
from qenv.errors import InputError
from qenv.models.base import Model


class ValueFunction(ABC):
    """Checks what a user asks. A subclass answers for rows of counts, with NaN where it cannot."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @property
    @abstractmethod
    def actions(self) -> Ints:
        """The environment's action for each column of `of_every_action`."""

    @property
    def state_count(self) -> int:
        """The states of the chain behind the values; none for a formula."""
        return 0

    @abstractmethod
    def of_states(self, counts: Ints) -> Floats:
        """Return the relative values, with zero at the start."""

    @abstractmethod
    def of_every_action(self, counts: Ints) -> Floats:
        """Return a row of advantages for each state."""

    @abstractmethod
    def of_actions(self, counts: Ints, actions: Array, equipped: Model) -> Floats:
        """Return the advantage of one action in each state. The actions are not yet checked."""

    def within(self, most_states: int) -> "ValueFunction":
        """Return values for which no further truncation of more states than this is solved."""
        return self

    def best_actions(self, counts: Ints, preferred: Ints) -> Ints:
        """Return an optimal action for each state: the preferred one, if that is among them."""
        best, loses = preferred.copy(), self.of_actions(counts, preferred, self.model) > 0
        best[loses] = self.actions[np.nanargmin(self.of_every_action(counts[loses]), axis=1)]
        return best

    def values(self, observations: ArrayLike) -> Floats:
        found = self.of_states(read_counts(self.model, observations))
        return found if np.ndim(observations) == 2 else found[0]

    def advantages(
        self,
        observations: ArrayLike,
        actions: ArrayLike | None = None,
        equipped: Model | None = None,
    ) -> Floats:
        """`equipped` is the model to which a policy has added actions. Those may beat the best."""
        equipped = equipped or self.model
        counts = read_counts(equipped, observations)
        if actions is None:
            found = self.of_every_action(counts)
        else:
            found = self.of_actions(counts, np.asarray(actions), equipped)
        return found if np.ndim(observations) == 2 else found[0]


def read_counts(model: Model, observations: ArrayLike) -> Ints:
    """Return the counts that open each observation, or raise an error that names a wrong row."""
    names = model.count_names
    try:
        rows = np.asarray(observations, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"observations: expected numbers, got {observations!r:.60}") from None
    if rows.ndim not in (1, 2) or rows.shape[-1] < len(names):
        raise InputError(
            f"observations: expected rows that begin with {', '.join(names)};"
            f" got an array of shape {rows.shape}"
        )
    counts = np.atleast_2d(rows)[:, : len(names)]
    is_valid = (counts >= 0) & (counts <= model.count_limits) & (counts == np.floor(counts))
    if is_valid.all():
        is_valid = model.make_feasible(counts) == counts
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        raise InputError(
            f"observations: {counts[row].tolist()} is no state, since {names[column]!r} cannot be"
            f" {counts[row, column]:g}. They must be raw, not scaled or turned into features"
        )
    return counts.astype(np.int64)
