"""A row with one variable, its owner's, becomes a bound.

The owner's feasible set stays as it is, so this is safe in every setting. A leader's row on a follower's variable stays
a row. The bound's multiplier goes back to the row that gave it.
"""

from functools import partial

import numpy as np

from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.limits import INFINITE, WHOLE
from bilevel_dsl.presolve.contract import State, Step
from bilevel_dsl.presolve.flat import Flat


def rows_to_bounds(flat: Flat) -> Step | None:
    columns, direct = flat.columns, flat.direct
    rows = np.flatnonzero(flat.is_movable & flat.is_linear & (np.diff(direct.indptr) == 1))
    variables, slopes = direct.indices[direct.indptr[rows]], direct.data[direct.indptr[rows]]
    low, high = np.sort([side[rows] / slopes for side in flat.limits], axis=0) + 0.0
    low = np.where(columns.integer[variables], np.ceil(low - WHOLE), low)
    high = np.where(columns.integer[variables], np.floor(high + WHOLE), high)
    is_own = flat.is_plain[variables] & (columns.owner[variables] == flat.rows.owner[rows])
    lower, upper = columns.lower.copy(), columns.upper.copy()
    np.maximum.at(lower, variables[is_own], np.where(low > -INFINITE, low, -np.inf)[is_own])
    np.minimum.at(upper, variables[is_own], np.where(high < INFINITE, high, np.inf)[is_own])
    is_crossed = lower > upper  # The rows stay, and the solve says that they conflict.
    lower, upper = np.where(is_crossed, columns.lower, lower), np.where(is_crossed, columns.upper, upper)
    rows, variables, slopes, low, high = (
        own[is_own & ~is_crossed[variables]] for own in (rows, variables, slopes, low, high)
    )
    if not len(rows):
        return None
    givers = []
    for is_tightest in (low == lower[variables], high == upper[variables]):
        first = np.flatnonzero(is_tightest)[np.unique(variables[is_tightest], return_index=True)[1]]
        givers.append((rows[first], variables[first], slopes[first]))
    reduced = flat.with_rows(flat.rows.without(np.isin(np.arange(flat.rows.size), rows)))
    return Step(reduced.with_columns(lower=lower, upper=upper), "rows made bounds", len(rows), partial(_undo, givers))


def _undo(givers: list[tuple[Array, Array, Array]], state: State) -> None:
    for (rows, variables, slopes), multipliers, sign in zip(givers, (state.below, state.above), (-1, 1), strict=True):
        state.rows[rows] += sign * multipliers[variables] / slopes
        multipliers[variables] = 0.0
