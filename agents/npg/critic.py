"""The critic: a quadratic relative value, fitted by least-squares temporal differences (LSTD).

With features u(x) of the job counts, V(x) = u' W u. Its expected TD error per unit time is

    e(x) = c(x) - g + (L V)(x),    (L V)(x) = sum over events of rate * (V(next state) - V(x))

where g is the average cost and the rates are estimates. Which event happens to come next is nearly
all the noise of an ordinary TD error, and e has none of it. LSTD makes e orthogonal to each product
of two features.
"""

from typing import NamedTuple

import numpy as np

from qenv.agents.npg.choices import IDLE, Choices
from qenv.agents.npg.rates import Rates
from qenv.agents.npg.rollout import Events
from qenv.arrays import Array, Floats, Ints
from qenv.kernel.jit import entry_point, inlined

_DECAY_LENGTHS = (1.5, 6.0, 24.0)
"""A class's features are x / 4, and 1 - exp(-x / length) for as many of these as fit."""
_SLOPE, _MOST_FEATURES, _MOST_PRODUCTS = 0.25, 16, 1100
_FITTING_WORK = 3 * 10**9
_RIDGES = 1e-9, 1e-4
"""For the quadratic, and for terms that decay. Those are collinear where queues are short."""


class _Generator(NamedTuple):
    """The estimated rates, as the kernels read them."""

    job_class: Ints
    service: Floats
    arrival: Floats
    first_route: Ints
    destination: Ints
    share: Floats
    leaving: Floats
    """By class: the probability that a finished job does not join the same class again."""
    decays: tuple[float, ...]
    """By feature but the first: exp(-1 / length).
    A tuple has its length in its type, so the loops over it are unrolled."""


class Critic:
    """Fits V to batch after batch of steps. Earlier ones keep the weight `forgetting`."""

    def __init__(self, choices: Choices, rates: Rates, costs: Floats, forgetting: float) -> None:
        self._choices, self._rates, self._costs, self._forgetting = (
            choices,
            rates,
            costs,
            forgetting,
        )
        decaying = min(max(_MOST_FEATURES // choices.classes - 1, 1), len(_DECAY_LENGTHS))
        # Without pre-emption only a step's mean counts are known, which fix L V for a quadratic.
        decaying *= choices.preemptive
        self._lengths = np.array(_DECAY_LENGTHS[:decaying])
        self._width = 1 + (1 + decaying) * choices.classes
        self._pairs = _choose_pairs(choices.classes, 1 + decaying)
        self._matrix, self._right = np.zeros((len(self._pairs),) * 2), np.zeros(len(self._pairs))
        self._squares = np.zeros(len(self._pairs))
        decays = (self._pairs > 0) & ((self._pairs - 1) % (1 + decaying) > 0)
        self._ridges = np.take(_RIDGES, decays.any(axis=1).astype(int))
        self._ridges[0] = 0
        self.weights = np.zeros((self._width, self._width))

    @property
    def samples(self) -> int:
        """How many steps to fit to. Without pre-emption their errors are noisy, and cheaper."""
        affordable = _FITTING_WORK // (len(self._pairs) + 100) ** 2
        return max(min(affordable, 10_000 if self._choices.preemptive else 100_000), 4000)

    def fit(self, steps: Events, average_cost: float) -> None:
        """Solve for W and g. Each step counts by its duration, and less where queues are long.

        Arrivals come at their mean rates here, since V has no term for the phase of a cycle.
        """
        features, costs = self._features(steps.mean_jobs), steps.mean_jobs @ self._costs
        drifts = np.empty((len(costs), len(self._pairs)))
        room = np.empty((5 + self._width, self._width))
        _drifts(
            self._generator(),
            steps.shares,
            np.ones(len(costs)),
            features,
            self._pairs,
            room,
            drifts,
        )
        drifts[:, 0] = -1  # The constant has no drift, so its weight stands for g.
        first_jobs = steps.observations[:, : len(self._costs)]
        starts = self._features(first_jobs)
        products = starts[:, self._pairs[:, 0]] * starts[:, self._pairs[:, 1]]
        importance = steps.durations / (1 + first_jobs @ self._costs / average_cost)
        weighted = products * (importance / importance.sum())[:, np.newaxis]
        self._matrix = self._forgetting * self._matrix - weighted.T @ drifts
        self._right = self._forgetting * self._right + costs @ weighted
        self._squares = self._forgetting * self._squares + np.einsum("np,np->p", weighted, products)
        sizes = np.sqrt(self._squares) + 1e-9
        ridge = np.diag(self._ridges / steps.durations.mean())
        solved = (
            np.linalg.solve(
                self._matrix / sizes / sizes[:, np.newaxis] + ridge, self._right / sizes
            )
            / sizes
        )
        upper = np.zeros_like(self.weights)
        upper[tuple(self._pairs[1:].T)] = solved[1:]
        self.weights = (upper + upper.T) / 2

    def forget(self) -> None:
        self._matrix[:] = self._right[:] = self._squares[:] = 0

    def errors(self, steps: Events) -> tuple[Floats, Array]:
        """Return each step's c + L V, and what a server on each column adds to it."""
        features = self._features(steps.mean_jobs)
        drifts, effects = np.empty(len(features)), np.empty_like(steps.busy)
        inputs = (
            steps.shares,
            self._rates.arrival_factors(steps),
            features,
            features @ (2 * self.weights),
            self.weights,
        )
        _effects(self._generator(), *inputs, np.empty((5, self._width)), drifts, effects)
        return steps.mean_jobs @ self._costs + drifts, effects

    def _features(self, jobs: Array) -> Floats:
        count = 1 + len(self._lengths)
        features = np.ones((len(jobs), self._width))
        features[:, 1::count] = _SLOPE * jobs
        for place, length in enumerate(self._lengths.tolist(), 2):
            features[:, place::count] = 1 - np.exp(jobs * (-1 / length))
        return features

    def _generator(self) -> _Generator:
        rates = self._rates
        onward = rates.routing * (1 - np.eye(len(rates.routing)))
        sources, destinations = np.nonzero(onward)
        return _Generator(
            self._choices.job_class,
            rates.service,
            rates.arrival,
            np.searchsorted(sources, np.arange(len(onward) + 1)),
            destinations.copy(),
            onward[sources, destinations],
            1 - rates.routing.diagonal(),
            (1.0, *np.exp(-1 / self._lengths).tolist()),
        )


def _choose_pairs(classes: int, per_class: int) -> Ints:
    """Return all pairs of features or, with many classes, those that matter most."""
    pairs = np.column_stack(np.triu_indices(1 + per_class * classes))
    if len(pairs) <= _MOST_PRODUCTS:
        return pairs
    owners, kinds = np.divmod(pairs - 1, per_class)
    return pairs[(pairs[:, 0] == 0) | (owners[:, 0] == owners[:, 1]) | ~kinds.any(axis=1)]


@inlined
def _find_moves(events: _Generator, features: Floats, room: Floats) -> None:
    """Write how each feature moves: for one more job, and to before and after a completion.

    A class that empties in mid-step has a mean count below one, yet a job finishes only from one.
    """
    count = len(events.decays)
    for at in range(1, len(features), count):
        is_short = features[at] < _SLOPE
        room[0, at], room[1, at] = _SLOPE, _SLOPE - features[at] if is_short else 0.0
        room[2, at] = room[1, at] - _SLOPE
        for place in range(1, count):
            rest, decay = 1 - features[at + place], events.decays[place]
            before = decay if is_short else rest
            room[0, at + place] = rest * (1 - decay)
            room[1, at + place], room[2, at + place] = rest - before, rest - before / decay


@inlined
def _form(weights: Floats, left: Floats, at: int, right: Floats, to: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        for j in range(count):
            total += left[at + i] * weights[at + i, to + j] * right[to + j]
    return total


@inlined
def _change(weights: Floats, gradient: Floats, move: Floats, at: int, count: int) -> float:
    """Return the change in V when one class's features move."""
    total = _form(weights, move, at, move, at, count)
    for i in range(count):
        total += gradient[at + i] * move[at + i]
    return total


@entry_point
def _effects(
    events: _Generator,
    busy: Array,
    factors: Floats,
    features: Floats,
    gradients: Floats,
    weights: Floats,
    room: Floats,
    drifts: Floats,
    effects: Array,
) -> None:
    count, classes = len(events.decays), len(events.arrival)
    up, before, after, joining, finishing = room[0], room[1], room[2], room[3], room[4]
    for row in range(len(features)):
        gradient, drift = gradients[row], 0.0
        _find_moves(events, features[row], room)
        for k in range(classes):
            joining[k] = _change(weights, gradient, up, 1 + k * count, count)
            drift += factors[row] * events.arrival[k] * joining[k]
        for k in range(classes):
            at, finishing[k] = 1 + k * count, 0.0
            if features[row, at] == 0:
                continue
            change = _change(weights, gradient, after, at, count)
            if before[at] != 0:
                change -= _change(weights, gradient, before, at, count)
            finishing[k] = events.leaving[k] * change
            for route in range(events.first_route[k], events.first_route[k + 1]):
                j = events.destination[route]
                together = 2 * _form(weights, after, at, up, 1 + j * count, count)
                finishing[k] += events.share[route] * (joining[j] + together)
        for column in range(len(events.job_class)):
            k = events.job_class[column]
            effect = 0.0 if k == IDLE else events.service[column] * finishing[k]
            effects[row, column], drift = effect, drift + busy[row, column] * effect
        drifts[row] = drift


@inlined
def _add_products(
    squares: Floats, rate: float, left: Floats, at: int, right: Floats, to: int, count: int
) -> None:
    for i in range(count):
        for j in range(count):
            squares[at + i, to + j] += rate * left[at + i] * right[to + j]


@inlined
def _add_move(
    mean: Floats, squares: Floats, rate: float, move: Floats, at: int, count: int
) -> None:
    _add_products(squares, rate, move, at, move, at, count)
    for i in range(count):
        mean[at + i] += rate * move[at + i]


@entry_point
def _drifts(
    events: _Generator,
    busy: Array,
    factors: Floats,
    features: Floats,
    pairs: Ints,
    room: Floats,
    drifts: Floats,
) -> None:
    """Write L(u_i u_j) = u_i L u_j + u_j L u_i + sum over events of rate * move_i * move_j."""
    count, width = len(events.decays), features.shape[1]
    up, before, after, mean, finishing, squares = (
        room[0],
        room[1],
        room[2],
        room[3],
        room[4],
        room[5:],
    )
    for row in range(len(features)):
        _find_moves(events, features[row], room)
        for i in range(3, len(room)):
            for j in range(width):
                room[i, j] = 0
        for column in range(len(events.job_class)):
            if events.job_class[column] != IDLE:
                finishing[events.job_class[column]] += busy[row, column] * events.service[column]
        for k in range(len(events.arrival)):
            at, rate = 1 + k * count, finishing[k]
            _add_move(mean, squares, factors[row] * events.arrival[k], up, at, count)
            _add_move(mean, squares, rate * events.leaving[k], after, at, count)
            _add_move(mean, squares, -rate * events.leaving[k], before, at, count)
            for route in range(events.first_route[k], events.first_route[k + 1]):
                to, routed = 1 + events.destination[route] * count, rate * events.share[route]
                _add_move(mean, squares, routed, up, to, count)
                _add_products(squares, routed, after, at, up, to, count)
                _add_products(squares, routed, up, to, after, at, count)
        for pair in range(len(pairs)):
            i, j = pairs[pair, 0], pairs[pair, 1]
            drifts[row, pair] = (
                features[row, i] * mean[j] + features[row, j] * mean[i] + squares[i, j]
            )
