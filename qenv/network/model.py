"""Multiclass queueing networks: stations of servers, flexible classes and random routing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from qenv.arrays import Actions, Array, Floats, Ints, PolicyFunction
from qenv.models.actions import ActionSet
from qenv.models.base import Averages, FallbackPolicy, JobClass, Structure, Topology
from qenv.models.classes import WaitingRoom
from qenv.models.distributions import EXPONENTIAL, AnyShape
from qenv.models.listed_classes import ListedClassesModel, for_each_class
from qenv.models.validation import (
    SINGLE_ROUNDING,
    ZERO_REMAINDERS,
    Count,
    NonNegative,
    Probability,
    is_list,
)
from qenv.network.fallbacks import PlainRules
from qenv.network.flows import ROUNDING, mean_visits, plan_load, steps_to_exit

MAX_CLASSES, MAX_STATIONS, MAX_SERVERS = 64, 32, 10_000


def _require_usable(rate: float) -> float:
    if rate and not 1e-30 <= rate <= 1e30:
        raise ValueError(f"should be 0, or from 1e-30 to 1e30, got {rate:g}")
    return rate


def _scale_to_one(row: tuple[float, ...]) -> tuple[float, ...]:
    """Mend a row of the routing that sums to more than one only by rounding, as in float32."""
    total = sum(row)
    return tuple(p / total for p in row) if ROUNDING < total - 1 <= SINGLE_ROUNDING else row


RateOrZero = Annotated[NonNegative, AfterValidator(_require_usable)]
_ByClass = Annotated[tuple[RateOrZero, ...], ZERO_REMAINDERS]
_Routes = Annotated[tuple[Probability, ...], AfterValidator(_scale_to_one)]
_Servers = Annotated[Count, Field(ge=1)]
_LOSS_FIELDS = ("patience_rates", "patience_shapes", "waiting_rooms", "loss_costs")


class NetworkModel(ListedClassesModel):
    """Stations that serve classes of jobs, and a routing from class to class.

    The cost is the sum of `holding_costs[k]` E[jobs of class k], and of `loss_costs[k]` times the
    rate at which class k loses jobs. It also has the fields of every `Model`.

    Attributes:
        arrival_rates: Jobs from outside per unit time, by class; may be 0.
        service_rates: By station, then class: jobs that one server finishes per unit time, or 0 if
            it cannot serve them.
        holding_costs: The cost of a job per unit time, by class; 1 by default.
        service_shapes: The shape of sizes, by class; exponential by default.
        arrival_shapes: The shape of the gaps between arrivals, by class; exponential by default.
        routing: Row k has the probability that a finished job of class k joins each class.
            Otherwise it leaves, as by default all do.
        servers: The identical servers of each station, or one number for all; by default one.
        preemptive: Whether a service can be interrupted. If so, each station has one server.
        patience_rates: One over the mean time for which a job will wait before it abandons, by
            class; by default 0, for never.
        patience_shapes: The shape of that time, by class; exponential by default.
        waiting_rooms: The most jobs that may wait, by class, not counting those in service; by
            default "unlimited". Not with pre-emption.
        loss_costs: The cost of a job that abandons or is turned away, by class; 0 by default.
    """

    listed_fields: ClassVar[tuple[str, ...]] = (
        "holding_costs",
        "service_shapes",
        "arrival_shapes",
        *_LOSS_FIELDS,
    )
    version_2_fields: ClassVar[tuple[str, ...]] = ("trace_options", *_LOSS_FIELDS)

    system: Literal["network"] = "network"
    arrival_rates: Annotated[
        tuple[RateOrZero, ...], Field(min_length=1, max_length=MAX_CLASSES), ZERO_REMAINDERS
    ]
    service_rates: Annotated[  # type: ignore[assignment]
        tuple[_ByClass, ...], Field(min_length=1, max_length=MAX_STATIONS)
    ]
    holding_costs: _ByClass = Field(default_factory=lambda given: for_each_class(given, 1.0))
    routing: tuple[_Routes, ...] = Field(
        default_factory=lambda given: for_each_class(given, for_each_class(given, 0.0))
    )
    servers: tuple[_Servers, ...] = Field(
        default_factory=lambda given: (1,) * len(given.get("service_rates", ()))
    )
    preemptive: bool = False
    patience_rates: _ByClass = Field(default_factory=lambda given: for_each_class(given, 0.0))
    patience_shapes: tuple[AnyShape, ...] = Field(
        default_factory=lambda given: for_each_class(given, EXPONENTIAL)
    )
    waiting_rooms: tuple[WaitingRoom, ...] = Field(
        default_factory=lambda given: for_each_class(given, "unlimited")
    )
    loss_costs: _ByClass = Field(default_factory=lambda given: for_each_class(given, 0.0))

    @field_validator("servers", mode="before")
    @classmethod
    def _give_each_station_the_servers(cls, given: Any, fields: ValidationInfo) -> Any:
        if is_list(given) or isinstance(given, Iterator):
            return given
        stations = len(fields.data.get("service_rates", ()))
        return (TypeAdapter(_Servers).validate_python(given),) * stations

    @model_validator(mode="after")
    def _require_a_network(self) -> Self:
        classes = self.class_count
        if not any(self.arrival_rates):
            raise ValueError("arrival_rates: needs a rate above 0")
        if len(self.routing) != classes:
            raise ValueError(f"routing: needs a row for each of the {classes} classes")
        for field in ("service_rates", "routing"):
            for index, row in enumerate(getattr(self, field)):
                if len(row) != classes:
                    raise ValueError(
                        f"{field}[{index}]: needs {classes} entries, as arrival_rates has,"
                        f" got {len(row)}"
                    )
        self._require_servers()
        self._require_exits()
        if self.preemptive and np.isfinite(self.room_sizes).any():
            raise ValueError(
                'waiting_rooms: must be "unlimited" with pre-emption, where a job in service may'
                " have to wait again"
            )
        return self

    def _require_servers(self) -> None:
        can_serve = self.rate_matrix > 0
        if len(self.servers) != self.station_count:
            raise ValueError(
                f"servers: needs {self.station_count} entries, one for each row of service_rates,"
                f" got {len(self.servers)}"
            )
        if sum(self.servers) > MAX_SERVERS:
            raise ValueError(f"servers: at most {MAX_SERVERS:,} in all, got {sum(self.servers):,}")
        if self.preemptive and max(self.servers) > 1:
            raise ValueError(
                "servers: with pre-emption a station has one server; write a pool as repeated rows"
                " of service_rates"
            )
        if not can_serve.any(axis=0).all():
            unserved = int(can_serve.any(axis=0).argmin())
            raise ValueError(f"service_rates: no station serves class {unserved}")
        if not can_serve.any(axis=1).all():
            raise ValueError(f"service_rates[{can_serve.any(axis=1).argmin()}]: serves no class")

    def _require_exits(self) -> None:
        totals = self.routing_matrix.sum(axis=1)
        if totals.max() > 1 + ROUNDING:
            raise ValueError(f"routing[{totals.argmax()}]: sums to {totals.max():.10g}, above 1")
        if trapped := np.flatnonzero(np.isinf(steps_to_exit(self.routing_matrix))).tolist():
            raise ValueError(f"routing: traps jobs, since those of classes {trapped} never leave")

    @property
    def station_count(self) -> int:
        return len(self.service_rates)

    @property
    def rate_matrix(self) -> Floats:
        return np.array(self.service_rates)

    @property
    def routing_matrix(self) -> Floats:
        return np.array(self.routing)

    @property
    def room_sizes(self) -> Floats:
        """The `waiting_rooms` as numbers, infinite where they are unlimited."""
        return np.array([math.inf if r == "unlimited" else r for r in self.waiting_rooms], float)

    @property
    def classes(self) -> tuple[JobClass, ...]:
        if not (self.leaving_classes or any(self.loss_costs)):
            return super().classes
        losses = (
            self.patience_rates,
            self.patience_shapes,
            self.room_sizes.tolist(),
            self.loss_costs,
        )
        return tuple(
            replace(
                each, patience_rate=rate, patience_shape=shape, waiting_room=room, loss_cost=cost
            )
            for each, rate, shape, room, cost in zip(super().classes, *losses, strict=True)
        )

    @property
    def leaving_classes(self) -> tuple[int, ...]:
        limits = enumerate(zip(self.patience_rates, self.waiting_rooms, strict=True))
        return tuple(k for k, (rate, room) in limits if rate or room != "unlimited")

    @property
    def activities(self) -> tuple[Ints, Ints]:
        """The station and the class of each pair that can work together, station by station."""
        stations, classes = np.nonzero(self.rate_matrix)
        return stations, classes

    @property
    def topology(self) -> Topology:
        return Topology(self.rate_matrix, self.routing_matrix, self.servers)

    @property
    def structure(self) -> Structure:
        patterns = self.rate_matrix > 0, self.routing_matrix > 0, self.mean_arrival_rates > 0
        return Structure(*patterns, self.servers, self.preemptive, can_idle=True)

    @property
    def pool_size(self) -> int | None:
        is_one_pool = len(set(self.service_rates)) == 1 and not self.routing_matrix.any()
        return sum(self.servers) if is_one_pool else None

    @property
    def class_service_rates(self) -> tuple[float, ...]:
        """Each class's rate at its fastest station. A job's size is its time there."""
        return tuple(map(max, zip(*self.service_rates, strict=True)))

    def with_classes(self, classes: Sequence[JobClass]) -> Self:
        speeds = self.rate_matrix / self.class_service_rates
        losses, old = _loss_fields(classes), _loss_fields(self.classes)
        return self.replace(
            arrival_rates=[job_class.arrival_rate for job_class in classes],
            service_rates=(speeds * [job_class.service_rate for job_class in classes]).tolist(),
            arrival_shapes=[job_class.arrival_shape for job_class in classes],
            service_shapes=[job_class.service_shape for job_class in classes],
            **{name: new for name, new in losses.items() if new != old[name]},
        )

    def with_cost_weights(self, weights: Floats) -> Self:
        if not self.leaving_classes:
            return super().with_cost_weights(weights)
        loss_costs = np.array(self.loss_costs)
        loss_costs[list(self.leaving_classes)] = weights[self.class_count :]
        return self.replace(holding_costs=weights[: self.class_count], loss_costs=loss_costs)

    @property
    def throughputs(self) -> Floats:
        return self.mean_arrival_rates @ mean_visits(self.routing_matrix)

    def joining_rates(self, loss_rates: Floats) -> Floats:
        routing = self.routing_matrix
        return (self.mean_arrival_rates - loss_rates @ routing) @ mean_visits(routing)

    @property
    def required_flows(self) -> Floats:
        must_serve = np.isin(np.arange(self.class_count), self.lossless_classes)
        visits = mean_visits(self.routing_matrix * must_serve[:, np.newaxis])
        return self.mean_arrival_rates @ visits * must_serve

    @property
    def load(self) -> float:
        """The least utilisation of the busiest station at which `required_flows` are served."""
        return _load(tuple(self.required_flows), self.service_rates, self.servers)

    @property
    def offered_load(self) -> float:
        return _load(tuple(self.throughputs), self.service_rates, self.servers)

    @property
    def count_names(self) -> tuple[str, ...]:
        names = [job_class.name for job_class in self.classes]
        pairs = () if self.preemptive else zip(*self.activities, strict=True)
        return (*super().count_names, *(f"{names[k]} in service at station {s}" for s, k in pairs))

    @property
    def count_limits(self) -> tuple[int, ...]:
        stations = () if self.preemptive else self.activities[0]
        # A job is shown at the decision that it brings, even if its room is full.
        places = self.room_sizes + 1 + self.servers @ (self.rate_matrix > 0)
        jobs = np.minimum(super().count_limits, places).astype(int).tolist()
        return (*jobs, *(self.servers[station] for station in stations))

    @property
    def memory_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"station {s} first-come action" for s in range(self.station_count))

    @property
    def action_set(self) -> ActionSet:
        return _action_set(self)

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(name for names in self.action_set.names for name in names)

    def waiting_and_free(self, counts: Array) -> tuple[Array, Array]:
        """Return the jobs of each class that could be started, and each station's free servers."""
        stations, classes = self.activities
        waiting = counts[:, : self.class_count]
        free = np.broadcast_to(self.servers, (len(counts), self.station_count))
        if self.preemptive or counts.shape[1] == self.class_count:
            return waiting, free
        in_service = counts[:, self.class_count : self.class_count + len(classes)]
        return (
            waiting - in_service @ np.eye(self.class_count)[classes],
            free - in_service @ np.eye(self.station_count)[stations],
        )

    def action_mask(self, jobs: Array) -> Array:
        (stations, classes), (waiting, free) = self.activities, self.waiting_and_free(jobs)
        mask = np.ones((len(jobs), len(classes) + self.station_count), bool)
        # Each earlier station has one more entry than activities: its idling.
        mask[:, np.arange(len(classes)) + stations] = (waiting[:, classes] > 0) & (
            free[:, stations] > 0
        )
        return mask

    def make_feasible(self, states: Array) -> Array:
        if self.preemptive:
            return states
        states, jobs = states.copy(), states[:, : self.class_count].copy()
        free = np.tile(np.array(self.servers, states.dtype), (len(states), 1))
        for entry, (s, k) in enumerate(zip(*self.activities, strict=True), self.class_count):
            states[:, entry] = np.minimum(states[:, entry], np.minimum(jobs[:, k], free[:, s]))
            jobs[:, k] -= states[:, entry]
            free[:, s] -= states[:, entry]
        for k in self.leaving_classes:
            states[:, k] -= np.maximum(jobs[:, k] - self.room_sizes[k] - 1, 0).astype(states.dtype)
        return states

    def averages_from_parts(self, parts: Floats) -> Averages:
        """Where stations share a class, its waits and their utilisations depend on the policy."""
        averages, rates = super().averages_from_parts(parts), self.rate_matrix
        is_uneven = ((rates > 0) & (rates < rates.max(axis=0))).any(axis=0)
        shares_work = ((rates > 0) & ((rates > 0).sum(axis=0) > 1)).any(axis=1)
        served = self.joining_rates(averages.loss_rates) - averages.loss_rates
        busy = (rates > 0) @ (served * self.mean_sizes) / self.servers
        return averages._replace(
            waits=np.where(is_uneven, np.nan, averages.waits),
            utilisations=np.where(shares_work, np.nan, busy),
        )

    def pick_metrics(self, averages: Averages) -> dict[str, Floats]:
        losses = {"loss_shares": averages.loss_shares, "loss_rates": averages.loss_rates}
        return {
            "mean_jobs": averages.jobs,
            "mean_waits": averages.waits,
            "mean_sojourns": averages.sojourns,
            "utilisations": averages.utilisations,
            **(losses if self.leaving_classes else {}),
        }

    def long_jobs_to_stall(self, actions: Actions, ask: PolicyFunction | None) -> Floats:
        """Long jobs stall a pool once they hold more servers than it has to spare."""
        rates, needs = self.rate_matrix, self.required_flows * self.mean_sizes
        can_grow = np.isin(np.arange(self.class_count), self.lossless_classes)
        spare = np.empty(self.class_count)
        for k, pool in enumerate(rates.T > 0):
            # Every class that these stations can serve may end up with them.
            served = rates[pool].any(axis=0)
            spare[k] = pool @ self.servers - needs @ served if can_grow @ served else np.inf
        return np.where(self.throughputs > 0, np.maximum(np.ceil(spare - ROUNDING), 1), np.inf)

    def fallback_policies(self) -> tuple[FallbackPolicy, ...]:
        """Where every class can lose jobs, every policy is stable, and none is needed."""
        if not self.leaving_classes:
            return self._rules.non_idling()
        return self._rules.lossless_first(lossless) if (lossless := self.lossless_classes) else ()

    def plain_rules(self) -> tuple[FallbackPolicy, ...]:
        safe = self.fallback_policies() if self.leaving_classes else ()
        return (*safe, *self._rules.non_idling())

    @property
    def _rules(self) -> PlainRules:
        return PlainRules(self.activities, self.routing_matrix, self.waiting_and_free)


def _loss_fields(classes: Sequence[JobClass]) -> dict[str, list[Any]]:
    return {name: [getattr(c, name.removesuffix("s")) for c in classes] for name in _LOSS_FIELDS}


@lru_cache(maxsize=64)
def _load(flows: tuple[float, ...], service_rates: Any, servers: tuple[int, ...]) -> float:
    if not any(flows):
        return 0.0
    return plan_load(np.array(flows), np.array(service_rates), np.array(servers, float))


@lru_cache(maxsize=64)
def _action_set(model: NetworkModel) -> ActionSet:
    names = [job_class.name for job_class in model.classes]
    choices = (
        (*(f"station {s} serves {names[k]}" for k in np.flatnonzero(row)), f"station {s} idles")
        for s, row in enumerate(model.service_rates)
    )
    return ActionSet(tuple(choices), is_vector=True)
