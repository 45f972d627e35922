"""The eager/tolerant system: eager jobs are served at once or lost, and tolerant ones queue."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations, product
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from qenv.arrays import Actions, Array, Floats, PolicyFunction
from qenv.eager_tolerant.stalls import count_stalling_jobs
from qenv.models.base import MAX_JOBS, Averages, FallbackPolicy, JobClass, Model, Rate
from qenv.models.distributions import EXPONENTIAL, AnyShape
from qenv.models.validation import Count, NonNegative, Probability, Value

TOLERANT, EAGER = 0, 1
MAX_MENU_LENGTH = 256
MAX_PLACES = 10_000
_TRIED_LENGTHS = (*range(32), *(2**power for power in range(5, 20)))


class SubPolicy(Value):
    """A rule for admitting and serving eager jobs.

    Attributes:
        kind: Under "cd" (capacity division) each eager job in service takes 1 / `servers` of the
            server. Under "lps" (limited processor sharing) they share all of it.
        servers: The most eager jobs that are served at once.
        admit: The probability that an arrival is let into a free place.
        waiting_room: How many more eager jobs may wait.
        balking: Entry m multiplies `admit` when m eager jobs are present. The last entry repeats.
        patience_rate: The rate per unit time at which each waiting job leaves.
    """

    kind: Literal["cd", "lps"]
    servers: Annotated[Count, Field(ge=1, le=MAX_PLACES)]
    admit: Probability = 1.0
    waiting_room: Annotated[Count, Field(le=MAX_PLACES)] = 0
    balking: Annotated[tuple[Probability, ...], Field(min_length=1)] = (1.0,)
    patience_rate: NonNegative = 0.0

    @property
    def places(self) -> int:
        """The most eager jobs that this sub-policy lets in."""
        return self.servers + self.waiting_room

    @property
    def label(self) -> str:
        room = f"+{self.waiting_room}" if self.waiting_room else ""
        return f"{self.kind} {self.servers}{room}, admit {self.admit:.3g}"

    def capacity_used(self, eager_jobs: Array) -> Array:
        """Return the share of the server that each count of eager jobs takes."""
        in_service = np.minimum(eager_jobs, self.servers)
        return in_service / self.servers if self.kind == "cd" else 1.0 * (in_service > 0)

    def joining_probability(self, eager_jobs: Array) -> Array:
        """Return the probability that an arrival joins, for each count of eager jobs found."""
        willing = np.take(self.balking, eager_jobs, mode="clip")
        return np.where(eager_jobs < self.places, self.admit * willing, 0.0)

    def abandonment_rate(self, eager_jobs: Array) -> Array:
        """Return the rate at which waiting eager jobs give up, for each count."""
        return self.patience_rate * np.maximum(eager_jobs - self.servers, 0)


class EagerTolerantModel(Model):
    """One server, eager jobs that take capacity first, and tolerant jobs that get the rest.

    The cost is `holding_cost` E[tolerant jobs] + `blocking_cost` P(an eager job is lost). It also
    has the fields of every `Model`.

    Attributes:
        tolerant_arrival_rate: Tolerant jobs per unit time.
        tolerant_service_rate: One over the mean size of a tolerant job.
        eager_arrival_rate: Eager jobs per unit time.
        eager_service_rate: One over the mean size of an eager job.
        holding_cost: The cost of a tolerant job per unit time.
        blocking_cost: The weight on the share of eager jobs lost.
        sub_policies: The menu of actions, each a `SubPolicy`.
        decide_at: When a decision comes: at each "tolerant-change" of the count, or at
            "every-event".
        flush: Whether the eager jobs present are lost when the tolerant count changes.
        tolerant_service_shape: The shape of tolerant sizes.
        eager_service_shape: The shape of eager sizes.
        tolerant_arrival_shape: The shape of the gaps between tolerant arrivals.
        eager_arrival_shape: The shape of the gaps between eager arrivals.
    """

    system: Literal["eager-tolerant"] = "eager-tolerant"
    tolerant_arrival_rate: Rate
    tolerant_service_rate: Rate
    eager_arrival_rate: Rate
    eager_service_rate: Rate
    holding_cost: Rate = 1.0
    blocking_cost: Annotated[NonNegative, Field(le=1e30)] = 1.0
    sub_policies: Annotated[tuple[SubPolicy, ...], Field(min_length=1, max_length=MAX_MENU_LENGTH)]
    decide_at: Literal["tolerant-change", "every-event"] = "tolerant-change"
    flush: bool = False
    tolerant_service_shape: AnyShape = EXPONENTIAL
    eager_service_shape: AnyShape = EXPONENTIAL
    tolerant_arrival_shape: AnyShape = EXPONENTIAL
    eager_arrival_shape: AnyShape = EXPONENTIAL

    @property
    def eager_load(self) -> float:
        return self.eager_arrival_rate / self.eager_service_rate

    @property
    def max_eager_jobs(self) -> int:
        return max(sub_policy.places for sub_policy in self.sub_policies)

    @property
    def class_count(self) -> int:
        return 2

    @property
    def classes(self) -> tuple[JobClass, ...]:
        tolerant, eager = self.class_names or ("tolerant", "eager")
        return (
            JobClass(
                tolerant,
                self.tolerant_arrival_rate,
                self.tolerant_service_rate,
                self.tolerant_arrival_shape,
                self.tolerant_service_shape,
                self.holding_cost,
            ),
            JobClass(
                eager,
                self.eager_arrival_rate,
                self.eager_service_rate,
                self.eager_arrival_shape,
                self.eager_service_shape,
                self.blocking_cost,
                lossy=True,
            ),
        )

    def with_classes(self, classes: Sequence[JobClass]) -> Self:
        return self.replace(
            **{
                f"{prefix}_{field}": getattr(job_class, field)
                for prefix, job_class in zip(("tolerant", "eager"), classes, strict=True)
                for field in ("arrival_rate", "service_rate", "arrival_shape", "service_shape")
            }
        )

    def with_cost_weights(self, weights: Floats) -> Self:
        return self.replace(holding_cost=weights[TOLERANT], blocking_cost=weights[EAGER])

    @property
    def count_limits(self) -> tuple[int, ...]:
        return MAX_JOBS, self.max_eager_jobs

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(sub_policy.label for sub_policy in self.sub_policies)

    @property
    def part_names(self) -> tuple[str, ...]:
        return "mean_tolerant_jobs", "blocking_probability"

    def pick_metrics(self, averages: Averages) -> dict[str, Floats]:
        return {
            "mean_tolerant_jobs": averages.jobs[..., TOLERANT],
            "mean_tolerant_sojourn": averages.sojourns[..., TOLERANT],
            "blocking_probability": averages.loss_shares[..., EAGER],
            "mean_waits": averages.waits,
        }

    def has_finite_means(self, actions: Actions) -> bool:
        index = getattr(self.eager_service_shape, "index", np.inf)
        is_too_heavy = index <= 2 and index <= 1 + 1 / max(self._stalls_by_sub_policy())
        return super().has_finite_means(actions) and not is_too_heavy

    def long_jobs_to_stall(self, actions: Actions, ask: PolicyFunction | None) -> Floats:
        if self.eager_service_shape.moment(3) <= EXPONENTIAL.moment(3):  # No job is very long.
            return np.array([1, np.inf])
        if ask is None:
            return np.array([1, min(self._stalls_by_sub_policy())])
        counts = np.meshgrid(_TRIED_LENGTHS, range(self.max_eager_jobs + 1), indexing="ij")
        usage = ask(np.stack(counts, axis=-1).reshape(-1, 2)).reshape(*counts[0].shape, -1)
        return np.array([1, self._stalls(self.sub_policies, usage)])

    def _stalls_by_sub_policy(self) -> list[float]:
        return [
            self._stalls([each], np.ones((1, each.places + 1, 1))) for each in self.sub_policies
        ]

    def _stalls(self, menu: Sequence[SubPolicy], usage: Floats) -> float:
        if self.flush:  # The next tolerant arrival ends every eager job.
            return np.inf
        rates = self.mean_arrival_rates[EAGER], self.eager_service_rate
        return count_stalling_jobs(menu, usage, rates, self.load)

    def fallback_policies(self) -> tuple[FallbackPolicy, ...]:
        return tuple(
            FallbackPolicy(f"always {name}", partial(_always, action))
            for action, name in enumerate(self.action_names)
        )

    def plain_rules(self) -> tuple[FallbackPolicy, ...]:
        """Add rules that change sub-policy at a threshold, among a few spread over the menu."""
        names = self.action_names
        few = np.unique(np.linspace(0, len(names) - 1, 3).round().astype(int)).tolist()
        thresholds = (
            FallbackPolicy(
                f"{names[below]} below {level} tolerant jobs, and then {names[above]}",
                partial(_by_threshold, below, above, level),
            )
            for level, (below, above) in product((3, 8), permutations(few, 2))
        )
        return (*self.fallback_policies(), *thresholds)


def _by_threshold(below: int, above: int, level: int, observations: Array) -> Array:
    return np.where(observations[:, 0] < level, below, above)


def _always(action: int, observations: Array) -> Array:
    return np.full(len(observations), action)
