"""One follower, solved on its own at given values of everything else."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bilevel_dsl.compiler.boxes import sample
from bilevel_dsl.compiler.conic import conic_form
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.conditioning import LP_EPSILON, TREE_EPSILON, defect, lifted, opened
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Point, lift
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.lower_level.active_set import ActiveSetNewton
from bilevel_dsl.lower_level.conditions import Conditions, multipliers
from bilevel_dsl.lower_level.newton import Newton, for_large_follower
from bilevel_dsl.lower_level.splitting import Splitting
from bilevel_dsl.workspace import Workspace

KKT_ERROR = 1e-8
"""A convex follower's point that meets its KKT conditions to this is optimal."""

# Rounding may hold a large follower at the first error. Its duality gap must then be within the second, as Clarabel's.
_LARGE_KKT_ERROR, _LARGE_GAP = 1e-5, 1e-7
# What the solvers are asked for: the most that the simplex method, and an interior-point method, reliably deliver.
_SIMPLEX_ACCURACY, _INTERIOR_ACCURACY = 1e-9, 1e-10
# A follower that is infeasible by no more than this is solved with its rows widened; x is only so accurate.
_WIDENINGS = (0.0, 1e-8, 5e-8)
# A solver may fail for the same reason, but only on a follower this small is a failure cheap to repeat.
_RETRIED_SIZE = 200
# The gap to which SCIP proves a nonconvex follower, and by which its own value may undercut an exact point's.
_GLOBAL_GAP, _GLOBAL_ERROR = 1e-6, 1e-5
# The most that is allowed for what a response gains by its own violation.
_MOST_ALLOWANCE = 1e-4
# Local solves of a follower that has no exact solver: at first, and after a global solve has failed.
_FIRST_STARTS, _LAST_STARTS = 3, 12
# With fewer variables in its quadratic cost, a follower is sooner solved by interior points than by splitting.
_SPLIT_SIZE = 1000
# So many of the latest answers are kept.
_REMEMBERED = 8


@dataclass(frozen=True)
class Response:
    """`point` has the follower's variables and multipliers. `allowance` is what its own violation may gain it."""

    outcome: Outcome
    point: Point | None = None
    value: float = math.inf
    proved: bool = False
    allowance: float = 0.0

    @property
    def proves_that_none_exists(self) -> bool:
        return self.proved and self.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED)


class FollowerSolver:
    """HiGHS or Clarabel where they apply. Otherwise the NLP backend from several starts, and SCIP for the proof.

    A smooth convex follower is first tried by Newton's method from the given point, since cones for high powers and
    exponentials are slow and inexact. Its KKT conditions are then the proof.
    """

    def __init__(self, workspace: Workspace, index: int) -> None:
        self.level, self._proof = workspace.form.followers[index], workspace.analysis.proofs[index]
        self._nlp, self._boxes = workspace.nlp, workspace.analysis.boxes
        origin = workspace.form.origin()
        self.program = self.level.program({s: value for s, value in origin.items() if s in self.level.tape.symbols})
        self.conditions = Conditions(self.level, self.program)
        self.is_linear = self.program.features <= {"integer"}
        self._integer = "integer" in self.program.features
        self._is_smooth = self._proof.convex and "nonlinear" in self.program.features and not self.level.cones
        self._is_semidefinite, self._cones_fail = "semidefinite" in self.program.features, False
        self._may_be_large = self._proof.convex and not (self.is_linear or workspace.form.uses_multipliers)
        self._splitting_failures = self._splitting_rests = 0
        self._known: dict[bytes, Response] = {}
        self._tried: set[bytes] = set()
        self.is_hard = False  # Whether the last global solve ran out of time.
        self.doubt: str | None = None  # Why a solver's word was last refused as a proof.

    def renew(self, workspace: Workspace) -> None:
        """Forgets earlier answers. The cones of odd powers and quotients depend on signs, which parameters can move."""
        signed = any(layer.operation == "reciprocal" or layer.exponent % 2 == 1 for layer in self.level.tape.layers)
        if signed and self._boxes is not workspace.analysis.boxes:
            vars(self).pop("_exact", None)
            vars(self).pop("_rows_alone", None)
        self._boxes, self._known, self._tried, self.doubt = workspace.analysis.boxes, {}, set(), None

    @cached_property
    def _exact(self) -> Solver | None:
        if self.is_linear:
            return Solver(self.program, "highs")
        conic = conic_form(self.program, self._boxes) if self._proof.disciplined else None
        return Solver(conic, "clarabel") if conic else None

    @cached_property
    def _rows_alone(self) -> Solver | None:
        conic = conic_form(replace(self.program, objective=lift(0.0)), self._boxes)
        return Solver(conic, "clarabel" if conic.features else "highs") if conic else None

    @cached_property
    def _exact_defect(self) -> str | None:
        """Far limits do not count, since HiGHS and Clarabel are not troubled by them while they are idle."""
        epsilon = TREE_EPSILON if self._integer else LP_EPSILON
        return defect(opened(self.program), self._boxes, epsilon) if self.is_linear else None

    @cached_property
    def large_newton(self) -> Newton | None:
        """Newton's method for a large follower, which finds the exact response from any start."""
        return for_large_follower(self.level, self.program) if self._may_be_large else None

    @cached_property
    def newton(self) -> Newton:
        return self.large_newton or ActiveSetNewton(self.level, self.program, self._splitting is not None)

    @cached_property
    def _splitting(self) -> Splitting | None:
        is_quadratic = self._may_be_large and self.program.features == {"quadratic"}
        is_large = self.level.curved.sum() >= _SPLIT_SIZE and self.level.inequalities.size > 0
        return Splitting(self.level, self.program) if is_quadratic and is_large and not self.large_newton else None

    @cached_property
    def _local(self) -> Solver:
        relaxed = replace(self.level.variables, integer=np.zeros(self.level.symbol.size, dtype=bool))
        return Solver(replace(self.program, variables=(relaxed,)) if self._integer else self.program, self._nlp)

    def solve(self, point: Point, deadline: Deadline, patience: float = 0.0, widening: float = 0.0) -> Response:
        """`patience` is the time for a global proof where one is needed. `point` gives a start too."""
        key = self.program.parameter_vector(point).tobytes()
        response = self._known.pop(key, None)
        if response is None or (response.point is None and widening):
            response = self._first_answer(point, deadline, widening)
        may_prove = patience and not (self._is_semidefinite or deadline.passed) and key not in self._tried
        if not response.proved and may_prove:
            response = self._global_answer(point, response, deadline, patience)
            if not self.is_hard:
                self._tried.add(key)
        if response.outcome != Outcome.STOPPED:
            self._known[key] = response
        if len(self._known) > _REMEMBERED:
            self._tried.discard(oldest := next(iter(self._known)))
            del self._known[oldest]
        return response

    def _first_answer(self, point: Point, deadline: Deadline, widening: float) -> Response:
        if (self._is_smooth or self.large_newton) and (response := self._by_newton(point, deadline)):
            return response
        if self._splitting and (response := self._by_splitting(self._splitting, point, deadline)):
            return response
        if deadline.passed:
            return Response(Outcome.STOPPED)
        if not self._cones_fail and self._exact:
            low, high = self._exact.program.row_bounds
            accuracy = _SIMPLEX_ACCURACY if self.is_linear else _INTERIOR_ACCURACY
            for width in (*_WIDENINGS, *[widening] * (widening > _WIDENINGS[-1])):
                wide = {"row_bounds": (low - width, high + width)} if width else {}
                answer = self._exact.solve(point, tolerance=accuracy, **wide, **deadline.settings)
                may_be_tight = answer.outcome == Outcome.FAILED and self.program.size <= _RETRIED_SIZE
                if answer.outcome != Outcome.INFEASIBLE and not may_be_tight:
                    break
            response = self._response(point, answer, proved=True)
            if response.outcome == Outcome.INFEASIBLE and self._has_room(point, deadline):
                response = Response(Outcome.FAILED)
            if response.outcome != Outcome.FAILED:
                return self._doubted(point, response)
            self._cones_fail = self._is_smooth and self.program.size > _RETRIED_SIZE
        return Response(Outcome.FAILED) if self._is_semidefinite else self._multistart(point, deadline, _FIRST_STARTS)

    def _has_room(self, point: Point, deadline: Deadline) -> bool:
        """Clarabel calls a program infeasible if its cones need huge values, as those of a steep cost may."""
        if self.level.degrees[0] <= 2 or self._rows_alone is None:
            return False
        return self._rows_alone.solve(point, **deadline.settings).outcome != Outcome.INFEASIBLE

    def _by_splitting(self, splitting: Splitting, point: Point, deadline: Deadline) -> Response | None:
        """After each failure in a row, it rests for twice as many solves."""
        if point[self.level.u].any() and self.conditions.error(point) <= KKT_ERROR:
            return self._by_newton(point, deadline)
        if self._splitting_rests:
            self._splitting_rests -= 1
            return None
        for rough in splitting.rough_responses(point, deadline):
            if response := self._by_newton(point | rough, deadline):
                self._splitting_failures = 0
                return response
        self._splitting_rests = 2**self._splitting_failures - 1
        self._splitting_failures += 1
        return None

    def _by_newton(self, point: Point, deadline: Deadline) -> Response | None:
        with np.errstate(all="ignore"):
            exact = self.newton.solve(self.newton.start(point), point, deadline)
        if exact is None or self._is_on_a_tail(exact, point):
            return None
        own = self.newton.response(exact, point)
        value = float(self.level.tape(point | own)[0])
        error = self.conditions.error(point | own) if np.isfinite(value) else math.inf
        is_near = self.large_newton is not None and KKT_ERROR < error <= _LARGE_KKT_ERROR
        if error <= KKT_ERROR or (is_near and self.conditions.gap(point | own) <= _LARGE_GAP * (1 + abs(value))):
            return self._doubted(point, Response(Outcome.SOLVED, own, value, proved=True))
        if self.large_newton and error < math.inf and not self.level.u.size + self.level.w.size:
            # Any other solver would meet the same linear system, and take far longer to fail.
            self.doubt = "its Hessian is too nearly singular"
            self._tried.add(self.program.parameter_vector(point).tobytes())
            return Response(Outcome.SOLVED, own, value)
        return None

    def _is_on_a_tail(self, at: Any, point: Point) -> bool:
        """Far out on exp(y), slope and curvature both vanish, though no optimum is attained."""
        if np.isfinite(self.level.degrees).all():
            return False
        return bool((self.newton.curvatures(at, point)[self.level.curved] < KKT_ERROR).any())

    def _doubted(self, point: Point, response: Response) -> Response:
        """The response without its proof, if the solver cannot have seen all that matters."""
        doubt = self._exact_defect
        if response.point and not (doubt or self._integer):
            doubt = self.conditions.overlooked_cost(point | response.point, self._boxes[self.level.symbol])
        self.doubt = doubt or self.doubt
        return replace(response, proved=False) if doubt else response

    def _multistart(self, point: Point, deadline: Deadline, count: int) -> Response:
        random, best = np.random.default_rng(count), Response(Outcome.FAILED)
        for number in range(count):
            start = sample(self._boxes[self.level.symbol], random) if number else point[self.level.symbol]
            response = self._descend({**point, self.level.symbol: start}, deadline, warm=False)
            if response.point and self._is_smooth and (exact := self._by_newton(point | response.point, deadline)):
                return exact
            if response.point and self._proof.convex and self.conditions.error(point | response.point) <= KKT_ERROR:
                return self._doubted(point, replace(response, proved=True))
            if response.outcome == Outcome.STOPPED:
                return response
            best = response if response.value < best.value else best
        return best

    def _descend(self, point: Point, deadline: Deadline, warm: bool) -> Response:
        y, variables = point[self.level.symbol], self.level.variables
        whole = variables.nearest(y)
        bounds = (
            np.where(variables.integer, whole, variables.lower),
            np.where(variables.integer, whole, variables.upper),
        )
        answer = self._local.solve(point, bounds=bounds, tolerance=_INTERIOR_ACCURACY, warm=warm, **deadline.settings)
        if answer.outcome == Outcome.STOPPED and not deadline.passed:  # The iteration limit.
            return Response(Outcome.FAILED)
        return self._response(point, answer, proved=False)

    def _global_answer(self, point: Point, best: Response, deadline: Deadline, patience: float) -> Response:
        known = point | (best.point or {})
        gaps = {"gap": _GLOBAL_GAP, "relative_gap": _GLOBAL_GAP / 10}
        program = self.program.substitute({symbol: point[symbol] for symbol in self.program.parameters})
        is_relaxed = defect(program, self._boxes, TREE_EPSILON) is not None
        program = lifted(opened(program), self._boxes) if is_relaxed else program
        if doubt := defect(program, self._boxes, TREE_EPSILON):
            self.doubt = doubt
            return best
        answer = Solver(program, "scip").solve(known, warm=True, **gaps, **deadline.within(patience).settings)
        self.is_hard = answer.outcome == Outcome.STOPPED
        if answer.outcome == Outcome.UNBOUNDED and is_relaxed:
            return best
        if answer.outcome == Outcome.INFEASIBLE and defect(program, self._boxes, TREE_EPSILON, is_empty=True):
            return best
        if answer.outcome == Outcome.UNBOUNDED or (answer.outcome == Outcome.INFEASIBLE and best.point is None):
            return Response(answer.outcome, proved=True)
        if answer.point is not None and answer.value < best.value - KKT_ERROR:
            found = self._descend({**point, self.level.symbol: answer.point}, deadline, warm=True)
            if found.value > answer.value + _GLOBAL_ERROR * (1 + abs(answer.value)):
                found = self._response(point, replace(answer, outcome=Outcome.SOLVED), proved=False)
            best = found if found.value < best.value else best
        if best.point and abs(best.value - answer.bound) <= 3 * _GLOBAL_GAP * (1 + abs(best.value) / 10):
            return replace(best, proved=True)
        more = self._multistart(point, deadline, _LAST_STARTS)
        return more if more.value < best.value or more.outcome == Outcome.STOPPED else best

    def _response(self, point: Point, answer: Solution, proved: bool) -> Response:
        if answer.outcome != Outcome.SOLVED or answer.point is None:
            return Response(answer.outcome, proved=proved and answer.outcome != Outcome.STOPPED)
        level, variables = self.level, self.level.variables
        y = variables.nearest(answer.point[: level.symbol.size])
        own = multipliers(level, answer)
        u, v = own[level.u][: level.inequalities.size], own[level.v]
        own[level.symbol] = level.tighten({**point, level.symbol: y})
        (value,), inequalities, equalities, _ = level.parts(level.tape(point | own))
        if not np.isfinite(value):
            return Response(Outcome.FAILED)
        gain = np.maximum(u, 0.0) @ np.maximum(inequalities, 0.0) + np.abs(v) @ np.abs(equalities)
        return Response(Outcome.SOLVED, own, float(value), proved, min(3 * float(np.nan_to_num(gain)), _MOST_ALLOWANCE))
