"""The bounds that each level's own constraints imply for its own variables."""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.expression import Array, Box, Symbol, join
from bilevel_dsl.ir.intervals import column_ranges, tightened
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
    rows = sp.vstack([tape.outputs[join([inequalities, equalities])], -tape.outputs[join([equalities, signed])]])
    lower, upper = tightened(rows, column_ranges(tape, boxes))
    own = tape.symbols[level.symbol]
    return lower[own], upper[own]
