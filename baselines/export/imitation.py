"""Fitting a rule to a policy, on the states that the policy meets and those that the rule does."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.values import ValueFunction
from qenv.baselines.export.features import measure_features
from qenv.baselines.export.tree import Leaf, fit_tree
from qenv.baselines.export.writing import write_source
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import probe_observations
from qenv.baselines.scoring.occupancy import (
    Occupancy,
    action_shares,
    find_occupancy,
    reads_only_counts,
)
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.models.fallback import Fallback

_ROUNDS = 6
_MOST_STATES, _MOST_LABELS = 20_000, 64
_RAREST = 1e-10
_TIE_BREAK = 1e-4
"""Straying from the policy costs this share of a usual loss, even where the actions tie."""
_EMPTY_CHOICE = 1e-2
"""So does naming a class that has no job, which acts well only by the environment's convention."""


class TreePolicy(Policy):
    """Runs the very code that is exported, so that a score is the file's own."""

    name = "rule"
    ignores_phase = True

    def __init__(
        self, model: Model, leaves: Sequence[Leaf], labels: Ints, guard: Fallback | None
    ) -> None:
        self.leaves, self.labels, self.guard = leaves, labels, guard
        self.source = write_source(model, leaves, labels, guard)
        namespace: dict[str, Any] = {}
        exec(self.source, namespace)
        self._act = namespace["act"]
        if guard is not None:
            self.remarks = {"fallback": guard.describe(model)}
            probes = probe_observations(model, "counts", longest=4 * int(np.max(guard.level)))
            meant = TreePolicy(model, leaves, labels, None).act(probes)
            is_far = guard.applies(model, probes)
            meant[is_far] = guard.act(model, probes[is_far])
            if not np.array_equal(self.act(probes), meant):
                raise NotApplicableError(f"this cannot be written out: {guard.describe(model)}")

    def act(self, observations: Array) -> Array:
        return self._act(observations)


class Imitation:
    """Fits rules to one policy. `values` price each wrong action; without them, all cost alike."""

    def __init__(
        self, model: Model, policy: Policy, values: ValueFunction | None, seed: int
    ) -> None:
        self._model, self._policy, self._values, self._seed = model, policy, values, seed
        self._can_be_asked = reads_only_counts(model, policy)
        self._own = find_occupancy(model, policy, seed)
        guard = getattr(policy, "guard", None)
        self._guard = guard if isinstance(guard, Fallback) else None

    def rules(self, leaves: int) -> Iterator[TreePolicy]:
        """Yield rules, each of which has also learned from the states that the earlier ones met."""
        occupancies, sources = [self._own], set()
        for _ in range(_ROUNDS):
            rule = self._fit(occupancies, leaves)
            if rule.source in sources:
                return
            sources.add(rule.source)
            yield rule
            if not self._can_be_asked:
                return
            occupancies.append(find_occupancy(self._model, rule, self._seed))

    def with_fallbacks(self, rule: TreePolicy) -> Iterator[TreePolicy]:
        """Yield the rule with each fallback, beyond the states that the policy meets."""
        model, own = self._model, self._own
        usual = own.counts[own.decision_shares >= 1e-6 * own.decision_shares.max()]
        levels = tuple((usual[:, model.queued_classes].max(axis=0) + 1).tolist())
        for index in range(0 if self._guard else len(model.fallback_policies())):
            yield TreePolicy(model, rule.leaves, rule.labels, Fallback(index, levels))

    def _fit(self, occupancies: Sequence[Occupancy], leaves: int) -> TreePolicy:
        model = self._model
        met = np.concatenate([each.counts for each in occupancies])
        counts, first, copies = np.unique(met, axis=0, return_index=True, return_inverse=True)
        shares = np.concatenate([each.decision_shares for each in occupancies])
        weights = np.bincount(copies.ravel(), shares).astype(float)
        if self._guard is not None:
            weights[self._guard.applies(model, counts)] *= _RAREST
        kept = np.argsort(-weights, kind="stable")[:_MOST_STATES]
        kept = kept[weights[kept] > _RAREST * weights.max()]
        counts, weights = counts[kept], weights[kept]
        if self._can_be_asked:
            taught = model.action_set.best(action_shares(model, self._policy, counts))
        else:
            taught = model.action_set.best(self._own.action_shares[first[kept]])
        labels = np.arange(len(model.action_names))
        if model.action_set.is_vector:
            labels, copies = np.unique(
                _as_meant(model, counts, taught), axis=0, return_inverse=True
            )
            labels = labels[np.argsort(-np.bincount(copies.ravel(), weights))[:_MOST_LABELS]]
        losses = self._losses(counts, weights, taught, labels)
        found = fit_tree(measure_features(model, counts), weights, losses, leaves)
        return TreePolicy(model, found, labels, self._guard)

    def _losses(self, counts: Ints, weights: Floats, taught: Ints, labels: Ints) -> Floats:
        """Return what it costs to take each label's action in place of the policy's.

        An action that is better counts as a loss too: the rule is to follow the policy.
        """
        model, starts = self._model, self._model.action_set.starts
        mask, entries = model.action_mask(counts), labels.reshape(len(labels), -1)
        has_choice = (np.add.reduceat(mask, starts, axis=1) > 1)[:, np.newaxis]
        meant = _as_meant(model, counts, taught).reshape(len(counts), 1, -1)
        strays = np.sum((meant != entries) & has_choice, axis=2)
        # A station with nothing to do may name any class, but a lone server has to name one.
        must_name = has_choice | (not model.action_set.is_vector)
        empties = np.sum(~mask[:, entries + starts] & must_name, axis=2)
        if (values := self._values) is None:
            return strays + _EMPTY_CHOICE * empties
        own = values.of_actions(counts, taught, model)
        every = [np.broadcast_to(label, taught.shape) for label in labels]
        losses = np.abs(np.transpose([values.of_actions(counts, a, model) - own for a in every]))
        # Beyond the solver's reach a wrong action is taken to be as bad as the worst within it.
        losses = np.where(np.isnan(losses), np.nanmax(losses, initial=0) * strays, losses)
        usual = np.average(losses.mean(axis=1), weights=weights) or 1.0
        return losses + usual * (_TIE_BREAK * strays + _EMPTY_CHOICE * empties)


def _as_meant(model: Model, counts: Ints, actions: Ints) -> Ints:
    """Replace the choice of a class with no job by the class that is then served, if any is."""
    action_set, mask = model.action_set, model.action_mask(counts)
    entries = actions.reshape(len(counts), -1)
    is_allowed = np.take_along_axis(mask, entries + action_set.starts, axis=1)
    first = action_set.best(mask).reshape(entries.shape)
    finds_none = first == np.array(action_set.sizes) - 1 if action_set.is_vector else False
    return np.where(is_allowed | finds_none, entries, first).reshape(actions.shape)
