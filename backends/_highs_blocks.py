"""A first basis for a large LP that falls into independent blocks, such as the periods of a market.

A pivot costs more the larger the LP is, so the blocks are solved a few at a time. Each batch starts from the basis of
the one before it, which is nearly optimal where the two are alike.
"""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir import Request
from bilevel_dsl.ir.components import components
from bilevel_dsl.ir.runtime import work

# A batch has about so many rows and columns. In smaller ones, setting up is most of the work.
_BATCH = 3000
# A batch this many times larger is no case for the simplex method.
_OVERSIZED = 4


def basis_by_blocks(
    matrix: sp.csc_array, cost: Any, bounds: Any, row_bounds: Any, request: Request, should_stop: Callable[[], bool]
) -> Any | None:
    """None if the LP does not fall apart, or if a batch has no optimum."""
    height = matrix.shape[0]
    blocks = components(matrix)
    block = np.concatenate([blocks.of_row, blocks.of_variable])
    sizes = np.bincount(block)
    if sizes.max() > min(_OVERSIZED * _BATCH, len(block) / 2):
        return None
    each = sizes.max() * max(_BATCH // sizes.max(), 1)  # Blocks of one size then make batches of one size.
    batch = np.unique((sizes.cumsum() - sizes) // each, return_inverse=True)[1][block]
    by_batch = np.split(np.lexsort((block, batch)), np.bincount(batch).cumsum()[:-1])
    by_rows, statuses = sp.csr_array(matrix), np.empty(len(block), dtype=object)
    basis, shape = None, None
    for members in by_batch:
        rows, columns = members[members < height], members[members >= height] - height
        part, highs = by_rows[rows][:, columns], highspy.Highs()
        highs.silent()
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("time_limit", request.seconds)
        highs.addCols(len(columns), cost[columns], *(side[columns] for side in bounds), 0, [], [], [])
        highs.addRows(len(rows), *(side[rows] for side in row_bounds), part.nnz, part.indptr, part.indices, part.data)
        if basis is not None and part.shape == shape:
            basis.alien = True  # HiGHS then mends it if it is singular here.
            highs.setBasis(basis)
        highs.run()
        work.charge(work.HIGHS_LP, part.nnz)
        work.charge(work.HIGHS_PIVOT, part.nnz + len(members), max(highs.getInfo().simplex_iteration_count, 0))
        basis, shape = highs.getBasis(), part.shape
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal or not basis.valid or should_stop():
            return None
        statuses[rows], statuses[height + columns] = basis.row_status, basis.col_status
    whole = highspy.HighsBasis()
    whole.row_status, whole.col_status = statuses[:height].tolist(), statuses[height:].tolist()
    whole.valid, whole.alien = True, False
    return whole
