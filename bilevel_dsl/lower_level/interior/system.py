"""Solves `A' D A w = r`, for a sparse D.

A variable such as a sample's slack meets only a few others of its kind. Those local variables are eliminated block by
block, which keeps D sparse. The others are the core. It gets a dense Cholesky factor unless its rows are short.
"""

from functools import partial

import numpy as np
import qdldl
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.sweeps import DataMatrix
from bilevel_dsl.lower_level.working_sets.steps import Solve

# A local variable is in no more rows than this, and in a block of no more variables.
_FEW_ROWS, _BLOCK = 6, 4
# The first of these shares of its diagonal is added to the matrix that lets it be factorised.
_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8)
# This is added too, for a variable on which nothing depends.
_LEAST_PIVOT = 1e-12
# BLAS forms the matrix sooner from rows that fill this share of the core.
_DENSE = 0.1
# The core is sparse if forming its matrix takes fewer products than this share of its entries.
_SPARSE = 0.05


class Parted:
    """A matrix whose columns of the core are multiplied by BLAS, where that pays."""

    def __init__(self, matrix: sp.csr_array, core: Array, local: Array) -> None:
        self._core, self._local = core, local
        self.on_core, self.on_local = DataMatrix(matrix[:, core], _DENSE), matrix[:, local]
        self._transposed = sp.csr_array(self.on_local.T)

    def __matmul__(self, w: Array) -> Array:
        return self.on_core @ w[self._core] + self.on_local @ w[self._local]

    def pull(self, weights: Array) -> Array:
        pulled = np.empty(len(self._core) + len(self._local))
        pulled[self._core], pulled[self._local] = self.on_core.pull(weights), self._transposed @ weights
        return pulled


class NormalEquations:
    """A is the cost's `forms` above the `rows`, and `coupled` marks the entries that D may have."""

    def __init__(self, forms: sp.csr_array, rows: sp.csr_array, coupled: sp.csr_array) -> None:
        matrix = sp.vstack([forms, rows], format="csr")
        few = np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1]) <= _FEW_ROWS)
        few = few[np.diff(sp.csc_array(coupled @ abs(matrix[:, few])).indptr) > 0]
        links = abs(matrix[:, few])
        block = connected_components(links.T @ coupled @ links, directed=False)[1] if len(few) else few
        is_small = np.bincount(block)[block] <= _BLOCK
        order = np.argsort(block[is_small], kind="stable")
        self._local, block = few[is_small][order], block[is_small][order]
        self._block, self._place = np.unique(block, return_inverse=True)[1], np.arange(len(block))
        self._place -= np.searchsorted(block, block)
        self.core = np.flatnonzero(np.bincount(self._local, minlength=matrix.shape[1]) == 0)
        lengths = np.diff(matrix[:, self.core].indptr).astype(float)
        self.is_sparse = lengths @ (coupled @ lengths) < _SPARSE * len(self.core) ** 2
        self._sparse = matrix[:, self.core] if self.is_sparse else None
        # The cost's part of a dense matrix is kept from step to step, unless the elimination changes it.
        is_kept = not (self.is_sparse or forms[:, self._local].nnz)
        self._forms = DataMatrix(forms[:, self.core], _DENSE) if is_kept else None
        self._rest = self.parted(rows if self._forms else matrix)
        self._kept: tuple[sp.csr_array, Array] | None = None

    def parted(self, matrix: sp.csr_array) -> Parted:
        return Parted(matrix, self.core, self._local)

    def factorised(self, curvature: sp.csr_array, weights: sp.csr_array) -> Solve:
        """D is `curvature` on the forms and `weights` on the rows. Raises LinAlgError if that cannot be done."""
        on_core, on_local = self._rest.on_core, self._rest.on_local
        weights = weights if self._forms else block_diagonal([curvature, weights])
        pulls = weights @ on_local
        root = self._inverse_root(sp.coo_array(on_local.T @ pulls))
        passed = pulls @ root.T
        on_core_alone = self._of_core(curvature, weights - passed @ passed.T)

        def solve(right: Array) -> Array:
            solution, local = np.empty(len(right)), root @ right[self._local]
            core = on_core_alone(right[self.core] - on_core.pull(passed @ local))
            solution[self.core], solution[self._local] = core, (local - (on_core @ core) @ passed) @ root
            return solution

        return solve

    def _of_core(self, curvature: sp.csr_array, weights: sp.csr_array) -> Solve:
        if self._sparse is not None:
            return _sparse_factor(self._sparse.T @ (weights @ self._sparse))
        matrix = self._rest.on_core.gram(weights)
        if self._forms:
            if self._kept is None or (self._kept[0] != curvature).nnz:
                self._kept = curvature, self._forms.gram(curvature)
            matrix += self._kept[1]
        return _dense_factor(matrix)

    def _inverse_root(self, local: sp.coo_array) -> sp.csr_array:
        """The inverse of each block's Cholesky factor. The block's own inverse would lose twice the digits."""
        block, place, width = self._block, self._place, self._place.max(initial=0) + 1
        if width == 1:
            return sp.diags_array((local.diagonal() + _LEAST_PIVOT) ** -0.5, format="csr")
        stacked = np.zeros((block[-1] + 1, width, width))
        stacked[block[local.row], place[local.row], place[local.col]] = local.data
        stacked += (_LEAST_PIVOT + _SHIFTS[0] * stacked) * np.eye(width)
        row, other = np.nonzero(np.arange(width) < np.bincount(block)[block, None])
        entries = np.linalg.inv(np.linalg.cholesky(stacked))[block[row], place[row], other]
        return sp.csr_array((entries, (row, row - place[row] + other)), shape=local.shape)


def block_diagonal(blocks: list[sp.sparray]) -> sp.csr_array:
    return sp.csr_array(sp.block_diag(blocks, format="csr"))


def _sparse_factor(matrix: sp.sparray) -> Solve:
    shift = sp.diags_array(_SHIFTS[0] * np.abs(matrix.diagonal()) + _LEAST_PIVOT)
    try:
        solve: Solve = qdldl.Solver(sp.csc_matrix(sp.triu(matrix) + shift), upper=True).solve
    except (RuntimeError, ValueError) as zero_pivot:
        raise np.linalg.LinAlgError from zero_pivot
    return solve


def _dense_factor(matrix: Array) -> Solve:
    diagonal = matrix.diagonal().copy()
    for shift in _SHIFTS:
        np.fill_diagonal(matrix, diagonal + shift * np.abs(diagonal) + _LEAST_PIVOT)
        factor, failed = la.lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            return partial(la.cho_solve, (factor, True), check_finite=False)
    raise np.linalg.LinAlgError
