"""Numerical conditioning of a program, before a solver's bound on it is believed.

A solver drops tiny coefficients and takes huge ones for infinite, and then bounds another program than it was given.
`opened` relaxes far limits and `lifted` scales rows up, and both keep every feasible point. `defect` names a term that
would still be lost, in which case the bound is not used.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array, Expression, Symbol
from bilevel_dsl.ir.intervals import Boxes, column_ranges
from bilevel_dsl.ir.overflow import overflow, within_bounds
from bilevel_dsl.ir.program import Constraints, Pairs, Program, Variables
from bilevel_dsl.ir.tape import Tape, row_any, row_max
from bilevel_dsl.ir.tolerances import FAR, HUGE
from bilevel_dsl.ir.wording import column_in_words

TREE_EPSILON, LP_EPSILON = 1e-9, 1e-12
"""A coefficient this small is zero to a branch and bound, SCIP's or HiGHS's, and to HiGHS's simplex method alone."""

# A simplex method stops although a reduced cost is wrong by this multiple of the solver's epsilon.
_DUAL_TOLERANCE = 100.0
# A coefficient below this share of its row's largest leaves no trace in a reduced cost, however its row is multiplied.
_DWARFED = 1e-14
# A term that can move its row by no more than this is not missed.
_UNNOTICED = 1e-6
# A row is multiplied until its smallest coefficient is this, while its largest stays below the inverse.
_VISIBLE = 1e-6

_REMEDY = "drop it, or change units"


def opened(program: Program) -> Program:
    """A relaxation without the far bounds and rows. Where such a row is one side of a pair, it is brought nearer.

    An integer keeps its unit however large it is, so for integers only huge limits are far.
    """
    integer = {block.symbol: block.integer for block in program.variables}

    def open_bounds(block: Variables) -> Variables:
        far = np.where(block.integer, HUGE / 2, FAR)
        lower, upper = (
            np.where(block.lower < -far, -np.inf, block.lower),
            np.where(block.upper > far, np.inf, block.upper),
        )
        return replace(block, lower=lower, upper=upper)

    def excess(slacks: Expression) -> Array:
        """By how much each constant exceeds what counts as far."""
        if slacks.constant.max(initial=0.0) <= FAR:
            return np.zeros(slacks.size)
        tape = Tape(slacks)
        whole = np.zeros(tape.width, dtype=bool)
        for symbol, columns in tape.symbols.items():
            whole[columns] = integer.get(symbol, False)
        return np.maximum(slacks.constant - np.where(row_any(tape.outputs, whole), HUGE / 2, FAR), 0.0)

    variables = [open_bounds(block) for block in program.variables]
    constraints = []
    for rows in program.constraints:
        is_near = excess(-rows.expression) == 0
        constraints.append(
            rows if rows.equality or is_near.all() else replace(rows, expression=rows.expression[is_near])
        )
    pairs = []
    for block in program.pairs:
        far = np.flatnonzero(excess(block.right))
        if len(far):  # The slack can vanish only where the nearer one, cut off at zero, does.
            slack = Symbol.vector("far slack", len(far))
            variables.append(Variables.of(slack, 0.0))
            nearer = replace(block.right[far], constant=np.full(len(far), FAR))
            constraints.append(Constraints(block.name, nearer - slack.expression))
            block = Pairs(block.name, block.left, block.right.with_entries(far, slack.expression))
        pairs.append(block)
    return replace(program, variables=tuple(variables), constraints=tuple(constraints), pairs=tuple(pairs))


def lifted(program: Program, boxes: Boxes) -> Program:
    """The program with rows multiplied by powers of two, so that each coefficient that matters is visible."""

    def lift_rows(rows: Expression) -> Expression:
        if np.abs(rows.matrix.data).min(initial=1.0) >= _VISIBLE:
            return rows
        tape = Tape(rows)
        sizes = np.abs(tape.outputs.data)
        matters = _matters(tape.outputs, _reach(tape, boxes))
        wanted = row_max(tape.outputs, np.where(matters, _VISIBLE / sizes, 1.0), 1.0)
        room = 1 / np.maximum(_VISIBLE * row_max(tape.outputs, sizes), _VISIBLE**2)
        return rows * 2.0 ** np.ceil(np.log2(np.maximum(np.minimum(wanted, room), 1.0)))

    return replace(
        program,
        constraints=tuple(replace(block, expression=lift_rows(block.expression)) for block in program.constraints),
        pairs=tuple(replace(block, right=lift_rows(block.right)) for block in program.pairs),
    )


def conditioned(program: Program, boxes: Boxes) -> Program:
    """A relaxation that a solver sees whole: far limits are dropped, and rows with tiny coefficients are scaled up."""
    return lifted(opened(program), boxes)


def defect(program: Program, boxes: Boxes, epsilon: float, is_empty: bool = False, largest: float = HUGE) -> str | None:
    """Names a term that a solver with this epsilon would drop, or take for infinite. None if there is none.

    `is_empty` says that the solver's claim is that the program has no point. It holds no coefficient from `largest` on.
    """
    tape = program.tape
    reach = _reach(tape, within_bounds(program, boxes))
    for rows in (tape.outputs, *(argument for layer in tape.layers for argument in layer.arguments)):
        sizes, least = np.abs(rows.data), np.full(rows.nnz, epsilon)
        if rows is tape.outputs:
            least[: rows.indptr[1]] *= _DUAL_TOLERANCE
        is_dwarfed = sizes <= _DWARFED * np.repeat(row_max(rows, sizes * (rows.indices > 0)), np.diff(rows.indptr))
        lost = ((sizes <= least) | (is_dwarfed & (reach[rows.indices] > FAR))) & _matters(rows, reach)
        for position in np.flatnonzero(lost | (sizes >= np.where(rows.indices > 0, largest, HUGE)))[:1]:
            column, row = rows.indices[position], np.searchsorted(rows.indptr, position, side="right") - 1
            term = f"the coefficient of {column_in_words(tape, column)}" if column else "the constant"
            where = _row_name(program, int(row)) if rows is tape.outputs else "an atom's argument"
            return f"{term} in {where} is too {'small' if lost[position] else 'large'} beside the others; {_REMEDY}"
    for block in program.variables:
        sides = np.abs([block.lower, block.upper])
        for index in np.flatnonzero(((sides >= HUGE) & np.isfinite(sides)).any(axis=0))[:1]:
            return f"a bound of {block.symbol.label(index)} is too large beside the other numbers; {_REMEDY}"
    return overflow(program, boxes, is_empty)


def _reach(tape: Tape, boxes: Boxes) -> Array:
    """How large each column can be. Nothing is proved of points beyond FAR, so that stands in for no bound."""
    reach = np.abs(column_ranges(tape, boxes)).max(axis=0)
    reach[0] = 0.0
    return np.where(np.isfinite(reach), reach, FAR)


def _matters(rows: sp.csr_array, reach: Array) -> Array:
    return np.abs(rows.data) * reach[rows.indices] > _UNNOTICED


def _row_name(program: Program, row: int) -> str:
    blocks = [("the objective", 1), *((block.name, block.expression.size) for block in program.constraints)]
    blocks += [(block.name, block.expression.size) for block in program.cones]
    blocks += [(block.name, block.left.size) for block in program.pairs] * 2
    for name, size in blocks:
        if row < size:
            return name if size == 1 else f"row {row} of the {name}"
        row -= size
    raise IndexError(row)
