"""A small decision tree that loses little, where each wrong action has its own cost."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qenv.arrays import Floats, Ints

_OVERGROWTH = 4
"""A tree is grown to this many times its leaves, since a split may pay only after further ones."""
_LEAF_PRICE = 3e-5
"""A further leaf must save this share of what the best single action loses."""


class Leaf(NamedTuple):
    """One case of a rule. Every state is in exactly one."""

    bounds: Mapping[int, tuple[float, float]]
    """For each feature that it tests, the least and the most value; one may be infinite."""
    label: int

    def holds(self, features: Ints) -> Any:
        """Return a mask of the rows in this case."""
        inside = np.ones(len(features), bool)
        for feature, (least, most) in self.bounds.items():
            inside &= (least <= features[:, feature]) & (features[:, feature] <= most)
        return inside


class _Subtree(NamedTuple):
    loss: float
    shape: Any
    """A label, or a feature, the most value that goes left, and the two shapes below."""


def fit_tree(features: Ints, weights: Floats, losses: Floats, leaves: int) -> list[Leaf]:
    """Return at most so many leaves, with a small weighted sum of the losses of their labels.

    `losses` has a row for each state and a column for each label. scikit-learn grows trees by its
    own criteria, and the best pruning of any of them by the true loss is kept.
    """
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    charged = weights[:, np.newaxis] * losses
    single = _Subtree(charged.sum(axis=0).min(), int(charged.sum(axis=0).argmin()))
    if leaves == 1 or not single.loss > 0:
        return [Leaf({}, single.shape)]
    settings = {"max_leaf_nodes": _OVERGROWTH * leaves, "random_state": 0}
    labels, stakes = losses.argmin(axis=1), charged.mean(axis=1)
    trees = [
        DecisionTreeClassifier(criterion=criterion, **settings).fit(
            features, labels, own / own.sum()
        )
        for criterion in ("gini", "entropy")
        for own in (stakes, np.sqrt(stakes))
    ]
    scaled = np.sqrt(losses / losses.max())
    trees.append(DecisionTreeRegressor(**settings).fit(features, scaled, weights / weights.sum()))
    prunings = [
        (subtree.loss + size * _LEAF_PRICE * single.loss, subtree.shape)
        for tree in trees
        for size, subtree in _prune(tree, tree.decision_path(features).T @ charged, leaves).items()
    ]
    return list(_list_leaves(min(prunings, key=lambda each: each[0])[1], {}))


def _prune(fitted: Any, node_losses: Floats, leaves: int) -> dict[int, _Subtree]:
    """Return the best pruning with each number of leaves, by dynamic programming."""
    tree, below = fitted.tree_, dict[int, dict[int, _Subtree]]()
    for node in reversed(range(tree.node_count)):  # Children come after their parent.
        best = below[node] = {1: _Subtree(node_losses[node].min(), int(node_losses[node].argmin()))}
        if tree.children_left[node] < 0:
            continue
        split = int(tree.feature[node]), int(np.floor(tree.threshold[node]))
        for left_size, left in below[tree.children_left[node]].items():
            for right_size, right in below[tree.children_right[node]].items():
                size, loss = left_size + right_size, left.loss + right.loss
                if size <= leaves and (size not in best or loss < best[size].loss):
                    best[size] = _Subtree(loss, (*split, left.shape, right.shape))
    return below[0]


def _list_leaves(shape: Any, bounds: dict[int, tuple[float, float]]) -> Iterator[Leaf]:
    if isinstance(shape, int):
        yield Leaf(bounds, shape)
        return
    feature, threshold, left, right = shape
    least, most = bounds.get(feature, (-np.inf, np.inf))
    yield from _list_leaves(left, bounds | {feature: (least, threshold)})
    yield from _list_leaves(right, bounds | {feature: (threshold + 1, most)})
