"""Builds sparse matrices. A model typed in loops makes thousands of tiny ones, on which SciPy's checks are the cost."""

from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

SMALL = 1000
"""Up to this many nonzeros, NumPy alone is quicker."""

_LARGEST_INDEX = np.iinfo(np.int32).max


def by_rows(data: Any, columns: Any, pointers: Any, shape: tuple[int, int]) -> sp.csr_array:
    """From the three arrays of the format, which must be valid."""
    if max(len(data), shape[0]) > SMALL or shape[1] > _LARGEST_INDEX:
        kind = sp.get_index_dtype(maxval=max(len(data), *shape))
        return sp.csr_array((data, columns.astype(kind, copy=False), pointers.astype(kind, copy=False)), shape=shape)
    matrix = copy(_blank(shape))
    matrix.data = data
    matrix.indices, matrix.indptr = columns.astype(np.int32, copy=False), pointers.astype(np.int32, copy=False)
    return matrix


@lru_cache(maxsize=1024)
def _blank(shape: tuple[int, int]) -> sp.csr_array:
    """SciPy checks each shape once, and copies of this matrix then get their own three arrays."""
    return sp.csr_array((int(shape[0]), int(shape[1])))


def empty(height: int, width: int) -> sp.csr_array:
    return by_rows(np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32), (height, width))


def by_entries(data: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> sp.csr_array:
    """Entries at one place add up, and zeros are dropped."""
    if not len(data):
        return empty(*shape)
    if len(data) > SMALL:
        matrix = sp.csr_array((data, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix
    keys = rows.astype(np.int64) * shape[1] + columns
    order = keys.argsort(kind="stable")
    keys, is_first = keys[order], np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    starts = is_first.nonzero()[0]
    sums = np.add.reduceat(data[order], starts)
    is_kept = sums != 0
    rows, columns = np.divmod(keys[starts[is_kept]], shape[1])
    return by_rows(sums[is_kept], columns, rows.searchsorted(np.arange(shape[0] + 1)), shape)


def lengths(matrix: sp.csr_array) -> Any:
    """The number of nonzeros in each row."""
    return matrix.indptr[1:] - matrix.indptr[:-1]


def entries_of(matrix: sp.csr_array, rows: Any) -> tuple[Any, Any]:
    """The positions of the nonzeros of the given rows, one row after another, and where each row begins among those."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    pointers = np.zeros(len(rows) + 1, dtype=np.int64)
    counts.cumsum(out=pointers[1:])
    return (starts - pointers[:-1]).repeat(counts) + np.arange(pointers[-1]), pointers


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    if len(left.data) > SMALL or len(right.data) > SMALL or len(left.data) * len(right.data) > SMALL**2 // 100:
        return left @ right
    taken, pointers = entries_of(right, left.indices)
    counts = pointers[1:] - pointers[:-1]
    rows = np.arange(left.shape[0]).repeat(lengths(left)).repeat(counts)
    data = left.data.repeat(counts) * right.data[taken]
    return by_entries(data, rows, right.indices[taken], (left.shape[0], right.shape[1]))
