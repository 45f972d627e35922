"""The polling system: one server, two queues, and time lost on every switch."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, TypeAdapter, field_validator

from qenv.arrays import Array, Floats
from qenv.models.base import Averages, FallbackPolicy, Rate
from qenv.models.distributions import EXPONENTIAL, AnyShape, Shape
from qenv.models.listed_classes import ListedClassesModel
from qenv.models.validation import NonNegative, is_list

STAY, SWITCH = 0, 1
POSITION = 2
"""Where an observation holds the server's position."""
_FAVOURING_LEVELS = (2, math.inf), (5, math.inf), (12, math.inf), (1, 1), (2, 4), (4, 12)


class PollingModel(ListedClassesModel):
    """Two queues whose server can interrupt neither a service nor a switch.

    The cost is the sum of `holding_costs[i]` E[jobs at queue i]. It also has the fields of every
    `Model`.

    Attributes:
        arrival_rates: Jobs per unit time, by class.
        service_rates: One over the mean size, by class.
        holding_costs: The cost of a job per unit time, by class; 1 by default.
        service_shapes: The shape of sizes, by class; exponential by default.
        arrival_shapes: The shape of the gaps between arrivals, by class; exponential by default.
        switch_time: The mean time of a one-way switch, or a pair for the switches away from each
            queue.
        switch_shape: The shape of switch times.
    """

    class_noun: ClassVar[str] = "queue"
    memory_names: ClassVar[tuple[str, ...]] = ("served this visit", "left in gate")

    system: Literal["polling"] = "polling"
    arrival_rates: Annotated[tuple[Rate, ...], Field(min_length=2, max_length=2)]
    switch_time: float | tuple[float, float]
    switch_shape: AnyShape = EXPONENTIAL

    @field_validator("switch_time", mode="before")
    @classmethod
    def _require_a_round_trip(cls, given: Any) -> Any:
        is_pair = is_list(given)
        if is_pair and len(given) != 2:
            raise ValueError(f"should be one number or a pair, got {len(given)} entries")
        times = TypeAdapter(tuple[NonNegative, ...] if is_pair else NonNegative)
        checked = times.validate_python(given)
        if np.sum(checked) == 0:
            raise ValueError("must be above 0, or a policy could switch for ever in no time")
        return checked

    @property
    def switch_times(self) -> tuple[float, float]:
        """The mean time of the switch away from each queue."""
        time = self.switch_time
        return time if isinstance(time, tuple) else (time, time)

    @property
    def other_shapes(self) -> Mapping[str, Shape]:
        return {"switch_shape": self.switch_shape}

    @property
    def other_means(self) -> Mapping[str, float]:
        return {"switch_shape": sum(self.switch_times) / 2}

    @property
    def count_names(self) -> tuple[str, ...]:
        return (*super().count_names, "server position")

    @property
    def count_limits(self) -> tuple[int, ...]:
        return (*super().count_limits, 1)

    @property
    def action_names(self) -> tuple[str, ...]:
        return "stay", "switch"

    def pick_metrics(self, averages: Averages) -> dict[str, Floats]:
        return {"mean_jobs": averages.jobs, "mean_waits": averages.waits}

    def fallback_policies(self) -> tuple[FallbackPolicy, ...]:
        return (FallbackPolicy("exhaustive service", serve_exhaustively),)

    def plain_rules(self) -> tuple[FallbackPolicy, ...]:
        """Add rules that favour one queue: they wait there for a batch, or hurry back to it."""
        rules = list(self.fallback_policies())
        for (batch, hurry_at), home in product(_FAVOURING_LEVELS, (0, 1)):
            ours, theirs = self.classes[home].name, self.classes[1 - home].name
            name = f"wait at {ours} until {theirs} holds {batch}"
            if hurry_at < math.inf:
                name += f", and return once {ours} holds {hurry_at}"
            rules.append(FallbackPolicy(name, partial(_favour, home, batch, hurry_at)))
        return tuple(rules)


def jobs_here_and_there(observations: Array) -> tuple[Array, Array]:
    """Return the jobs at the server's queue, and those at the other one."""
    at_first = observations[:, POSITION] == 0
    first, second = observations[:, 0], observations[:, 1]
    return np.where(at_first, first, second), np.where(at_first, second, first)


def serve_exhaustively(observations: Array) -> Array:
    """Switch only from an empty queue to one that has jobs."""
    here, there = jobs_here_and_there(observations)
    return np.where((here == 0) & (there > 0), SWITCH, STAY)


def _favour(home: int, batch: int, hurry_at: float, observations: Array) -> Array:
    """Leave an empty `home` for `batch` jobs. Return when they are done or it has `hurry_at`."""
    ours, theirs = observations[:, home], observations[:, 1 - home]
    leaves, returns = (ours == 0) & (theirs >= batch), (theirs == 0) | (ours >= hurry_at)
    return np.where(observations[:, POSITION] == home, leaves, returns).astype(np.int64)
