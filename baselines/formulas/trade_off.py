"""What theory says about the trade-off between classes, in a form that any chart can draw."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.policies.base import Policy
from qenv.models.base import Model


@dataclass(frozen=True, eq=False)
class Curve:
    """Points from a formula, one row each, with a column for each of the trade-off's metrics."""

    label: str
    points: Floats
    style: Literal["line", "region", "points"] = "line"
    """A "region" lists the corners of its outline in order."""


@dataclass(frozen=True)
class Family:
    """Runnable policies that belong together, to be scored at finite rates and drawn as points."""

    label: str
    policies: tuple[Policy, ...]


@dataclass(frozen=True)
class TradeOff:
    """The metrics that compete, one for each class, with theory's curves and policies."""

    metrics: tuple[str, ...]
    """Flat metric names such as `mean_waits[0]`, in the order of the columns."""
    curves: tuple[Curve, ...]
    families: tuple[Family, ...]


def competing_parts(model: Model) -> list[int]:
    """Return the part of the cost that stands for each class: its losses, if it has any."""
    parts = enumerate(model.cost_parts)
    losses = {part.job_class: index for index, part in parts if part.kind == "losses"}
    return [losses.get(k, k) for k in range(model.class_count)]


def competing_metrics(model: Model) -> tuple[str, ...]:
    """Name the `competing_parts`, with losses as shares unless others' losses thin the flow."""
    flows, can_lose = (
        model.throughputs,
        np.isin(np.arange(model.class_count), model.leaving_classes),
    )
    is_share = can_lose & np.isclose(model.joining_rates(can_lose * flows / 2), flows, atol=0)
    names = (model.part_names[part] for part in competing_parts(model))
    return tuple(f"loss_shares[{k}]" if is_share[k] else name for k, name in enumerate(names))
