"""The linear equations of one policy, and the ways to solve them.

Q is the policy's transition matrix with the columns of the regeneration states set to zero. Each
way has a preconditioner M that is near to I - Q. Unless they are equal, GMRES does the rest.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import MOST_ELIMINATED, Chain
from qenv.baselines.exact.linear import Censored, Patience, eliminate, iterate
from qenv.baselines.exact.multigrid import approximate_inverse
from qenv.baselines.exact.policy_chain import PolicyChain
from qenv.errors import TooLargeError

_LEAK = 1e-15
"""Keeps I - Q regular where a metastable set holds the chain for longer than floats can tell."""
_FEWEST_SWEPT = 2500
"""Below this many states, elimination is quicker than sweeps."""
_ROUGH = 1e-6


class TooLargeToEliminate(TooLargeError):
    """Sweeps do not suit the policy, so its truncation must be smaller than others may be."""


class Equations(ABC):
    """I - Q for one policy and one choice of regeneration states."""

    is_direct = False
    """Whether the preconditioner is exact, so that nothing need be iterated."""
    precision: float
    _patience: Patience

    def __init__(self, markov: PolicyChain, regeneration_states: list[int]) -> None:
        self.markov, self.regeneration_states = markov, regeneration_states
        self._continues = 1 - self.indicator(regeneration_states)

    @abstractmethod
    def precondition(self, right: Floats, transpose: str = "N") -> Floats:
        """Solve M x = right, with x = 0 in the states that are left out."""

    def solve(self, right: Floats, precision: float | None = None, transpose: str = "N") -> Floats:
        """Solve (I - Q) x = right."""
        first = self.precondition(right, transpose)
        if self.is_direct:
            return first
        apply = partial(self._preconditioned, transpose=transpose)
        return iterate(apply, first, precision or self.precision, self._patience)

    def solve_roughly(self, right: Floats, transpose: str = "N") -> Floats:
        """Solve (I - Q) x = right well enough to tell where x is large."""
        return self.precondition(right, transpose)

    def relative_values(
        self, costs: Floats, durations: Floats, guess: tuple[float, Floats] | None, reduction: float
    ) -> tuple[float, Floats]:
        """Solve h = cost - g * duration + Q h for g and h, with h = 0 at the regeneration state.

        That state's entry holds g. So one iteration finds both, and it stays well conditioned
        however rarely the state is visited.
        """
        (state,), times = self.regeneration_states, self.precondition(durations)
        unit = times / times[state]

        def apply(unknowns: Floats) -> Floats:
            return self._preconditioned(unknowns * self._continues) + unknowns[state] * unit

        start = None
        if guess is not None:
            start = guess[1] - guess[1][state]
            start[state] = guess[0] * times[state]
        right = self.precondition(costs)
        found = iterate(apply, right, self.precision, self._patience, start, reduction)
        return float(found[state] / times[state]), found * self._continues

    def shares_of_steps(
        self, state: int, guess: Floats | None = None, precision: float | None = None
    ) -> Floats:
        """Return each state's share of the steps of a cycle from a regeneration state.

        Solving v = v[state] e_state + v Q with sum(v) = 1 is well conditioned for any `state`.
        """
        visits = self.precondition(self.indicator(state), "T")
        unit = visits / visits.sum()
        if self.is_direct:
            return unit

        def apply(shares: Floats) -> Floats:
            return self._preconditioned(shares, "T") - shares[state] * visits + shares.sum() * unit

        guess = None if guess is None else guess * self._is_included
        shares = iterate(apply, unit, precision or self.precision, self._patience, guess)
        return np.maximum(shares, 0)

    def indicator(self, states: int | list[int] | Ints) -> Floats:
        indicator = np.zeros(self.markov.chain.size)
        indicator[states] = 1
        return indicator

    def _preconditioned(self, vector: Floats, transpose: str = "N") -> Floats:
        """Apply I - Q, and then the inverse of M."""
        if transpose == "N":
            moved = self.markov.expect(vector * self._continues)
        else:
            moved = self.markov.carry(vector) * self._continues
        return self.precondition(vector - moved, transpose)

    @cached_property
    def _is_included(self) -> Floats:
        return self.indicator(self.markov.states)


class Factored(Equations):
    """M is the chain's sparse form, solved by elimination or, on a `grid`, by multigrid."""

    _patience = Patience(240)

    def __init__(self, markov: PolicyChain, regeneration_states: list[int]) -> None:
        super().__init__(markov, regeneration_states)
        chain, nodes = markov.chain, markov.nodes
        if chain.split is not None and chain.size > MOST_ELIMINATED:
            raise TooLargeToEliminate(f"this policy's chain may have {MOST_ELIMINATED:,} states")
        continues = np.ones(markov.sparse_form.shape[0])
        continues[regeneration_states] = 0
        moves = markov.sparse_form @ sparse.diags_array(continues)
        if len(nodes) < len(continues):
            moves = moves[nodes][:, nodes]
        if chain.grid is None:
            self.is_direct = not chain.activities or chain.activities.is_memoryless
        self.precision = 1e-13 if self.is_direct else 1e-10 if chain.grid is None else 1e-8

        def factor(moves: sparse.csr_array, kept: Ints) -> Any:
            matrix = (1 + _LEAK) * sparse.eye_array(len(kept), format="csr") - moves
            if chain.grid is None:
                return eliminate(matrix)
            layers, cells = np.divmod(nodes[kept], len(chain.grid))
            return approximate_inverse(matrix, np.column_stack([chain.grid[cells], layers]))

        if chain.activities or chain.durations.all():
            self._factors = factor(moves, np.arange(len(nodes)))
        else:
            self._factors = Censored(moves, markov.per_step(chain.durations)[nodes] == 0, factor)

    def precondition(self, right: Floats, transpose: str = "N") -> Floats:
        states, extended = self.markov.states, np.zeros(len(self.markov.nodes))
        extended[: len(states)] = right[states]
        solution = np.zeros(len(right))
        solution[states] = self._factors.solve(extended, transpose)[: len(states)]
        return solution


class Swept(Equations):
    """M is one sweep of the chain's own splitting. Its solves may raise `SlowMixingError`."""

    precision = 1e-12

    def __init__(self, markov: PolicyChain, regeneration_states: list[int]) -> None:
        super().__init__(markov, regeneration_states)
        assert markov.chain.split is not None
        self._splitting = markov.chain.split(markov.probabilities, self._continues)
        # Elimination takes about as long as this many sweeps.
        self._patience = Patience(30 + math.isqrt(markov.chain.size) // 2, trial=30)

    @staticmethod
    def suits(chain: Chain) -> bool:
        return chain.split is not None and chain.size >= _FEWEST_SWEPT

    def precondition(self, right: Floats, transpose: str = "N") -> Floats:
        return self._splitting.solve(right, transpose) * self._is_included

    def solve(self, right: Floats, precision: float | None = None, transpose: str = "N") -> Floats:
        # A sweep's residual understates the error, by as many times as a cycle has sweeps.
        return super().solve(right, min(precision or 1e-10, _ROUGH), transpose)

    def solve_roughly(self, right: Floats, transpose: str = "N") -> Floats:
        return self.solve(right, _ROUGH, transpose)

    def _preconditioned(self, vector: Floats, transpose: str = "N") -> Floats:
        if not self._splitting.is_exact:
            return super()._preconditioned(vector, transpose)
        return vector - self.precondition(self._splitting.remainder(vector, transpose), transpose)
