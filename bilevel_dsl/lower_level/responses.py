"""All the followers together: their exact response to an x."""

from functools import partial

import numpy as np

from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.lower_level.polish import NotAttained, polish
from bilevel_dsl.lower_level.solver import KKT_ERROR, FollowerSolver
from bilevel_dsl.lower_level.ties import best_response
from bilevel_dsl.reformulations.face import ConePattern, cone_pattern, response_equations
from bilevel_dsl.workspace import Workspace

# In a game, the followers answer in turn for so many sweeps, and Newton's method is tried on every third.
_SWEEPS, _POLISH_EVERY = 30, 3
# A sweep that moves no response by more than this has reached an equilibrium.
_AT_REST = 1e-10
# How far x may move to reach a tie.
_HAIR = 1e-6
# A cone's entries or multipliers below these count as zero; a rough point needs the first, and a flat one the second.
_CONE_ZEROS = (1e-4, 1e-7)


class Followers:
    def __init__(self, workspace: Workspace, deadline: Deadline) -> None:
        self.workspace, self.deadline, self._form = workspace, deadline, workspace.form
        self.solvers = [
            workspace.keep(("follower", index), partial(FollowerSolver, workspace, index))
            for index in range(len(self._form.followers))
        ]
        for solver in self.solvers:
            solver.renew(workspace)
        self.are_linear = all(solver.is_linear for solver in self.solvers)
        """Linear followers are solved exactly, and a small gap means a small error in y."""
        self._is_semidefinite = any("semidefinite" in solver.program.features for solver in self.solvers)
        self.needs_polish = not (self.are_linear or self._form.has_integer_follower)
        """Whether a response may pass verification and still be off, until Newton's method has polished it."""

    @property
    def are_hard(self) -> bool:
        """Whether the last global solve of some follower ran out of time."""
        return any(solver.is_hard for solver in self.solvers)

    @property
    def doubts(self) -> list[str]:
        """Why a solver's word on a follower was not taken for a proof."""
        return [f"the {s.level.name} is not proved optimal, since {s.doubt}" for s in self.solvers if s.doubt]

    def admissible(self, point: Point) -> Point:
        """The point with every symbol, within bounds and whole where it must be, and with tight helpers."""
        form = self._form
        point = {symbol: np.nan_to_num(point.get(symbol, value)) for symbol, value in form.origin().items()}
        x = form.leader.symbol  # The certificate holds only in the box that the leader's constraints imply.
        point[x] = np.clip(point[x], *self.workspace.analysis.boxes[x])
        point |= {level.symbol: level.variables.nearest(point[level.symbol]) for level in form.levels}
        return form.tighten(point | form.parameters)

    def respond(self, point: Point) -> Point | None:
        """The followers' optimal responses at the point's x, or None if they have none."""
        try:
            return self.attained_response(self.admissible(point))
        except NotAttained:
            return None

    def attained_response(self, point: Point) -> Point | None:
        """Like `respond` at an admissible point, but raises `NotAttained`. A game may end out of equilibrium."""
        for sweep in range(_SWEEPS if self._form.is_game else 1):
            before = point
            for solver in self.solvers:
                response = solver.solve(point, self.deadline)
                if response.point is None:
                    return None
                point = point | response.point
            if sweep % _POLISH_EVERY == 0 and (polished := self._polish(point)):
                return self.admissible(polished)
            if all(np.allclose(point[f.symbol], before[f.symbol], atol=_AT_REST, rtol=0) for f in self._form.followers):
                break
        return self.admissible(point)

    def rough_response(self, point: Point, deadline: Deadline) -> Point | None:
        """Each follower's own answer, without polishing, for a search that needs many."""
        if self._form.is_game:
            return self.respond(point)
        for solver in self.solvers:
            if (response := solver.solve(point, deadline).point) is None:
                return None
            point = point | response
        return point | {self._form.leader.symbol: self._form.leader.tighten(point)}

    def favourite(self, response: Point) -> Point | None:
        """The leader's choice among the responses that are as good as this one. The leader's constraints count."""
        if any(solver.large_newton for solver in self.solvers) and self.workspace.structure.has_unique_responses:
            return None
        tied = best_response(self.workspace, response, **self.deadline.settings)
        return tied and self.admissible(tied)

    def polished(self, point: Point, movable: Array | None = None) -> Point | None:
        """The solution of the followers' KKT conditions next to the point, if Newton's method finds it."""
        try:
            polished = self._polish(point, movable)
        except NotAttained:
            return None
        return polished and self.admissible(polished)

    def nudged(self, point: Point) -> Point | None:
        """Like `polished`, but x may move by a hair: a tie often exists at one exact x only."""
        leader = self._form.leader
        x, (lower, upper) = point[leader.symbol], self.workspace.analysis.boxes[leader.symbol]
        x = np.where(x - lower <= _HAIR, lower, np.where(upper - x <= _HAIR, upper, x))
        nudged = self.polished(point | {leader.symbol: x}, (lower < x) & (x < upper) & ~leader.variables.integer)
        return nudged if nudged and np.allclose(nudged[leader.symbol], x, rtol=0, atol=_HAIR) else None

    def equations(self, pattern: ConePattern, with_x: bool) -> Program:
        build = partial(response_equations, self._form, pattern, with_x)
        return self.workspace.keep(("equations", pattern, with_x), build)

    def _polish(self, point: Point, movable: Array | None = None) -> Point | None:
        form, with_x = self._form, movable is not None
        # With a semidefinite cone, one step of Newton's method costs more than a whole solve.
        if form.has_integer_follower or self._is_semidefinite or (self.are_linear and not form.is_game):
            return None
        if not form.is_game and any(solver.large_newton for solver in self.solvers):
            return None  # Its response is exact as it comes, and its whole KKT matrix is too large.
        for pattern in dict.fromkeys(cone_pattern(form, point, zero) for zero in _CONE_ZEROS):
            equations = self.equations(pattern, with_x)
            polished = polish(equations, point, self.workspace.structure.pair_count, self.deadline, movable)
            if polished and (not pattern or all(_is_optimal(solver, polished) for solver in self.solvers)):
                return polished
        return None


def _is_optimal(solver: FollowerSolver, point: Point) -> bool:
    """The equations of a pattern leave out the cones that it takes for slack, so those are checked too."""
    level = solver.level
    outside = level.outside_cones(level.parts(level.tape(point))[3]).max(initial=0.0)
    return bool(outside <= KKT_ERROR and solver.conditions.error(point) <= KKT_ERROR)
