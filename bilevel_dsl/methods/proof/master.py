"""The master problem: conditions that every bilevel feasible point satisfies, so that its bound is valid."""

import numpy as np

from bilevel_dsl.certify.certificate import Analysis
from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.expression import Symbol, add, join
from bilevel_dsl.ir.intervals import Boxes, argument_ranges, column_ranges
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.ir.tape import row_any
from bilevel_dsl.reformulations.mpec import kkt
from bilevel_dsl.reformulations.parts import Block

# A point inside each cone. Its product with a multiplier is positive unless that multiplier is zero.
_INTERIOR = {"exp": (-1.0, 1.0, 1.0), "pow": (1.0, 1.0, 0.0)}


def master_blocks(form: StandardForm, boxes: Boxes) -> list[Block]:
    blocks: list[Block] = [*(level.variables for level in form.levels), *form.leader.constraints, *form.leader.cones]
    for level in form.followers:
        if form.uses_multipliers and any(map(form.leader.uses, (level.u, level.v, level.w))):
            blocks += kkt(level)  # The model itself asks for multipliers.
        elif level.variables.integer.any() or not _is_differentiable(level, boxes):
            blocks += [*level.constraints, *level.cones]
        else:
            blocks += kkt(level) if level.is_polyhedral else _fritz_john(level)
    return blocks


def is_exact(form: StandardForm, analysis: Analysis) -> bool:
    """Whether every point of the master problem is bilevel feasible, so that it needs no cuts."""
    pairs = zip(form.followers, analysis.proofs, strict=True)
    return all(
        proof.convex and level.is_polyhedral and _is_differentiable(level, analysis.boxes) for level, proof in pairs
    )


def _fritz_john(level: Level) -> list[Block]:
    """KKT with a weight on the objective that may vanish, which needs no constraint qualification.

    Affine rows need none either, so the weight and the other rows' multipliers are scaled to add up to one.
    """
    weight = Symbol.vector(f"weight of {level.name}", 1)
    _, inequalities, equalities, _ = level.parts(level.degrees > 1)
    inside = join(np.tile(_INTERIOR.get(b.kind, np.eye(1, b.dimension)[0]), b.count) for b in level.cones)
    total = add(
        [
            weight.expression,
            level.u.expression[np.flatnonzero(inequalities)].sum(),
            (level.v.expression[equalities] ** 2).sum(),
            level.w.expression.dot(inside),
        ]
    )
    return [*kkt(level, weight.expression), Variables.of(weight, 0.0, 1.0), Constraints("scale", total - 1.0, True)]


def _is_differentiable(level: Level, boxes: Boxes) -> bool:
    """False if the follower can reach a point with a finite value and an infinite slope, as sqrt has at zero."""
    tape = level.tape
    columns, own = column_ranges(tape, boxes), tape.column_degrees(tape.mask([level.symbol])) > 0
    return not any(
        (row_any(layer.arguments[0], own) & (argument_ranges(layer, columns)[0][0] <= 0)).any()
        for layer in tape.layers
        if layer.operation == "entr" or (layer.operation == "power" and 0 < layer.exponent < 1)
    )
