"""What every system's model has in common: all that the shared machinery knows of a system."""

import math
import operator
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from qenv.arrays import Actions, Array, Floats, Observe, PolicyFunction
from qenv.errors import InputError
from qenv.models.actions import ActionSet
from qenv.models.classes import MAX_JOBS as MAX_JOBS
from qenv.models.classes import CostPart
from qenv.models.classes import JobClass as JobClass
from qenv.models.distributions import EXPONENTIAL, Shape
from qenv.models.trace_options import TraceOptions
from qenv.models.validation import (
    MAX_MAGNITUDE,
    NonNegative,
    Number,
    Positive,
    Value,
    describe_invalid,
)

SCENARIO_FORMAT_VERSION = 2
"""It adds the `version_2_fields`. A scenario without them is written as 1, for any release."""

Rate = Annotated[Number, Field(gt=0), Field(ge=1e-30, le=1e30)]
Metrics = dict[str, Any]
"""Metric names with their values: a float, or a list with one float for each class."""


class Cycle(Value):
    """Periodic load: during `durations[i]`, every arrival rate is multiplied by `factors[i]`."""

    durations: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=10_000)]
    factors: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _require_matching_lists(self) -> Self:
        if len(self.factors) != len(self.durations):
            raise ValueError(f"has {len(self.durations)} durations but {len(self.factors)} factors")
        if not any(self.factors):
            raise ValueError("needs a factor above zero")
        flow = sum(map(operator.mul, self.durations, self.factors))
        if self.period < 1 / MAX_MAGNITUDE or flow / self.period < 1 / MAX_MAGNITUDE:
            raise ValueError(f"needs a period and a mean factor of at least {1 / MAX_MAGNITUDE:g}")
        return self

    @property
    def period(self) -> float:
        return sum(self.durations)

    @property
    def mean_factor(self) -> float:
        with np.errstate(under="ignore"):
            return float(np.average(self.factors, weights=self.durations))


class Averages(NamedTuple):
    """Long-run figures from which a model picks its metrics. The last axis is the class."""

    jobs: Floats
    sojourns: Floats
    waits: Floats
    loss_shares: Floats
    utilisations: Floats = np.empty(0)
    """By station, for a system that has stations."""
    loss_rates: Floats = np.empty(0)
    """Jobs lost per unit time, for a system whose jobs can leave a queue."""


class Topology(NamedTuple):
    """How a system's classes and stations are connected, for a picture of it."""

    service_rates: Floats
    routing: Floats
    servers: tuple[int, ...]


class Structure(NamedTuple):
    """What an agent may know of a system whose actions give classes to servers: no rate or cost."""

    can_serve: Array
    """By station and class."""
    can_follow: Array
    """Whether a finished job of each class (row) may join each class (column)."""
    has_arrivals: Array
    servers: tuple[int, ...]
    preemptive: bool
    can_idle: bool
    """Whether each entry of an action has a last choice that idles."""


class FallbackPolicy(NamedTuple):
    """A plain rule that may keep queues short, offered to agents as a candidate fallback."""

    name: str
    act: PolicyFunction


class Model(Value):
    """A frozen, validated description of one queueing system and its cost.

    The cost per unit time is a weighted sum of *parts*. Each class has one: its mean number of
    jobs, or the share of its jobs lost. Any others follow, such as rates of loss.

    Attributes:
        system: The system's name in a scenario file.
        name: The title in tables and reports.
        description: A line about the scenario.
        class_names: A name for each class, matched to a log's labels.
        cycle: `durations`, in units of time, and the `factors` on every arrival rate during each.
        trace_options: The keywords with which `read_trace` reads a log for it, by default.
    """

    memory_names: ClassVar[tuple[str, ...]] = ()
    """What the server remembers beyond counts and ages: the entries that `observe="full"` adds."""
    version_2_fields: ClassVar[tuple[str, ...]] = ("trace_options",)
    """They are written only where they differ from their defaults."""

    system: str
    name: str | None = None
    description: str | None = None
    class_names: tuple[Annotated[str, Field(min_length=1)], ...] | None = None
    cycle: Cycle | None = None
    trace_options: TraceOptions | None = None

    @property
    @abstractmethod
    def classes(self) -> tuple[JobClass, ...]:
        """The job classes, in the order in which observations count them."""

    @abstractmethod
    def with_classes(self, classes: Sequence[JobClass]) -> Self:
        """Return this model with the rates and shapes of `classes`."""

    @abstractmethod
    def with_cost_weights(self, weights: Floats) -> Self:
        """Return this model with another weight on each part of the cost."""

    @property
    @abstractmethod
    def action_names(self) -> tuple[str, ...]:
        """A short label for each discrete action, or for each choice of each entry of one."""

    @property
    def action_set(self) -> ActionSet:
        """The shape of the discrete actions, with the operations on them."""
        return ActionSet((self.action_names,))

    @property
    def topology(self) -> Topology | None:
        """The stations and routes, or None for a system of one server."""
        return None

    @property
    def structure(self) -> Structure | None:
        """Who can serve what, or None unless an action gives a class to each station."""
        return None

    @property
    def pool_size(self) -> int | None:
        """The number of servers, if they are identical and every job needs just one service."""
        return 1

    @property
    @abstractmethod
    def part_names(self) -> tuple[str, ...]:
        """The metric that each part of the cost is, such as `mean_jobs[0]`."""

    @abstractmethod
    def pick_metrics(self, averages: Averages) -> dict[str, Floats]:
        """Pick and name this system's metrics, keeping any leading axes of `averages`."""

    @abstractmethod
    def fallback_policies(self) -> tuple[FallbackPolicy, ...]:
        """Return candidate fallback rules. They use no rate, cost or formula."""

    def plain_rules(self) -> tuple[FallbackPolicy, ...]:
        """Return the rules that a trained agent must match. They use no rate, cost or formula."""
        return self.fallback_policies()

    @property
    def count_names(self) -> tuple[str, ...]:
        """The whole-number entries that open every observation: jobs by class, then any others."""
        return tuple(f"{job_class.name} jobs" for job_class in self.classes)

    @property
    def count_limits(self) -> tuple[int, ...]:
        """The largest value of each entry of `count_names`."""
        return (MAX_JOBS,) * self.class_count

    @property
    def takes_weights(self) -> bool:
        """Whether the system has the continuous action space `actions="weights"`."""
        return False

    def action_mask(self, jobs: Array) -> Array:
        """Return a mask of the discrete actions worth taking, for each row of counts."""
        return np.ones((len(jobs), len(self.action_names)), bool)

    def waiting_jobs(self, observations: Array) -> Array:
        """Return each row's jobs by class, less those that the observation shows in service."""
        jobs = observations[:, : self.class_count]
        in_service = observations[:, self.class_count : len(self.count_names)]
        if not in_service.shape[1] or (topology := self.topology) is None:
            return jobs
        return jobs - in_service @ np.eye(self.class_count)[topology.service_rates.nonzero()[1]]

    def make_feasible(self, states: Array) -> Array:
        """Return the rows with each count lowered to what the servers and the rooms allow."""
        return states

    def useful_actions(self, jobs: Array) -> Array:
        """Return `action_mask(jobs)`."""
        return self.action_mask(jobs)

    def drain_rules(self) -> tuple[FallbackPolicy, ...]:
        """Return `fallback_policies()`."""
        return self.fallback_policies()

    @property
    def other_shapes(self) -> Mapping[str, Shape]:
        """The shape fields that belong to no class."""
        return {}

    @property
    def other_means(self) -> Mapping[str, float]:
        """The mean of the time that each of `other_shapes` describes."""
        return {}

    @model_validator(mode="after")
    def _require_one_name_per_class(self) -> Self:
        names = self.class_names
        if names is not None and not len(names) == len(set(names)) == self.class_count:
            raise ValueError(f"class_names: needs {self.class_count} different names, got {names}")
        return self

    @model_validator(mode="after")
    def _require_moderate_numbers(self) -> Self:
        for name, value in vars(self).items():
            _refuse_huge_numbers(value, name)
        return self

    @property
    @abstractmethod
    def class_count(self) -> int:
        """The number of job classes."""

    @property
    def title(self) -> str:
        """What to call this model in a table or a report."""
        return self.name or self.system

    @property
    def cost_parts(self) -> tuple[CostPart, ...]:
        """Each class's own part, and then the losses of each of `leaving_classes`."""
        classes = self.classes
        own = (
            CostPart("loss share" if c.lossy else "jobs", k, c.cost) for k, c in enumerate(classes)
        )
        return (*own, *(CostPart("losses", k, classes[k].loss_cost) for k in self.leaving_classes))

    @property
    def part_count(self) -> int:
        return len(self.cost_parts)

    @property
    def cost_weights(self) -> Floats:
        """The weight of each part of the cost."""
        return np.array([part.weight for part in self.cost_parts])

    @property
    def class_costs(self) -> Floats:
        """The weight of each class's own part: the first entries of `cost_weights`."""
        return np.array([job_class.cost for job_class in self.classes])

    @property
    def mean_arrival_rates(self) -> Floats:
        """Each class's arrival rate, averaged over the cycle if there is one."""
        factor = self.cycle.mean_factor if self.cycle else 1.0
        return factor * np.array([job_class.arrival_rate for job_class in self.classes])

    @property
    def throughputs(self) -> Floats:
        """The rate at which jobs join each class, from outside or another, if none is lost."""
        return self.mean_arrival_rates

    @property
    def required_flows(self) -> Floats:
        """The jobs per unit time that every stable policy serves: it may lose all the others."""
        return self.mean_arrival_rates * np.isin(np.arange(self.class_count), self.lossless_classes)

    def joining_rates(self, loss_rates: Floats) -> Floats:
        """Return the rate at which jobs join each class, when each loses jobs at such a rate."""
        return self.mean_arrival_rates

    @property
    def mean_sizes(self) -> Floats:
        return np.array([1 / job_class.service_rate for job_class in self.classes])

    @property
    def queued_classes(self) -> tuple[int, ...]:
        """The classes whose jobs queue, and cost while they are present: all but the eager."""
        return tuple(index for index, job_class in enumerate(self.classes) if not job_class.lossy)

    @property
    def leaving_classes(self) -> tuple[int, ...]:
        """The queued classes with patience or a finite room, which cannot grow for ever."""
        return tuple(k for k, job_class in enumerate(self.classes) if job_class.leaves_queue)

    @property
    def lossless_classes(self) -> tuple[int, ...]:
        """The classes that lose no jobs. Only their queues can grow without bound."""
        return tuple(k for k, c in enumerate(self.classes) if not (c.lossy or c.leaves_queue))

    @property
    def queued_arrival_rate(self) -> float:
        """The mean rate at which jobs of the queued classes arrive."""
        return float(self.mean_arrival_rates[list(self.queued_classes)].sum())

    @property
    def load(self) -> float:
        """The work that must be done per unit time. From one up, no policy is stable."""
        return float((self.required_flows * self.mean_sizes).sum())

    @property
    def offered_load(self) -> float:
        """What `load` would be if no job left a queue. It may pass one in a stable system."""
        return float((self.mean_arrival_rates * self.mean_sizes)[list(self.queued_classes)].sum())

    @property
    def is_overloaded(self) -> bool:
        # Loads that are meant to sum to one can fall a rounding error short of it.
        return self.load >= 1 - 1e-12

    def describe_overload(self) -> str:
        """Say why no policy is stable, for a model that `is_overloaded`."""
        whose = " of the jobs that are never lost" if self.leaving_classes else ""
        return f"the load{whose} is {self.load:.6g}, and no policy is stable unless it is below 1"

    @property
    def has_poisson_arrivals(self) -> bool:
        """Whether every class arrives as a Poisson stream of constant rate."""
        return self.cycle is None and all(c.arrival_shape.is_exponential for c in self.classes)

    def has_finite_means(self, actions: Actions) -> bool:
        """Whether a stable policy has a finite cost, which one time of infinite variance spoils."""
        sizes = [self.classes[index].service_shape for index in self.lossless_classes]
        return all(np.isfinite(shape.moment(2)) for shape in [*sizes, *self.other_shapes.values()])

    def long_jobs_to_stall(self, actions: Actions, ask: PolicyFunction | None) -> Floats:
        """Return how many very long jobs of each class, at once, make a queue grow while they last.

        With m of them, mean queues are finite only if the sizes have a moment of order 1 + 1 / m.
        `ask` gives a policy's action probabilities, or its weights, for rows of counts. Without it
        the answer is that of the worst policy.
        """
        return np.array([np.inf if job_class.lossy else 1.0 for job_class in self.classes])

    def observation_names(self, observe: Observe = "counts") -> tuple[str, ...]:
        """Name each entry of an observation: counts, the cycle's phase, ages, then memory."""
        names = self.count_names + (("phase",) if self.cycle else ())
        if observe != "counts":
            names += tuple(f"{job_class.name} age" for job_class in self.classes)
        return names + (self.memory_names if observe == "full" else ())

    def metrics(self, averages: Averages) -> Metrics:
        """Return this system's metrics as plain floats and lists."""
        # Lists are equal where they hold the same object, so equal scores share one NaN.
        return {
            name: [math.nan if math.isnan(x) else x for x in value.tolist()]
            if value.ndim
            else value.item()
            for name, value in self.pick_metrics(averages).items()
        }

    def metrics_from_parts(self, parts: Floats) -> Metrics:
        """Return the metrics that follow from the parts of the cost by Little's law."""
        return self.metrics(self.averages_from_parts(parts))

    def averages_from_parts(self, parts: Floats) -> Averages:
        """Return the figures behind `metrics_from_parts`: NaN for any that the parts leave open."""
        jobs, shares, rates = np.full(self.class_count, np.nan), *np.zeros((2, self.class_count))
        by_kind = {"jobs": jobs, "loss share": shares, "losses": rates}
        for part, value in zip(self.cost_parts, parts, strict=True):
            by_kind[part.kind][part.job_class] = value
        joining = self.joining_rates(rates)
        shares += rates / np.where(joining > 0, joining, np.inf)
        # A job that is turned away spends no time, but one that abandons adds to the mean count.
        is_known = (joining > rates) & [not job_class.patience_rate for job_class in self.classes]
        sojourns = jobs / np.where(is_known, joining - rates, np.nan)
        return Averages(jobs, sojourns, sojourns - self.mean_sizes, shares, loss_rates=rates)

    def steady_exponential(self) -> Self:
        """Return the model with the same means, no cycle, and every time exponential."""
        shapes: Any = dict.fromkeys(
            ("arrival_shape", "service_shape", "patience_shape"), EXPONENTIAL
        )
        classes = [
            replace(c, arrival_rate=rate, **shapes)
            for c, rate in zip(self.classes, self.mean_arrival_rates, strict=True)
        ]
        others = dict.fromkeys(self.other_shapes, EXPONENTIAL)
        return self.with_classes(classes).replace(cycle=None, **others)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """Validate `fields`, raising an `InputError` that names each wrong one."""
        try:
            return cls.model_validate(dict(fields))
        except ValidationError as error:
            raise InputError(describe_invalid(error)) from None

    def replace(self, **fields: Any) -> Self:
        """Return a validated copy with some fields changed."""
        return self.from_fields(self._given_fields() | fields)

    def to_dict(self) -> dict[str, Any]:
        """Return the whole scenario as plain data that `load_scenario` reads back."""
        unused = {name for name in self.version_2_fields if self._is_default(name)}
        version = 1 if len(unused) == len(self.version_2_fields) else SCENARIO_FORMAT_VERSION
        fields = self.model_dump(mode="json", exclude_none=True, exclude=unused)
        return {"format_version": version, **fields}

    def _is_default(self, name: str) -> bool:
        field = type(self).model_fields[name]
        default = field.get_default(call_default_factory=True, validated_data=vars(self))
        return bool(getattr(self, name) == default)


def _refuse_huge_numbers(value: Any, place: str) -> None:
    """Keep the clock and the costs from overflowing. A shape has mean one, so it is left out."""
    if isinstance(value, float) and value > MAX_MAGNITUDE:
        raise ValueError(f"{place}: should be at most {MAX_MAGNITUDE:g}, got {value:g}")
    if isinstance(value, tuple):
        for index, entry in enumerate(value):
            _refuse_huge_numbers(entry, f"{place}[{index}]")
    elif isinstance(value, Value) and not isinstance(value, Shape):
        for name, entry in vars(value).items():
            _refuse_huge_numbers(entry, f"{place}.{name}")
