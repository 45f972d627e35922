"""Vectors of job counts, and the Poisson arrivals that move them during a time of any shape."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.linear import factor_triangle
from qenv.baselines.formulas.transforms import arrival_counts, tail
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Model
from qenv.models.distributions import DegenerateHyperexponential, Hyperexponential, Shape

Levels = tuple[int, ...]
"""The size of a truncation: one number for each boundary through which the queues can leave it."""
NO_LEVEL = 2**40
"""A level that leaves no state out."""


class Lattice:
    """The count vectors, or cells, inside a truncation, in lexicographic order.

    The truncation has a boundary for each class's count and a last one for the total work, which is
    measured in jobs of the largest mean size.
    """

    def __init__(
        self, model: Model, levels: Levels, max_cells: int, sizes: Floats | None = None
    ) -> None:
        self.sizes = model.mean_sizes if sizes is None else sizes
        self.arrival_rates = model.mean_arrival_rates
        self.total_rate = float(self.arrival_rates.sum())
        self.levels = levels
        self.cells = _list_cells(self.sizes / self.sizes.max(), levels, max_cells)
        self.work = self.cells @ self.sizes
        self.size = len(self.cells)
        spans = self.cells.max(axis=0) + 2
        self._strides = np.append(np.cumprod(spans[:0:-1])[::-1], 1)
        self._codes = self.cells @ self._strides

    @property
    def arrival(self) -> sparse.csr_array:
        """Where the next arrival takes each cell."""
        return self._one_arrival[0]

    @property
    def exits(self) -> Floats:
        """Its probability of leaving through each boundary, and then the work that leaves."""
        return self._one_arrival[1]

    def neighbours(self, job_class: int, change: int) -> Ints:
        """Return each cell's index after one count changes by one, or -1 outside the truncation."""
        codes = self._codes + change * self._strides[job_class]
        found = np.minimum(np.searchsorted(self._codes, codes), self.size - 1)
        return np.where(self._codes[found] == codes, found, -1)

    def excursion(self, spare_capacity: float, delay: float = 0.0) -> Floats:
        """Return each class's job-time in draining a full truncation whose work is all its own."""
        work = self.work.max() + self.sizes.max()
        return work / self.sizes * (work + delay) / spare_capacity

    @cached_property
    def _one_arrival(self) -> tuple[sparse.csr_array, Floats]:
        moves = sparse.csr_array((self.size, self.size))
        exits = np.zeros((self.size, len(self.levels) + 1))
        for job_class, share in enumerate(self.arrival_rates / self.total_rate):
            targets = self.neighbours(job_class, 1)
            moves += share * jumps(targets, self.size)
            leaving = np.flatnonzero(targets < 0)
            is_full = self.cells[leaving, job_class] == self.levels[job_class]
            exits[leaving, np.where(is_full, job_class, len(self.sizes))] += share
            exits[leaving, -1] += share * (self.work[leaving] + self.sizes[job_class])
        return moves, exits


def _list_cells(relative_sizes: Floats, levels: Levels, max_cells: int) -> Ints:
    cells = np.zeros((1, 0), dtype=np.int64)
    room = np.array([levels[-1] * (1 + 1e-12)])
    for size, level in zip(relative_sizes, levels, strict=False):
        choices = np.clip(room / size, 0, min(level, max_cells)).astype(np.int64) + 1
        if choices.sum() > max_cells:
            raise TooLargeError(f"the chain needs more than {max_cells:,} vectors of job counts")
        parents = np.repeat(np.arange(len(cells)), choices)
        counts = np.arange(len(parents)) - (np.cumsum(choices) - choices)[parents]
        cells, room = np.column_stack([cells[parents], counts]), room[parents] - counts * size
    return cells


def jumps(targets: Ints, columns: int) -> sparse.csr_array:
    """Return the matrix that sends each row to its target, and nowhere if that is negative."""
    has_target, index = targets >= 0, np.int32
    starts = np.append(index(0), np.cumsum(has_target, dtype=index))
    entries = np.ones(starts[-1]), targets[has_target].astype(index), starts
    return sparse.csr_array(entries, (len(targets), columns))


def residual_work(model: Model) -> float:
    """Return the mean work left of the job in service.

    Divided by the spare capacity, it is the scale of the total work's tail in heavy traffic.
    """
    moments = np.array([job_class.service_shape.moment(2) for job_class in model.classes])
    return float(model.mean_arrival_rates @ (model.mean_sizes**2 * moments) / 2)


def long_time(shape: Shape) -> float:
    """Return the multiple of the mean beyond which little of the second moment lies."""
    times = 2.0 ** np.arange(0, 64, 0.25)
    return float(times[times**2 * tail(shape, times) >= 1e-3 * shape.moment(2)].max(initial=1))


def require_finite_variance(shapes: Sequence[Shape]) -> None:
    """Refuse times whose variance, and with it the mean number of jobs, is infinite."""
    for shape in shapes:
        if not np.isfinite(shape.moment(2)):
            raise NotApplicableError(
                f"a {shape.kind} time has infinite variance, so the mean queue is infinite"
            )


class Activity:
    """A stretch of time that nothing interrupts, such as a service or a switch.

    Its stand-in is a time of the same mean that is zero or else exponential. That one has sparse
    equations, which are solved to precondition the true ones.
    """

    def __init__(self, lattice: Lattice, mean: float, shape: Shape) -> None:
        self.lattice, self.mean, self.shape = lattice, mean, shape
        self.is_memoryless = (
            mean == 0 or shape.is_exponential or isinstance(shape, DegenerateHyperexponential)
        )
        self.positive_share = min(1.0, 2 / shape.moment(2))
        arrivals = lattice.total_rate * mean / self.positive_share
        self.arrival_first, self.end_first = arrivals / (1 + arrivals), 1 / (1 + arrivals)

    def job_times(self) -> Floats:
        """Return the integral of each count over the activity, from each cell."""
        arriving = self.lattice.arrival_rates * self.mean**2 * self.shape.moment(2) / 2
        return self.lattice.cells * self.mean + arriving

    def expect(self, values: Floats) -> Floats:
        """Return the expected value of the cell at the end, from each cell at the start."""
        return self._spread(values, "N")

    def carry(self, mass: Floats) -> Floats:
        """Return where a mass on the cells at the start lies at the end."""
        return self._spread(mass, "T")

    @cached_property
    def exits(self) -> Floats:
        """The lattice's `exits`, summed over the arrivals during the activity."""
        exits = self.lattice.exits
        if self._branches:
            return np.sum([p * mean * each.solve(exits) for p, mean, each in self._branches], 0)
        more_than = np.cumsum(self._counts[::-1])[::-1][1:]
        return _polynomial(self.lattice.arrival, np.append(more_than, 0), exits)

    def _spread(self, vector: Floats, transpose: str) -> Floats:
        if self._branches:
            return np.sum([p * each.solve(vector, transpose) for p, _, each in self._branches], 0)
        arrival = self.lattice.arrival
        return _polynomial(arrival.T if transpose == "T" else arrival, self._counts, vector)

    @cached_property
    def _counts(self) -> Floats:
        # More arrivals than the fullest cell has jobs leave the truncation from anywhere.
        most = int(self.lattice.cells.sum(axis=1).max()) + 1
        return _arrival_counts(self.shape, self.lattice.total_rate * self.mean, most)

    @cached_property
    def _branches(self) -> list[tuple[float, float, Any]]:
        """For a mix of exponentials: each one's probability, mean arrivals and geometric series.

        One triangular solve then takes the place of a long polynomial.
        """
        identity, branches = sparse.eye_array(self.lattice.size), []
        for share, mean in _exponential_mix(self.shape):
            arrivals = self.lattice.total_rate * self.mean * mean
            series = factor_triangle((1 + arrivals) * identity - arrivals * self.lattice.arrival)
            branches.append((share, arrivals, series))
        return branches


def _exponential_mix(shape: Shape) -> tuple[tuple[float, float], ...]:
    if isinstance(shape, DegenerateHyperexponential):
        return (shape.positive_share, 1 / shape.positive_share), (1 - shape.positive_share, 0.0)
    if shape.is_exponential:
        return ((1.0, 1.0),)
    return shape.branches if isinstance(shape, Hyperexponential) else ()


_arrival_counts = lru_cache(maxsize=64)(arrival_counts)


def _polynomial(matrix: sparse.sparray, coefficients: Floats, vector: Floats) -> Floats:
    total = coefficients[-1] * vector
    for coefficient in coefficients[-2::-1]:
        total = matrix @ total
        total += coefficient * vector
    return total


class Activities:
    """Activities side by side, each with the layer of states in which it ends.

    States, like the starts of activities, are numbered by layer and then by cell.
    """

    def __init__(self, layers: Sequence[tuple[Activity, int]], state_layers: int) -> None:
        self.layers, self.state_layers = layers, state_layers
        self.lattice = layers[0][0].lattice
        self.is_memoryless = all(activity.is_memoryless for activity, _ in layers)

    def expect(self, values: Floats) -> Floats:
        """Return the expected value of the state at the end, from each start."""
        by_layer = values.reshape(self.state_layers, -1)
        return np.concatenate([activity.expect(by_layer[end]) for activity, end in self.layers])

    def carry(self, mass: Floats) -> Floats:
        """Return the mass on the states that a mass on the starts ends as."""
        ended = np.zeros((self.state_layers, self.lattice.size))
        for (activity, end), started in zip(
            self.layers, mass.reshape(len(self.layers), -1), strict=True
        ):
            ended[end] += activity.carry(started)
        return ended.ravel()

    def sparse_form(self, moves: sparse.csr_array) -> sparse.csr_array:
        """Extend a policy's moves to a square matrix, with a node for each activity under way."""
        entering, under_way = self._sparse_parts
        return sparse.vstack([moves @ entering, under_way], format="csr")

    @cached_property
    def _sparse_parts(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        cells = self.lattice.size
        states = self.state_layers * cells
        nodes = states + len(self.layers) * cells
        arrival, entering, under_way = self.lattice.arrival, [jumps(np.arange(states), nodes)], []
        for index, (activity, end) in enumerate(self.layers):
            ending = jumps(end * cells + np.arange(cells), nodes)
            staying = jumps(states + index * cells + np.arange(cells), nodes)
            positive = activity.positive_share
            entering.append(positive * staying + (1 - positive) * ending)
            under_way.append(
                activity.arrival_first * arrival @ staying + activity.end_first * ending
            )
        return sparse.vstack(entering, format="csr"), sparse.vstack(under_way, format="csr")
