"""Whether a matrix is that of a network."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bilevel_dsl.ir.expression import join


def incidence(matrix: sp.csc_array) -> sp.csc_array | None:
    """The matrix with some rows negated so that each column has at most one 1 and one -1, if that can be done."""
    count, ends = matrix.shape[0], np.diff(matrix.indptr)
    if (np.abs(matrix.data) != 1).any() or (ends > 2).any():
        return None
    first = matrix.indptr[:-1][ends == 2]
    tails, heads = matrix.indices[first], matrix.indices[first + 1]
    differ = matrix.data[first] == matrix.data[first + 1]
    # Each row appears twice, as it is and negated. A column ties the choices for its two rows together.
    edges = join([tails, tails + count]), join([heads + count * differ, heads + count * ~differ])
    labels = connected_components(sp.coo_array((np.ones(len(edges[0])), edges), shape=(2 * count,) * 2))[1]
    if (labels[:count] == labels[count:]).any():
        return None
    return sp.csc_array(matrix.multiply(np.where(labels[:count] < labels[count:], 1.0, -1.0)[:, None]))
