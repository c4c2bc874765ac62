"""Makes running totals sparse: a long row that is nearly the one before it becomes that one plus the difference."""

import numpy as np

from bilevel_dsl.ir.expression import Symbol
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.reformulations.parts import Block

# A row is chained if that saves so many nonzeros.
_SAVED = 20


def chained(block: Constraints) -> list[Block]:
    """The same inequalities, with a variable for the value of each if that pays."""
    rows = block.expression
    lengths = np.diff(rows.matrix.indptr)
    if rows.size < 2 or lengths.min() == 0 or lengths.mean() < _SAVED:
        return [block]
    largest = np.maximum.reduceat(np.abs(rows.matrix.data), rows.matrix.indptr[:-1])
    ratios, before = largest / np.roll(largest, 1), np.roll(np.arange(rows.size), 1)
    is_chained = np.diff((rows - rows[before] * ratios).matrix.indptr) <= lengths - _SAVED
    is_chained[0] = False
    if not is_chained.any():
        return [block]
    total = Symbol.vector("total", rows.size)
    excess = rows - total.expression
    return [
        Variables.of(total, upper=0.0),
        Constraints(block.name, excess - excess[before] * (ratios * is_chained), True),
    ]
