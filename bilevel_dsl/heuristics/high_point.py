"""The high-point relaxation as a source of points: the leader chooses y as well, under the constraints of all levels.

    minimise  F(x, y)  subject to  G <= 0,  H = 0,  g <= 0,  h = 0,  the cones and integrality

At each of its points the followers are feasible, which is rare where integers must meet equations. Every bilevel
feasible point is among them, so where the relaxation is a MILP, its bound is proposed too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl.heuristics.diving import dive
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.best_solver import BestSolver
from bilevel_dsl.ir.conditioning import TREE_EPSILON, conditioned, defect
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import TREE_FEASIBILITY
from bilevel_dsl.methods.contract import PROOF_WORK, Bound, Candidate, Context, Pause, Proposals
from bilevel_dsl.methods.face_walk import optimise_on_face
from bilevel_dsl.methods.streaming import Emit, in_slices, streamed
from bilevel_dsl.reformulations.parts import continuous, high_point

# As a guess, the high point gets few nodes, and a share of the limit up to so much work.
_NODES, _SHARE, _WORK = 100, 0.2, 5.0
# As the best hope, it overruns each time slice by this much work, or this share of the work since it began.
# That is about what an exact method gets.
_OVERTIME, _OVERTIME_SHARE = 1.0, 0.2


def solve_high_point(context: Context) -> Proposals[None]:
    """For a model without integers."""
    program = high_point(context.form)

    def solve(_: Emit, deadline: Deadline) -> Solution:
        settings = deadline.share(_SHARE).within(_WORK).settings
        return BestSolver(program, context.workspace.nlp).solve(context.form.origin(), **settings)

    answer = yield from streamed(context, solve, abandon=lambda: None)
    yield from _propose(context, program, answer)


def search_high_point(context: Context) -> Proposals[None]:
    """A short tree, and a second one without a limit on its nodes if the relaxation is then the best hope."""
    search = _Search(context)
    answer = yield from search.tree(context, _NODES)
    if answer.outcome == Outcome.STOPPED and search.is_best_hope():
        deadline = context.deadline.within(PROOF_WORK if context.deadline.remaining == math.inf else math.inf)
        is_over = _with_overtime(context.slice_is_over, search.is_best_hope)
        yield from search.tree(replace(context, deadline=deadline, slice_is_over=is_over), None)


class _Search:
    """Branch and bound on the relaxation, with the least value that it has found."""

    def __init__(self, context: Context) -> None:
        program, boxes = high_point(context.structure.form), context.workspace.analysis.boxes
        is_milp = program.features <= {"integer"}
        self._proves = is_milp and not defect(relaxed := conditioned(program, boxes), boxes, TREE_EPSILON)
        self._program = relaxed if self._proves else program
        self._context, self._least = context, math.inf
        self._solver = Solver(self._program, for_tree(self._program))

    def is_best_hope(self) -> bool:
        """There is no verified point, or the relaxation has shown none better, and so may yet prove the optimum."""
        best = self._context.best
        gap = self._context.options.gap_tolerance * best.magnitude
        return best.value == math.inf or (self._proves and self._least >= best.value - gap)

    def tree(self, context: Context, nodes: int | None) -> Proposals[Solution]:
        program, as_guess = self._program, context.deadline.share(_SHARE).within(_WORK)

        def solve(emit: Emit, deadline: Deadline) -> Solution:
            def found(vector: Array) -> None:
                point = program.unpack(vector)
                self._least = min(self._least, context.form.objective(context.form.origin() | point))
                emit(Candidate(point))

            def is_stopped() -> bool:
                return deadline.passed or (as_guess.passed and not self.is_best_hope())

            settings: dict[str, Any] = deadline.settings | {"interrupted": is_stopped}
            return self._solver.solve(nodes=nodes, found=found, tolerance=TREE_FEASIBILITY, **settings)

        answer = yield from streamed(context, solve, abandon=lambda: None)
        yield from _propose(context, program, answer)
        if not self.is_best_hope():
            yield Pause()  # An exact method's first bound is as a rule higher, and earns it a longer slice.
        is_higher = self._proves and context.best.bound < answer.bound < math.inf
        if is_higher and (yield from in_slices(context, self._is_root_bounded)):
            yield Bound(answer.bound, program)
        return answer

    def _is_root_bounded(self, deadline: Deadline) -> bool:
        """No tree's bound is trusted otherwise."""
        return Solver(continuous(self._program), "highs").solve(**deadline.settings).outcome == Outcome.SOLVED


def _with_overtime(slice_is_over: Callable[[], bool], is_granted: Callable[[], bool]) -> Callable[[], bool]:
    began = last_within = work.spent()

    def is_over() -> bool:
        nonlocal last_within
        if not slice_is_over():
            last_within = work.spent()
            return False
        overtime = max(_OVERTIME, _OVERTIME_SHARE * (last_within - began))
        return not is_granted() or work.spent() > last_within + overtime

    return is_over


def _propose(context: Context, program: Program, answer: Solution) -> Proposals[None]:
    """The relaxation's best point, and the best on the face of the followers' response to it."""
    if answer.point is None or not np.isfinite(answer.point).all():
        return
    point = context.followers.admissible(program.unpack(answer.point))
    if closed := dive(context, point):
        yield Candidate(closed)
    yield Candidate(point)
    if not context.form.has_integer_follower and (response := context.followers.respond(point)):
        yield from optimise_on_face(context, response)
