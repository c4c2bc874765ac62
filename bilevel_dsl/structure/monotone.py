"""Recognises a monotone follower: one whose response to any binary x can be mended to suit any other x.

Some of its variables are dependent. Each has a fallback, which is one end of its range, and may retreat towards it.
A row is threatened if a flip of x, or the retreat of a variable, raises its activity. In each such row some dependent
variables yield, and the row must hold once they are at their fallbacks, whatever all else is. No variable may yield to
its own retreat, however indirectly. The other variables are independent, and keep their values.

An item yields to its interdiction, a customer to a rival's nearer shop, and coverage to the retreat of a facility.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir import sparse
from bilevel_dsl.ir.expression import Array, Box
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.tape import keep_entries, row_any, row_max
from bilevel_dsl.ir.tolerances import CANCELLATION, WHOLE
from bilevel_dsl.structure.linear import LinearModel
from bilevel_dsl.structure.record import Structure, fact


@dataclass(frozen=True)
class Monotone:
    """Over the linear model's w. `rows @ w <= limits` are those of the followers' rows that can fail within the box."""

    rows: sp.csr_array
    limits: Array
    box: Box
    signs: Array
    """One for a variable that retreats downwards, minus one for upwards, and zero for an independent one."""
    threats: sp.csr_array
    """By how much each row rises with each x, with each 1 - x, and with each variable's retreat."""
    yields: sp.csr_array
    """By how much each row falls with the retreat of those that yield in it."""
    depths: Array
    """One for a variable that yields to x alone, and else one more than for any to whose retreat it yields."""


@fact
def find_monotone(structure: Structure) -> Monotone | None:
    model = structure.linear
    if model is None or not model.is_linking.any():
        return None
    is_whole, (low, high) = model.program.integer, model.box
    box = np.where(is_whole, np.ceil(low - WHOLE), low), np.where(is_whole, np.floor(high + WHOLE), high)
    if not (is_whole & (box[0] >= 0) & (box[1] <= 1))[model.is_linking].all():
        return None
    can_fail = row_ranges(model.rows, box)[1] > model.limits
    rows, limits = model.rows[can_fail], model.limits[can_fail]
    signs, is_yielding = np.zeros(len(low)), np.zeros(rows.nnz, dtype=bool)
    is_threatened, is_met = row_any(rows, model.is_linking), np.zeros(len(limits), dtype=bool)
    while (is_new := is_threatened & ~is_met).any():
        is_yielding |= _yielding(model, rows, limits, box, signs, is_new)
        signs[rows.indices[is_yielding]] = np.sign(rows.data[is_yielding])
        is_met = is_threatened
        is_threatened = is_met | (row_max(rows, rows.data * signs[rows.indices] < 0) > 0)
    falls = rows.data * signs[rows.indices]
    if (falls[is_yielding] < 0).any() or not _holds(rows, limits, box, is_yielding)[is_threatened].all():
        return None
    yields, rises = abs(keep_entries(rows, is_yielding)), abs(keep_entries(rows, falls < 0))
    if (depths := _depths(yields, rises)) is None:
        return None
    on_x = rows[:, ~model.is_follower]
    threats = sp.hstack([on_x.maximum(0), (-on_x).maximum(0), rises], format="csr")
    return Monotone(rows, limits, box, signs, threats, yields, depths)


def _yielding(model: LinearModel, rows: sp.csr_array, limits: Array, box: Box, signs: Array, is_new: Array) -> Array:
    """Marks the entries that are to yield in the new rows. A poor choice is refused later, or only weakens a bound.

    All that use up the row yield, if that is enough and needed. Otherwise the variable in the fewest rows does.
    """
    lengths, columns = sparse.lengths(rows), rows.indices
    is_free = is_new.repeat(lengths) & model.is_follower[columns] & (rows.data * signs[columns] >= 0)
    is_using = is_free & (rows.data > 0) & np.isfinite(box[0][columns])
    rarity = np.where(is_free, -(np.bincount(columns)[columns] * len(signs) + columns), -np.inf)
    is_rarest = is_free & (rarity == row_max(rows, rarity).repeat(lengths))
    are_all_needed = _holds(rows, limits, box, is_using) & ~_holds(rows, limits, box, is_using & is_rarest)
    return np.where(are_all_needed.repeat(lengths), is_using, is_rarest)


def _holds(rows: sp.csr_array, limits: Array, box: Box, is_yielding: Array) -> Array:
    """Which rows hold throughout the box once the marked entries are at their fallbacks."""
    least = row_ranges(keep_entries(rows, is_yielding), box)[0]
    most = row_ranges(keep_entries(rows, ~is_yielding), box)[1]
    is_bottomless = least == -np.inf
    return is_bottomless | (np.where(is_bottomless, 0.0, least) + most <= limits + CANCELLATION * (1 + np.abs(limits)))


def _depths(yields: sp.csr_array, rises: sp.csr_array) -> Array | None:
    """None if the variables yield to each other in a circle."""
    columns, depths = sp.csr_array(yields.T), np.zeros(yields.shape[1], dtype=int)
    is_waiting, depth = sparse.lengths(columns) > 0, 0
    while is_waiting.any():
        is_ready, depth = is_waiting & ~row_any(columns, row_any(rises, is_waiting)), depth + 1
        if not is_ready.any():
            return None
        depths[is_ready], is_waiting = depth, is_waiting & ~is_ready
    return depths
