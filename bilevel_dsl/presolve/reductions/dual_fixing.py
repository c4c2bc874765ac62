"""Dual fixing: a follower's y_j in no row, with a linear cost c_j, is fixed at l_j if c_j > 0, and at u_j if c_j < 0.

The cost may depend on the leader's variables, if it keeps its sign within their bounds. A dead end of a tolled network
leaves such a variable.

Unlike in one level, c_j = 0 fixes nothing, since the leader may care how that tie is broken. A variable in a row of
the leader's stays too, so that an infeasible model is not said to have rows that conflict.

- Two levels and pessimism: every optimal response has it there, whatever x is, so no tie is lost.
- Three levels: no later mover may see it, since the second level also pays for what the third does.
- A game: every best response has it there, whatever the rivals do.
- Priced multipliers: one with a priced bound stays. The net multiplier of the two bounds goes to the preferred one.
"""

from functools import partial

import numpy as np

from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.tape import keep_entries
from bilevel_dsl.presolve.contract import State, Step
from bilevel_dsl.presolve.flat import LEADER, Flat, Role


def fix_by_cost(flat: Flat) -> Step | None:
    rows, columns = flat.rows, flat.columns
    is_followers, is_cost = rows.owner != LEADER, rows.role == Role.OBJECTIVE
    is_free = flat.is_plain & (columns.owner != LEADER) & (columns.lower < columns.upper) & ~columns.integer
    is_free &= np.isfinite(columns.lower) | np.isfinite(columns.upper)
    if not is_free.any() or not (is_free := is_free & ~flat.held(~is_cost) & ~flat.is_answered).any():
        return None
    signs = np.sign(flat.own_direct[is_followers & is_cost].sum(axis=0)) * ~flat.is_in_own_term
    if (is_moved := is_free & flat.is_in_own_term & ~flat.is_seen_by_rival).any():
        signs = np.where(is_moved, _signs_of_moving_costs(flat, is_followers & is_cost), signs)
    preferred = np.where(signs > 0, columns.lower, columns.upper)
    is_fixed = is_free & (signs != 0) & np.isfinite(preferred)
    if not is_fixed.any():
        return None
    lower, upper = (np.where(is_fixed, preferred, side) for side in (columns.lower, columns.upper))
    reduced = flat.with_columns(lower=lower, upper=upper)
    return Step(reduced, "variables fixed by their cost", int(is_fixed.sum()), partial(_undo, is_fixed))


def _signs_of_moving_costs(flat: Flat, objectives: Array) -> Array:
    """Each variable's sign of cost throughout the box. Zero if that may change, or if the variable is curved."""
    terms = flat.tape.outputs[objectives]
    is_linear = flat.degrees(flat.columns.owner != LEADER)[terms.indices] == 1
    is_curved = flat.tape.feeding(terms.indices[~is_linear])[flat.variables]
    low, high = ranges(gradient(flat.from_tape(keep_entries(terms, is_linear)).sum(), flat.w), {flat.w: flat.box})
    return (1.0 * (low > 0) - (high < 0)) * ~is_curved


def _undo(is_fixed: Array, state: State) -> None:
    state.set_bounds(is_fixed, (state.above - state.below)[is_fixed])
