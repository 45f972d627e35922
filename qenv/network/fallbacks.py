"""Plain rules for a network. They use its structure, but no rate or cost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.models.base import FallbackPolicy
from qenv.network.flows import mean_visits, steps_to_exit

_LAST_RESORT = 1e-9
"""A score below that of any lossless class with a waiting job."""


class PlainRules(NamedTuple):
    """The rules of one network, made from these parts of its model."""

    activities: tuple[Ints, Ints]
    routing: Floats
    waiting_and_free: Callable[[Array], tuple[Array, Array]]

    def non_idling(self) -> tuple[FallbackPolicy, ...]:
        """Return rules that treat all classes alike."""
        return self._in_three_orders(self._serve_by_score, "")

    def lossless_first(self, classes: tuple[int, ...]) -> tuple[FallbackPolicy, ...]:
        """Return rules that serve these classes first, and no other class that feeds them."""
        is_lossless = np.isin(np.arange(len(self.routing)), classes)
        is_harmless = ~((mean_visits(self.routing) > 0) @ is_lossless)
        serve = partial(self._serve_lossless_first, is_lossless, is_harmless * _LAST_RESORT)
        return self._in_three_orders(serve, "jobs that are never lost, ")

    def _in_three_orders(
        self, serve: Callable[..., Array], prefix: str
    ) -> tuple[FallbackPolicy, ...]:
        steps = steps_to_exit(self.routing)
        orders = {
            "longest queue": None,
            "nearest the exit": 1 / steps,
            "furthest from the exit": steps,
        }
        return tuple(
            FallbackPolicy(f"{prefix}{name} first", partial(serve, scores))
            for name, scores in orders.items()
        )

    def _serve_by_score(self, scores: Floats | None, observations: Array) -> Array:
        """Give each station its waiting class of highest score, or else its longest queue."""
        waiting, _ = self.waiting_and_free(observations)
        choices = self._by_station(waiting if scores is None else scores * (waiting > 0))
        return np.column_stack([own.argmax(axis=1) for own in choices])

    def _serve_lossless_first(
        self, is_lossless: Array, others: Array, scores: Floats | None, observations: Array
    ) -> Array:
        waiting, _ = self.waiting_and_free(observations)
        scores = np.where(is_lossless, waiting if scores is None else scores, others)
        choices = self._by_station(scores * (waiting > 0))
        return np.column_stack(
            [np.where(own.any(axis=1), own.argmax(axis=1), own.shape[1]) for own in choices]
        )

    def _by_station(self, scores: Floats) -> list[Floats]:
        stations, classes = self.activities
        return [scores[:, classes[stations == s]] for s in range(stations[-1] + 1)]
