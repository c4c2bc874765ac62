"""One follower, solved on its own at given values of everything else."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_dsl.compiler.boxes import sample
from bilevel_dsl.compiler.conic import conic_form
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Point, join
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.budget import Budget
from bilevel_dsl.methods.conditions import Conditions
from bilevel_dsl.methods.workspace import Workspace

# A follower that is infeasible by no more than this is solved with its rows widened; x is only so accurate.
_WIDENINGS = (0.0, 1e-8, 5e-8)
_GLOBAL_GAP = 1e-6
_REMEMBERED = 8


@dataclass(frozen=True)
class Response:
    """`point` has the follower's variables and multipliers. `allowance` is what its own violation may gain it."""

    outcome: Outcome
    point: Point | None = None
    value: float = math.inf
    proved: bool = False
    allowance: float = 0.0


class FollowerSolver:
    """HiGHS or Clarabel where they apply. Otherwise the NLP backend from several starts, and SCIP for the proof."""

    def __init__(self, workspace: Workspace, index: int) -> None:
        self.level, self._proof = workspace.form.followers[index], workspace.analysis.proofs[index]
        self._nlp, self._boxes = workspace.nlp, workspace.analysis.boxes
        origin = workspace.form.origin()
        self.program = self.level.program({s: value for s, value in origin.items() if s in self.level.tape.symbols})
        self.conditions = Conditions(self.level, self.program)
        self.is_linear = self.program.features <= {"integer"}
        self._integer = "integer" in self.program.features
        self._known: dict[bytes, Response] = {}
        self._tried: set[bytes] = set()
        self.is_hard = False  # Whether the last global solve ran out of time.

    def renew(self, workspace: Workspace) -> None:
        """Forgets earlier answers. The cones of odd powers and quotients depend on signs, which parameters can move."""
        signed = any(layer.operation == "reciprocal" or layer.exponent % 2 == 1 for layer in self.level.tape.layers)
        if signed and self._boxes is not workspace.analysis.boxes:
            vars(self).pop("_exact", None)
        self._boxes, self._known, self._tried = workspace.analysis.boxes, {}, set()

    @cached_property
    def _exact(self) -> Solver | None:
        if self.is_linear:
            return Solver(self.program, "highs")
        conic = conic_form(self.program, self._boxes) if self._proof.disciplined else None
        return Solver(conic, "clarabel") if conic else None

    @cached_property
    def _local(self) -> Solver:
        relaxed = replace(self.level.variables, integer=np.zeros(self.level.symbol.size, dtype=bool))
        return Solver(replace(self.program, variables=(relaxed,)) if self._integer else self.program, self._nlp)

    def solve(self, point: Point, budget: Budget, patience: float = 0.0, widening: float = 0.0) -> Response:
        """`patience` is the time for a global proof where one is needed. `point` gives a start too."""
        key = self.program.parameter_vector(point).tobytes()
        response = self._known.pop(key, None)
        if response is None or (response.point is None and widening):
            response = self._first_answer(point, budget, widening)
        if not response.proved and patience and key not in self._tried:
            response = self._global_answer(point, response, budget, patience)
            if not self.is_hard:
                self._tried.add(key)
        if response.outcome != Outcome.STOPPED:
            self._known[key] = response
        if len(self._known) > _REMEMBERED:
            self._tried.discard(oldest := next(iter(self._known)))
            del self._known[oldest]
        return response

    def _first_answer(self, point: Point, budget: Budget, widening: float) -> Response:
        if self._exact:
            low, high = self._exact.program.row_bounds
            for width in (*_WIDENINGS, *[widening] * (widening > _WIDENINGS[-1])):
                wide = {"row_bounds": (low - width, high + width)} if width else {}
                answer = self._exact.solve(
                    point, tolerance=1e-9 if self.is_linear else 1e-10, **wide, **budget.verifying()
                )
                if answer.outcome not in (Outcome.INFEASIBLE, Outcome.FAILED):
                    break
            if answer.outcome != Outcome.FAILED:
                response = self._response(point, answer, proved=True)
                if response.outcome != Outcome.FAILED:
                    return response
        return self._multistart(point, budget, 3)

    def _multistart(self, point: Point, budget: Budget, count: int) -> Response:
        random, best = np.random.default_rng(count), Response(Outcome.FAILED)
        for number in range(count):
            start = sample(self._boxes[self.level.symbol], random) if number else point[self.level.symbol]
            response = self._descend({**point, self.level.symbol: start}, budget, warm=False)
            if response.point and self._proof.convex and self.conditions.error(point | response.point) <= 1e-8:
                return replace(response, proved=True)
            if response.outcome == Outcome.STOPPED:
                return response
            best = response if response.value < best.value else best
        return best

    def _descend(self, point: Point, budget: Budget, warm: bool) -> Response:
        y, variables = point[self.level.symbol], self.level.variables
        whole = np.clip(np.round(y), variables.lower, variables.upper)
        bounds = (
            np.where(variables.integer, whole, variables.lower),
            np.where(variables.integer, whole, variables.upper),
        )
        answer = self._local.solve(point, bounds=bounds, tolerance=1e-10, warm=warm, **budget.verifying())
        if answer.outcome == Outcome.STOPPED and not budget.over:  # The iteration limit.
            return Response(Outcome.FAILED)
        return self._response(point, answer, proved=False)

    def _global_answer(self, point: Point, best: Response, budget: Budget, patience: float) -> Response:
        known = point | (best.point or {})
        gaps = {"gap": _GLOBAL_GAP, "relative_gap": _GLOBAL_GAP / 10}
        answer = Solver(self.program, "scip").solve(
            known, tolerance=1e-8, warm=True, **gaps, **budget.verifying(patience)
        )
        self.is_hard = answer.outcome == Outcome.STOPPED
        if answer.outcome == Outcome.UNBOUNDED or (answer.outcome == Outcome.INFEASIBLE and best.point is None):
            return Response(answer.outcome, proved=True)
        if answer.point is not None and answer.value < best.value - 1e-8:
            found = self._descend({**point, self.level.symbol: answer.point}, budget, warm=True)
            if found.value > answer.value + 1e-5 * (1 + abs(answer.value)):
                found = self._response(point, replace(answer, outcome=Outcome.SOLVED), proved=False)
            best = found if found.value < best.value else best
        if best.point and abs(best.value - answer.bound) <= 3 * _GLOBAL_GAP * (1 + abs(best.value) / 10):
            return replace(best, proved=True)
        more = self._multistart(point, budget, 12)
        return more if more.value < best.value or more.outcome == Outcome.STOPPED else best

    def _response(self, point: Point, answer: Solution, proved: bool) -> Response:
        if answer.outcome != Outcome.SOLVED or answer.point is None:
            return Response(answer.outcome, proved=proved and answer.outcome != Outcome.STOPPED)
        level, variables = self.level, self.level.variables
        y = answer.point[: level.symbol.size]
        y = np.clip(np.where(variables.integer, np.round(y), y), variables.lower, variables.upper) + 0.0
        multipliers = np.zeros(len(self.program.row_bounds[0])) if answer.multipliers is None else answer.multipliers
        bounds = np.zeros(len(y)) if answer.bound_multipliers is None else answer.bound_multipliers
        _, u, v, w = level.parts(join([np.zeros(1), multipliers[: len(self.program.row_bounds[0])]]))
        own = {
            level.u: np.maximum(join([u, -bounds[level.bounded[0]], bounds[level.bounded[1]]]), 0.0),
            level.v: v,
            level.w: -w,
        }
        own[level.symbol] = level.tighten({**point, level.symbol: y})
        (value,), inequalities, equalities, _ = level.parts(level.tape(point | own))
        if not np.isfinite(value):
            return Response(Outcome.FAILED)
        gain = np.maximum(u, 0.0) @ np.maximum(inequalities, 0.0) + np.abs(v) @ np.abs(equalities)
        return Response(Outcome.SOLVED, own, float(value), proved, min(3 * float(np.nan_to_num(gain)), 1e-4))
