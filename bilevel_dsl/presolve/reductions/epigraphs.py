"""A variable that only bounds its owner's objective makes its row an equation, which then defines it.

Its owner pays for it at a constant rate, and nothing else holds it up, so the row is tight in every optimal response.
The bound that it is pressed towards must follow from the row. That bound goes, so that stationarity in the variable
gives the equation's multiplier the sign that the inequality needs.

- Two levels: no later mover may see the variable, since the answer to it could outweigh its cost.
- Pessimism: in a row that holds a response, the leader's variable stands for the worst over the ties. It stays.
- Three levels: the rule for two holds for the first level and for the second.
- A game: a rival may see it, since the row is tight in each best response to whatever the rivals do.
- Priced multipliers: a priced row stays, as does a variable with a priced bound. The bounds of the row's other
  variables take over the multiplier of the bound that goes, so none of them may be priced.
"""

from dataclasses import replace

import numpy as np

from bilevel_dsl.ir.expression import Array, Box
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.tape import keep_entries
from bilevel_dsl.presolve.contract import Step
from bilevel_dsl.presolve.flat import Flat, Role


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
    is_candidate &= ~flat.is_in_own_term & ~flat.is_answered
    chosen = is_row & is_candidate[entries.col] & flat.is_movable[entries.row]
    row, variable, slope = entries.row[chosen], entries.col[chosen], entries.data[chosen]
    pushes_up = slope * costs[variable] < 0  # Whether the row rises as its owner gains.
    limit = np.where(pushes_up, rows.high[row], rows.low[row])
    is_tight = np.isfinite(limit) & (rows.low[row] < rows.high[row])
    falls = costs[variable] > 0
    bound = np.where(falls, columns.lower[variable], columns.upper[variable])
    is_tight &= np.isinf(bound) | ~flat.holding(columns.is_priced)[row]
    outputs = flat.tape.outputs[row]
    others = keep_entries(outputs, outputs.indices != np.repeat(1 + variable, np.diff(outputs.indptr)))

    def is_implied(box: Box) -> Array:
        """Whether the bound that the variable is pressed towards holds wherever its row is tight."""
        with np.errstate(invalid="ignore"):
            least, most = np.sort([(limit - side) / slope for side in row_ranges(others, flat.ranges(box))], axis=0)
        return np.where(falls, bound <= least, bound >= most)

    def opened(box: Box, chosen: Array) -> Box:
        lower, upper = (side.copy() for side in box)
        lower[variable[chosen & falls]], upper[variable[chosen & ~falls]] = -np.inf, np.inf
        return lower, upper

    is_tight &= is_implied(flat.box)
    if (is_tight & np.isfinite(bound)).any():  # Two bounds that go must not vouch for each other.
        is_tight &= is_implied(opened(flat.box, is_tight))
    if not is_tight.any():
        return None
    low, high = rows.low.copy(), rows.high.copy()
    low[row[is_tight]] = high[row[is_tight]] = limit[is_tight]
    lower, upper = opened((columns.lower, columns.upper), is_tight)
    reduced = flat.with_rows(replace(rows, low=low, high=high)).with_columns(lower=lower, upper=upper)
    return Step(reduced, "epigraphs made equations", len(np.unique(row[is_tight])))
