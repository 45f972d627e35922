"""Cutting a system's states into planes that can be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.occupancy import Occupancy, action_shares, reads_only_counts
from qenv.errors import NotApplicableError
from qenv.models.base import Model

_COVERAGE = 0.995
_LEAST_SIDE = 7
_MAX_CLASSES, _MAX_PLANES, _MAX_SERVERS = 3, 6, 64
_LONG_QUEUE = 0.9
"""A pool is also shown with this quantile of its longer queue."""


@dataclass(frozen=True)
class Plane:
    """The states that differ only in the jobs of two classes, or of one if there is no other.

    Any other class has no jobs, and the entries that follow the jobs have the values of `setting`.
    """

    model: Model
    classes: tuple[int, ...]
    """The class across, then the class up."""
    sides: tuple[int, ...]
    setting: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """Rows, then columns."""
        return self.sides[1] if len(self.sides) > 1 else 1, self.sides[0]

    @property
    def axis_names(self) -> list[str]:
        return [self.model.count_names[job_class] for job_class in self.classes]

    @property
    def other_classes(self) -> list[int]:
        return [k for k in range(self.model.class_count) if k not in self.classes]

    def title(self, others: str = "no other jobs") -> str:
        """Say which states the plane holds; nothing, if it holds them all."""
        names = self.model.count_names[self.model.class_count :]
        parts = [f"{name} {value}" for name, value in zip(names, self.setting, strict=True)]
        return ", ".join([*parts, others] if self.other_classes else parts)

    def states(self) -> Ints:
        """Return the counts of every cell, row by row."""
        up, across = np.indices(self.shape).reshape(2, -1)
        counts = np.zeros((len(up), len(self.model.count_names)), np.int64)
        counts[:, self.classes] = np.column_stack([across, up])[:, : len(self.classes)]
        counts[:, self.model.class_count :] = self.setting
        return counts

    def total(self, counts: Ints, values: Floats, *, projected: bool = False) -> Floats:
        """Sum the states' values into cells. If `projected`, other classes may have any jobs."""
        inside = np.all(counts[:, self.classes] < self.sides, axis=1)
        inside &= np.all(counts[:, self.model.class_count :] == self.setting, axis=1)
        if not projected:
            inside &= ~counts[:, self.other_classes].any(axis=1)
        places = counts[inside][:, self.classes]
        up = places[:, 1] if len(self.classes) > 1 else np.zeros(len(places), np.int64)
        cells = np.zeros((*self.shape, *values.shape[1:]))
        np.add.at(cells, (up, places[:, 0]), values[inside])
        return cells

    def actions(self, policy: Policy, occupancy: Occupancy | None) -> Floats:
        """Return each action's share of each cell: all zero where that is not known."""
        model = policy.equip(self.model)
        if reads_only_counts(model, policy):
            return action_shares(model, policy, self.states()).reshape(*self.shape, -1)
        if occupancy is None:
            return np.zeros((*self.shape, len(model.action_names)))
        return self.total(occupancy.counts, occupancy.action_shares)


@dataclass(frozen=True)
class PoolPlane(Plane):
    """A two-class pool's decisions, by the jobs in service or by those that wait.

    The other pair of counts has the values of `setting`.
    """

    by_waiting: bool = False

    @property
    def axis_names(self) -> list[str]:
        where = "waiting" if self.by_waiting else "in service"
        return [f"{job_class.name} {where}" for job_class in self.model.classes]

    def title(self, others: str = "") -> str:
        pairs = zip(self.setting, self.model.classes, strict=True)
        jobs = ", ".join(f"{count} {job_class.name}" for count, job_class in pairs if count)
        return f"{'in service' if self.by_waiting else 'waiting'}: {jobs or 'none'}"

    def states(self) -> Ints:
        cells = np.indices(self.shape).reshape(2, -1)[::-1].T
        in_service = np.broadcast_to(self.setting, cells.shape) if self.by_waiting else cells
        return np.column_stack([cells + self.setting, in_service])

    def total(self, counts: Ints, values: Floats, *, projected: bool = True) -> Floats:
        """A decision takes no time, so by default the other pair of counts may be anything."""
        pairs = counts[:, 2:], counts[:, :2] - counts[:, 2:]
        places, others = pairs[::-1] if self.by_waiting else pairs
        inside = np.all(places < self.sides, axis=1)
        inside &= projected | np.all(others == self.setting, axis=1)
        cells = np.zeros((*self.shape, *values.shape[1:]))
        np.add.at(cells, tuple(places[inside].T[::-1]), values[inside])
        return cells

    def actions(self, policy: Policy, occupancy: Occupancy | None) -> Floats:
        states, shares = self.states(), np.zeros((*self.shape, 3))
        can_start = self.model.action_mask(states)[:, :2].reshape(*self.shape, 2)
        is_asked = can_start.any(axis=2)
        if reads_only_counts(self.model, policy):
            shares[is_asked] = action_shares(self.model, policy, states[is_asked.ravel()])
        elif occupancy is not None:
            shares = self.total(occupancy.counts, occupancy.action_shares, projected=False)
        # The choice of a class with no job waiting starts a job of the other.
        starts = shares[..., :2]
        starts[:] = can_start * (starts + (starts * ~can_start)[..., ::-1])
        return shares


def _cut_pool(model: Model, spreads: Sequence[tuple[Ints, Floats]], longest: int) -> list[Plane]:
    """Return the planes for one waiting job of each class, a long queue, and one free server."""
    servers, classes = model.count_limits[-1], (0, 1)
    queues = [(counts[:, :2] - counts[:, 2:], weights) for counts, weights in spreads]
    long_queues = [_reach(k, queues, _LONG_QUEUE) for k in classes]
    settings = [(1, 0), (0, 1)]
    if (length := max(long_queues)) > 1:
        settings.append((length, 0) if long_queues[0] == length else (0, length))
    busy = tuple(
        min(max(_reach(2 + k, spreads) + 2, _LEAST_SIDE), servers, longest) for k in classes
    )
    sides = tuple(
        min(max(_reach(k, queues) + 1, _LEAST_SIDE), model.count_limits[k] - servers + 1, longest)
        for k in classes
    )
    loads = model.throughputs * model.mean_sizes
    first = round((servers - 1) * loads[0] / loads.sum())
    planes: list[Plane] = [PoolPlane(model, classes, busy, each) for each in settings]
    return [*planes, PoolPlane(model, classes, sides, (first, servers - 1 - first), True)]


def cut_planes(
    model: Model, spreads: Sequence[tuple[Ints, Floats]], longest: tuple[int, int] = (200, 200)
) -> list[Plane]:
    """Return planes that hold nearly all the weight of each spread of (counts, weights).

    Beyond two classes, they are those of each pair among the three with the longest queues.
    """
    if model.action_set.is_vector:
        return _cut_pool(model, spreads, longest[0])
    reaches = [_reach(job_class, spreads) for job_class in range(model.class_count)]
    busiest = sorted(np.argsort(np.negative(reaches), kind="stable")[:_MAX_CLASSES].tolist())
    settings = product(*(range(limit + 1) for limit in model.count_limits[model.class_count :]))
    planes = []
    for setting, classes in product(settings, combinations(busiest, min(len(busiest), 2))):
        sides = tuple(
            min(max(reaches[k] + 1, _LEAST_SIDE), model.count_limits[k] + 1, most)
            for k, most in zip(classes, longest, strict=False)
        )
        planes.append(Plane(model, classes, sides, setting))
    return planes[:_MAX_PLANES]


def _reach(
    job_class: int, spreads: Sequence[tuple[Ints, Floats]], coverage: float = _COVERAGE
) -> int:
    reach = 0
    for counts, weights in spreads:
        mass = np.cumsum(np.bincount(counts[:, job_class], np.abs(weights), minlength=1))
        reach = max(reach, int(np.searchsorted(mass, coverage * mass[-1])))
    return reach


def why_no_map(model: Model) -> str | None:
    """Say why no map can show a model's actions, if that is so."""
    if len(model.action_set.sizes) > 1:
        return "a map shows one choice in each state, and here each station makes its own"
    is_pair = (model.class_count, len(model.count_names)) == (2, 4)
    if model.action_set.is_vector and not (is_pair and model.count_limits[-1] <= _MAX_SERVERS):
        return f"a pool's map needs two classes, no pre-emption and at most {_MAX_SERVERS} servers"
    return None


def require_mappable(model: Model) -> None:
    """Refuse a model whose actions no map can show."""
    if reason := why_no_map(model):
        raise NotApplicableError(reason)
