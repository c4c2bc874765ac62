"""From a rough point of any method to exact candidates at the same x."""

from functools import partial

import numpy as np

from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.methods.polish import RunsAway, polish
from bilevel_dsl.methods.verification import Referee
from bilevel_dsl.reformulations.face import cone_pattern, response_equations

_SWEEPS = 30
_HAIR = 1e-6


class Responder:
    def __init__(self, referee: Referee) -> None:
        self._referee, self._workspace, self._form = referee, referee.workspace, referee.form
        self.is_sharp = all(follower.is_linear for follower in referee.followers)
        """Linear followers are solved exactly, and a small gap means a small error in y."""
        self.needs_polish = not (self.is_sharp or self._form.has_integer_follower)
        """Whether a response may pass verification and still be off, until Newton's method has polished it."""

    def admissible(self, point: Point) -> Point:
        """The point with every symbol, within bounds and whole where it must be, and with tight helpers."""
        form = self._form
        point = {
            symbol: np.nan_to_num(point.get(symbol, value)) for symbol, value in form.origin().items()
        } | form.parameters
        for level in form.levels:
            variables, vector = level.variables, point[level.symbol]
            if level is form.leader:  # The certificate holds only in the box that the leader's constraints imply.
                vector = np.clip(vector, *self._workspace.analysis.boxes[level.symbol])
            point[level.symbol] = (
                np.clip(np.where(variables.integer, np.round(vector), vector), variables.lower, variables.upper) + 0.0
            )
        return form.tighten(point)

    def respond(self, point: Point) -> Point | None:
        """The followers' optimal responses. In a game they answer in turn, which may not reach an equilibrium.

        Raises `RunsAway` if a follower's infimum is not attained.
        """
        for sweep in range(_SWEEPS if self._form.is_game else 1):
            before = point
            for follower in self._referee.followers:
                response = follower.solve(point, self._referee.budget)
                if response.point is None:
                    return None
                point = point | response.point
            polished = self._polish(point) if sweep % 3 == 0 else None
            if polished or all(
                np.allclose(point[f.symbol], before[f.symbol], atol=1e-10, rtol=0) for f in self._form.followers
            ):
                return self.admissible(polished or point)
        return self.admissible(point)

    def polished(self, point: Point) -> Point | None:
        """The solution of the followers' KKT conditions next to the point, if Newton's method finds it."""
        try:
            polished = self._polish(point)
        except RunsAway:
            return None
        return polished and self.admissible(polished)

    def nudged(self, point: Point) -> Point | None:
        """Like `polished`, but x may move by a hair: a tie often exists at one exact x only."""
        leader = self._form.leader
        x, (lower, upper) = point[leader.symbol], self._workspace.analysis.boxes[leader.symbol]
        x = np.where(x - lower <= _HAIR, lower, np.where(upper - x <= _HAIR, upper, x))
        try:
            nudged = self._polish(point | {leader.symbol: x}, (lower < x) & (x < upper) & ~leader.variables.integer)
        except RunsAway:
            return None
        return self.admissible(nudged) if nudged and np.allclose(nudged[leader.symbol], x, rtol=0, atol=_HAIR) else None

    def _polish(self, point: Point, movable: Array | None = None) -> Point | None:
        form, with_x = self._form, movable is not None
        if form.has_integer_follower or (self.is_sharp and not form.is_game):
            return None
        for pattern in dict.fromkeys(cone_pattern(form, point, threshold) for threshold in (1e-4, 1e-7)):
            equations = self._workspace.keep(
                ("equations", pattern, with_x), partial(response_equations, form, pattern, with_x)
            )
            pairs = sum(level.u.size for level in form.followers)
            polished = polish(equations, point, pairs, lambda: self._referee.budget.over, movable)
            if polished and (not pattern or all(f.conditions.error(polished) <= 1e-8 for f in self._referee.followers)):
                return polished
        return None
