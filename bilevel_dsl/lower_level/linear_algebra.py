"""Factors of a regularised KKT matrix, and the Krylov method that takes the regularisation out again.

The matrix is sparse and quasi-definite, so it has an LDL' factorisation in any order, and independent blocks never fill
each other. A small or a full one goes to LAPACK.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from bilevel_dsl.ir import sparse
from bilevel_dsl.ir.expression import Array, join
from bilevel_dsl.ir.runtime import threads, work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import MACHINE_ROUNDING

Operator = Callable[[Array], Array]
Entries = tuple[Array, Array, Array]
"""The values, the rows and the columns of a sparse matrix's nonzeros. Values at one place add up."""
NO_ENTRIES: Entries = np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int)

# LAPACK is faster up to so many unknowns, and for a matrix of which this share is filled.
_SMALL, _FILLED = 120, 0.1
# It is also faster where sparse factors fill this share, and gets those with up to so many unknowns.
_FILLED_FACTORS, _LARGEST = 0.25, 6000
# With more unknowns, one factorisation can outlast the time limit.
_LONG = 1500
# The residual has stalled if so many iterations leave this share of it.
_STALLED_ITERATIONS, _STALLED_SHARE = 4, 0.999


def entries_of(matrix: sp.csr_array, top: int = 0) -> Entries:
    """With its first row at `top`."""
    return matrix.data, top + np.arange(matrix.shape[0]).repeat(sparse.lengths(matrix)), matrix.indices


def together(*parts: Entries) -> Entries:
    values, rows, columns = zip(*parts, strict=True)
    return join(values), join(rows), join(columns)


@dataclass(frozen=True)
class Inverse:
    """`is_full` says that the factors are so full that LAPACK is the faster for such a matrix."""

    solve: Operator
    is_full: bool


def factorised(entries: Entries, size: int, is_symmetric: bool, is_full: bool, deadline: Deadline) -> Inverse | None:
    """`is_full` is what a like matrix has shown. None at a zero pivot, or if the time ends first.

    No library can stop a factorisation, so a long one runs in a thread of its own, where it can be left to finish.
    """
    if not np.isfinite(entries[0]).all():
        return None
    is_dense = size <= _SMALL or len(entries[0]) > _FILLED * size**2 or (is_full and size <= _LARGEST)
    factorise = partial(_dense, entries, size) if is_dense else partial(_sparse, entries, size, is_symmetric)
    if size <= _LONG:
        return factorise()
    future = threads.started(factorise)
    while not threads.finishes(future, threads.WAKE_SECONDS):
        if deadline.is_late:
            return None
    return future.result()


def _dense(entries: Entries, size: int) -> Inverse | None:
    values, rows, columns = entries
    matrix = np.bincount(columns * size + rows, values, size**2).reshape(size, size).T
    factors, pivots, is_singular = lapack.dgetrf(matrix, overwrite_a=True)
    work.charge(work.DENSE_FACTORISATION, size**3)
    solve = _counted(lambda right: lapack.dgetrs(factors, pivots, right)[0], size**2 / 4)
    return None if is_singular else Inverse(solve, size > _SMALL)


def _counted(solve: Operator, entries: float) -> Operator:
    """`entries` are those of the factors."""

    def counted(right: Array) -> Array:
        work.charge(work.BACKSOLVE, entries)
        return solve(right)

    return counted


def _sparse(entries: Entries, size: int, is_symmetric: bool) -> Inverse | None:
    values, rows, columns = entries
    kept = rows <= columns if is_symmetric else slice(None)
    matrix = sp.csc_matrix((values[kept], (rows[kept], columns[kept])), shape=(size, size))
    try:
        if not is_symmetric:
            general = splu(matrix)
            work.charge(work.SPARSE_FACTORISATION, general.nnz**2 / size)
            return Inverse(_counted(general.solve, general.nnz), False)
        factors = qdldl.Solver(matrix, upper=True)
    except (RuntimeError, ValueError):
        return None
    counts = np.diff(factors.factors()[0].indptr).astype(float)
    work.charge(work.SPARSE_FACTORISATION, counts @ counts)
    filled = 2 * counts.sum()
    return Inverse(_counted(factors.solve, filled + size), size <= _LARGEST and filled > _FILLED_FACTORS * size**2)


def least_residual(
    times: Operator, inverse: Operator, right: Array, allowed: Array, iterations: int, deadline: Deadline
) -> tuple[Array, Array]:
    """Solves `times(z) = right` for a matrix of unit size, and returns z and the residual.

    It is the generalised conjugate residual method (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983).
    `inverse` is the preconditioner. After one step, it ends when the residual is within `allowed` or no longer
    falls. Unlike SciPy's GMRES, it notices when only a direction of the null space is left, and does not
    divide by its rounding.
    """
    solution, residual, norms = np.zeros(len(right)), right.copy(), [np.linalg.norm(right)]
    directions, images = np.empty((2, iterations, len(right)))
    for count in range(iterations):
        has_stalled = count >= _STALLED_ITERATIONS and norms[-1] > _STALLED_SHARE * norms[-1 - _STALLED_ITERATIONS]
        if (count and (np.abs(residual) <= allowed).all()) or has_stalled or deadline.passed:
            break
        direction = inverse(residual)
        image, rounding = times(direction), MACHINE_ROUNDING * np.linalg.norm(direction)
        for _ in range(2 if count else 0):  # One pass of Gram and Schmidt leaves too much of a small image.
            overlaps = images[:count] @ image
            image, direction = image - overlaps @ images[:count], direction - overlaps @ directions[:count]
        if not (length := np.linalg.norm(image)) > max(rounding, MACHINE_ROUNDING * np.linalg.norm(direction)):
            break
        images[count], directions[count] = image / length, direction / length
        share = images[count] @ residual
        solution += share * directions[count]
        residual -= share * images[count]
        norms.append(np.linalg.norm(residual))
    return solution, residual
