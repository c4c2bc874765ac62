"""Newton's method on the followers' KKT conditions at a fixed x.

A solver's tolerance bounds the follower's gap, not the error in y: on a flat objective, or where a row is about
to become active, a gap of 1e-8 leaves y wrong by 1e-4 or more. Polishing removes that error.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.program import Program

# Enough for the linear convergence on a flat objective.
_STEPS = 70
# The iteration ends after so many steps that gain less than a tenth, or with a step this short.
_STALLS, _SHORTEST = 3, 1e-11
# A residual this small is rounding, and one this large is failure.
_EXACT, _FAILED = 1e-14, 1e-8
# Steps that are still this long at the end lead nowhere.
_ENDLESS = 1e-4
# Up to this many unknowns, a dense least-squares solve is fastest.
_DENSE = 60
# Added to a singular system, and the least pivot of one that is clearly regular.
_REGULARISATION, _LEAST_PIVOT = 1e-7, 1e-6
# Beyond this, pivoting fills the factors several times over. Without it a step is rougher, and the next one mends it.
_PIVOTED = 1000
_UNPIVOTED = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class NotAttained(Exception):
    """Every step improves and none gets shorter: the follower's infimum is not attained."""


def polish(equations: Program, point: Point, pairs: int, deadline: Deadline, movable: Array | None) -> Point | None:
    """`equations` is from `response_equations`, with `pairs` rows in g. None if the iteration does not settle.

    Complementarity enters as min(u, -g) = 0, so the active set may change on the way. If x is among the
    variables, `movable` marks its entries that may change.
    """
    source, w, p = equations.derivatives, equations.pack(point), equations.parameter_vector(point)
    best, least, stalls = None, np.inf, 0
    lengths: list[float] = []
    for _ in range(_STEPS):
        rows, entries = source.jacobian(w, p)
        loose = w[:pairs] <= -rows[:pairs]
        if w[:pairs][loose].any():
            w[:pairs][loose] = 0.0
            rows, entries = source.jacobian(w, p)
        if not (np.isfinite(rows).all() and np.isfinite(entries).all()):
            break
        error = max(
            np.abs(rows[pairs:]).max(initial=0.0), np.abs(np.minimum(w[:pairs], -rows[:pairs])).max(initial=0.0)
        )
        stalls = 0 if error < 0.9 * least else stalls + 1
        if error <= max(least, _EXACT):
            best, least = w.copy(), error
        if (
            error == 0
            or stalls > _STALLS
            or deadline.passed
            or (lengths and lengths[-1] <= _SHORTEST * (1 + np.abs(w).max()))
        ):
            break
        kept = np.concatenate([~loose, np.ones(len(rows) - pairs, dtype=bool)])
        free = kept if movable is None else np.concatenate([kept, movable])
        step = least_change(source.jacobian.matrix(entries), rows, kept, free)
        w[free] -= step
        lengths.append(np.abs(step).max(initial=0.0))
    else:
        if not stalls and lengths[-1] > max(0.5 * lengths[_STEPS // 2], _ENDLESS):
            raise NotAttained
    if best is None or least > _FAILED:
        return None
    best[:pairs] = np.maximum(best[:pairs], 0.0)
    return point | equations.unpack(best)


def least_change(jacobian: sp.csc_array, residual: Array, kept: Array, free: Array) -> Array:
    """The shortest step in the free unknowns that best solves the kept equations. Ties make them singular.

    Rows are scaled to unit size, which keeps the vanishing curvature of a flat follower visible.
    """
    size = int(free.sum())
    if size <= _DENSE and len(free) <= 10 * _DENSE:
        dense = jacobian.toarray()[np.ix_(kept, free)]
        scale = _reciprocal(np.abs(dense).max(axis=1, initial=0.0))
        return np.linalg.lstsq(scale[:, None] * dense, scale * residual[kept], rcond=1e-10)[0]
    matrix = jacobian[:, free].tocsr()[kept]
    scale = _reciprocal(abs(matrix).max(axis=1).toarray().ravel())
    matrix = sp.diags_array(scale) @ matrix
    if size == len(scale) and (step := _unique_solution(matrix, scale * residual[kept])) is not None:
        return step
    system = sp.block_array(
        [[_REGULARISATION * sp.eye_array(size), matrix.T], [matrix, -_REGULARISATION * sp.eye_array(len(scale))]],
        format="csc",
    )
    try:
        factors = splu(system, **(_UNPIVOTED if size > _PIVOTED else {}))
        return factors.solve(np.concatenate([np.zeros(size), scale * residual[kept]]))[:size]
    except RuntimeError:
        return np.zeros(size)


def _unique_solution(matrix: sp.csr_array, right: Array) -> Array | None:
    """None unless the square matrix, whose rows have unit size, is clearly regular."""
    if structural_rank(matrix) < len(right):
        return None
    try:
        factors = splu(sp.csc_array(matrix))
    except RuntimeError:
        return None
    return factors.solve(right) if np.abs(factors.U.diagonal()).min() > _LEAST_PIVOT else None


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 1e-200, sizes, 1.0)
