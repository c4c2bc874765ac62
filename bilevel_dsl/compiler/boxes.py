"""The bounds that each level's own constraints imply for its own variables."""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.expression import Array, Box, Symbol, join
from bilevel_dsl.ir.intervals import column_ranges
from bilevel_dsl.ir.limits import FAR

_ROUNDS = 3


def implied_boxes(form: StandardForm) -> dict[Symbol, Box]:
    """Boxes that hold at every point feasible for all levels; a follower's holds on its whole feasible set there.

    So a leader's constraint never tightens a follower's variable: the follower does not see it.
    """
    boxes = declared_boxes(form)
    for level in form.levels:
        for helper in level.helpers:
            if helper.nonnegative:
                boxes[level.symbol][0][helper.entries] = 0.0
    for _ in range(_ROUNDS):
        before = dict(boxes)
        for level in form.levels:
            boxes[level.symbol] = _tightened(level, boxes)
        if all(np.array_equal(before[level.symbol], boxes[level.symbol]) for level in form.levels):
            break
    return boxes


def declared_boxes(form: StandardForm) -> dict[Symbol, Box]:
    boxes: dict[Symbol, Box] = {symbol: (value, value) for symbol, value in form.parameters.items()}
    for level in form.levels:
        boxes[level.symbol] = level.variables.lower.copy(), level.variables.upper.copy()
        boxes[level.u] = np.zeros(level.u.size), np.full(level.u.size, np.inf)
    return boxes


def sample(box: Box, random: np.random.Generator, reach: float = 10.0) -> Array:
    """A uniform point of the box, cut to `reach` where it is open."""
    low, high = box
    centre = np.clip(0.0, low, high)
    width = reach * np.maximum(1.0, np.abs(centre) / 10)
    return random.uniform(np.where(low > -FAR, low, centre - width), np.where(high < FAR, high, centre + width)).clip(
        low, high
    )


def _tightened(level: Level, boxes: dict[Symbol, Box]) -> Box:
    tape = level.tape
    if level.symbol not in tape.symbols:
        return boxes[level.symbol]
    _, inequalities, equalities, entries = level.parts(np.arange(tape.outputs.shape[0]))
    signed = entries[join(block.signed for block in level.cones).astype(bool)]
    rows = sp.vstack(
        [tape.outputs[join([inequalities, equalities])], -tape.outputs[join([equalities, signed])]]
    ).tocoo()
    low, high = column_ranges(tape, boxes)
    least = rows.data * np.where(rows.data > 0, low[rows.col], high[rows.col])
    unbounded = ~np.isfinite(least)
    least[unbounded] = 0.0
    # In each row, what the other entries add up to at the least limits this one.
    total, spread, open_ends = (np.bincount(rows.row, part)[rows.row] for part in (least, np.abs(least), unbounded))
    alone = np.bincount(rows.row, rows.col > 0)[rows.row] == 1
    constant = np.bincount(rows.row, least * (rows.col == 0))[rows.row]
    others = np.where(alone, constant, total - least)
    limit = -others / rows.data
    # A limit that is left of much larger numbers may be no more than their rounding.
    smallest = np.minimum(np.abs(rows.data), 1.0)
    usable = (open_ends == unbounded) & (alone | (spread < 1e6 * np.maximum(np.abs(others), smallest)))
    lower, upper = low.copy(), high.copy()
    np.minimum.at(upper, rows.col[usable & (rows.data > 0)], limit[usable & (rows.data > 0)])
    np.maximum.at(lower, rows.col[usable & (rows.data < 0)], limit[usable & (rows.data < 0)])
    own, crossed = tape.symbols[level.symbol], lower > upper
    return np.where(crossed, low, lower)[own] + 0.0, np.where(crossed, high, upper)[own] + 0.0
