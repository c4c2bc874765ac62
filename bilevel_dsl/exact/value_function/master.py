"""The master problem: conditions that every bilevel feasible point satisfies, so that its bound is valid.

A follower with affine constraints adds its KKT conditions, and any other smooth one its Fritz John conditions. An
integer or nondifferentiable follower adds only its constraints.
"""

import math
from dataclasses import replace

import numpy as np

from bilevel_dsl.certify.certificate import Analysis
from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.exact.tree import LINEAR, linear_relaxation
from bilevel_dsl.exact.value_function.cuts import Cut
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import conditioned
from bilevel_dsl.ir.expression import Symbol, add, join
from bilevel_dsl.ir.intervals import Boxes, argument_ranges, column_ranges, ranges
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import row_any
from bilevel_dsl.ir.tolerances import FAR
from bilevel_dsl.reformulations.absolutes import split_absolutes
from bilevel_dsl.reformulations.mpec import kkt
from bilevel_dsl.reformulations.parts import Block, assemble
from bilevel_dsl.workspace import Workspace

# The floor lies this many times the incumbent's size below it, or here while there is no incumbent.
_DEPTH, _FIRST_FLOOR = 10.0, -1e4


class RelaxedMaster:
    """It grows by cuts. `is_exact` says that all its points are bilevel feasible, so that it needs none."""

    def __init__(self, workspace: Workspace, deadline: Deadline) -> None:
        form, self.boxes = workspace.form.fixed, workspace.analysis.boxes
        self._blocks, self._objective = _blocks(form, self.boxes), workspace.structure.convex_objective
        self.is_exact, self.cut_count = _is_exact(form, workspace.analysis), 0
        self.relaxed_bound: tuple[float, Program] | None = None
        """The value of the linear relaxation, and that program."""
        self.is_open_below = self._may_be_unbounded(deadline)

    def add(self, cut: Cut) -> None:
        self._blocks += cut.blocks(self.boxes)
        self.cut_count += 1

    def floor(self, best: float) -> float:
        """Handed an unbounded LP, SCIP may drop the node and report an optimum. So the objective gets a floor."""
        if not self.is_open_below:
            return -math.inf
        return best - _DEPTH * (1 + abs(best)) if best < math.inf else _FIRST_FLOOR

    def program(self, floor: float = -math.inf) -> Program:
        """The master problem as SCIP should see it, minimising the larger of its objective and the floor."""
        objective, blocks = self._objective, self._blocks
        if floor > -math.inf:
            epigraph = Symbol.vector("level", 1)
            blocks = [*blocks, Variables.of(epigraph), Constraints("objective", objective - epigraph.expression)]
            objective = epigraph.expression
        program = conditioned(split_absolutes(assemble("the master problem", objective, blocks, {})), self.boxes)
        if floor > -math.inf:  # Only now, or a low floor would be taken for an idle bound.
            variables = tuple(Variables.of(epigraph, floor) if b.symbol is epigraph else b for b in program.variables)
            program = replace(program, variables=variables)
        return program

    def _may_be_unbounded(self, deadline: Deadline) -> bool:
        master = self.program()
        if not master.features <= LINEAR:
            return bool(ranges(self._objective, _near_boxes(self.boxes))[0][0] == -math.inf)
        relaxation = linear_relaxation(master)
        answer = Solver(relaxation, "highs").solve(**deadline.settings)
        if answer.outcome == Outcome.SOLVED:
            self.relaxed_bound = answer.value, relaxation
        return answer.outcome not in (Outcome.SOLVED, Outcome.INFEASIBLE)


def _near_boxes(boxes: Boxes) -> Boxes:
    """Without the sides that are far, or that may have been derived from far ones."""
    near = FAR / 100
    return {
        s: (np.where(low < -near, -np.inf, low), np.where(high > near, np.inf, high))
        for s, (low, high) in boxes.items()
    }


def _blocks(form: StandardForm, boxes: Boxes) -> list[Block]:
    blocks: list[Block] = [*(level.variables for level in form.levels), *form.leader.constraints, *form.leader.cones]
    for level in form.followers:
        if form.uses_multipliers and any(map(form.leader.uses, (level.u, level.v, level.w))):
            blocks += kkt(level)  # The model itself asks for multipliers.
        elif level.variables.integer.any() or not _is_differentiable(level, boxes):
            blocks += [*level.constraints, *level.cones]
        else:
            blocks += kkt(level) if level.is_polyhedral else _fritz_john(level)
    return blocks


def _is_exact(form: StandardForm, analysis: Analysis) -> bool:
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
    inside = join(block.interior for block in level.cones)  # Its product with any multiplier but zero is positive.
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
    columns, depends_on_y = column_ranges(tape, boxes), tape.column_degrees(tape.mask([level.symbol])) > 0
    return not any(
        (row_any(layer.arguments[0], depends_on_y) & (argument_ranges(layer, columns)[0][0] <= 0)).any()
        for layer in tape.layers
        if layer.operation == "entr" or (layer.operation == "power" and 0 < layer.exponent < 1)
    )
