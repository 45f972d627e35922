"""Plain rules for a network. They use its structure, but no rate or cost."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qenv.arrays import Array, Floats
from qenv.models.base import FallbackPolicy
from qenv.network.flows import mean_visits, steps_to_exit

if TYPE_CHECKING:
    from qenv.network.model import NetworkModel

_LAST_RESORT = 1e-9
"""A score below that of any lossless class with a waiting job."""


def non_idling_rules(model: "NetworkModel") -> tuple[FallbackPolicy, ...]:
    """Return rules that treat all classes alike."""
    return _in_three_orders(model, partial(_serve_by_score, model), "")


def lossless_first_rules(model: "NetworkModel") -> tuple[FallbackPolicy, ...]:
    """Return rules that serve other jobs only with time to spare, and never to add to a backlog."""
    is_lossless = np.isin(np.arange(model.class_count), model.lossless_classes)
    is_harmless = ~((mean_visits(model.routing_matrix) > 0) @ is_lossless)
    serve = partial(_serve_lossless_first, model, is_lossless, is_harmless)
    return _in_three_orders(model, serve, "jobs that are never lost, ")


def _in_three_orders(
    model: "NetworkModel", serve: Callable[..., Array], prefix: str
) -> tuple[FallbackPolicy, ...]:
    steps = steps_to_exit(model.routing_matrix)
    orders = {"longest queue": None, "nearest the exit": 1 / steps, "furthest from the exit": steps}
    return tuple(
        FallbackPolicy(f"{prefix}{name} first", partial(serve, scores))
        for name, scores in orders.items()
    )


def _serve_by_score(model: "NetworkModel", scores: Floats | None, observations: Array) -> Array:
    """Give each station its waiting class of highest score, or else its longest queue."""
    waiting, _ = model.waiting_and_free(observations)
    choices = _by_station(model, waiting if scores is None else scores * (waiting > 0))
    return np.column_stack([own.argmax(axis=1) for own in choices])


def _serve_lossless_first(
    model: "NetworkModel",
    is_lossless: Array,
    is_harmless: Array,
    scores: Floats | None,
    observations: Array,
) -> Array:
    waiting, _ = model.waiting_and_free(observations)
    scores = np.where(
        is_lossless, waiting if scores is None else scores, is_harmless * _LAST_RESORT
    )
    choices = _by_station(model, scores * (waiting > 0))
    return np.column_stack(
        [np.where(own.any(axis=1), own.argmax(axis=1), own.shape[1]) for own in choices]
    )


def _by_station(model: "NetworkModel", scores: Floats) -> list[Floats]:
    stations, classes = model.activities
    return [scores[:, classes[stations == s]] for s in range(model.station_count)]
