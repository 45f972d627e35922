"""Sparse linear solves: elimination where its fill is small, and iteration elsewhere."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from qenv.arrays import Array, Floats, Ints
from qenv.errors import TooLargeError

Operator = Callable[[Floats], Floats]

_RESTART = 60


class SlowMixingError(TooLargeError):
    """GMRES did not converge in the iterations allowed."""


class Splitting(Protocol):
    """I - Q = M - N, where M is quick to solve. `transpose` is "N" or "T", as in SciPy."""

    is_exact: bool
    """False if M has stand-ins, so that M - N is only near to I - Q."""

    def solve(self, right: Floats, transpose: str) -> Floats:
        """Return the x with M x = right."""

    def remainder(self, vector: Floats, transpose: str) -> Floats:
        """Return N vector."""


def eliminate(matrix: sparse.sparray) -> Any:
    """Factor I - P. It needs no pivoting, and without it tiny probabilities keep their digits."""
    return splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=2,
        options={"SymmetricMode": True},
    )


def factor_triangle(matrix: sparse.sparray) -> Any:
    """Return a solver for a triangular matrix."""
    return splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)


class Censored:
    """Solves I - Q by way of the smaller chain that skips the nodes in which no time passes.

    No path among those returns to a node, so with N the moves among them, the inverse of I - N is
    the short product (I + N)(I + N^2)(I + N^4)... `factor` takes the smaller Q and its nodes.
    """

    def __init__(
        self,
        moves: sparse.csr_array,
        is_skipped: Array,
        factor: Callable[[sparse.csr_array, Ints], Any],
    ) -> None:
        self._kept, self._skipped = np.flatnonzero(~is_skipped), np.flatnonzero(is_skipped)
        from_kept, from_skipped = moves[self._kept], moves[self._skipped]
        self._entering, self._landing = from_kept[:, self._skipped], from_skipped[:, self._kept]
        self._powers, power = [], from_skipped[:, self._skipped]
        while power.nnz:
            self._powers.append(power)
            self._landing, power = self._landing + power @ self._landing, power @ power
        self._inner = factor(from_kept[:, self._kept] + self._entering @ self._landing, self._kept)

    def solve(self, right: Floats, transpose: str = "N") -> Floats:
        kept, skipped, solution = right[self._kept], right[self._skipped], np.empty(len(right))
        if transpose == "N":
            for power in self._powers:
                skipped += power @ skipped
            kept = self._inner.solve(kept + self._entering @ skipped, transpose)
            skipped += self._landing @ kept
        else:
            kept = self._inner.solve(kept + self._landing.T @ skipped, transpose)
            skipped += self._entering.T @ kept
            for power in self._powers:
                skipped += power.T @ skipped
        solution[self._kept], solution[self._skipped] = kept, skipped
        return solution


class Patience(NamedTuple):
    """How long GMRES may run."""

    iterations: int
    trial: float = math.inf
    """It gives up after this many, unless they have cut the residual a hundredfold."""


def iterate(
    apply: Operator,
    right: Floats,
    precision: float,
    patience: Patience,
    guess: Floats | None = None,
    reduction: float = 0.0,
) -> Floats:
    """Solve `apply(x) = right` by GMRES, or only until the residual has fallen by `reduction`.

    Both sides are preconditioned already, which makes the residual an estimate of the error.
    """
    refusal = "the chain mixes too slowly for its equations to be solved"
    residual = right if guess is None else right - apply(guess)
    guess = np.zeros_like(right) if guess is None else guess
    restarts, iterations = math.ceil(patience.iterations / _RESTART), count(1)

    def check_progress(share_left: float) -> None:
        if next(iterations) == patience.trial and share_left > 0.01:
            raise SlowMixingError(refusal)

    correction, unfinished = gmres(
        LinearOperator((len(right), len(right)), apply, dtype=float),
        residual,
        rtol=reduction,
        atol=precision * max(np.linalg.norm(right), np.linalg.norm(guess)),
        restart=patience.iterations // restarts,
        maxiter=restarts,
        callback=check_progress,
        callback_type="pr_norm",
    )
    if unfinished:
        raise SlowMixingError(refusal)
    return guess + correction
