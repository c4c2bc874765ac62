"""Implied integrality: an integer follower whose LP relaxation has only integer vertices becomes continuous.

The follower is `min c(x)'y` over a bounded `A y <= b(x)`, where A is the incidence matrix of a network or of simplices,
and so totally unimodular, and b(x) is whole at every x. The optimal responses of the relaxation are then the mixtures
(convex combinations) of the integer ones. Postsolve turns a mixture into the best of its vertices.

- Two levels: the leader's objective is linear in the mixture and its rows leave it alone, so its best tie is whole.
- Pessimism: its worst tie is whole for the same reason, and postsolve takes that vertex.
- Three levels: only a level that no later one follows is relaxed, since a mixture would be a new move to answer.
- A game: a follower that a rival sees is left alone, since mixtures would add equilibria.
- Priced multipliers: an integer follower has none, and relaxing it leaves those of the others as they are.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array, Symbol
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import CheckingSolver
from bilevel_dsl.ir.tape import row_any, row_max
from bilevel_dsl.ir.tolerances import TREE_FEASIBILITY, WHOLE
from bilevel_dsl.presolve.contract import State, Step
from bilevel_dsl.presolve.flat import LEADER, Flat, Role
from bilevel_dsl.presolve.network_matrix import incidence


def relax_integrality(flat: Flat) -> Step | None:
    rows, columns, count = flat.rows, flat.columns, len(flat.levels)
    is_candidate = np.bincount(columns.owner, columns.integer & columns.alive, count) > 0
    turns = flat.turn(np.arange(count))
    is_candidate &= turns == turns.max()
    is_candidate[LEADER] = False
    if not is_candidate.any():
        return None
    is_chosen = is_candidate[columns.owner] & columns.alive
    is_cost = rows.role == Role.OBJECTIVE
    matrix = flat.own_direct
    is_foreign = ~is_cost & (rows.role <= Role.CONE) & ~is_candidate[rows.owner]
    is_excluded = flat.held(is_foreign) | (columns.auxiliary >= 0)
    is_excluded |= flat.tape.feeding(np.flatnonzero(flat.degrees(is_chosen) > 1))[flat.variables]
    is_excluded |= (np.nan_to_num([columns.lower, columns.upper], posinf=0.0, neginf=0.0) % 1).any(axis=0)
    if not flat.setting.is_nested:
        is_excluded |= flat.is_seen_by_rival
    is_candidate[columns.owner[is_excluded & is_chosen]] = False
    is_row = ~is_cost & (rows.role <= Role.CONE) & (np.diff(matrix.indptr) > 0)
    sizes = row_max(matrix, np.abs(matrix.data), 1.0)
    is_candidate[
        rows.owner[(is_row & ~_has_whole_limits(flat, sizes)) | (~is_cost & flat.holding(is_chosen, in_terms=True))]
    ] = False
    for owner in np.flatnonzero(is_candidate):
        nodes = np.flatnonzero(is_row & (rows.owner == owner) & (np.diff(matrix.indptr) > 1))
        is_candidate[owner] = incidence(sp.csc_array(matrix[nodes].multiply(1 / sizes[nodes, None]))) is not None
    if is_candidate.any():  # A ray of the relaxation need not be whole.
        lower, upper = flat.implied_box((rows.low, rows.high), flat.box)
        is_candidate[columns.owner[is_chosen & np.isinf(upper - lower)]] = False
    is_relaxed = is_candidate[columns.owner] & columns.alive
    if not is_relaxed.any():
        return None
    reduced = flat.with_columns(integer=columns.integer & ~is_relaxed)
    return Step(
        reduced, "implied integers relaxed", int((is_relaxed & columns.integer).sum()), partial(_undo, flat, is_relaxed)
    )


def _has_whole_limits(flat: Flat, sizes: Array) -> Array:
    """Whether each row, divided by its size, has whole coefficients, and only integers of the other levels."""
    direct = flat.direct
    others = direct - flat.own_entries(direct)
    fractions = direct.data / np.repeat(sizes, np.diff(direct.indptr)) % 1
    limits = np.nan_to_num(np.array(flat.limits) / sizes, posinf=0.0, neginf=0.0)
    is_whole = (row_max(direct, fractions) == 0) & ~(limits % 1).any(axis=0) & ~row_any(others, ~flat.columns.integer)
    return is_whole & flat.is_linear & (flat.rows.role == Role.WRITTEN)


def _undo(flat: Flat, is_relaxed: Array, state: State) -> None:
    w, rows = state.w, flat.rows
    is_mixed = is_relaxed & (np.abs(w - np.round(w)) > WHOLE)
    w[is_relaxed & ~is_mixed] = np.round(w[is_relaxed & ~is_mixed]) + 0.0
    if not is_mixed.any():
        return
    is_cost = rows.role == Role.OBJECTIVE
    slopes = flat.jacobian(is_cost, is_mixed, state.point(flat))
    leader_costs = slopes[is_cost & (rows.owner == LEADER)].toarray()[0, is_mixed]
    costs = flat.own_entries(slopes)[is_cost & (rows.owner != LEADER)][:, is_mixed]
    held = np.flatnonzero((rows.role == Role.WRITTEN) & flat.holding(is_mixed))
    y = Symbol.vector("vertex", int(is_mixed.sum()))
    moves = y.expression - w[is_mixed]
    values = moves.transform(flat.direct[held][:, is_mixed]) + flat.direct[held] @ w
    low, high = (side[held] for side in flat.limits)
    blocks = (
        Constraints("rows", (values - np.nan_to_num(high))[np.isfinite(high)]),
        Constraints("rows", (np.nan_to_num(low) - values)[np.isfinite(low)]),
        # A vertex may cost the follower as much more than the mixture as verification allowed that.
        Constraints("ties", moves.transform(costs) - TREE_FEASIBILITY * abs(costs).sum(axis=1)),
    )
    sense = -1.0 if flat.setting.is_pessimistic else 1.0
    variables = Variables.of(y, np.floor(w[is_mixed]), np.ceil(w[is_mixed]), True)
    answer = CheckingSolver(Program("a vertex", moves.dot(sense * leader_costs), (variables,), blocks), "highs").solve(
        tolerance=TREE_FEASIBILITY
    )
    if answer.point is not None:  # Otherwise the check of the model as written finds the fraction.
        w[is_mixed] = variables.nearest(answer.point)
