"""A model's actions, and checks on them. Kernels trust their input, so all pass through here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from qenv.arrays import Array, Floats, Ints
from qenv.errors import InputError
from qenv.models.validation import SINGLE_ROUNDING


@dataclass(frozen=True)
class ActionSet:
    """A model's discrete actions: one integer, or a vector with a choice for each entry.

    Masks, probabilities and preferences have a column for every choice, entry after entry, as
    sb3-contrib lays them out. The entries of a stochastic policy are drawn independently.
    """

    names: tuple[tuple[str, ...], ...]
    """A label for each choice of each entry."""
    is_vector: bool = False

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.names))

    @cached_property
    def starts(self) -> Ints:
        """The first column of each entry."""
        return np.cumsum((0, *self.sizes[:-1]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one action."""
        return (len(self.names),) if self.is_vector else ()

    def space(self) -> Any:
        sizes = list(self.sizes)
        return spaces.MultiDiscrete(sizes) if self.is_vector else spaces.Discrete(sizes[0])

    def describe(self, action: Any) -> str:
        return ", ".join(own[k] for own, k in zip(self.names, np.ravel(action), strict=True))

    def check(self, given: Any, rows: int) -> Ints:
        """Return an action for each row, or raise an error that names a wrong one."""
        if not self.is_vector:
            return _check_choices(given, rows, self.sizes[0])
        actions, entries = _as_numbers(given), len(self.sizes)
        is_flat = actions.ndim < 2 and actions.size == rows * entries and 1 in (rows, entries)
        if actions.shape != (rows, entries) and not is_flat:
            raise InputError(
                f"expected actions of shape {(rows, entries)}, a row for each observation and an"
                f" entry for each station, got an array of shape {actions.shape}"
            )
        actions = actions.reshape(rows, entries)
        valid = (actions >= 0) & (actions < self.sizes) & (actions == np.floor(actions * 1.0))
        if not valid.all():
            row, entry = np.argwhere(~valid)[0]
            raise InputError(
                f"entry {entry} of an action is a whole number from 0 to {self.sizes[entry] - 1},"
                f" got {actions[row, entry].item()!r}"
            )
        return np.array(actions, np.int64, order="C")

    def check_probabilities(self, given: Any, rows: int) -> Floats:
        """Return a row of probabilities for each observation, with each entry's summing to one."""
        probabilities, shape = _as_numbers(given).astype(float), (rows, sum(self.sizes))
        if probabilities.shape != shape:
            raise InputError(f"probabilities need shape {shape}, got {probabilities.shape}")
        probabilities[(probabilities < 0) & (probabilities >= -SINGLE_ROUNDING)] = 0
        totals = self._by_entry(np.add, probabilities)
        if not (np.all(probabilities >= 0) and np.all(np.abs(totals - 1) < 1e-4)):
            each = " for each station" * self.is_vector
            raise InputError(f"each row of probabilities must be at least 0 and sum to 1{each}")
        return probabilities / totals

    def softmax(self, preferences: Floats) -> Floats:
        """Turn rows of preferences into probabilities."""
        weights = np.exp(preferences - self._by_entry(np.maximum, preferences))
        return weights / self._by_entry(np.add, weights)

    def best(self, preferences: Array) -> Ints:
        """Return the action that each row prefers."""
        return self._join([own.argmax(axis=1) for own in self._split(preferences)])

    def draw(self, probabilities: Floats, generator: np.random.Generator) -> Ints:
        """Draw an action from each row of probabilities."""
        return self._join([draw_actions(own, generator) for own in self._split(probabilities)])

    def one_hot(self, actions: Ints) -> Floats:
        """Return the probabilities of taking these actions for certain."""
        certain = np.zeros((len(actions), sum(self.sizes)))
        np.put_along_axis(certain, actions.reshape(-1, len(self.sizes)) + self.starts, 1, axis=1)
        return certain

    def _split(self, columns: Array) -> list[Array]:
        return np.split(columns, self.starts[1:], axis=1)

    def _join(self, entries: list[Array]) -> Ints:
        return np.column_stack(entries) if self.is_vector else entries[0]

    def _by_entry(self, operation: np.ufunc, columns: Floats) -> Floats:
        """Reduce each entry's columns, and repeat the result over them."""
        return np.repeat(operation.reduceat(columns, self.starts, axis=1), self.sizes, axis=1)


def draw_actions(probabilities: Floats, generator: np.random.Generator) -> Array:
    """Draw one action from each row of `probabilities`."""
    thresholds = np.cumsum(probabilities[:, :-1], axis=1)
    return (generator.random((len(probabilities), 1)) >= thresholds).sum(axis=1)


def _check_choices(given: Any, rows: int, action_count: int) -> Ints:
    """Return one discrete action for each row, or raise an error that names a wrong one."""
    actions = _as_numbers(given)
    if actions.shape != (rows,):
        if actions.size != rows or actions.ndim > 2:
            raise InputError(
                f"expected {rows} action{'s' * (rows != 1)}, one for each observation,"
                f" got an array of shape {actions.shape}"
            )
        actions = actions.reshape(rows)
    valid = (actions >= 0) & (actions < action_count)
    if actions.dtype.kind == "f":
        valid &= actions == np.floor(actions)
    if not valid.all():
        raise InputError(
            f"an action is a whole number from 0 to {action_count - 1},"
            f" got {actions[~valid][0].item()!r}"
        )
    return actions.astype(np.int64)


def check_weights(given: Any, rows: int, class_count: int) -> Floats:
    """Return the weights (a + 1) / 2 that a row of actions in [-1, 1] stands for."""
    actions = _as_numbers(given).astype(float)
    if actions.shape != (rows, class_count) and (rows, actions.shape) != (1, (class_count,)):
        raise InputError(
            f"weight actions need shape {(rows, class_count)}, got an array of shape"
            f" {actions.shape}"
        )
    valid = np.abs(actions) <= 1 + SINGLE_ROUNDING
    if not valid.all():
        raise InputError(f"a weight action lies from -1 to 1, got {actions[~valid][0].item()!r}")
    return np.clip((actions.reshape(rows, class_count) + 1) / 2, 0, 1)


def _as_numbers(given: Any) -> np.ndarray:
    try:
        actions = np.asarray(given)
    except ValueError:
        actions = np.asarray(None)
    if actions.dtype.kind not in "biuf":
        raise InputError(f"an action must be a number, got {given!r:.60}")
    return actions
