"""The block decomposition of a sparse matrix: the connected components of its bipartite graph of rows and columns.

After a permutation the matrix is block diagonal, so constraints with that pattern can be solved one block at a time.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bilevel_dsl.ir.expression import Array


@dataclass(frozen=True)
class Components:
    """The block of each column and of each row. An empty row or column is a block of its own."""

    count: int
    of_variable: Array
    of_row: Array


def components(incidence: sp.sparray) -> Components:
    """Rows and columns are in one block if a chain of stored entries joins them."""
    rows, (height, width) = sp.csr_array(incidence), incidence.shape
    pointers = np.pad(rows.indptr, (0, width), "edge")
    arcs = sp.csr_array((np.ones(rows.nnz), rows.indices + height, pointers), shape=(height + width,) * 2)
    count, labels = connected_components(arcs, directed=False)
    return Components(count, labels[height:], labels[:height])
