"""A follower's variable that is in no row, and has a constant cost, is held at the bound that it prefers.

Every optimal response has it there, whatever x and the others are, so this is safe for a pessimist and in games.
A cost of zero decides nothing. The second of three levels also pays for what the third does, and keeps its variables.
One in a row of the leader's stays too, so that an infeasible model is not said to have rows that conflict.
"""

import numpy as np

from bilevel_dsl.presolve.contract import Step
from bilevel_dsl.presolve.flat import LEADER, Flat, Role


def hold_lone(flat: Flat) -> Step | None:
    if flat.setting.is_nested:
        return None
    rows, columns = flat.rows, flat.columns
    is_theirs, is_cost = rows.owner != LEADER, rows.role == Role.OBJECTIVE
    costs = flat.own_direct[is_theirs & is_cost].sum(axis=0)
    preferred = np.where(costs > 0, columns.lower, columns.upper)
    is_lone = flat.is_plain & (costs != 0) & np.isfinite(preferred) & (columns.lower < columns.upper) & ~columns.integer
    if not is_lone.any():
        return None
    is_lone &= ~flat.held(~is_cost) & ~flat.held(is_theirs, in_terms=True)
    if not is_lone.any():
        return None
    lower, upper = (np.where(is_lone, preferred, side) for side in (columns.lower, columns.upper))
    return Step(flat.with_columns(lower=lower, upper=upper), "variables held by their cost alone", int(is_lone.sum()))
