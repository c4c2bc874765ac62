"""All the followers together: their exact response to an x, and the optimistic one among ties.

Independent followers are solved one by one. Those of a game take best responses in turn (Gauss-Seidel), and Newton's
method on their joint KKT conditions finishes. That need not converge, so verification solves each of them again.
"""

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.convex import POLISH
from bilevel_dsl.lower_level.expansion import Functions
from bilevel_dsl.lower_level.newton import Newton, NotAttained
from bilevel_dsl.lower_level.solver import FollowerSolver
from bilevel_dsl.lower_level.stored import StoredResponses
from bilevel_dsl.lower_level.ties import best_response
from bilevel_dsl.lower_level.tolerances import FINE, ROUGH_TIE
from bilevel_dsl.lower_level.uniqueness import may_be_tied
from bilevel_dsl.structure.monotone import find_monotone
from bilevel_dsl.workspace import Workspace

# In a game, the followers answer in turn for so many sweeps, and Newton's method is tried on every third.
_SWEEPS, _POLISH_EVERY = 30, 3


class Followers:
    """With `stays_warm`, the solvers start from their responses of an earlier call. A repeatable solve cannot."""

    def __init__(self, workspace: Workspace, deadline: Deadline, stays_warm: bool = False) -> None:
        self.workspace, self.deadline, self._form = workspace, deadline, workspace.form
        self.solvers = [
            workspace.keep(("follower", index), partial(FollowerSolver, workspace, index))
            for index in range(len(self._form.followers))
        ]
        for solver in self.solvers:
            solver.renew(workspace, stays_warm)
        self.are_linear = all(solver.is_linear for solver in self.solvers)
        """Linear followers are solved exactly, and a small gap means a small error in y."""
        self.are_curved = any(solver.is_curved for solver in self.solvers)
        """Whether some follower is convex and not linear."""
        self.needs_polish = not (self.are_linear or self._form.has_integer_follower)
        """Whether a method's point may pass verification and still be off, until Newton's method has polished it."""

    @cached_property
    def stored(self) -> StoredResponses | None:
        """The responses that the methods of this solve have put by for each other, if the followers are monotone."""
        model, monotone = self.workspace.structure.linear, find_monotone(self.workspace.structure)
        return StoredResponses(model, monotone) if model and monotone else None

    @property
    def are_hard(self) -> bool:
        """Whether the last global solve of some follower ran out of time."""
        return any(solver.is_hard for solver in self.solvers)

    @property
    def doubts(self) -> list[str]:
        """Why a solver's word on a follower was not taken for a proof."""
        return [f"the {s.level.name} is not proved optimal, since {s.doubt}" for s in self.solvers if s.doubt]

    @property
    def newtons(self) -> list[Newton]:
        """One for each follower, or in a game one for all."""
        if self._form.is_game:
            return [self.workspace.keep("game", lambda: Newton(Functions.of_game(self._form)))]
        return [solver.newton for solver in self.solvers]

    def admissible(self, point: Point) -> Point:
        """The point with every symbol, within bounds and whole where it must be, and with tight epigraph variables."""
        form = self._form
        point = {symbol: np.nan_to_num(point.get(symbol, value)) for symbol, value in form.origin().items()}
        x = form.leader.symbol  # The certificate holds only in the box that the leader's constraints imply.
        point[x] = np.clip(point[x], *self.workspace.analysis.boxes[x])
        point |= {level.symbol: level.variables.nearest(point[level.symbol]) for level in form.levels}
        return form.tighten(point | form.parameters)

    def respond(self, point: Point) -> Point | None:
        """The followers' optimal responses at the admissible x next to the point's, or None if they have none."""
        try:
            return self.attained_response(self.admissible(point))
        except NotAttained:
            return None

    def attained_response(self, point: Point) -> Point | None:
        """Like `respond` at the point's very x, but raises `NotAttained`. A game may end out of equilibrium."""
        is_game = self._form.is_game
        for sweep in range(_SWEEPS if is_game else 1):
            before = point
            for solver in self.solvers:
                response = solver.solve(point, self.deadline)
                if response.point is None:
                    return None
                point = point | response.point
            is_due = sweep % _POLISH_EVERY == 0 if is_game else not self.workspace.structure.is_convex
            if is_due and (polished := self._polish(point)):
                return polished
            if all(np.allclose(point[f.symbol], before[f.symbol], atol=FINE, rtol=0) for f in self._form.followers):
                break
        return self._with_tight_leader(point)

    def rough_response(self, point: Point, deadline: Deadline) -> Point | None:
        """Each follower's own answer, for a search that needs many. That of a nonconvex one is not polished."""
        if self._form.is_game:
            return self.respond(point)
        for solver in self.solvers:
            if (response := solver.solve(point, deadline).point) is None:
                return None
            point = point | response
        return self._with_tight_leader(point)

    def optimistic_response(self, response: Point) -> Point | None:
        """The leader's choice among the responses that are as good as this one. The leader's constraints count."""
        if self.leaves_no_choice(response):
            return None
        tied = best_response(self.workspace, response, **self.deadline.settings)
        return tied and self.within_bounds(tied)

    def leaves_no_choice(self, response: Point) -> bool:
        """Whether a search among the ties can be spared. Linear followers are not asked, since theirs is one LP."""
        return self.needs_polish and not self.may_be_tied(response)

    def may_be_tied(self, response: Point) -> bool:
        """False if the leader cannot tell this response from any other optimal one."""
        return may_be_tied(self.workspace, self.solvers, response, self.deadline)

    def polished(self, point: Point) -> Point | None:
        """The solution of the followers' KKT conditions next to the point, if Newton's method finds it."""
        with suppress(NotAttained):
            return self._polish(point)
        return None

    def _polish(self, point: Point) -> Point | None:
        if self._form.has_integer_follower or (self.are_linear and not self._form.is_game):
            return None
        for newton in self.newtons:
            if (solved := newton.solve(newton.start(point), point, POLISH, self.deadline, tie=ROUGH_TIE)) is None:
                return None
            point = point | solved.iterate.point()
        return self.within_bounds(point)

    def within_bounds(self, point: Point) -> Point:
        nearest = {level.symbol: level.variables.nearest(point[level.symbol]) for level in self._form.followers}
        return self._form.tighten({symbol: point[symbol] for symbol in self._form.origin()} | nearest)

    def _with_tight_leader(self, point: Point) -> Point:
        return point | {self._form.leader.symbol: self._form.leader.tighten(point)}
