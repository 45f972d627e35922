"""Sparse linear solves: elimination where its fill is small, and iteration elsewhere."""

from collections.abc import Callable
from typing import Any

from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from qenv.arrays import Floats
from qenv.errors import TooLargeError

Operator = Callable[[Floats], Floats]

_RESTART, _MAX_RESTARTS = 60, 4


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


def iterate(apply: Operator, approximate: Operator, right: Floats, precision: float) -> Floats:
    """Solve `apply(x) = right` by GMRES, given an approximate inverse."""
    # Preconditioning on the left makes the residual an estimate of the error in the answer.
    start = approximate(right)
    shape = (len(right), len(right))
    operator = LinearOperator(shape, lambda vector: approximate(apply(vector)), dtype=float)
    solution, unfinished = gmres(
        operator, start, rtol=precision, restart=_RESTART, maxiter=_MAX_RESTARTS
    )
    if unfinished:
        raise TooLargeError("the chain mixes too slowly for its equations to be solved")
    return solution
