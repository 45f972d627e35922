"""The relative values of c-mu, and what any other action costs, by formula.

The cost is a sum over the groups of leading classes: a group's work, times the drop in c mu after
it. To a group the server is its own M/G/1 queue, whose relative value is quadratic in the work.
"""

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.values import ValueFunction
from qenv.models.actions import check_weights
from qenv.models.base import Model
from qenv.multiclass.model import MulticlassModel


class CMuValues(ValueFunction):
    """Exact in every state, for any number of classes."""

    model: MulticlassModel

    def __init__(self, model: MulticlassModel) -> None:
        super().__init__(model)
        self._sizes, self._rates = model.mean_sizes, model.mean_arrival_rates
        indices = model.cost_weights / self._sizes
        order = np.argsort(-indices, kind="stable")
        # A row for each group, and a column for each class.
        self._members = np.argsort(order) <= np.arange(len(order))[:, np.newaxis]
        self._work = self._members * self._sizes
        self._prices = -np.diff(indices[order], append=0) / (1 - self._work @ self._rates)

    @property
    def actions(self) -> Ints:
        return np.arange(self.model.class_count)

    def of_states(self, counts: Ints) -> Floats:
        return (counts @ self._work.T) ** 2 @ self._prices / 2 + counts @ self._linear_terms()

    def of_every_action(self, counts: Ints) -> Floats:
        durations = 1 / (self._rates.sum() + 1 / self._sizes)
        by_class = self._loss_rates(counts) * (durations if self.model.preemptive else self._sizes)
        served = np.where(counts > 0, self.actions, np.argmax(counts > 0, axis=1, keepdims=True))
        return np.take_along_axis(by_class, served, axis=1)

    def of_actions(self, counts: Ints, actions: Array, equipped: Model) -> Floats:
        if actions.size == len(counts):
            chosen = self.model.action_set.check(actions, len(counts))
            return self.of_every_action(counts)[np.arange(len(counts)), chosen]
        claims = check_weights(actions, len(counts), self.model.class_count) * counts
        claims = np.where(claims.any(axis=1, keepdims=True), claims, counts)
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        losses = shares * self._loss_rates(counts)
        if self.model.preemptive:
            return losses.sum(axis=1) / (self._rates.sum() + shares @ (1 / self._sizes))
        return losses @ self._sizes

    def _loss_rates(self, counts: Ints) -> Floats:
        """Return the charge per unit time for serving each class while groups ahead have work."""
        return (counts @ self._work.T * self._prices) @ ~self._members

    def _linear_terms(self) -> Floats:
        """Return what each job adds beyond the squares, from Bellman's equation for a lone job."""
        own_squares = self._prices @ self._work**2 / 2
        if self.model.preemptive:
            return own_squares
        sizes, rates, costs = self._sizes, self._rates, self.model.cost_weights
        squares = sizes**2 * [shape.moment(2) for shape in self.model.service_shapes]
        growth = costs @ rates + self._prices @ (self._work @ rates) ** 2
        # Bellman's equation for the empty state cancels the gain against the arrivals' values.
        return costs * sizes + growth * squares / 2 - own_squares
