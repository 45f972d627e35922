"""A policy's chain, cut into cycles that end at an anchor state or at the edge of the box.

A cycle that leaves the box starts again where it began. So the edge makes no absorbing corner, and
a policy that runs away shows as a flow over the edge, never as a queue held at its cap.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains, Limits
from qenv.baselines.exact.linear import eliminate, iterate
from qenv.baselines.exact.multigrid import approximate_inverse
from qenv.baselines.policy import Policy
from qenv.errors import TooLargeError

_MAX_ANCHORS = 5
_RARE = 50
"""The first anchor moves to a state that is visited this many times as often."""
_LEAK = 1e-15
"""Keeps the equations regular where a region holds the chain for longer than floats can tell."""
_SMALLEST = 1e-280


@dataclass(frozen=True, eq=False)
class Occupation:
    """How often per unit time a policy takes each action in each state of a chain."""

    chain: Chain
    rates: Floats

    @cached_property
    def parts(self) -> Floats:
        return np.tensordot(self.rates, self.chain.accruals, 2)

    @cached_property
    def exit_rates(self) -> Floats:
        """The flow over each face of the box."""
        return np.tensordot(self.rates, self.chain.exits, 2)


class Cycles:
    """The linear equations of one policy on one chain.

    `lotteries` holds each action's chance in each state. Unless `everywhere` is set, states that
    the policy cannot reach from the start are left out.
    """

    def __init__(
        self, chain: Chain, lotteries: Floats, anchor: int = 0, everywhere: bool = False
    ) -> None:
        self.chain, self.lotteries = chain, lotteries
        actions, states = np.nonzero(lotteries)
        chosen = (lotteries[actions, states], (states, actions * chain.size + states))
        self._moves = sparse.csr_array(chosen, (chain.size, lotteries.size)) @ chain.moves
        activities = chain.activities
        self._sketch = activities.sketch(self._moves) if activities else self._moves
        self._sketch.eliminate_zeros()
        self._nodes = np.arange(self._sketch.shape[0]) if everywhere else self._reachable(0)
        self.states = self._nodes[self._nodes < chain.size]
        self.is_direct = chain.grid is None and (not activities or activities.is_sketched_exactly)
        self.precision = 1e-13 if self.is_direct else 1e-10 if chain.grid is None else 1e-8
        self._cut_at([anchor if anchor in self.states else 0])
        self._anchor_wells(keep_one=everywhere)

    def per_step(self, by_action: Floats) -> Floats:
        """Average an array about steps over the policy's actions."""
        return np.einsum("as,as...->s...", self.lotteries, by_action)

    def totals(self, per_step: Floats, precision: float | None = None) -> Floats:
        """Return the expected sum of `per_step` from each state until its cycle ends."""

        def apply(values: Floats) -> Floats:
            return values - self._moves @ self.chain.landing_values(values * self._continues)

        if self.is_direct:
            return self._sketch_solve(per_step)
        return iterate(apply, self._sketch_solve, per_step, precision or self.precision)

    def occupation(self) -> Occupation:
        """Return the policy's long-run rates."""
        visits = np.array([self._visits_from(anchor) for anchor in self.anchors])
        rates = self.lotteries * (self._anchor_shares(visits) @ visits)
        return Occupation(self.chain, rates / np.vdot(rates, self.chain.durations))

    def _visits_from(self, anchor: int) -> Floats:
        def apply(mass: Floats) -> Floats:
            return mass - self._step_forward(mass) * self._continues

        def approximate(mass: Floats) -> Floats:
            return self._sketch_solve(mass, "T")

        start = self._indicator(anchor)
        if self.is_direct:
            return approximate(start)
        return np.maximum(iterate(apply, approximate, start, self.precision), 0)

    def _step_forward(self, mass: Floats) -> Floats:
        return self.chain.arriving_mass(self._moves.T @ mass)

    def _indicator(self, state: int) -> Floats:
        return (np.arange(self.chain.size) == state).astype(float)

    def _reachable(self, state: int) -> Ints:
        return np.sort(breadth_first_order(self._sketch, state, return_predecessors=False))

    def _cut_at(self, anchors: list[int]) -> None:
        self.anchors = anchors
        continues = np.ones(self._sketch.shape[0])
        continues[anchors] = 0
        self._continues = continues[: self.chain.size]
        moves = (self._sketch @ sparse.diags_array(continues))[self._nodes][:, self._nodes]
        matrix, grid = (1 + _LEAK) * sparse.eye_array(len(self._nodes)) - moves, self.chain.grid
        if grid is None:
            self._factors = eliminate(matrix)
        else:
            layers, cells = np.divmod(self._nodes, len(grid))
            self._factors = approximate_inverse(matrix, np.column_stack([grid[cells], layers]))

    def _sketch_solve(self, right: Floats, transpose: str = "N") -> Floats:
        extended = np.zeros(len(self._nodes))
        extended[: len(self.states)] = right[self.states]
        solution = np.zeros(self.chain.size)
        solution[self.states] = self._factors.solve(extended, transpose)[: len(self.states)]
        return solution

    def _anchor_wells(self, keep_one: bool) -> None:
        """Put an anchor in each region that holds the chain for very long, however rarely entered.

        Without one the equations are nearly singular, and the region's true weight is lost. A
        sketch can make a well seem far shallower than it is, so it is trusted less.
        """
        depth = 1e6 if self.is_direct else 300
        well, visits = self._most_visited(self.anchors[0])
        if visits > _RARE:
            self._cut_at([well])
        for _ in range(_MAX_ANCHORS - 1):
            steps = np.abs(self._sketch_solve(np.ones(self.chain.size)))
            well, visits = self._most_visited(int(steps.argmax()))
            if visits <= (1e3 * depth if keep_one else depth):
                return
            self._cut_at([well] if keep_one else [*self.anchors, well])
        if not keep_one and np.abs(self._sketch_solve(np.ones(self.chain.size))).max() > 1e12:
            raise TooLargeError("the policy has too many regions that it almost never leaves")

    def _most_visited(self, start: int) -> tuple[int, float]:
        visits = np.abs(self._sketch_solve(self._indicator(start), "T"))
        return int(visits.argmax()), float(visits.max())

    def _anchor_shares(self, visits: Floats) -> Floats:
        """Return the long-run share of cycles that start at each anchor."""
        if len(self.anchors) == 1:
            return np.ones(1)
        passages = np.array([self._step_forward(row)[self.anchors] for row in visits])
        possible = np.array([np.isin(self.anchors, self._reachable(a)) for a in self.anchors])
        noise = _SMALLEST if self.is_direct else 10 * self.precision
        unknown = possible & (passages < noise)
        passages = np.where(unknown, noise * 1e-12, passages * possible)
        shares = _stationary_law(passages)
        for entry in zip(*np.nonzero(unknown), strict=True):
            varied = passages.copy()
            varied[entry] = noise
            if np.abs(_stationary_law(varied) - shares).max() > 1e-6:
                raise TooLargeError("the policy moves between its regions too rarely to weigh them")
        return shares


class Follower:
    """Sets up one policy's equations on box after box, keeping the anchor that the last found."""

    def __init__(self, chains: Chains, policy: Policy) -> None:
        self.chains, self._policy = chains, policy
        self._last: Cycles | None = None

    def on(self, limits: Limits) -> Cycles:
        chain, last = self.chains.build(limits), self._last
        anchor = same_state(last.chain, last.anchors[0], chain) if last else 0
        self._last = Cycles(chain, self.chains.lotteries(chain, self._policy), anchor)
        return self._last


def same_state(chain: Chain, state: int, other: Chain) -> int:
    """Return the index in `other` of a state of `chain`, or that of the start if it has none."""
    return int(np.argmax(np.all(other.observations == chain.observations[state], axis=1)))


def _stationary_law(passages: Floats) -> Floats:
    """Solve a small chain without subtracting (Grassmann, Taksar and Heyman)."""
    rates = np.maximum(passages, 1e-305)
    for last in range(len(rates) - 1, 0, -1):
        onward = rates[last, :last] / rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], onward)
    law = np.ones(1)
    for last in range(1, len(rates)):
        law = np.append(law * rates[last, :last].sum(), law @ rates[:last, last])
        law /= law.sum()
    return law
