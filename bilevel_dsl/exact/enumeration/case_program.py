"""Solves the single-level program that is left of the model in one case of the list, by branch and bound."""

import math

from bilevel_dsl.exact.tree import is_bounded_below
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import conditioned
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.intervals import Boxes
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import TREE_FEASIBILITY
from bilevel_dsl.reformulations.parts import bounded, without_idle_rows
from bilevel_dsl.verification.bounds import flaw

# A case that takes more work than this keeps the bound that it has reached, so that the others get their turn.
_CASE_WORK = 2.0


def solve_case(
    program: Program, boxes: Boxes, gap: float, deadline: Deadline, cutoff: float = math.inf
) -> tuple[float, Point | None]:
    """A bound on the program, and its best point if that is below the cutoff. `boxes` hold at every feasible point."""
    program = conditioned(without_idle_rows(bounded(program, boxes)), boxes)
    if not is_bounded_below(program, deadline):
        return -math.inf, None
    limits = {"tolerance": TREE_FEASIBILITY, "gap": gap, "cutoff": cutoff, **deadline.within(_CASE_WORK).settings}
    answer = Solver(program, for_tree(program, "global")).solve(**limits)
    is_empty = answer.outcome == Outcome.INFEASIBLE
    bound = cutoff if is_empty else min(answer.bound, cutoff)
    point = None if answer.point is None else program.unpack(answer.point)
    return -math.inf if flaw(program, boxes, is_empty) else bound, point
