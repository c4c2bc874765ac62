"""A convex follower's exact response, followed from one x to the next.

Whatever finds a response, Newton's method confirms it and gives its accuracy. The starts are, in order:

1. The answer of a working-set method, for the two kinds of large follower that have one, or one that Clarabel has
   already given at this x.
2. The last response, and for a smooth follower the origin. Newton's method gets about the work that a library needs.
3. The answer of a library.

No start is taken from the caller's point, so a response never depends on the point that it is to judge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.accuracy import rounding_error, whole_error
from bilevel_dsl.lower_level.iterate import Iterate, Solved
from bilevel_dsl.lower_level.libraries import SMALL, Libraries, evaluated
from bilevel_dsl.lower_level.newton import Budget, Newton, NotAttained
from bilevel_dsl.lower_level.response import Response
from bilevel_dsl.lower_level.tolerances import RESOLVED
from bilevel_dsl.lower_level.working_sets.selection import WorkingSets

HIDDEN = "rounding hides its response, as the curvature is too weak beside the other terms"

# From a start that may be far off. An interior-point method takes about fifteen steps, each cheaper than one of ours.
_WARM = Budget(steps=25, setbacks=2, changes=1000)
# From a solver's first answer. If this fails, the solver is asked for its best.
_NEAR = Budget(steps=25, setbacks=2)
# From a solver's best answer. Where the cost is as flat as a fourth power, each step gains only a third.
POLISH, _CAREFUL = Budget(steps=70, setbacks=4), Budget(steps=70, setbacks=70, is_careful=True)
# Cones for high powers and exponentials are slow. With up to so many inequalities, Newton's method does without them.
_FEW_INEQUALITIES = 200
# A search is content once a step is this short, since that leaves about its square.
STEERING = 1e-4
# After a failure, the distance over which the last response is tried grows back by this factor for each x.
_RECOVERY = 1.3


class ConvexSolver:
    """With `checks`, each response's accuracy includes what rounding may hide. A search can do without that."""

    def __init__(self, newton: Newton, libraries: Libraries, working_sets: WorkingSets | None, checks: bool) -> None:
        self._newton, self._libraries, self._working_sets, self._checks = newton, libraries, working_sets, checks
        (self._level,), self._program = newton.functions.levels, newton.functions.program
        self._is_smooth = "nonlinear" in self._program.features and not self._level.cones
        self._starts_cold = not self._level.cones and newton.has_few_inequalities(_FEW_INEQUALITIES * self._is_smooth)
        self._library_record = 0
        """Its answers less its failures. It is given up on a large smooth follower once that is negative."""
        self._reach = math.inf
        self.last: Solved | None = None
        """The latest exact response."""

    def solve(self, point: Point, deadline: Deadline, widening: float = 0.0) -> Response:
        """`widening` is by how much the rows may give, if they cannot hold otherwise."""
        proposed = self._working_sets.solve(point, deadline) if self._working_sets else None
        if proposed and not self._checks:
            self.last = None
            return evaluated(self._level, point, proposed, proved=False)
        known = self._libraries.latest.get(self._program.parameter_vector(point).tobytes())
        for solved in self._without_a_library(known.point if known else proposed, point, deadline):
            if response := self._exact(solved, point, deadline):
                return response
        if deadline.passed:
            return Response(Outcome.STOPPED)
        if self._library_record < 0:
            return Response(Outcome.FAILED)
        rough = self._libraries.solve(point, deadline, widening, is_rough=True)
        if self._is_smooth and self._program.size > SMALL:
            self._library_record += -1 if rough.outcome == Outcome.FAILED else 1
        if rough.point is None and rough.outcome != Outcome.FAILED:
            return rough
        start = self._newton.start(point | (rough.point or self._origin()), is_cold=rough.point is None)
        if response := self._exact(self._attempt(start, point, _NEAR, deadline), point, deadline):
            return response
        if self._library_record < 0:
            return rough
        finer = self._libraries.solve(point, deadline, widening)
        return self.polished(rough if finer.outcome == Outcome.FAILED else finer, point, deadline)

    def polished(self, rough: Response, point: Point, deadline: Deadline) -> Response:
        """A solver's answer made exact. Where that fails, as it does without multipliers, it keeps its own accuracy."""
        if rough.point is None:
            return rough
        start = self._newton.start(point | rough.point)
        try:
            solved = self._newton.solve(start, point, POLISH, deadline, self.last.system if self.last else None)
            error = 0.0 if solved else whole_error(self._newton, start, deadline)
            if error > RESOLVED:
                solved = self._newton.solve(start, point, _CAREFUL, deadline)
        except NotAttained:
            return Response(Outcome.FAILED, doubt="its least cost seems not to be attained")
        if response := self._exact(solved, point, deadline):
            return response
        if deadline.passed:
            return Response(Outcome.STOPPED)
        return rough if error <= RESOLVED else replace(rough, proved=False, doubt=HIDDEN)

    def _without_a_library(self, proposed: Point | None, point: Point, deadline: Deadline) -> Iterator[Solved | None]:
        newton, last = self._newton, self.last
        if proposed:
            yield self._attempt(newton.start(point | proposed), point, POLISH, deadline)
        if last and (distance := _distance(self._program.parameter_vector(point), last.iterate.at.p)) <= self._reach:
            solved = self._attempt(newton.moved(last.iterate, point), point, _WARM, deadline)
            if not deadline.passed:
                self._reach = distance / 2 if solved is None else max(self._reach, 2 * distance)
            yield solved
        else:
            self._reach *= _RECOVERY
        if self._starts_cold:
            yield self._attempt(newton.start(point | self._origin(), is_cold=True), point, _WARM, deadline)

    def _attempt(self, start: Iterate, point: Point, budget: Budget, deadline: Deadline) -> Solved | None:
        budget = budget if self._checks else replace(budget, enough=STEERING)
        with suppress(NotAttained):
            return self._newton.solve(start, point, budget, deadline, self.last.system if self.last else None)
        return None

    def _origin(self) -> Point:
        level = self._level
        return {symbol: np.zeros(symbol.size) for symbol in (level.symbol, level.u, level.v, level.w)}

    def _exact(self, solved: Solved | None, point: Point, deadline: Deadline) -> Response | None:
        if solved is None:
            return None
        self.last = solved
        response = evaluated(self._level, point, solved.iterate.point(), proved=True)
        if self._checks and rounding_error(solved, deadline) > RESOLVED:
            return replace(response, proved=False, doubt=HIDDEN) if response.point and not deadline.passed else None
        return replace(response, is_exact=True) if response.point else None


def _distance(new: Array, old: Array) -> float:
    return float(np.linalg.norm(new - old) / (np.linalg.norm(np.abs(new) + np.abs(old)) or 1.0))
