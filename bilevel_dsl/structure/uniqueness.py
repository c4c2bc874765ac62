"""A proof that the leader cannot tell a follower's optimal responses apart."""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.certify.ladder import Proof
from bilevel_dsl.certify.semidefinite import is_semidefinite
from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.expression import Array, Expression, lift
from bilevel_dsl.ir.intervals import Boxes, argument_ranges, column_ranges
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.tape import Layer, Tape, keep_entries, row_any

# A direction is curved if its curvature is this share of the diagonal's, which is well above rounding.
_CURVED = 1e-9


def is_provably_unique(level: Level, proof: Proof, seen: Array, boxes: Boxes) -> bool:
    """Whether the quadratic part of a convex objective is curved in every direction that moves a `seen` entry."""
    if not (proof.disciplined and seen.any()):
        return not seen.any()
    hessian = least_hessian(level, boxes)
    diagonal = hessian.diagonal()
    return bool((diagonal[seen] > 0).all()) and is_semidefinite(hessian - sp.diags_array(_CURVED * diagonal * seen))


def least_hessian(level: Level, boxes: Boxes) -> sp.csc_array:
    """Of the objective's quadratic terms, with each weight that the leader sets at its least."""
    y, tape = level.symbol, Tape(level.objective)
    degrees, columns = tape.column_degrees(tape.mask([y])), column_ranges(tape, boxes)

    def rewrite(layer: Layer, arguments: list[Expression]) -> Expression:
        whole = layer.apply(arguments)
        if layer.operation == "multiply":
            for side, box in enumerate(argument_ranges(layer, columns)):
                weights = np.flatnonzero(~row_any(layer.arguments[side], degrees > 0))
                whole = whole.with_entries(weights, arguments[1 - side][weights] * np.clip(0.0, *box)[weights])
        return whole

    quadratic = tape.rebuild({}, rewrite).transform(keep_entries(tape.outputs, degrees[tape.outputs.indices] == 2))
    quadratic = quadratic if Tape(quadratic).total_degrees()[0] <= 2 else lift(0.0)
    given = {symbol: np.zeros(symbol.size) for symbol in tape.symbols if symbol is not y}
    return Program("the curvature", quadratic, (Variables.of(y),), parameters=given).matrices().hessian
