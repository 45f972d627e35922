"""A class of jobs, and the parts of which a model's cost is a weighted sum."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator

from qenv.models.distributions import EXPONENTIAL, Shape
from qenv.models.validation import check_whole

MAX_JOBS = 2**24
"""The most jobs that a system holds: float32 observations cannot count further."""


@dataclass(frozen=True)
class JobClass:
    """One stream of jobs. Under a cycle, `arrival_rate` is the rate at factor one."""

    name: str
    arrival_rate: float
    service_rate: float
    arrival_shape: Shape = EXPONENTIAL
    service_shape: Shape = EXPONENTIAL
    cost: float = 1.0
    lossy: bool = False
    """Whether the class is eager: the policy admits its jobs, and `cost` weighs the share lost. If
    not, the class queues, and `cost` weighs each job present."""
    patience_rate: float = 0.0
    """One over the mean time for which a job will wait; 0 if it waits for ever."""
    patience_shape: Shape = EXPONENTIAL
    waiting_room: float = math.inf
    loss_cost: float = 0.0

    @property
    def load(self) -> float:
        return self.arrival_rate / self.service_rate

    @property
    def leaves_queue(self) -> bool:
        """Whether a job can abandon the class's queue, or be turned away from it."""
        return self.patience_rate > 0 or self.waiting_room < math.inf


class CostPart(NamedTuple):
    """One term of the cost per unit time, and one entry of the vector reward."""

    kind: Literal["jobs", "loss share", "losses"]
    """What is weighed: the mean jobs present, the share of jobs lost, or losses per unit time."""
    job_class: int
    weight: float


def _parse_room(given: Any) -> int | str:
    if given is None or str(given) in ("unlimited", "inf"):
        return "unlimited"
    try:
        if (room := check_whole("room", given, 0)) < MAX_JOBS:
            return room
    except ValueError:
        pass
    raise ValueError(
        f'should be "unlimited", or a whole number from 0 to {MAX_JOBS - 1:,}, got {given!r:.60}'
    )


WaitingRoom = Annotated[int | Literal["unlimited"], BeforeValidator(_parse_room)]
