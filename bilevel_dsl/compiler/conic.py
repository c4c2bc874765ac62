"""A program that is convex by the DCP rules, rewritten as a quadratic objective over affine rows and cones."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Expression, Symbol, interleave, lift
from bilevel_dsl.ir.intervals import Boxes, argument_ranges, column_ranges
from bilevel_dsl.ir.operations import needs_nonnegative
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.tape import Layer, Tape, keep_entries, row_any, row_max

_REPRESENTABLE = ("power", "reciprocal", "exp", "log", "entr", "logaddexp")


def conic_form(program: Program, boxes: Boxes) -> Program | None:
    """New variables and cones come after the program's own. None if some term has no cone.

    Each convex term is replaced by its epigraph and each concave one by its hypograph, which is exact only if
    the program follows the DCP rules over `boxes`.
    """
    if "nonlinear" not in program.features:
        return program
    program = replace(program, objective=_unshared(program))
    tape = program.tape
    degrees = tape.column_degrees(tape.mask(program.symbols))
    # A quadratic term can stay where only the objective has it, at most times something given.
    needed = np.zeros(tape.width, dtype=bool)
    needed[tape.outputs[1:].indices] = True
    needed |= degrees > 2
    for layer in reversed(tape.layers):
        for rows in layer.arguments:
            needed[rows[needed[layer.columns]].indices] = True
    columns = column_ranges(tape, boxes)
    targets = {}
    for layer in tape.layers:
        curved = degrees[layer.columns] > 1
        if layer.operation == "multiply":
            curved &= row_any(layer.arguments[0], degrees > 0) & row_any(layer.arguments[1], degrees > 0)
        targets[layer.start] = np.flatnonzero(curved & needed[layer.columns])
        if len(targets[layer.start]) and layer.operation not in _REPRESENTABLE:
            return None
    variables: list[Variables] = []
    cones: list[Cones] = []

    def fresh(size: int) -> Expression:
        variables.append(Variables.of(Symbol.vector("epigraph", size)))
        return variables[-1].symbol.expression

    def cone(kind: Literal["soc", "exp", "pow"], *entries: Any, alpha: float = 0.0) -> None:
        expression = interleave([lift(entry) for entry in entries])
        cones.append(Cones("epigraph", kind, expression, 3, np.full(expression.size // 3, alpha)))

    def rewrite(layer: Layer, arguments: list[Expression]) -> Expression:
        rows, whole = targets[layer.start], layer.apply(arguments)
        if not len(rows):
            return whole
        t, a = fresh(len(rows)), arguments[0][rows]
        p = -1.0 if layer.operation == "reciprocal" else layer.exponent
        size = np.ones(len(rows))
        if layer.operation == "power" and p > 2:  # A large argument's power would be beyond any solver.
            slopes = layer.arguments[0][rows]
            size = 2.0 ** np.floor(np.log2(np.maximum(row_max(slopes, np.abs(slopes.data) * (slopes.indices > 0)), 1)))
            a = a * (1 / size)
        if layer.operation == "logaddexp":
            share = fresh(len(rows))
            cone("exp", a - t, 1.0, share)
            cone("exp", arguments[1][rows] - t, 1.0, 1.0 - share)
        elif layer.operation in ("exp", "log", "entr"):
            cone("exp", *{"exp": (a, 1.0, t), "log": (t, 1.0, a), "entr": (t, a, 1.0)}[layer.operation])
        else:
            odd = p % 2 == 1 and not needs_nonnegative(layer.operation, layer.exponent)
            sign = np.where(odd & (argument_ranges(layer, columns)[0][0][rows] < 0), -1.0, 1.0)
            if p == 2:
                cone("soc", t + 1.0, t - 1.0, 2.0 * a)
            elif p > 1:
                cone("pow", t * sign, 1.0, a, alpha=1 / p)
            elif p > 0:
                cone("pow", a, 1.0, t, alpha=p)
            else:
                cone("pow", t * sign, a * sign, 1.0, alpha=1 / (1 - p))
        return whole.with_entries(rows, t * size**p)

    rewritten = program.substitute({}, rewrite)
    return replace(rewritten, variables=(*program.variables, *variables), cones=(*rewritten.cones, *cones))


def _unshared(program: Program) -> Expression:
    """The objective, with terms of its own for the quadratic part, which may be convex only as a whole."""
    tape = Tape(program.objective)
    low = tape.column_degrees(tape.mask(program.symbols))[tape.outputs.indices] <= 2
    quadratic, rest = (tape.rebuild({}).transform(keep_entries(tape.outputs, part)) for part in (low, ~low))
    return quadratic + rest
