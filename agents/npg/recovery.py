"""Finding a collapse in mid-run, and the point to go back to."""

from statistics import fmean
from typing import NamedTuple

from qenv.agents.npg.settings import COLLAPSE_RATIO, COLLAPSE_WINDOW
from qenv.arrays import Array, Floats


class Round(NamedTuple):
    """A round's weights, their cost, and the states that they had reached."""

    weights: Floats
    cost: float
    states: Array


class CollapseWatch:
    """Remembers the cheapest few rounds in a row. A round far dearer than those has collapsed."""

    def __init__(self) -> None:
        self._recent: list[Round] = []
        self._best: Round | None = None

    def check(self, latest: Round) -> Round | None:
        """Return the round to go back to if `latest` has collapsed, and otherwise None."""
        best = self._best
        if best is not None and not latest.cost <= COLLAPSE_RATIO * best.cost:
            # Should the next rounds be as dear, the best ones were luck, and the bar rises.
            self._recent, self._best = [], best._replace(cost=1.1 * best.cost)
            return best
        self._recent = [*self._recent[1 - COLLAPSE_WINDOW :], latest]
        mean = fmean(each.cost for each in self._recent)
        if len(self._recent) == COLLAPSE_WINDOW and (best is None or mean < best.cost):
            # Queues lag behind a policy, so only the first of these is known to be sound.
            self._best = self._recent[0]._replace(cost=mean)
        return None
