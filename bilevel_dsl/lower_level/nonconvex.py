"""A follower that no convex solver takes: multistart with the local NLP backend, and SCIP's global bound.

A local optimum counts as proved only if it meets that bound, and SCIP could represent the program's coefficients.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_dsl.compiler.propagation import sample
from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import TREE_EPSILON, conditioned, defect
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.intervals import Boxes
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import CheckingSolver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.libraries import as_response
from bilevel_dsl.lower_level.response import Response
from bilevel_dsl.lower_level.tolerances import FINE, KKT_ERROR

# The gap to which SCIP proves a follower, and by which its own value may undercut an exact point's.
_GLOBAL_GAP, _GLOBAL_ERROR = 1e-6, 1e-5


class NonconvexSolver:
    """`program` is the level on its own, and `nlp` names the local backend."""

    def __init__(self, level: Level, program: Program, nlp: str) -> None:
        self._level, self._program, self._nlp = level, program, nlp
        self.is_hard = False
        """Whether the last global solve ran out of time."""

    @cached_property
    def _local(self) -> CheckingSolver:
        if "integer" not in self._program.features:
            return CheckingSolver(self._program, self._nlp)
        relaxed = replace(self._level.variables, integer=np.zeros(self._level.symbol.size, dtype=bool))
        return CheckingSolver(replace(self._program, variables=(relaxed,)), self._nlp)

    def local_optima(self, point: Point, boxes: Boxes, count: int, deadline: Deadline) -> Iterator[Response]:
        """From the point's y, and then from random ones."""
        random, y = np.random.default_rng(count), self._level.symbol
        for number in range(count):
            yield self._descend(point | {y: sample(boxes[y], random) if number else point[y]}, deadline, warm=False)

    def _descend(self, point: Point, deadline: Deadline, warm: bool) -> Response:
        """The integers stay at the whole numbers next to the point's."""
        variables = self._level.variables
        whole = variables.nearest(point[variables.symbol])
        bounds = tuple(np.where(variables.integer, whole, side) for side in (variables.lower, variables.upper))
        answer = self._local.solve(point, bounds=bounds, tolerance=FINE, warm=warm, **deadline.settings)
        if answer.outcome == Outcome.STOPPED and not deadline.passed:  # The iteration limit.
            return Response(Outcome.FAILED)
        return as_response(self._level, point, answer, proved=False)

    def proved(self, point: Point, best: Response, boxes: Boxes, deadline: Deadline, patience: float) -> Response:
        """The `best` response so far or a better one, with a proof if SCIP finds that in `patience` work."""
        program = self._program.substitute({symbol: point[symbol] for symbol in self._program.parameters})
        is_relaxed = defect(program, boxes, TREE_EPSILON) is not None
        program = conditioned(program, boxes) if is_relaxed else program
        if doubt := defect(program, boxes, TREE_EPSILON):
            return replace(best, doubt=doubt)
        settings = {"gap": _GLOBAL_GAP, "relative_gap": _GLOBAL_GAP / 10, **deadline.within(patience).settings}
        answer = CheckingSolver(program, "scip").solve(point | (best.point or {}), warm=True, **settings)
        self.is_hard = answer.outcome == Outcome.STOPPED
        if answer.outcome == Outcome.UNBOUNDED and is_relaxed:
            return best
        if answer.outcome == Outcome.INFEASIBLE and defect(program, boxes, TREE_EPSILON, is_empty=True):
            return best
        if answer.outcome == Outcome.UNBOUNDED or (answer.outcome == Outcome.INFEASIBLE and best.point is None):
            return Response(answer.outcome, proved=True)
        if answer.point is not None and answer.value < best.value - KKT_ERROR:
            found = self._descend({**point, self._level.symbol: answer.point}, deadline, warm=True)
            if found.value > answer.value + _GLOBAL_ERROR * (1 + abs(answer.value)):
                found = as_response(self._level, point, replace(answer, outcome=Outcome.SOLVED), proved=False)
            best = found if found.value < best.value else best
        allowed = 3 * _GLOBAL_GAP * (1 + abs(best.value) / 10)
        return replace(best, proved=best.point is not None and abs(best.value - answer.bound) <= allowed)
