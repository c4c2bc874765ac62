"""The driver that the exact methods share.

A master problem is a single-level program whose optimal value is at most that of the bilevel problem. So a bound on
it is a bound on the model, and if it has no point, neither has the model. Its own points are only proposals: each is
checked by solving the followers again. The master is exact if its optimum passes that check.

A method that solves one master supplies three things:

    applies     its `Method.obstacle`, which names the premise that a model does not meet;
    build       the `Master` of a model that meets them all, handed to `run_milp`;
    to_point    the field of `Master` that maps a solution back to the model's variables.

`solve_master` does the rest. It conditions the program, checks that its relaxation is bounded, runs branch and bound
with the incumbent's value as the cutoff, and explains an infeasible model. A method with a sequence of masters calls
it once for each. The KKT MILP and the value-function method have their own checks of boundedness, and call its steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from bilevel_dsl.exact.mip_starts import search_milp
from bilevel_dsl.exact.tree import LazyConstraints, is_bounded_below, search_tree
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.conditioning import conditioned, lifted
from bilevel_dsl.ir.expression import Array, Point, lift
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import TREE_FEASIBILITY
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Proposals, Step
from bilevel_dsl.methods.streaming import in_slices
from bilevel_dsl.reformulations.parts import high_point

# The reason for infeasibility is a courtesy, and gets no more work than this.
_DIAGNOSIS_WORK = 10.0


@dataclass(frozen=True)
class Master:
    """A master problem as a method built it, before conditioning, and how to search it."""

    program: Program
    to_point: Callable[[Point], Candidate] = Candidate
    lazy: LazyConstraints | None = None
    """Enforces the constraints that the program leaves out."""
    mip_starts: bool = False
    """Each incumbent goes to the solver as a start, if the program is a MILP in the leader's own variables."""
    solver_heuristics: bool = True
    """Whether the solver's own primal heuristics stay on beside those starts."""
    note: str = ""
    """For the history."""


def run_milp(build: Callable[[Context, Deadline], Master | None], context: Context) -> Proposals[None]:
    """With `build` bound by `partial`, the `Method.run` of a method with one master. `build` may decline by None."""
    master = yield from in_slices(context, lambda deadline: build(context, deadline))
    if master:
        yield from solve_master(context, master)


def solve_master(context: Context, master: Master) -> Proposals[Point | None]:
    """Proposes the master's points and bounds as they are found, and returns its best solution, if it has one."""
    boxes, x, best = context.workspace.analysis.boxes, context.form.leader.symbol, context.best
    # A callback reads the bounds of a node and relies on every row, so its program keeps the far limits.
    program = lifted(master.program, boxes) if master.lazy else conditioned(master.program, boxes)
    if not is_bounded_below(program, context.deadline):
        return None

    def best_x() -> Array | None:
        return best.incumbent.point[x] if best.incumbent else None

    if master.mip_starts and program.features <= {"integer"} and len(decisions := program.positions(x)):
        answer = yield from search_milp(context, program, decisions, best_x, master.solver_heuristics)
    else:
        answer = yield from search_tree(context, program, needs=(), candidate=master.to_point, lazy=master.lazy)
    if proves_infeasibility(context, answer):
        yield Bound(math.inf, program, why_infeasible(context))
    yield Step(master.note)
    return None if answer.point is None else program.unpack(answer.point)


def proves_infeasibility(context: Context, answer: Solution) -> bool:
    """Whether a tree found no point although no cutoff and no unproved pruning can have hidden one."""
    return answer.outcome == Outcome.INFEASIBLE and answer.bound == context.best.value == math.inf


def why_infeasible(context: Context) -> str:
    """Says whether the high-point relaxation, which drops the followers' optimality, is infeasible too."""
    program = replace(high_point(context.form.fixed), objective=lift(0.0))
    limits = context.deadline.within(_DIAGNOSIS_WORK).settings
    answer = Solver(program, for_tree(program, "global")).solve(tolerance=TREE_FEASIBILITY, **limits)
    return {
        Outcome.INFEASIBLE: "the constraints of the levels conflict, even if the followers need not be optimal",
        Outcome.SOLVED: "the constraints can all be met, but never with an optimal response of the followers",
    }.get(answer.outcome, "no point is bilevel feasible")
