"""Solves a continuous program as an LP, as a convex QP or conic program, or else locally as an NLP."""

from typing import Any

from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.semidefinite import is_semidefinite


class BestSolver:
    """A continuous program on the most exact backend that takes it: HiGHS, Clarabel, or else the NLP backend."""

    def __init__(self, program: Program, nlp: str, kind: type[Solver] = Solver) -> None:
        self.program, self._nlp, self._kind = program, nlp, kind
        self._solvers: dict[str, Solver] = {}

    def solve(self, point: Point, **settings: Any) -> Solution:
        program = self.program
        if "nonlinear" not in program.features and (
            "quadratic" not in program.features
            or is_semidefinite(program.matrices(program.parameter_vector(point)).hessian)
        ):
            answer = self._on("clarabel" if program.features else "highs").solve(point, **settings)
            if answer.outcome != Outcome.FAILED:
                return answer
        if "semidefinite" in program.features:
            return Solution(Outcome.FAILED, message="no NLP backend takes a semidefinite cone")
        answer = self._on(self._nlp).solve(point, **settings)
        return Solution(Outcome.FAILED, message="diverged") if answer.outcome == Outcome.UNBOUNDED else answer

    def _on(self, name: str) -> Solver:
        if name not in self._solvers:
            self._solvers[name] = self._kind(self.program, name)
        return self._solvers[name]
