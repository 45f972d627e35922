"""An approximate inverse for chains in three or more dimensions, where elimination fills up."""

from typing import Any

import numpy as np
from scipy import sparse

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.linear import eliminate, factor_triangle

_COARSEST = 8000


class Multigrid:
    """Gauss-Seidel sweeps either side of a correction from a grid with half the cells each way.

    `places` holds each node's job counts and then its layer. Layers are never merged.
    """

    def __init__(self, matrix: sparse.sparray, places: Ints) -> None:
        # In this order one sweep follows each run of arrivals, and the other each run of services.
        self._order = np.lexsort(places.T[::-1])
        self._matrix = sparse.csr_array(matrix)[self._order][:, self._order]
        self._lower = factor_triangle(sparse.tril(self._matrix))
        self._upper = factor_triangle(sparse.triu(self._matrix))
        blocks = places[self._order]
        blocks[:, :-1] //= 2
        codes = np.ravel_multi_index(tuple(blocks.T), blocks.max(axis=0) + 1)
        _, firsts, self._blocks = np.unique(codes, return_index=True, return_inverse=True)
        merge = sparse.csr_array((np.ones(len(codes)), (self._blocks, np.arange(len(codes)))))
        self._coarse = approximate_inverse(merge @ self._matrix @ merge.T, blocks[firsts])

    def solve(self, right: Floats, transpose: str = "N") -> Floats:
        """Return roughly the solution, by a linear map that GMRES can correct."""
        matrix = self._matrix.T if transpose == "T" else self._matrix
        right = right[self._order]
        guess = self._upper.solve(right, transpose)
        guess += self._lower.solve(right - matrix @ guess, transpose)
        residual = np.bincount(self._blocks, right - matrix @ guess)
        guess += self._coarse.solve(residual, transpose)[self._blocks]
        for sweep in (self._upper, self._lower):
            guess += sweep.solve(right - matrix @ guess, transpose)
        solution = np.empty_like(guess)
        solution[self._order] = guess
        return solution


def approximate_inverse(matrix: sparse.sparray, places: Ints) -> Any:
    """Return a solver for I - P on a grid, exact if it is small."""
    return eliminate(matrix) if len(places) <= _COARSEST else Multigrid(matrix, places)
