"""A variable that only bounds its owner's objective makes its row an equation, which then defines it.

Its owner pays for it at a constant rate, and nothing else holds it up, so the row is tight in every optimal response,
with the same multiplier. That is safe whoever else sees it, also in a game and with three levels. The leader's own must
be one that no follower sees. For a pessimist, it stands for the worst of the row over the ties, so where that row holds
a response, it stays.
"""

from dataclasses import replace

import numpy as np

from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.tape import keep_entries
from bilevel_dsl.presolve.contract import Step
from bilevel_dsl.presolve.flat import LEADER, Flat, Role


def tighten_epigraphs(flat: Flat) -> Step | None:
    rows, columns, size = flat.rows, flat.columns, flat.w.size
    entries = flat.own_direct.tocoo()
    is_cost = rows.role[entries.row] == Role.OBJECTIVE
    costs = np.bincount(entries.col[is_cost], entries.data[is_cost], size)
    is_row = ~is_cost & (rows.role[entries.row] <= Role.CONE)
    is_candidate = flat.is_plain & ~columns.integer & (costs != 0)
    is_candidate &= np.bincount(entries.col[is_row], minlength=size) == 1
    if not is_candidate.any():
        return None
    is_leaders = columns.owner == LEADER
    in_terms = np.where(
        is_leaders, *(flat.held(own, in_terms=True) for own in (rows.owner == LEADER, rows.owner != LEADER))
    )
    is_candidate &= ~in_terms & (flat.is_private | ~is_leaders)
    chosen = is_row & is_candidate[entries.col] & flat.is_movable[entries.row]
    row, variable, slope = entries.row[chosen], entries.col[chosen], entries.data[chosen]
    pushes_up = slope * costs[variable] < 0  # Whether the row rises as its owner gains.
    limit = np.where(pushes_up, rows.high[row], rows.low[row])
    is_tight = np.isfinite(limit) & (rows.low[row] < rows.high[row])
    # The variable's own bound must never be what stops it.
    others = keep_entries(
        flat.tape.outputs[row],
        flat.tape.outputs[row].indices != np.repeat(1 + variable, np.diff(flat.tape.outputs[row].indptr)),
    )
    with np.errstate(invalid="ignore"):
        least, most = np.sort([(limit - side) / slope for side in row_ranges(others, flat.ranges(flat.box))], axis=0)
    is_tight &= np.where(costs[variable] > 0, columns.lower[variable] <= least, columns.upper[variable] >= most)
    if flat.setting.is_pessimistic:
        is_tight &= ~(is_leaders[variable] & flat.holds_response[row])
    if not is_tight.any():
        return None
    low, high = rows.low.copy(), rows.high.copy()
    low[row[is_tight]] = high[row[is_tight]] = limit[is_tight]
    return Step(
        flat.with_rows(replace(rows, low=low, high=high)), "epigraphs made equations", len(np.unique(row[is_tight]))
    )
