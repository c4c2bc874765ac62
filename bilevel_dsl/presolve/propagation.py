"""The box that each level's own linear rows imply for its own variables."""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Box, join
from bilevel_dsl.ir.intervals import tightened
from bilevel_dsl.presolve.flat import Flat

# Each round carries a bound one row further. There are at most so many, and so many nonzeros in all of them together.
_MOST_ROUNDS, _MOST_WORK = 40, 1e6
# Another round pays only while some range shrinks by this share.
_PROGRESS = 0.1


def implied_box(flat: Flat, limits: Box, box: Box) -> Box:
    """Under these limits of the rows. A row that holds a response takes no part: no later mover sees it."""
    is_used = ~flat.holds_response
    above, below = (np.flatnonzero(is_used & np.isfinite(side)) for side in reversed(limits))
    chosen, signs = join([above, below]), np.repeat([1.0, -1.0], [len(above), len(below)])
    constants = signs * (flat.rows.expression.constant[chosen] - join([limits[1][above], limits[0][below]]))
    rows = flat.tape.outputs[chosen]
    rows.data *= np.repeat(signs, np.diff(rows.indptr)) * (rows.indices > 0)
    rows = rows + sp.csr_array((constants, np.zeros(len(chosen), dtype=int), np.arange(len(chosen) + 1)), rows.shape)
    owners = flat.rows.owner[chosen], flat.on_tape(flat.columns.owner, -1)
    for _ in range(int(np.clip(_MOST_WORK / max(rows.nnz, 1), 1, _MOST_ROUNDS))):
        lower, upper = (side[flat.variables] for side in tightened(rows, flat.ranges(box), owners))
        has_closed = (np.isinf(box) & np.isfinite([lower, upper])).any()
        has_shrunk = (upper - lower < (1 - _PROGRESS) * (box[1] - box[0])).any()
        box = lower, upper
        if not (has_closed or has_shrunk):
            break
    return box
