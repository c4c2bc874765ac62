"""A matrix that is built without SciPy's checks behaves as one of SciPy's own."""

import numpy as np
import pytest

from bilevel_dsl.ir import sparse


@pytest.mark.parametrize("height", [2, sparse.SMALL + 1])
def test_matrices_of_one_shape_share_nothing(height):
    """The second has its first row out of order and an entry twice, which SciPy must not take as already tidied."""
    pointers = np.append(0, np.full(height, 3))
    first = sparse.by_rows(np.array([1.0, 2, 3]), np.array([0, 1, 2]), pointers, (height, 3))
    assert first.has_canonical_format
    second = sparse.by_rows(np.array([4.0, 5, 6]), np.array([2, 0, 2]), pointers, (height, 3))
    second.sum_duplicates()
    second.resize((height, 4))
    assert (second.indices.tolist(), second.data.tolist()) == ([0, 2], [5, 10])
    first.check_format()
    assert (first.shape, (first @ np.array([1, 10, 100]))[:2].tolist()) == ((height, 3), [321, 0])
    assert (sparse.empty(height, 3).shape, sparse.empty(height, 3).nnz) == ((height, 3), 0)


def test_a_column_beyond_32_bits():
    matrix = sparse.by_rows(np.ones(1), np.array([2**33]), np.array([0, 1]), (1, 2**34))
    assert matrix.indices.tolist() == [2**33]
