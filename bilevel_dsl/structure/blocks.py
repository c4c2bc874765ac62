"""The parts of a follower that share no row and no term, such as the periods of a market. Each is a follower itself."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Array, stack
from bilevel_dsl.ir.tape import Tape


@dataclass(frozen=True)
class Blocks:
    """The block of each variable, and of each row: those of g, and then the equalities."""

    count: int
    of_variable: Array
    of_row: Array


def components(incidence: sp.sparray) -> Blocks:
    """Rows and columns are in one block if a chain of nonzeros joins them."""
    height = incidence.shape[0]
    count, labels = connected_components(sp.block_array([[None, incidence], [incidence.T, None]]), directed=False)
    return Blocks(count, labels[height:], labels[:height])


def follower_blocks(level: Level) -> Blocks:
    """For a follower whose rows and gradient are affine."""
    y = level.symbol
    rows, curvature = (
        Tape(stack([level.g, level.equalities])).slopes([y]),
        Tape(gradient(level.objective, y)).slopes([y]),
    )
    blocks = components(sp.vstack([abs(rows), abs(curvature) + sp.eye_array(y.size)]))
    return Blocks(blocks.count, blocks.of_variable, np.asarray(blocks.of_row[: rows.shape[0]]))


def curvature_rows(level: Level) -> sp.csr_array:
    """The rows of a quadratic follower's Hessian that are not zero, where x does not move it."""
    hessian = Tape(gradient(level.objective, level.symbol)).slopes([level.symbol])
    return hessian[np.diff(hessian.indptr) > 0]
